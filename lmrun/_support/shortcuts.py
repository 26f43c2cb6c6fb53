"""The switch that turns every short cut off, and the way out of one that fails."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_is_forced = ContextVar("lmrun_plain", default=False)
_log = logging.getLogger("lmrun.short_cuts")


def is_plain() -> bool:
    return _is_forced.get() or os.environ.get("LMRUN_PLAIN", "0") not in ("", "0")


def note_failure(short_cut: str) -> None:
    _log.debug("%s has failed, and the solve goes on without it", short_cut, exc_info=True)


@contextmanager
def falling_back(short_cut: str) -> Iterator[None]:
    """After an exception the code behind the block takes over, and raises if the model is at fault."""
    try:
        yield
    except Exception:
        note_failure(short_cut)


@contextmanager
def plainly() -> Iterator[None]:
    """As with `LMRUN_PLAIN=1`, for this thread alone."""
    token = _is_forced.set(True)
    try:
        yield
    finally:
        _is_forced.reset(token)
