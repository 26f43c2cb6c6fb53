"""Parts of the subproblem that the methods share: H, and the scaling D."""

import jax.numpy as jnp
from jax import Array

from lmrun.losses import Loss
from lmrun.oracles import Operator
from lmrun.solver import Scalar

from . import constants


def loss_hessian(h: Loss, c: Array, progress: Scalar) -> Operator:
    """v ↦ Hv. For a robust loss H moves from its majorant to its Hessian as progress slows."""
    majorant = h.majorant(c)
    if majorant is None:
        return lambda v: h.curvature(c, v)
    curvature = h.curvature(c, jnp.ones_like(c))
    curvature = curvature if h.convex else jnp.maximum(curvature, 0)
    share = progress * constants.REWEIGHT_ROBUST_LOSSES
    weights = share * majorant + (1 - share) * curvature
    return lambda v: weights * v


def floored_scaling(diagonal: Array, slope: Array, gap: Scalar) -> Array:
    """D² from an estimate of diag(B), made positive.

    A variable with this slope of F and less curvature than the floor could lower F by more than the
    gap, which is impossible. For a sum of squares and the exact diagonal the floor never binds.
    """
    scaling = jnp.maximum(diagonal, slope**2 / (2 * gap))
    return jnp.where(scaling > 0, scaling, 1.0)


def has_mixed_units(x: Array, diagonal: Array, ratio: Scalar) -> Array:
    """A small unit makes a variable large and its curvature small."""
    return diagonal.mean() * (x @ x) > ratio * diagonal @ x**2
