"""JAX's float32 copies of the NumPy arrays that a function closes over.

JAX keeps such a copy for as long as a function that it traced in its default mode holds it, and
hands it out in float64 mode too. Only clearing its caches makes it let go.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

if TYPE_CHECKING:
    from .tracing import Traced

#: Hashes of the programs whose 32-bit constants have turned out to be the user's own choice.
_single_by_choice: set[int] = set()


def without_rounded_constants(attempt: Callable[[], "Traced"]) -> "Traced":
    """Trace, and trace again with empty caches if such a copy was served."""
    try:
        traced = attempt()
    except TypeError as error:
        if not all(name in str(error) for name in ("float32", "float64")):
            raise
    else:
        constants = *traced.data, *traced.program.fingerprint.constants
        if hash(traced.program) in _single_by_choice or not _any_is_a_copy(constants):
            return traced
        del traced, constants
    jax.clear_caches()
    traced = attempt()
    _single_by_choice.add(hash(traced.program))
    return traced


def _any_is_a_copy(constants: Sequence[Any]) -> bool:
    """The stand-in for a user's own 32-bit array is a view of it, and JAX maps it to that."""

    def is_copy(array: np.ndarray) -> bool:
        again = jax.make_jaxpr(lambda x: x + array.base)(np.zeros((), array.dtype)).consts
        return not any(constant is array for constant in again)

    short = np.float32, np.int32, np.uint32, np.complex64
    views = [a for a in constants if isinstance(a, np.ndarray) and type(a) is not np.ndarray]
    return any(a.dtype in short and a.ndim and a.base is not None and is_copy(a) for a in views)
