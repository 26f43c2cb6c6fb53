"""Fit a decay to data with spikes, and bracket noisy data by two quantiles."""

import jax.numpy as jnp
import numpy as np
from jax import Array

import lmrun
from lmrun.losses import Absolute, Quantile


def residual(p: Array, t: Array, y: Array) -> Array:
    return y - p[0] * jnp.exp(-p[1] * t)


random = np.random.default_rng(0)
t = np.linspace(0, 4, 400)
y = 3 * np.exp(-0.7 * t) * (1 + random.normal(0, 0.02, t.size))
y[::10] += random.uniform(2, 20, 40)

print("squares:         rate", lmrun.least_squares(residual, [1, 1], (t, y)).x[1].round(2))
result = lmrun.least_squares(residual, [1, 1], (t, y), loss=Absolute())
print("absolute values: rate", result.x[1].round(2))
for level in (0.2, 0.8):
    curve = lmrun.least_squares(residual, result.x, (t, y), loss=Quantile(level))
    print(f"{np.mean(curve.residuals < 0):.0%} of the data lie below the curve of level {level}")
