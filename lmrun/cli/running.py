"""Running one job for a person: progress, a summary, and an exit status."""

from pathlib import Path

from .._driver.progress import run_progress, say
from ..errors import INTERRUPTED, UnusableCheckpoint
from ..experiments.instantiation import instantiate
from ..experiments.job import execute, execute_apart, holds_same_run, limits_of, record_crash
from ..experiments.limits import WorkerEnded
from ..experiments.outdated import set_aside, why_outdated
from ..runs.folder import claim
from ..runs.job_config import Job
from ..runs.ranking import cell_text
from ..runs.records import CRASHED, Record
from ..stop import Status


def run_one(job: Job) -> int:
    instantiate(job.config)
    problem, solver = (job.config[group]["_name_"] for group in ("problem", "solver"))
    with claim(job.config["out"], f"{problem}_{solver}") as folder:
        record = holds_same_run(folder, job)
        if record and (change := why_outdated(folder, job.config, record.is_finished)):
            say(f"{change}, so this run starts anew. The old one is kept in {set_aside(folder)}")
            return run_in(folder, job, resume=False)
        if record and record.is_finished:
            say("This run is finished already. Pass overwrite=true to run it again.")
            return report_run(record)
        if record:
            try:
                return run_in(folder, job, resume=True)
            except UnusableCheckpoint as error:
                say(f"{str(error).partition('. ')[0]}. This run starts anew.")
        return run_in(folder, job, resume=False)


def run_in(folder: Path, job: Job, resume: bool) -> int:
    problem, solver = (job.config[group]["_name_"] for group in ("problem", "solver"))
    if limits_of(job):
        return _run_within_limits(folder, job, resume)
    with run_progress(f"{solver} on {problem}") as monitor:
        record = execute(job, folder, resume, monitor)
    return report_run(record)


def _run_within_limits(folder: Path, job: Job, resume: bool) -> int:
    try:
        return report_run(execute_apart(job, folder, resume))
    except WorkerEnded as error:
        record_crash(job, folder, error)
        print(f"{CRASHED}: {str(error).strip()}")
    print(f"  {'files':<15} {folder}")
    return 1


def report_run(record: Record) -> int:
    result, final = record.result, record.final
    work = "{inner_iterations:,} inner; {c_evals:,} c, {jvps:,} JVP, {vjps:,} VJP".format(**final)
    lines = [
        ("method", result["method"]),
        ("objective", f"{final['objective']:.10g}"),
        ("stationarity", f"{final['stationarity']:.3g}"),
        *([("violation", f"{violation:.3g}")] if (violation := result.get("violation")) else []),
        ("iterations", f"{final['iterations']:,} ({work})"),
        ("seconds", f"{final['seconds']:.3g}, and {result['compile_seconds']:.2g} to compile"),
        *((name, cell_text(value)) for name, value in result["metrics"].items()),
        *(("warning", warning) for warning in result["warnings"]),
        ("files", record.folder),
    ]
    print(f"{record.status}: {record.message}")
    for label, text in lines:
        print(f"  {label:<15} {text}")
    return INTERRUPTED if record.status == Status.INTERRUPTED else int(record.has_failed)
