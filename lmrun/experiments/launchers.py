"""What lmrun adds to Hydra's launchers: how many jobs start at once, and what a dead one means."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, fields
from pathlib import Path
from time import sleep
from typing import Any, Protocol

from hydra.core.singleton import Singleton
from hydra.plugins import launcher as hydra_launcher

from .. import checks
from .._support import device
from .._support.interrupts import deferred_interrupt
from ..machine import usable_cores
from . import slurm

#: The memory of a job for which neither the launcher nor `limits` states it.
_USUAL_JOB_GB = 2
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

    SETTINGS = (
        "_target_",
        "n_jobs",
        "array_parallelism",
        "cpus_per_task",
        "mem_gb",
        "gpus_per_node",
        "additional_parameters",
    )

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
            by_memory = int(checks.total_memory() / 1e9 / job_gb)
            return max(1, min(jobs, by_cores, by_memory, len(self.gpu_sets()) or jobs))
        limit = self.settings.get("n_jobs") or self.settings.get("array_parallelism") or jobs
        return min(jobs, limit if limit > 0 else max(1, usable_cores() + 1 + limit))

    def gpu_sets(self) -> list[str]:
        """For submitit on one machine, the values of CUDA_VISIBLE_DEVICES to hand out."""
        if self.kind != "Local" or (each := self.settings.get("gpus_per_node")) == 0:
            return []
        gpus, each = device.visible_gpus(), each or 1
        return [",".join(gpus[first : first + each]) for first in range(0, len(gpus), each)]

    def defaults(self) -> list[str]:
        """Overrides that go ahead of the user's."""
        return [f"hydra.launcher.max_num_timeout={_SLURM_TIMEOUTS}"] * (self.kind == "Slurm")

    def paced(self, aftercare: Aftercare, folder: Path, plugin: Any) -> Any:
        """What takes the place of Hydra's launcher `plugin`, for the sweep in `folder`."""
        is_submitit = self.kind in ("Local", "Slurm")
        return _PacedSubmitit(self, plugin, aftercare, folder) if is_submitit else plugin

    def drain(
        self,
        waiting: list[int],
        submit: Callable[[list[int]], list[Any]],
        aftercare: Aftercare,
        folder: Path,
    ) -> list[Any]:
        """Run every job, and return submitit's handles of those that gave a result."""
        clusters = slurm.clusters_in(self.settings.get("additional_parameters") or {})
        queue = slurm.Queue(folder, clusters) if self.kind == "Slurm" else None
        capacity = slurm.array_size(clusters) if queue else self.concurrency(len(waiting))
        running: dict[int, Any] = {}
        finished = []

        def has_ended(handle: Any) -> bool:
            if not queue:
                return handle.done()
            return handle.paths.result_pickle.exists() or queue.has_ended(handle.job_id)

        with queue.attended() if queue else nullcontext():
            while waiting or running:
                # One array at a time, so that array_parallelism holds for the whole sweep.
                room = 0 if queue and running else capacity - len(running)
                if part := waiting[:room]:
                    running |= (accepted := _submitted(part, submit, queue))
                    del waiting[: len(accepted)]
                sleep(_POLL_SECONDS + _POLL_SECONDS_FOR_A_JOB * len(running))
                for index in [index for index, handle in running.items() if has_ended(handle)]:
                    handle = running.pop(index)
                    if not (failure := _failure(handle, queue)):
                        finished.append(handle)
                    elif aftercare(index, failure) and not queue:  # it requeues only a few times
                        waiting.append(index)
        return finished


def _submitted(
    part: list[int], submit: Callable[[list[int]], list[Any]], queue: slurm.Queue | None
) -> dict[int, Any]:
    """The handles of as many of these jobs as the cluster's limit admits, which may be none."""
    while part:
        try:
            with deferred_interrupt():  # or there would be jobs that no one knows of
                handles = submit(part)
                if queue:
                    queue.add(handle.job_id for handle in handles)
            return dict(zip(part, handles, strict=True))
        except Exception as refusal:
            if not (queue and slurm.is_over_the_limit(refusal)):
                raise
        part = part[: len(part) // 2]
    assert queue
    queue.wait_for_room()
    return {}


@dataclass
class _PacedSubmitit(hydra_launcher.Launcher):
    """It sends submitit's jobs as there is room, and waits for all of them.

    Hydra's plug-in would send all at once, and raise at the first failure. It is still what runs
    inside each job.
    """

    launcher: Launcher
    plugin: Any
    aftercare: Aftercare
    folder: Path

    def setup(self, **context: Any) -> None:
        self.plugin.setup(**context)

    def launch(self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int) -> list[Any]:
        executor, state = self._executor(), Singleton.get_state()

        #: submitit would give every job the first GPU, or none. The last job on each set of GPUs.
        holders: dict[str, Any] = dict.fromkeys(self.launcher.gpu_sets())

        def submit(part: list[int]) -> list[Any]:
            free = [gpus for gpus, handle in holders.items() if handle is None or handle.done()]
            calls = []
            for place, job in enumerate(part):
                words = list(job_overrides[job - initial_job_idx])
                words += (
                    [f"+hydra.job.env_set.CUDA_VISIBLE_DEVICES='{free[place]}'"] if free else []
                )
                calls.append((words, "hydra.sweep.dir", job, str(job), state))
            handles = executor.map_array(self.plugin, *zip(*calls, strict=True))
            holders.update(zip(free, handles, strict=False))
            return handles

        jobs = [*range(initial_job_idx, initial_job_idx + len(job_overrides))]
        handles = self.launcher.drain(jobs, submit, self.aftercare, self.folder)
        return [handle.results()[0] for handle in handles]

    def _executor(self) -> Any:
        """submitit wants the cluster's name before each setting that not all clusters have."""
        from hydra_plugins.hydra_submitit_launcher.config import BaseQueueConf
        from submitit import AutoExecutor

        cluster, common = self.launcher.kind.lower(), {f.name for f in fields(BaseQueueConf)}
        given = self.plugin.params.items()
        settings = {key if key in common else f"{cluster}_{key}": value for key, value in given}
        at_creation = {
            key: settings.pop(key) for key in ["slurm_max_num_timeout"] if key in settings
        }
        executor = AutoExecutor(settings.pop("submitit_folder"), cluster, **at_creation)
        executor.update_parameters(**settings)
        return executor


def _failure(handle: Any, queue: slurm.Queue | None) -> str:
    if handle.paths.result_pickle.exists() and not handle.exception():
        return ""
    log = "\n".join((handle.stderr() or "").splitlines()[-20:])
    job = (
        f"Slurm's job {handle.job_id} ({queue.state(handle.job_id)})"
        if queue
        else "The job's process"
    )
    where = f"; see {handle.paths.stderr}.\n\n{log}" if log else "."
    return f"{job} ended without a result{where}"
