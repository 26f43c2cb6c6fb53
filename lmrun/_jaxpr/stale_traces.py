"""What JAX's caches serve from an earlier trace, although it is no longer right.

JAX keeps a float32 copy of a NumPy array for as long as a function that it traced in its default
mode holds it, and hands that out in float64 mode too. It also keeps the traced body of a `scan` or
a `cond` by the identity of the function, and so misses a change of a global that the body reads.
Only clearing its caches makes it let go of either.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from itertools import count
from typing import Any

import jax
import numpy as np

from .._support.cache import CACHE, Kind
from ..pytrees import is_tracer
from .fingerprint import contents
from .programs import Closure

#: Part of the key of each of JAX's caches, so that a new value misses them all.
_cache_key = jax.make_user_context(0)
_unused_keys = count(1)
#: JAX keeps what was traced under each key, about 100 kB, until its caches are cleared.
_KEYS_BETWEEN_CLEARINGS = 1000


@contextmanager
def bypassing_caches() -> Iterator[None]:
    if (key := next(_unused_keys)) % _KEYS_BETWEEN_CLEARINGS == 0:
        jax.clear_caches()
    with _cache_key(key):
        yield


def without_stale_bodies(traced: Closure, attempt: Callable[[], Closure]) -> Closure:
    """`traced`, or what `attempt` gives without the caches if that is anything else."""
    if not traced.summary.has_bodies:
        return traced
    with bypassing_caches():
        fresh = attempt()
    if not traced.is_comparable:
        return fresh
    if traced.program == fresh.program and all(map(_is_same, traced.data, fresh.data)):
        return traced
    jax.clear_caches()  # so that the final check, and the user's own calls, get the new body too
    return fresh


def _is_same(first: Any, second: Any) -> bool:
    if first is second or is_tracer(first) or is_tracer(second):
        return True
    return contents(first) == contents(second)


def without_rounded_constants(attempt: Callable[[], Closure]) -> Closure:
    """Trace, and trace again with empty caches if such a copy was served."""
    try:
        traced = attempt()
    except TypeError as error:
        if not all(name in str(error) for name in ("float32", "float64")):
            raise
    else:
        constants = *traced.data, *traced.summary.constants
        if CACHE.get(Kind.NOTE, _has_own_float32(traced)) or not _any_is_a_copy(constants):
            return traced
        del traced, constants
    jax.clear_caches()
    traced = attempt()
    CACHE.put(Kind.NOTE, _has_own_float32(traced), True)
    return traced


def _has_own_float32(traced: Closure) -> Hashable:
    """The key of a note that its 32-bit constants have turned out to be the user's own choice."""
    return "has own float32", hash(traced.program)


def _any_is_a_copy(constants: Sequence[Any]) -> bool:
    """The stand-in for a user's own 32-bit array is a view of it, and JAX maps it to that."""

    def is_copy(array: np.ndarray) -> bool:
        again = jax.make_jaxpr(lambda x: x + array.base)(np.zeros((), array.dtype)).consts
        return not any(constant is array for constant in again)

    short = np.float32, np.int32, np.uint32, np.complex64
    views = [a for a in constants if isinstance(a, np.ndarray) and type(a) is not np.ndarray]
    return any(a.dtype in short and a.ndim and a.base is not None and is_copy(a) for a in views)
