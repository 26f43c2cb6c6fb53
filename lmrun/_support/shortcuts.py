"""The switch that turns every short cut off, and the way out of one that fails."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_is_second_try = ContextVar("lmrun_second_try", default=False)
_log = logging.getLogger("lmrun.short_cuts")


def is_plain() -> bool:
    return is_second_try() or os.environ.get("LMRUN_PLAIN", "0") not in ("", "0")


def is_second_try() -> bool:
    return _is_second_try.get()


def note_failure(short_cut: str) -> None:
    _log.debug("%s has failed, and the solve goes on without it", short_cut, exc_info=True)


@contextmanager
def falling_back(short_cut: str) -> Iterator[None]:
    """After an exception, the code behind the block takes over."""
    try:
        yield
    except Exception:
        note_failure(short_cut)


@contextmanager
def second_try() -> Iterator[None]:
    """After a failed final check: a plain solve, in which `args` are never tracers."""
    token = _is_second_try.set(True)
    try:
        yield
    finally:
        _is_second_try.reset(token)
