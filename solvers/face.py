"""Where a separable g is smooth."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array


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
