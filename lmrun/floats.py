"""For authors of solvers: numbers that depend on the precision in which JAX computes.

`lmrun.solve` always computes in float64, where these functions return their argument.
`lmrun.functional` computes in JAX's own precision, which is float32 unless the user has changed it.
"""

from typing import Any

import jax
import numpy as np


def float_type() -> np.dtype[Any]:
    """The type that `float` stands for in JAX at present."""
    return jax.dtypes.canonicalize_dtype(float)


def epsilon() -> float:
    """The distance from 1 to the next number."""
    return float(np.finfo(float_type()).eps)


def tolerance(value: Any) -> Any:
    """A number that was chosen for float64, as the same power of the present `epsilon`."""
    return value if float_type() == np.float64 else value ** (23 / 52)


def extreme(value: float) -> float:
    """A number near an end of float64's range, at the same place in the present range."""
    return value if float_type() == np.float64 else value ** (1 / 8.25)
