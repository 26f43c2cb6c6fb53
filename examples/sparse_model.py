"""Find the 4 of 200 inputs that drive a saturating response, from 80 samples, with an ℓ1 term."""

import jax.numpy as jnp
import numpy as np
from jax import Array

import lmrun


def residual(weights: Array, inputs: Array, response: Array) -> Array:
    return jnp.tanh(inputs @ weights) - response


random = np.random.default_rng(0)
inputs, truth = random.normal(size=(80, 200)), np.zeros(200)
truth[[3, 50, 120, 199]] = 0.8, -0.6, 0.5, 0.7
response = np.tanh(inputs @ truth) + random.normal(0, 0.01, 80)

result = lmrun.least_squares(
    residual, np.zeros(200), args=(inputs, response), regularizer=lmrun.regularizers.L1(0.5)
)
print(result)
print("nonzero weights:", np.count_nonzero(result.x))
print("inputs that matter:", np.flatnonzero(np.abs(result.x) > 0.1).tolist())
