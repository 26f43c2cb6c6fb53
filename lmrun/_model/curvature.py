"""The matrix H of the Gauss–Newton model JᵀHJ: the Hessian of h, or a robust loss's majorant."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from ..losses import Loss
from ..pytrees import fori_loop, numpy_for


def weighted(h: Loss, c: Array, v: Array) -> Array:
    """Hv."""
    return h.gauss_newton_curvature(c, 1.0).times(v)


def weighted_noise(h: Loss, c: Array, seed: Any) -> Array:
    """A random vector whose covariance is H."""
    return h.gauss_newton_curvature(c, 1.0).root(noise_like(c, seed))


def noise_like(vector: Array, seed: Any) -> Any:
    """Random numbers of variance 1."""
    if numpy_for(vector) is np:
        return np.random.default_rng(seed).uniform(-(3**0.5), 3**0.5, vector.shape)
    key = jax.random.key(seed, impl="rbg")
    return jax.random.uniform(key, vector.shape, vector.dtype, -(3**0.5), 3**0.5)


def sampled_diagonal(
    h: Loss, x: Array, c: Array, vjp: Callable[[Array], Array], samples: Any = 8, seed: Any = 0
) -> Array:
    """About diag(JᵀHJ), the mean square of Jᵀ·noise. Each sample follows the units of x exactly."""

    def add(index: Array, total: Array) -> Array:
        return total + vjp(weighted_noise(h, c, seed + index)).astype(x.dtype) ** 2 / samples

    return fori_loop(samples, add, numpy_for(x).zeros_like(x))
