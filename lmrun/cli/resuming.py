"""`lmrun resume`: go on with what a folder holds."""

from pathlib import Path

from .._driver.progress import say
from ..errors import InputError, unknown
from ..experiments.compose import CommandLine, key_of, value_of
from ..experiments.instantiation import instantiate
from ..experiments.job import refuse_change
from ..experiments.outdated import why_outdated
from ..experiments.sweep import Sweep
from ..runs import folder as names
from ..runs.job_config import Job
from ..runs.records import read_run
from .running import report_run, run_in
from .sweeping import finish_sweep


def resume_folder(path: Path, arguments: list[str]) -> int:
    is_sweep = (path / names.SWEEP).is_file()
    if not (is_sweep or (path / names.CONFIG).is_file()):
        raise InputError(f"{path} holds no run and no sweep.")
    line = CommandLine.parse(arguments)
    with names.claim(path, "") as folder:
        if not is_sweep:
            return _resume_run(folder, line)
        if len(line.launcher_overrides) < len(line.overrides):
            raise InputError(
                "a sweep resumes as it was planned, and takes launcher overrides only. "
                "To extend one of its runs, resume that run's folder."
            )
        return finish_sweep(Sweep.load(folder), line)


def _resume_run(folder: Path, line: CommandLine) -> int:
    record = read_run(folder)
    job = Job(record.config, record.result.get("arguments") or [])
    refuse_change(folder, why_outdated(folder, job.config, record.is_finished))
    instantiate(job.config)
    keys = [f"stop.{name}" for name in job.config["stop"]]
    for word in line.overrides:
        if key_of(word) not in keys:
            raise unknown("key for resume:", key_of(word), keys)
        job = job.with_stop(**{key_of(word).removeprefix("stop."): value_of(word)})

    if record.is_finished and job.config == record.config:
        say("This run is finished. To extend it, give a larger budget, such as stop.seconds=600.")
        return report_run(record)
    if record.is_finished and not (folder / names.CHECKPOINT).exists():
        raise InputError(f"{folder} has no checkpoint, so the run cannot be extended.")
    return run_in(folder, job, resume=True)
