"""Many jobs in one folder, started through a Hydra launcher."""

import json
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Self

from hydra.core.hydra_config import HydraConfig

from .._support.files import write_csv, write_text
from ..errors import InputError
from ..plots.overlay import draw_overlay
from ..runs import folder as names
from ..runs.job_config import Job, flatten, identity, instance_of, varied_keys, with_problem_keys
from ..runs.own_files import own_path, start_list
from ..runs.ranking import cell_text, table
from ..runs.records import Record, read_json
from . import preemption
from .compose import CommandLine, quiet
from .hydra_app import JOB_KEY, run_hydra
from .instantiation import instantiate
from .job import limits_of, record_crash
from .launchers import Launcher
from .limits import WorkerEnded
from .news import News
from .orders import Order, record_of
from .outdated import why_outdated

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
            parts = [f"{k.rpartition('.')[2]}-{_short(values[k])}" for k in keys if k in values]
            label = names.slug("_".join([str(values["problem"]), str(values["solver"]), *parts]))
            named[existing.get(suffix, f"{label}_{suffix}")] = job
        return cls(folder, named)

    @classmethod
    def load(cls, folder: Path) -> Self:
        stored: Any = read_json(folder / names.SWEEP).get("jobs")
        try:
            jobs = {Path(name).name: Job(**job) for name, job in dict(stored).items()}
            jobs = {
                n: job._replace(config=with_problem_keys(job.config)) for n, job in jobs.items()
            }
            return cls(folder, jobs)
        except (AttributeError, KeyError, TypeError, ValueError):
            raise InputError(f"{folder / names.SWEEP} is damaged: it lists no jobs.") from None

    def record(self, name: str) -> Record:
        return record_of(self.jobs[name], self.folder / name)

    def outdated(self) -> dict[str, str]:
        """The jobs that were made from other code or data than today's, each with the change."""
        changes = {
            name: why_outdated(self.folder / name, job.config, self.record(name).is_finished)
            for name, job in self.jobs.items()
            if not job.config["overwrite"]
        }
        return {name: change for name, change in changes.items() if change}

    def pending(self) -> list[str]:
        return [
            name
            for name, job in self.jobs.items()
            if job.config["overwrite"] or not self.record(name).is_finished
        ]

    def run(self, pending: list[str], line: CommandLine, on_end: Callable[[Record], None]) -> None:
        """Run the `pending` jobs with the launcher of `line`."""
        if not pending:
            return
        launcher = Launcher(_launcher_settings(line), limits_of(self.jobs[pending[0]]).memory_gb)
        stored = {
            name: job._replace(config=job.config | {"overwrite": False})._asdict()
            for name, job in self.jobs.items()
        }
        manifest = {"format_version": names.FORMAT_VERSION, "jobs": stored}
        self._start_list_of_own_files()
        write_text(self.folder / names.SWEEP, json.dumps(manifest, indent=1))

        orders = [Order.of(self.jobs[name], self.folder / name) for name in pending]
        news = News(orders, on_end)
        after_job = news.look_at if launcher.is_in_process else None
        try:
            with nullcontext() if after_job else news.polled():
                error = self._launch(orders, launcher, line, after_job, apart=False)
                orders = [order for order in orders if not order.has_ended()]
                if error and orders and launcher.kind == "Joblib":  # a dead worker ends its pool
                    error = self._launch(orders, launcher, line, after_job, apart=True)
            for order in orders:
                if error and not order.has_ended():
                    record_crash(order.job, order.folder, error)
        finally:
            news.look()

    def _launch(
        self,
        orders: list[Order],
        launcher: Launcher,
        line: CommandLine,
        after_job: Callable[[Order], None] | None,
        apart: bool,
    ) -> Exception | None:
        """Carry out the orders, and return the error if the launcher itself has failed."""
        concurrency = launcher.concurrency(len(orders))
        progress: dict[int, float] = {}

        # Workers get the validated configs by index, so editing a YAML file now changes nothing.
        def task(index: int) -> None:
            orders[index].carry_out(concurrency, apart)
            if after_job:
                after_job(orders[index])

        def aftercare(index: int, failure: str) -> bool:
            order, record = orders[index], orders[index].record()
            if record.message == preemption.MESSAGE:
                before, progress[index] = progress.get(index, -1.0), record.final["seconds"]
                return progress[index] > before
            if not order.has_ended():
                record_crash(order.job, order.folder, WorkerEnded(failure))
            return False

        arguments = [*launcher.defaults(), *line.launcher_overrides]
        arguments += [f"+{JOB_KEY}=range({len(orders)})", *quiet(self.folder / ".hydra")]
        try:
            if launcher.is_in_process and not (line.flags or line.launcher_overrides):
                for index in range(len(orders)):  # Hydra would add only a tenth of a second to each
                    task(index)
                return None
            adapt = partial(launcher.paced, aftercare, self.folder)
            run_hydra(lambda config: task(config[JOB_KEY]), line.flags, arguments, True, adapt)
        except (InputError, OSError):
            raise
        except Exception as error:
            return error
        return None

    def summarise(self) -> tuple[list[Record], Path, Path]:
        """The records, and the table and the picture that have been made of them."""
        records = [self.record(name) for name in self.jobs]
        self._start_list_of_own_files()
        with own_path(self.folder / SUMMARY) as summary:
            write_csv(summary, table(records))
        with own_path(self.folder / OVERLAY) as overlay:
            draw_overlay(records, "seconds", overlay)
        return records, summary, overlay

    def _start_list_of_own_files(self) -> None:
        is_stored = (self.folder / names.SWEEP).exists()
        start_list(self.folder, [self.folder / SUMMARY, self.folder / OVERLAY] * is_stored)


def _short(value: Any) -> str:
    """For the name of a folder. Of a path, only the last part."""
    return Path(cell_text(value)).name


def _launcher_settings(line: CommandLine) -> dict[str, Any]:
    """From a dry run, which also refuses a wrong key before anything is written."""
    found: list[Any] = []
    arguments = [*line.launcher_overrides, *quiet("."), "hydra.job.chdir=false", "hydra.mode=RUN"]
    run_hydra(lambda config: found.append(HydraConfig.get().launcher), line.flags, arguments)
    return {key: found[0][key] for key in found[0] if key in Launcher.SETTINGS}
