"""SIGUSR2, with which Slurm warns a job that it will be pre-empted or run out of time."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from .._support.interrupts import handling

#: Windows has none.
WARNING = getattr(signal, "SIGUSR2", None)
MESSAGE = "Stopped by SIGUSR2, the warning of a pre-emption. `lmrun resume` goes on from here."


@contextmanager
def held_warning() -> Iterator[threading.Event]:
    """Note the warning in an event, and pass it to the previous handler when the block ends.

    submitit's handler requeues the job and raises wherever Python is, which may be inside a
    callback from compiled code. So it must wait until the run has been saved.
    """
    is_warned, previous = threading.Event(), {}
    try:
        with handling([WARNING] if WARNING else [], lambda *_: is_warned.set()) as previous:
            yield is_warned
    finally:
        for number, handler in previous.items():
            if is_warned.is_set() and callable(handler):
                handler(number, None)
