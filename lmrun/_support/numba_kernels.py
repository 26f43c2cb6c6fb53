"""Loops that Numba compiles, and a way to share one among threads. Importing this loads Numba."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from ..machine import without_garbage_collection

with without_garbage_collection():  # which would take a third of the import's time
    import numba
    from numba.core.caching import CompileResultCacheImpl, FunctionCache

_THREADS = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
_PARALLEL_WORK = 500_000  # below this, waking a thread costs more than it saves
# Python's threads sleep between calls; Numba's own would spin on the cores that XLA needs.
_pool = ThreadPoolExecutor(max(1, _THREADS - 1))


class _AwayFromTheSource(CompileResultCacheImpl):
    """pip would leave Numba's files behind, and their folders would hide an editable install."""

    _locator_classes = [  # noqa: RUF012
        locator
        for locator in CompileResultCacheImpl._locator_classes
        if "InTree" not in locator.__name__
    ]


class _TolerantCache(FunctionCache):
    """A full disk or a torn file costs a compilation, and no more."""

    _impl_class: Any = _AwayFromTheSource

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:
            with suppress(OSError):
                self.flush()  # an empty index takes the place of the torn one
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


def kernel(function: Callable[..., Any], signature: str | None = None) -> Any:
    """`function` as machine code, which is kept on disk."""
    # Reassociation lets LLVM vectorise the sums; full fastmath would also assume away NaN.
    options: Any = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
    dispatcher: Any = numba.njit(**options)(function)
    with suppress(RuntimeError, OSError):  # Numba found no folder that it may write to
        dispatcher._cache = _TolerantCache(function)  # where `cache=True` would put Numba's own
    if signature:
        dispatcher.compile(signature)
        dispatcher.disable_compile()
    return dispatcher


def typed_kernel(signature: str) -> Callable[[Callable[..., Any]], Any]:
    """A kernel that is compiled at its import, and so never on a solver's clock."""
    return lambda function: kernel(function, signature)


def in_parts(function: Callable[..., None], work: float, *arguments: Any) -> None:
    """Call `function(part, parts, *arguments)` for each part. `work` counts its operations."""
    parts = _THREADS if work > _PARALLEL_WORK else 1
    helpers = [_pool.submit(function, part, parts, *arguments) for part in range(1, parts)]
    function(0, parts, *arguments)
    for helper in helpers:
        helper.result()
