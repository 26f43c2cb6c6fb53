"""The common case of a review, as traced code: a point at which J has full rank.

Its covariance needs no singular values. The same factorisation shows that the model has nothing
left to gain there, and that the point is no saddle. A fit of a batch that ends so needs no review
on the host.
"""

from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..floats import tolerance
from ..linalg import inverse_root
from ..oracles import Oracles
from ..regularizers import Separable
from .certificate import SIGNIFICANT
from .covariance import from_inverse, has_closed_form
from .derivatives import Derivatives
from .hessian import hessian_product, large_moves
from .information import are_data
from .saddles import negative_curvature, random_vector

#: Of J with columns of length 1. This is far from where `Spectrum` would find a null space.
_MAX_CONDITION = 1e9
#: Of JᵀHJ, where that has to be formed.
_MAX_GRAM_CONDITION = 1e10


class Regularity(NamedTuple):
    is_regular: Array
    #: At a regular point, the covariance's upper triangle for `absolute` False and True, if it
    #: has a closed form.
    covariances: Array


def regularity(oracles: Oracles, stiff: Oracles, x: Array) -> Regularity:
    """For a separable g. `stiff` is the problem in which a saddle is sought."""
    oracles = oracles.replace(h=oracles.h.for_standard_errors())
    g, h = cast(Separable, oracles.g), oracles.h
    point, bound, free = oracles.evaluate(x), oracles.lower_bound(), g.is_smooth_at(x)
    model = Derivatives.at(oracles, point, share=float(h.is_robust))
    slope = g.residual(x, model.jacobian.T @ model.slopes)
    held = jnp.eye(x.size) * ~free[None]  # unit columns take the place of those that a bound holds
    if h.elementwise:
        columns = model.jacobian.T
        if not h.is_robust:  # whose positive weights change no rank
            columns = columns * jnp.sqrt(jnp.maximum(model.weights, 0))[None]
        lengths = jnp.linalg.norm(columns, axis=1)
        units = jnp.where(free, 1 / lengths, 0)
        root = inverse_root(jnp.concatenate([columns * units[:, None], held], axis=1))
        scaled, limit = root @ root.T, _MAX_CONDITION**2
    else:
        gram = model.gauss_newton
        lengths = jnp.sqrt(jnp.diag(gram))
        units = jnp.where(free, 1 / lengths, 0)
        scaled, limit = jnp.linalg.inv(gram * jnp.outer(units, units) + held), _MAX_GRAM_CONDITION

    lower, upper = g.bounds
    has_influence = jnp.all((lengths > 0) | (lower == upper)) & jnp.isfinite(lengths).all()
    is_regular = has_influence & (jnp.abs(scaled).max() < limit)
    counted = are_data(model.c, model.jacobian)
    inverse = scaled * jnp.outer(units, units)
    # The factorisation has left out a robust loss's weights, so the gain is bounded by the least.
    least_weight = model.weights.min() if h.is_robust else 1.0
    pulled = root.T @ (units * slope) if h.elementwise else units * slope
    gain = pulled @ (pulled if h.elementwise else scaled @ pulled) / (2 * least_weight)
    gap = jnp.abs(point.objective if bound is None else point.objective - bound)
    is_regular &= (gain <= tolerance(SIGNIFICANT) * gap) & (free | (slope == 0)).all()
    noise = random_vector(model.c) @ (columns.T if h.elementwise else model.jacobian)
    is_regular &= ~_curves_downwards(stiff, x, free * noise, inverse, point.objective)
    if not has_closed_form(h):
        return Regularity(is_regular, jnp.full((2, 1), jnp.nan))
    covariances = [
        from_inverse(h, model, inverse, free.sum(), counted, absolute) for absolute in (False, True)
    ]
    both = jnp.where(free[:, None] & free[None], jnp.stack(covariances), jnp.nan)
    return Regularity(is_regular, jnp.concatenate([both[:, k, k:] for k in range(x.size)], axis=1))


def _curves_downwards(
    oracles: Oracles, x: Array, noise: Array, inverse: Array, objective: Array
) -> Array:
    """`inverse` is about that of the Hessian, and is 0 for the variables that a bound holds."""
    g, variances = cast(Separable, oracles.g), (inverse * np.eye(x.size)).sum(axis=0)
    units = large_moves(x, jnp.abs(objective), 1 / variances)
    units = jnp.where(units > 0, units, 1)
    hessian = hessian_product(oracles, oracles.evaluate(x), units, is_central=False)

    def times(v: Array) -> Array:
        return hessian(v) + 2 * g.weights[1] * v

    return negative_curvature(times, lambda residual: inverse @ residual, noise)[1]
