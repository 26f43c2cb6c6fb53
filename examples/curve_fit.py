"""Fit a damped oscillation within bounds, and print each parameter with its error bar."""

import jax.numpy as jnp
import numpy as np
from jax import Array

import lmrun


def residual(p: dict[str, Array], t: Array, y: Array) -> Array:
    return p["amplitude"] * jnp.exp(-p["decay"] * t) * jnp.cos(p["frequency"] * t) - y


t = np.linspace(0, 6, 120)
y = 2 * np.exp(-0.4 * t) * np.cos(3 * t) + np.random.default_rng(0).normal(0, 0.05, t.size)

start = {"amplitude": 1.0, "decay": 0.0, "frequency": 2.7}
result = lmrun.least_squares(residual, start, args=(t, y), bounds=(0, 10))
print(result.summary())
print(f"frequency = {result.x['frequency']:.3f} ± {result.standard_errors()['frequency']:.3f}")
