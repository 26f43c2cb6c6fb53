"""The switch that turns every short cut off. docs/fits.md lists them."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_is_forced = ContextVar("lmrun_plain", default=False)


def is_plain() -> bool:
    return _is_forced.get() or os.environ.get("LMRUN_PLAIN", "0") not in ("", "0")


@contextmanager
def plainly() -> Iterator[None]:
    """As with `LMRUN_PLAIN=1`, for this thread alone."""
    token = _is_forced.set(True)
    try:
        yield
    finally:
        _is_forced.reset(token)
