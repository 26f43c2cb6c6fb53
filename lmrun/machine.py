"""The cores of the process, and the settings that decide much of its speed on a CPU."""

import atexit
import ctypes
import gc
import os
import platform
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import Any

_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8
_OBJECTS_BETWEEN_COLLECTIONS = 100_000


def keep_freed_memory() -> None:
    """Stop glibc from returning XLA's scratch memory to the kernel after every compiled call.

    Otherwise each call faults its pages in again: on the NMF problem, a third of `auto`'s time.
    Call this before JAX starts its threads. It lasts for the whole process, so the library never
    does it by itself; the command line does. An allocator that the user has tuned is left alone.
    """
    tuned = any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ)
    if platform.libc_ver()[0] == "glibc" and not tuned:
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_ARENA_MAX, 1)  # the other arenas map whatever exceeds 64 MB
        mallopt(_M_MMAP_MAX, 0)
        mallopt(_M_TRIM_THRESHOLD, 2**31 - 1)


def share_accelerators() -> None:
    """JAX would claim three quarters of a GPU at its start, and leave no room for a second job."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def collect_garbage_seldom() -> None:
    """Imports make a million objects that live to the end, and Python would search them repeatedly.

    It would do so once more at the exit. This is for a whole process, such as the command line's.
    """
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)


def collect_garbage_between_jobs() -> None:
    """Free the last job's arrays, which may be large, in a process that runs one job after another.

    What is alive before the first job stays alive, and to search it would take 0.2 s for each job.
    """
    gc.collect()
    _freeze_once()


_freeze_once = cache(gc.freeze)


@contextmanager
def without_garbage_collection() -> Iterator[None]:
    """Tracing or an import makes so many objects that Python would search the whole heap."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class _BlasLimit:
    """The limit holds for the process, so solves on several threads must share one."""

    def __init__(self) -> None:
        self.lock, self.holders = threading.Lock(), 0
        self.limiter: Any = None

    def __enter__(self) -> None:
        with self.lock:
            if not self.holders:
                self.limiter = _blas().limit(limits=1)
            self.holders += 1

    def __exit__(self, *exception: object) -> None:
        with self.lock:
            self.holders -= 1
            if not self.holders:
                self.limiter.restore_original_limits()


_blas_limit = _BlasLimit()


def single_threaded_blas() -> AbstractContextManager[Any]:
    """After a small factorisation, BLAS threads would spin on the cores that XLA needs."""
    return _blas_limit


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (loads the LAPACK that JAX calls)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")
