"""What lmrun asks of Slurm itself.

submitit asks the accounting database whether a job has ended. Not every cluster has one, and it
takes a suspended job for an ended one. The queue is always there, and knows better.
"""

import getpass
import os
import re
import subprocess
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from shutil import which
from time import monotonic, sleep
from typing import Any

from .._driver.progress import say
from .._support.files import write_text

#: In a sweep's folder while its jobs are in the queue: their ids, after any option for the cluster.
SUBMITTED = "slurm-jobs.txt"

_DEFAULT_ARRAY_SIZE = 1001
_ENDED = "BOOT_FAIL CANCELLED COMPLETED DEADLINE FAILED NODE_FAIL OUT_OF_MEMORY PREEMPTED TIMEOUT"
#: The controller serves a whole cluster, so the looks at its queue become rarer.
_FIRST_PAUSE, _LONGEST_PAUSE, _PAUSE_GROWTH = 1.0, 30.0, 1.1


def _output(*command: str) -> str | None:
    """None if the command fails, as it does while the controller is down."""
    # The user's defaults for these commands could hide jobs, or make them ask.
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("SQUEUE_", "SCANCEL_"))}
    with suppress(OSError, subprocess.SubprocessError):
        return subprocess.check_output(
            command, env=environment, stderr=subprocess.DEVNULL, text=True, timeout=60
        )
    return None


def clusters_in(parameters: Mapping[str, Any]) -> str | None:
    """The cluster that these further parameters of sbatch name, if it is not the local one."""
    return parameters.get("clusters") or parameters.get("cluster")


def _on(clusters: str | None) -> list[str]:
    return [f"--clusters={clusters}"] if clusters else []


def is_over_the_limit(refusal: Exception) -> bool:
    """Whether sbatch has refused because the user, the account or the group has too many jobs."""
    return bool(re.search(r"(Max|Grp)SubmitJob", str(refusal)))


def array_size(clusters: str | None) -> int:
    """The most jobs that the cluster takes in one array."""
    config = _output("scontrol", *_on(clusters), "show", "config") or ""
    sizes = re.findall(r"(?:MaxArraySize\s*=\s*|max_array_tasks=)(\d+)", config)
    return max(1, min(map(int, sizes), default=_DEFAULT_ARRAY_SIZE))


class Queue:
    """The jobs of one sweep. Their ids are on disk, in case the command dies before they end."""

    def __init__(self, folder: Path, clusters: str | None = None) -> None:
        self.file, self.ids, self._on = folder / SUBMITTED, list[str](), _on(clusters)
        self._has_been_refused = False
        self._states: dict[str, str] = {}
        self._absent, self._ended = set[str](), set[str]()
        self._pause, self._next_look = _FIRST_PAUSE, 0.0

    def add(self, ids: Iterable[str]) -> None:
        self.ids += ids
        self._pause, self._next_look = _FIRST_PAUSE, 0.0
        write_text(self.file, "\n".join([*self._on, *self.ids]) + "\n")

    def wait_for_room(self) -> None:
        """After the cluster has refused even a single job."""
        if not self._has_been_refused:
            say("You are at Slurm's limit on submitted jobs. The sweep waits until there is room.")
        self._has_been_refused = True
        sleep(self._pause)
        self._pause = min(2 * self._pause, _LONGEST_PAUSE)

    def has_ended(self, job: str) -> bool:
        if monotonic() >= self._next_look:
            self._look()
            self._pause = min(_PAUSE_GROWTH * self._pause, _LONGEST_PAUSE)
            self._next_look = monotonic() + self._pause
        return job in self._ended

    def state(self, job: str) -> str:
        """The last that the queue has shown."""
        return self._states.get(job, "no longer in the queue")

    def _look(self) -> None:
        options = "--noheader", "--all", "--array", "--states=all", "--format=%i %T"
        listing = _output("squeue", f"--user={getpass.getuser()}", *self._on, *options)
        if listing is None:
            return
        self._states = dict(re.findall(r"^\s*(\S+) (\S+)", listing, re.MULTILINE))
        absent = {job for job in self.ids if self._states.get(job, "FAILED") in _ENDED.split()}
        # It takes two looks. A pre-empted job may be on its way back into the queue, and the last
        # files of another on their way through a shared file system.
        self._ended, self._absent = absent & self._absent, absent

    @contextmanager
    def attended(self) -> Iterator[None]:
        """For a block that waits for all jobs. Ctrl-C and SIGTERM cancel those that are left."""
        try:
            yield
        except KeyboardInterrupt:
            if arrays := {job.partition("_")[0] for job in self.ids}:
                _output("scancel", *self._on, *sorted(arrays))
            raise
        self.file.unlink(missing_ok=True)


def await_earlier_jobs(folder: Path) -> None:
    """A command that was killed has left its jobs in the queue. They must not run twice."""
    if not ((folder / SUBMITTED).exists() and which("squeue")):
        return
    text = (folder / SUBMITTED).read_text("ascii", "replace")
    queue = Queue(folder, ",".join(re.findall(r"^--clusters=(\S+)$", text, re.MULTILINE)))
    queue.add(re.findall(r"^\d+(?:_\d+)?$", text, re.MULTILINE))
    say(f"Waiting until the jobs of an earlier command ({queue.file}) have left Slurm's queue.")
    with queue.attended():
        while not all(map(queue.has_ended, queue.ids)):
            sleep(_FIRST_PAUSE)
