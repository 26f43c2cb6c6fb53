"""Handling signals for a while, such as Ctrl-C while compiled code runs."""

import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any


@contextmanager
def handling(
    numbers: Sequence[int], handler: Callable[[int, Any], Any]
) -> Iterator[dict[int, Any]]:
    """Give these signals to `handler` within the block, which gets their previous handlers.

    Outside the main thread Python handles no signals, and nothing changes.
    """
    is_main = threading.current_thread() is threading.main_thread()
    previous = {number: signal.signal(number, handler) for number in numbers if is_main}
    try:
        yield previous
    finally:
        for number, earlier in previous.items():
            signal.signal(number, earlier)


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
