"""The config's `limits`, which need a job to run in a process that another can end."""

import json
import math
import os
import signal
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from time import monotonic
from typing import Any

import psutil

from .. import checks
from .._support.interrupts import handling
from ..errors import InputError, UnusableCheckpoint
from ..runs import folder as names
from ..runs.job_config import Job
from .preemption import WARNING

_POLL_SECONDS = 0.1
#: Finding a process's children means reading every process of the machine.
_POLLS_FOR_A_FAMILY = 20
_SIGNALS = [number for number in (signal.SIGINT, signal.SIGTERM, WARNING) if number]


@dataclass(frozen=True)
class Limits:
    """When a job is ended from outside. None turns a limit off.

    Attributes:
        extra_seconds: By the wall, until the first row of the trace, and beyond `stop.seconds`.
        memory_gb: Resident in the job's processes.
    """

    extra_seconds: float | None = None
    memory_gb: float | None = None

    def __post_init__(self) -> None:
        rule = checks.optional(checks.positive)
        checks.validate(self, extra_seconds=rule, memory_gb=rule)

    def __bool__(self) -> bool:
        return bool(self.extra_seconds or self.memory_gb)

    def breach(self, seconds: float, allowed: float, resident: float) -> str | None:
        """Why a job must end that has taken `seconds`, of which it may solve for `allowed`."""
        if self.memory_gb and resident > 1e9 * self.memory_gb:
            return f"Ended at the limit of {self.memory_gb:g} GB (limits.memory_gb)."
        if self.extra_seconds and seconds > allowed + self.extra_seconds:
            stage = "beyond stop.seconds" if allowed else "before its first step"
            return f"Ended at the limit of {self.extra_seconds:g} s {stage} (limits.extra_seconds)."
        return None


class WorkerEnded(OSError):
    """A job's process was ended at a limit, died, or met an error that is not the user's input."""


#: A worker's error is raised again as the first of these that it is, and else as the last.
_ERRORS = UnusableCheckpoint, InputError, WorkerEnded


def report_error(path: Path, error: Exception, text: str) -> None:
    """For the worker, to tell `supervise` why its job has failed."""
    kind = next((at for at, kind in enumerate(_ERRORS) if isinstance(error, kind)), -1)
    path.write_text(json.dumps([kind, text]))


def supervise(job: Job, folder: Path, resume: bool, concurrency: int, limits: Limits) -> None:
    """Execute `job` in a process of its own. The caller holds the claim on the folder."""
    order = {"job": job, "folder": str(folder), "resume": resume, "concurrency": concurrency}
    with TemporaryDirectory() as scratch:
        report = Path(scratch, "error.json")
        order |= {"report": str(report), "supervisor": os.getpid()}
        _watch_worker(order, job, folder, limits)
        if report.exists():
            kind, text = json.loads(report.read_text())
            raise _ERRORS[kind](text)


def _watch_worker(order: dict[str, Any], job: Job, folder: Path, limits: Limits) -> None:
    started, before = monotonic(), names.stamp(folder / names.CONFIG)
    command = [sys.executable, "-P", "-m", "lmrun.experiments.worker"]
    # In a session of its own, Ctrl-C reaches the worker once, through this process.
    with (
        subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True) as worker,
        _forwarding(worker.send_signal) as forwarded,
    ):
        assert worker.stdin
        worker.stdin.write(json.dumps(order).encode() + b"\n")
        worker.stdin.flush()
        for poll in count():
            if _has_exited(worker):
                break
            if poll % _POLLS_FOR_A_FAMILY == 0:
                family = _family(worker.pid)
            is_solving = names.stamp(folder / names.CONFIG) != before
            allowed = (job.config["stop"]["seconds"] or math.inf) if is_solving else 0
            if reason := limits.breach(monotonic() - started, allowed, _resident(family)):
                for process in _family(worker.pid):
                    with suppress(psutil.Error):
                        process.kill()
                raise WorkerEnded(reason)
    if worker.returncode and forwarded:
        raise KeyboardInterrupt
    if worker.returncode:
        raise WorkerEnded(_cause_of_death(worker.returncode))


@contextmanager
def _forwarding(send: Callable[[int], None]) -> Iterator[list[int]]:
    """Send on the signals that end a run in order. A warning also reaches its handler here."""
    received: list[int] = []

    def forward(number: int, frame: object) -> None:
        received.append(number)
        send(number)

    previous: dict[int, Any] = {}
    try:
        with handling(_SIGNALS, forward) as previous:
            yield received
    finally:
        if WARNING and WARNING in received and callable(handler := previous[WARNING]):
            handler(WARNING, None)


def _has_exited(worker: "subprocess.Popen[bytes]") -> bool:
    with suppress(subprocess.TimeoutExpired):
        worker.wait(_POLL_SECONDS)
    return worker.returncode is not None


def _family(pid: int) -> list[psutil.Process]:
    try:
        parent = psutil.Process(pid)
        return [parent, *parent.children(recursive=True)]
    except psutil.Error:
        return []


def _resident(family: list[psutil.Process]) -> int:
    total = 0
    for process in family:
        with suppress(psutil.Error):
            total += process.memory_info().rss
    return total


def _cause_of_death(status: int) -> str:
    if status > 0 or os.name != "posix":
        return f"The job's process exited with status {status}."
    hint = " The system sends that when memory runs out." * (-status == signal.SIGKILL)
    return f"The job's process was ended by {signal.Signals(-status).name}.{hint}"
