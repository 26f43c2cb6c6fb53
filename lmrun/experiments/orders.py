"""One job of a sweep, as it is sent to a worker and followed through its folder."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from ..errors import InputError
from ..machine import collect_garbage_between_jobs, keep_freed_memory, share_accelerators
from ..runs import folder as names
from ..runs.job_config import Job, identity
from ..runs.records import Record, read_run
from ..stop import Status
from . import preemption
from .job import attempt, limits_of


def record_of(job: Job, folder: Path) -> Record:
    """What the job's folder holds. A missing or damaged one counts as not yet run."""
    with suppress(InputError):
        record = read_run(folder)
        # A run that the user has extended by hand is still this job, and must not be redone.
        if identity(record.config | {"stop": job.config["stop"]}) == identity(job.config):
            record.trace  # noqa: B018  (a finished run has a readable trace)
            return record
    return Record(folder, job.config, {}, has_trace=False)


@dataclass(frozen=True, eq=False)
class Order:
    """A job for a worker, with the stamps that its folder's files had at the launch."""

    job: Job
    folder: Path
    config_stamp: object
    ending_stamps: object

    @classmethod
    def of(cls, job: Job, folder: Path) -> Self:
        return cls(job, folder, names.stamp(folder / names.CONFIG), _endings(folder))

    def record(self) -> Record:
        return record_of(self.job, self.folder)

    def has_ended(self) -> bool:
        """With a result or an error, since the launch."""
        return any(now := _endings(self.folder)) and now != self.ending_stamps

    def ending(self) -> Record | None:
        """The record of that end, whose trace has not been read."""
        with suppress(InputError):
            return read_run(self.folder) if self.has_ended() else None
        return None

    def is_preempted(self) -> bool:
        return (ending := self.ending()) is not None and ending.message == preemption.MESSAGE

    def carry_out(self, concurrency: int, apart: bool) -> None:
        keep_freed_memory()  # a worker has not been through the command line
        share_accelerators()
        collect_garbage_between_jobs()
        with preemption.held_warning(), names.claim(self.folder, ""):
            # A requeued job finds its own progress, which `overwrite` does not mean.
            is_untouched = names.stamp(self.folder / names.CONFIG) == self.config_stamp
            starts_anew, before = self.job.config["overwrite"] and is_untouched, self.record()
            if before.is_finished and not starts_anew:
                return
            resume = len(before.trace) > 0 and not starts_anew
            attempt(self.job, self.folder, resume, concurrency, apart or bool(limits_of(self.job)))
        if (ending := self.ending()) and ending.status == Status.INTERRUPTED:
            raise KeyboardInterrupt


def _endings(folder: Path) -> tuple[object, object]:
    return names.stamp(folder / names.RESULT), names.stamp(folder / names.ERROR)
