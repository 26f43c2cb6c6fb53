"""For authors of solvers: numbers that depend on the precision in which JAX computes.

`lmrun.solve` always computes in float64, where these functions return their argument.
`lmrun.functional` computes in JAX's own precision, which is float32 unless the user has changed it.
"""

from typing import Any

import jax
import numpy as np

_DOUBLE, _SINGLE = np.dtype(np.float64), np.dtype(np.float32)


def float_type() -> np.dtype[Any]:
    """The type that `float` stands for in JAX at present."""
    return _DOUBLE if jax.enable_x64.value else _SINGLE


def epsilon() -> float:
    """The distance from 1 to the next number."""
    return 2.0**-52 if jax.enable_x64.value else 2.0**-23


def tolerance(value: Any) -> Any:
    """A number that was chosen for float64, as the same power of the present `epsilon`."""
    return value if jax.enable_x64.value else value ** (23 / 52)


def extreme(value: float) -> float:
    """A number near an end of float64's range, at the same place in the present range."""
    return value if jax.enable_x64.value else value ** (1 / 8.25)
