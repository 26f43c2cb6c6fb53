"""Many jobs in one folder, started through a Hydra launcher."""

import gc
import json
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from threading import Event, Thread
from typing import Any, Self

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from .._support.files import write_csv, write_text
from ..errors import InputError
from ..machine import keep_freed_memory, usable_cores
from ..plots.overlay import draw_overlay
from ..runs import folder as names
from ..runs.checkpoint import UnusableCheckpoint
from ..runs.job_config import Job, flatten, identity, instance_of, to_yaml, varied_keys
from ..runs.ranking import cell_text, table
from ..runs.records import Record, read_json, read_run
from ..stop import Status
from .compose import CommandLine, quiet, run_hydra
from .instantiation import instantiate
from .job import execute

SUMMARY, OVERLAY = "summary.csv", "overlay.png"


def validated(jobs: Sequence[Job]) -> list[Job]:
    """The distinct jobs, all checked, in an order that builds each problem once."""
    for job in jobs:
        instantiate(job.config)
    if len({job.config["out"] for job in jobs}) > 1:
        raise InputError("out is the folder of the whole sweep, and must be the same for all jobs.")
    by_instance: dict[str, dict[str, Job]] = {}
    for job in jobs:
        by_instance.setdefault(instance_of(job.config), {}).setdefault(identity(job.config), job)
    return [job for group in by_instance.values() for job in group.values()]


@dataclass(frozen=True)
class Sweep:
    """Jobs by the names of their folders, inside a folder that this process has claimed."""

    folder: Path
    jobs: dict[str, Job]

    @classmethod
    def plan(cls, folder: Path, jobs: Sequence[Job]) -> Self:
        """Name the jobs' folders. A name ends in the job's identity, by which it is found again."""
        if (folder / names.CONFIG).exists() or (folder / names.TRACE).exists():
            raise InputError(f"{folder} holds a single run. Choose another out for the sweep.")
        keys = [
            k for k in varied_keys(job.config for job in jobs) if k not in ("problem", "solver")
        ]
        existing = {path.name.rpartition("_")[2]: path.name for path in folder.glob("*_*")}
        named = {}
        for job in jobs:
            values, suffix = flatten(job.config), identity(job.config)
            parts = [f"{k.rpartition('.')[2]}-{cell_text(values[k])}" for k in keys if k in values]
            label = names.slug("_".join([str(values["problem"]), str(values["solver"]), *parts]))
            named[existing.get(suffix, f"{label}_{suffix}")] = job
        return cls(folder, named)

    @classmethod
    def load(cls, folder: Path) -> Self:
        stored: Any = read_json(folder / names.SWEEP).get("jobs")
        try:
            return cls(folder, {Path(name).name: Job(**job) for name, job in dict(stored).items()})
        except (TypeError, ValueError):
            raise InputError(f"{folder / names.SWEEP} is damaged: it lists no jobs.") from None

    def record(self, name: str) -> Record:
        """What the job's folder holds. A missing or damaged one counts as not yet run."""
        with suppress(InputError):
            record = read_run(self.folder / name)
            planned = self.jobs[name].config
            # A run that the user has extended by hand is still this job, and must not be redone.
            if identity(record.config | {"stop": planned["stop"]}) == identity(planned):
                record.trace  # noqa: B018  (a finished run has a readable trace)
                return record
        return Record(self.folder / name, self.jobs[name].config, {}, has_trace=False)

    def pending(self) -> list[str]:
        return [
            name
            for name, job in self.jobs.items()
            if job.config["overwrite"] or not self.record(name).is_finished
        ]

    def run(self, pending: list[str], line: CommandLine, on_end: Callable[[Record], None]) -> None:
        """Run the `pending` jobs with the launcher that `line` chooses."""
        if not pending:
            return
        jobs = [(self.jobs[name], self.folder / name) for name in pending]
        launcher = [*line.flag_words, *line.launcher_overrides]

        def task(config: DictConfig) -> None:
            job, folder = jobs[config.job]
            _run_job(job, folder, _concurrency(HydraConfig.get().launcher, len(jobs)))

        run_hydra(
            lambda config: None, [*launcher, *quiet("."), "hydra.job.chdir=false"]
        )  # a dry run
        stored = {
            name: job._replace(config=job.config | {"overwrite": False})._asdict()
            for name, job in self.jobs.items()
        }
        manifest = {"format_version": names.FORMAT_VERSION, "jobs": stored}
        write_text(self.folder / names.SWEEP, json.dumps(manifest, indent=1))
        # Workers get the validated configs by index, so editing a YAML file now changes nothing.
        arguments = ["-m", *launcher, f"+job=range({len(jobs)})", *quiet(self.folder / ".hydra")]
        with self._watching(pending, on_end):
            try:
                run_hydra(task, arguments)
            except (InputError, OSError):
                raise
            except Exception as error:  # a worker was killed, or the launcher failed
                for name in pending:
                    record = self.record(name)
                    if not (record.result or record.error):
                        _record_crash(self.jobs[name], self.folder / name, error)

    @contextmanager
    def _watching(self, pending: list[str], on_end: Callable[[Record], None]) -> Iterator[None]:
        """Workers may be on other machines, so their folders are the only news of them."""

        def stamp(name: str) -> int | None:
            for marker in (names.RESULT, names.ERROR):
                with suppress(OSError):
                    return (self.folder / name / marker).stat().st_mtime_ns
            return None

        waiting, over = {name: stamp(name) for name in pending}, Event()

        def look() -> None:
            for name, before in list(waiting.items()):
                if stamp(name) not in (None, before):
                    del waiting[name]
                    on_end(self.record(name))

        def watch() -> None:
            while not over.wait(0.5 + len(waiting) / 1000):
                look()

        watcher = Thread(target=watch, daemon=True)
        watcher.start()
        try:
            yield
        finally:
            over.set()
            watcher.join()
            look()

    def summarise(self) -> list[Record]:
        records = [self.record(name) for name in self.jobs]
        write_csv(self.folder / SUMMARY, table(records))
        draw_overlay(records, "seconds", self.folder / OVERLAY)
        return records


def _concurrency(launcher: Any, jobs: int) -> int:
    """The most jobs that the launcher may run at once."""
    if launcher._target_.endswith(".BasicLauncher"):
        return 1
    limit = launcher.get("n_jobs") or launcher.get("array_parallelism") or jobs
    return min(jobs, limit if limit > 0 else max(1, usable_cores() + 1 + limit))


def _run_job(job: Job, folder: Path, concurrency: int) -> None:
    keep_freed_memory()  # a worker has not been through the command line
    gc.collect()  # the command line seldom does, and the last job's arrays may be large
    with names.claim(folder, ""):
        before = Sweep(folder.parent, {folder.name: job}).record(folder.name)
        resume = len(before.trace) > 0 and not job.config["overwrite"]
        try:
            try:
                record = execute(job, folder, resume, concurrency=concurrency)
            except UnusableCheckpoint:
                record = execute(job, folder, False, concurrency=concurrency)
        except Exception as error:
            _record_crash(job, folder, error)
            return
    if record.status == Status.INTERRUPTED:
        raise KeyboardInterrupt


def _record_crash(job: Job, folder: Path, error: Exception) -> None:
    expected = isinstance(error, InputError | OSError)
    reason = str(error) if expected else f"{type(error).__name__}: {error}"
    details = "" if expected else "\n\n" + "".join(traceback.format_exception(error))
    folder.mkdir(exist_ok=True)
    if not (folder / names.CONFIG).exists():
        write_text(folder / names.CONFIG, to_yaml(job.config | {"out": str(folder)}))
    write_text(folder / names.ERROR, reason + details + "\n")
