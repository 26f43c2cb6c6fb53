"""What lmrun adds to Hydra's launchers: how many jobs start at once, and what a dead one means."""

import re
import subprocess
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from time import sleep
from typing import Any, Protocol
from unittest.mock import patch

from .. import checks
from ..machine import usable_cores

#: The memory of a job for which neither the launcher nor `limits` states it.
_USUAL_JOB_GB = 2
_SLURM_ARRAY_SIZE = 1001
#: How often Slurm may requeue a job that runs out of time. The launcher's own default is never.
_SLURM_TIMEOUTS = 100
_POLL_SECONDS = 0.2
#: Each look at a job asks the cluster's shared file system.
_POLL_SECONDS_FOR_A_JOB = 0.01


class Aftercare(Protocol):
    def __call__(self, index: int, failure: str) -> bool:
        """Deal with a job whose process gave no result, and say whether it should start again."""


@dataclass(frozen=True)
class Launcher:
    """The launcher that a command line has chosen, from Hydra's config of it."""

    SETTINGS = ("_target_", "n_jobs", "array_parallelism", "cpus_per_task", "mem_gb")

    settings: dict[str, Any]
    job_gb: float | None  # from `limits`

    @property
    def kind(self) -> str:
        """Basic, Joblib, Local (submitit), Slurm or Ray."""
        return self.settings["_target_"].rpartition(".")[2].removesuffix("Launcher")

    @property
    def is_in_process(self) -> bool:
        """Whether this process itself carries out the jobs."""
        return self.kind == "Basic"

    def concurrency(self, jobs: int) -> int:
        """The most jobs that may run at once."""
        if self.is_in_process:
            return 1
        if self.kind == "Local":
            by_cores = usable_cores() // (self.settings.get("cpus_per_task") or 1)
            job_gb = self.settings.get("mem_gb") or self.job_gb or _USUAL_JOB_GB
            return max(1, min(jobs, by_cores, int(checks.total_memory() / 1e9 / job_gb)))
        limit = self.settings.get("n_jobs") or self.settings.get("array_parallelism") or jobs
        return min(jobs, limit if limit > 0 else max(1, usable_cores() + 1 + limit))

    def defaults(self) -> list[str]:
        """Overrides that go ahead of the user's."""
        return [f"hydra.launcher.max_num_timeout={_SLURM_TIMEOUTS}"] * (self.kind == "Slurm")

    @contextmanager
    def paced(self, aftercare: Aftercare) -> Iterator[None]:
        """Around a launch: submitit's jobs are sent as there is room, and all are waited for.

        Hydra's plug-in would send all in one call of `map_array`, and raise at the first failure.
        """
        if self.kind not in ("Local", "Slurm"):
            yield
            return
        from submitit import AutoExecutor

        send = AutoExecutor.map_array

        def map_array(executor: Any, function: Any, *columns: Sequence[Any]) -> list[Any]:
            def submit(part: list[int]) -> list[Any]:
                return send(executor, function, *([column[i] for i in part] for column in columns))

            return self._drain(list(range(len(columns[0]))), submit, aftercare)

        with patch.object(AutoExecutor, "map_array", map_array):
            yield

    def _drain(
        self, waiting: list[int], submit: Callable[[list[int]], list[Any]], aftercare: Aftercare
    ) -> list[Any]:
        """Run every job, and return submitit's handles of those that gave a result."""
        is_local = self.kind == "Local"
        capacity = self.concurrency(len(waiting)) if is_local else slurm_array_size()
        running: dict[int, Any] = {}
        finished = []
        while waiting or running:
            # One array at a time, so that array_parallelism holds for the whole sweep.
            room = capacity - len(running) if is_local or not running else 0
            if part := waiting[:room]:
                running |= zip(part, submit(part), strict=True)
                del waiting[:room]
            sleep(_POLL_SECONDS + _POLL_SECONDS_FOR_A_JOB * len(running))
            for index in [index for index, handle in running.items() if handle.done()]:
                handle = running.pop(index)
                if not (failure := _failure(handle)):
                    finished.append(handle)
                elif aftercare(index, failure) and is_local:  # which requeues only a few times
                    waiting.append(index)
        return finished


def _failure(handle: Any) -> str:
    if handle.paths.result_pickle.exists() and not handle.exception():
        return ""
    log = "\n".join((handle.stderr() or "").splitlines()[-20:])
    return f"The job's process ended without a result; see {handle.paths.stderr}.\n\n{log}"


def slurm_array_size() -> int:
    """The most jobs that the cluster takes in one array."""
    with suppress(OSError, subprocess.SubprocessError):
        command = ["scontrol", "show", "config"]
        config = subprocess.run(command, capture_output=True, text=True, timeout=30).stdout
        if sizes := re.findall(r"(?:MaxArraySize\s*=\s*|max_array_tasks=)(\d+)", config):
            return max(1, min(map(int, sizes)))
    return _SLURM_ARRAY_SIZE
