"""One job: build the problem, drive the solver, and keep the folder up to date as it goes."""

import signal
import traceback
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from time import monotonic
from typing import Any

import jax

from .._driver.prepare import device_for
from .._driver.progress import say
from .._driver.run import Run, Watch
from .._driver.setup import Setup
from .._jaxpr.context import host_settings
from .._support.files import write_text
from .._support.interrupts import handling
from ..errors import InputError, UnusableCheckpoint, users_code
from ..problem import Problem
from ..runs import checkpoint
from ..runs import folder as names
from ..runs.job_config import Config, Job, identity, to_yaml, with_later_keys
from ..runs.own_files import start_list
from ..runs.records import Record, read_run
from ..runs.results import write_summary
from ..runs.sources import Sources, change_since, read_sources, write_sources
from ..runs.trace_file import TraceWriter
from ..stop import Status
from . import preemption, users_files
from .compilation_cache import replacing_torn_entries, use_compilation_cache
from .instantiation import built_problem, instantiate
from .limits import Limits, supervise
from .outdated import change_of_data, files_of_run, set_aside
from .outputs import write_results

Monitor = Callable[[Run], None]
_FLUSH_SECONDS = 0.25
_OF_A_CRASH = {names.CONFIG, names.ERROR}
#: It ends a suspension, by Slurm or by Ctrl-Z. Windows has none.
_CONTINUED = getattr(signal, "SIGCONT", None)


def holds_same_run(folder: Path, job: Job) -> Record | None:
    """What `folder` holds of this job. Another run in it is an error, unless `overwrite` is on."""
    if (folder / names.SWEEP).exists():
        raise InputError(f"{folder} holds a sweep. Choose another out.")
    if job.config["overwrite"] or not any((folder / name).exists() for name in names.RUN_FILES):
        return None
    advice = "Choose another out, or pass overwrite=true to replace it."
    try:
        record = read_run(folder)
    except InputError as error:
        raise InputError(
            f"{folder} holds files that are not this run's: {error} {advice}"
        ) from None
    if identity(record.config) != identity(job.config):
        raise InputError(
            f"{folder} holds a different run. {advice} `lmrun resume` extends it instead."
        )
    return record


def execute(
    job: Job, folder: Path, resume: bool, monitor: Monitor | None = None, concurrency: int = 1
) -> Record:
    """Run `job` in a folder that this process has claimed; with `resume`, from its checkpoint."""
    use_compilation_cache()
    config: Config = with_later_keys(job.config) | {"out": str(folder), "overwrite": False}
    resume = resume and (folder / names.CHECKPOINT).exists()
    with preemption.held_warning() as is_warned, replacing_torn_entries(), ExitStack() as settings:
        settings.enter_context(jax.enable_x64(True))
        if resume:
            refuse_change(folder, change_since(folder, config)[0])
        _, solver, stop = instantiate(config)
        problem, sources, checksum = built_problem(config)
        if resume:
            refuse_change(folder, change_of_data(folder, config, checksum))
        settings.enter_context(host_settings(device_for(problem)))
        with users_code():
            run = Run(Setup.of(_with_tracking(problem, config), solver), stop)
        if resume:
            checkpoint.restore(folder, run)
            sources = {**sources, **read_sources(folder, config)}

        # Up to here nothing has been written, so bad input has cost nothing.
        with _interruptible(run):
            if not resume:
                _make_room(folder, job.config["overwrite"])
            elif problem.export and (folder / names.RESULT).exists():
                start_list(folder, folder.glob("solution.*"))
            sources = _with_later_files(config, sources)
            write_sources(folder, config, sources, checksum)
            write_text(folder / names.CONFIG, to_yaml(config))
            _remove(folder, names.RESULT, names.ERROR)
            keeper = _Keeper(folder, run, config["checkpoint"]["seconds"], monitor)

            def watch(run: Run) -> None:
                if is_warned.is_set():
                    run.interrupt(preemption.MESSAGE)
                keeper(run)

            result = run.finish(Watch(watch))

            keep = config["checkpoint"]["keep"] or result.status == Status.INTERRUPTED
            keeper.save(with_checkpoint=keep)
            circumstances = {"arguments": job.arguments, "concurrency": concurrency}
            circumstances["variables"] = run.oracles.variables.size
            summary = write_results(folder, config, problem, result, circumstances)
            write_sources(folder, config, _with_later_files(config, sources), checksum)
            write_summary(folder, summary)  # last, since it marks the run as finished
            if not keep:
                _remove(folder, names.CHECKPOINT)
    if run.interruption and result.status != Status.INTERRUPTED:
        raise KeyboardInterrupt  # it came too late for this run, but a sweep must still stop
    return read_run(folder)


def refuse_change(folder: Path, change: str) -> None:
    if change:
        raise UnusableCheckpoint(
            f"{change} since this run began. `lmrun solve` sets it aside and runs it anew. If the "
            f"change does not matter, delete {folder / names.SOURCES}."
        )


def _make_room(folder: Path, overwrite: bool) -> None:
    """Only `overwrite` deletes more than the record of a crash, and only what lmrun has written."""
    files, is_ours = files_of_run(folder), False
    with suppress(InputError):
        is_ours = bool(read_run(folder))
    if is_ours and (overwrite or {file.name for file in files} <= _OF_A_CRASH):
        for file in files:
            file.unlink()
    elif files:
        say(f"What {folder} held is kept in {set_aside(folder)}")


def _with_later_files(config: Config, sources: Sources) -> Sources:
    """The user's code may import a module or read a file whenever it is called."""
    return {
        **users_files.used_by(config["problem"]),
        **users_files.used_by(config["solver"]),
        **sources,
    }


def _with_tracking(problem: Problem, config: Config) -> Problem:
    if not (config["track_metrics"] and problem.metrics):
        return problem
    hooks = [hook for hook in (problem.metrics, problem.track) if hook]
    return replace(problem, track=lambda x: {k: v for hook in hooks for k, v in hook(x).items()})


def execute_apart(job: Job, folder: Path, resume: bool, concurrency: int = 1) -> Record:
    """Like `execute`, but in a process of its own, and within the job's limits."""
    supervise(job, folder, resume, concurrency, limits_of(job))
    return read_run(folder)


def attempt(job: Job, folder: Path, resume: bool, concurrency: int, apart: bool = False) -> None:
    """For a sweep: a crash is recorded, and an unusable checkpoint means a new start."""
    run: Callable[..., Record] = execute_apart if apart else execute
    try:
        try:
            run(job, folder, resume, concurrency=concurrency)
        except UnusableCheckpoint:
            run(job, folder, False, concurrency=concurrency)
    except Exception as error:
        record_crash(job, folder, error)


def limits_of(job: Job) -> Limits:
    return Limits(**with_later_keys(job.config)["limits"])


def crash_report(error: Exception) -> str:
    if isinstance(error, InputError | OSError):
        return str(error)
    return f"{type(error).__name__}: {error}\n\n" + "".join(traceback.format_exception(error))


def record_crash(job: Job, folder: Path, error: Exception) -> None:
    folder.mkdir(exist_ok=True)
    if job.config["overwrite"] and (folder / names.RESULT).exists():
        set_aside(folder)  # or the old result would pass for that of this job
    if not (folder / names.CONFIG).exists():
        write_text(folder / names.CONFIG, to_yaml(job.config | {"out": str(folder)}))
    write_text(folder / names.ERROR, crash_report(error) + "\n")


def _remove(folder: Path, *files: str) -> None:
    for name in files:
        (folder / name).unlink(missing_ok=True)


class _Keeper:
    """The driver's monitor: flushes the trace, and writes a checkpoint every so often."""

    def __init__(
        self, folder: Path, run: Run, period: float | None, display: Monitor | None
    ) -> None:
        self.folder, self.run, self.period, self.display = folder, run, period, display
        self.trace = TraceWriter(folder / names.TRACE, run.rows)
        self.rows_seen = len(run.rows)
        self.flushed = self.saved = monotonic()

    def __call__(self, run: Run) -> None:
        # A burst may add rows and then pause, with a state that is past the last of them.
        at_new_row = len(run.rows) > self.rows_seen and not run.pacer.since_row
        self.rows_seen = len(run.rows)
        due = self.period is not None and monotonic() - self.saved >= self.period
        if at_new_row and due and not run.is_over:
            self.save(with_checkpoint=True)
        elif monotonic() - self.flushed >= _FLUSH_SECONDS:
            self.trace.flush()
            self.flushed = monotonic()
        if self.display:
            self.display(run)

    def save(self, with_checkpoint: bool) -> None:
        self.trace.flush(to_disk=True)
        if with_checkpoint:
            checkpoint.save(self.folder, self.run)
        self.flushed = self.saved = monotonic()


def _interruptible(run: Run) -> AbstractContextManager[object]:
    """Turn Ctrl-C and SIGTERM into an orderly end. A second Ctrl-C ends the process at once."""

    def handle(number: int, frame: Any) -> None:
        if number == _CONTINUED:
            run.clock.note_suspension()
            return
        if run.interruption and number == signal.SIGINT:
            raise KeyboardInterrupt
        run.interrupt(
            f"Stopped by {signal.Signals(number).name}. `lmrun resume` goes on from here."
        )

    return handling([*filter(None, (signal.SIGINT, signal.SIGTERM, _CONTINUED))], handle)
