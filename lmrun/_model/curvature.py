"""The matrix H of the Gauss–Newton model JᵀHJ: the Hessian of h, or a robust loss's majorant."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..losses import Loss


def weighted(h: Loss, c: Array, v: Array) -> Array:
    """Hv."""
    return h.gauss_newton_curvature(c, 1.0).times(v)


def weighted_noise(h: Loss, c: Array, seed: Any) -> Array:
    """A random vector whose covariance is H."""
    return h.gauss_newton_curvature(c, 1.0).root(noise_like(c, seed))


def noise_like(vector: Array, seed: Any) -> Array:
    """Random numbers of variance 1."""
    key = jax.random.key(seed, impl="rbg")
    return jax.random.uniform(key, vector.shape, vector.dtype, -(3**0.5), 3**0.5)


def sampled_diagonal(
    h: Loss, x: Array, c: Array, vjp: Callable[[Array], Array], samples: Any = 8, seed: Any = 0
) -> Array:
    """About diag(JᵀHJ), the mean square of Jᵀ·noise. Each sample follows the units of x exactly."""

    def add(index: Array, total: Array) -> Array:
        return total + vjp(weighted_noise(h, c, seed + index)).astype(x.dtype) ** 2 / samples

    return lax.fori_loop(0, samples, add, jnp.zeros_like(x))
