"""Factorising a matrix that is positive definite in theory, and may be singular within rounding."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

Solve = Callable[[np.ndarray], np.ndarray]
#: The least shifts, as shares of the matrix's own diagonal, that are tried in turn.
LEAST_SHIFTS = 1e-14, 1e-12, 1e-10, 1e-8, 1e-4


def with_enough_shift(
    factorise: Callable[[np.ndarray], Solve], diagonal: np.ndarray, shift: np.ndarray
) -> Solve:
    """`factorise` adds a shift to the diagonal, and may raise `LinAlgError`.

    A direction in which the matrix is singular, as a free gauge is, then gets next to no step. A
    matrix that is not finite gives NaN.
    """
    for least in LEAST_SHIFTS if np.isfinite(diagonal + shift).all() else ():
        with suppress(np.linalg.LinAlgError):
            return factorise(np.maximum(shift, least * diagonal))
    return lambda right: right * np.nan
