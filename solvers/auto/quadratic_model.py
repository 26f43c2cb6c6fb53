"""Parts of the subproblem that the methods share: H, the floor on D, and where g is smooth."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from lmrun.losses import Loss
from lmrun.oracles import Operator as Operator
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


class Face(NamedTuple):
    """A box around x on which a separable g is smooth, and the variables that may move in it."""

    slope: Array  # the subgradient of F with the least norm
    lower: Any
    upper: Any
    free: Array
    ridge: Any  # the curvature of g

    @classmethod
    def at(cls, g: Any, x: Array, gradient: Array) -> Self:
        slope, (lower, upper) = g.residual(x, gradient), g.bounds
        if g.l1 is not None:  # stay in the orthant of x, or in the one that descent points into
            sign = jnp.where(x == 0, -jnp.sign(slope), jnp.sign(x))
            lower = jnp.maximum(lower, jnp.where((sign >= 0) & (g.l1 > 0), 0, -jnp.inf))
            upper = jnp.minimum(upper, jnp.where((sign <= 0) & (g.l1 > 0), 0, jnp.inf))
        free = (slope != 0) | ((lower < x) & (x < upper)) if is_nonsmooth(g) else jnp.array(True)
        return cls(slope, lower, upper, free, 0.0 if g.l2 is None else 2 * g.l2)

    def distance_to_boundary(self, x: Array) -> Array:
        return jnp.minimum(x - self.lower, self.upper - x)

    def project(self, x: Array) -> Array:
        return jnp.clip(x, self.lower, self.upper)


def is_nonsmooth(g: Any) -> bool:
    """Whether a separable g has bounds or an ℓ1 term."""
    return not (g.l1 is None and g.lower is None and g.upper is None)
