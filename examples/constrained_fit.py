"""Fit a curve that may only rise and must end at 1, to noisy data."""

import numpy as np
from jax import Array
from scipy.optimize import LinearConstraint
from scipy.sparse import diags_array

import lmrun

SIZE = 2000


def residual(curve: Array, data: Array) -> Array:
    return curve - data


truth = np.linspace(0, 1, SIZE) ** 3
data = truth + np.random.default_rng(0).normal(0, 0.1, SIZE)
rising = LinearConstraint(diags_array([-1.0, 1], offsets=[0, 1], shape=(SIZE - 1, SIZE)), lb=0)
ends_at_one = LinearConstraint(np.arange(SIZE) == SIZE - 1, 1, 1)

result = lmrun.least_squares(residual, data, (data,), constraints=[rising, ends_at_one])
print(result)
print(f"The error fell from {np.std(data - truth):.2f} to {np.std(result.x - truth):.2f}.")
