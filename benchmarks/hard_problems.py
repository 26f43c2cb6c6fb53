"""Small problems of the kinds on which least-squares solvers are known to fail."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

T30, T12, T8, T5 = np.linspace(0, 4, 30), np.linspace(0, 1, 12), np.arange(1.0, 9), np.arange(5.0)
INF = np.inf


def far_apart(x: Array) -> Array:
    return x[2] + x[1] * jnp.exp(-T12 * x[0] / 1e-16) - (300 + 200 * np.exp(-3 * T12))


#: Residual, start, bounds and the one answer.
HARD: dict[str, tuple[Callable[[Array], Any], Any, Any, Any]] = {
    "tiny optimum beside a bound": (lambda x: x - 3e-12, [4e-12], (0, INF), [3e-12]),
    "start on a bound": (
        lambda x: x[0] * jnp.exp(-x[1] * T30) - 5 * np.exp(-0.7 * T30),
        [1, 0],
        (0, INF),
        [5, 0.7],
    ),
    "start at the constrained optimum": (lambda x: (x + 2) * T8, [-1], (-1, 4), [-1]),
    "equal bounds": (
        lambda x: x[0] * T5 + x[1] - (3 * T5 + 1),
        [2, 0],
        ([2, None], [2, INF]),
        [2, 3],
    ),
    "tiny start": (lambda x: x - 7, [1e-10], None, [7]),
    "tinier start": (lambda x: x - 7, [1e-200], None, [7]),
    "huge start": (lambda x: x - 7, [1e30], None, [7]),
    "scales far apart": (far_apart, [1.5e-16, 150, 280], None, [3e-16, 200, 300]),
    "trial leaves the domain": (jnp.log, [20], None, [1]),
    "infinite slope on the bound": (lambda x: jnp.sqrt(x) - 0.01, [9], (0, INF), [1e-4]),
    "finite convergence": (lambda x: x**2 - 2, [0.5], (-1, 1), [1]),
}
