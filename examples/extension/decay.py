"""A problem of one's own: two exponential decays in noise."""

import jax.numpy as jnp
import numpy as np
from jax import Array

import lmrun


def residual(x: Array, t: Array, y: Array) -> Array:
    return x[0] * jnp.exp(-x[1] * t) + x[2] * jnp.exp(-x[3] * t) - y


def build(points: int = 100, seed: int = 0) -> lmrun.Problem:
    t = np.linspace(0, 5, points)
    y = 3 * np.exp(-4 * t) + np.exp(-0.5 * t) + np.random.default_rng(seed).normal(0, 0.01, points)
    return lmrun.Problem(
        c=residual, args=(t, y), g=lmrun.regularizers.NonNegative(), x0=[1.0, 2.0, 1.0, 0.1]
    )
