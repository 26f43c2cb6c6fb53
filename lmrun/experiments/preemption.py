"""SIGUSR2, with which Slurm warns a job that it will be pre-empted or run out of time."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

#: Windows has none.
WARNING = getattr(signal, "SIGUSR2", None)
MESSAGE = "Stopped by SIGUSR2, the warning of a pre-emption. `lmrun resume` goes on from here."


@contextmanager
def held_warning() -> Iterator[threading.Event]:
    """Note the warning in an event, and pass it to the previous handler when the block ends.

    submitit's handler requeues the job and raises wherever Python is, which may be inside a
    callback from compiled code. So it must wait until the run has been saved.
    """
    is_warned = threading.Event()
    if WARNING is None or threading.current_thread() is not threading.main_thread():
        yield is_warned
        return
    previous = signal.signal(WARNING, lambda number, frame: is_warned.set())
    try:
        yield is_warned
    finally:
        signal.signal(WARNING, previous)
        if is_warned.is_set() and callable(previous):
            previous(WARNING, None)
