"""Ctrl-C while compiled code runs."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def deferred_interrupt() -> Iterator[None]:
    """Hold Ctrl-C back until the block ends. A second one gets through at once.

    Python raises `KeyboardInterrupt` wherever the main thread is. Inside a callback XLA would turn
    that into a `JaxRuntimeError`, which an `except Exception` swallows.
    """
    handler = signal.getsignal(signal.SIGINT)
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return
    frames: list[Any] = []

    def hold(number: int, frame: Any) -> None:
        frames.append(frame)
        if len(frames) > 1:
            handler(number, frame)

    signal.signal(signal.SIGINT, hold)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if frames:
            handler(signal.SIGINT, frames[0])
