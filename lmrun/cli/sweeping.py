"""Running a sweep or the figures for a person: progress, a summary, and an exit status."""

import shlex
from collections import Counter
from collections.abc import Sequence
from itertools import groupby
from operator import itemgetter
from pathlib import Path

from .._driver.progress import say
from ..errors import INTERRUPTED
from ..experiments.compose import CommandLine
from ..experiments.figures import Figures
from ..experiments.outdated import set_aside
from ..experiments.slurm import await_earlier_jobs
from ..experiments.sweep import Sweep, validated
from ..runs.claims import by_claim
from ..runs.folder import claim
from ..runs.job_config import Job
from ..runs.profiles import spans_problems
from ..runs.ranking import cell_text, table
from .progress import sweep_progress


def run_sweep(jobs: Sequence[Job], line: CommandLine, label: str) -> int:
    jobs = validated(jobs)
    with claim(jobs[0].config["out"], label) as folder:
        return finish_sweep(Sweep.plan(folder, jobs), line)


def run_pending(sweep: Sweep, line: CommandLine) -> None:
    await_earlier_jobs(sweep.folder)
    outdated = sweep.outdated()
    kept = {name: set_aside(sweep.folder / name) for name in outdated}
    for change, count in Counter(outdated.values()).items():
        place = next(kept[name] for name in outdated if outdated[name] == change)
        jobs = "1 job starts" if count == 1 else f"{count} jobs start"
        others = ", and likewise for the others" * (count > 1)
        say(f"{change}, so {jobs} anew. The old run is kept in {place}{others}")
    if not (pending := sweep.pending()):
        return
    with sweep_progress(len(sweep.jobs), len(pending)) as job_ended:
        sweep.run(pending, line, job_ended)


def finish_sweep(sweep: Sweep, line: CommandLine) -> int:
    try:
        run_pending(sweep, line)
    except KeyboardInterrupt:
        say(f"Interrupted. `lmrun resume` goes on with {sweep.folder}")
        return INTERRUPTED
    records, summary, overlay = sweep.summarise()
    ranking = table(records)
    shown = ranking.loc[:, :"iterations"].map(cell_text)
    print(shown.to_string(index=False))
    unfinished = [record for record in records if not record.is_finished]
    for record in unfinished:
        print(f"{record.status}: {record.folder.name}: {record.message}")
    print(f"{summary.name}, {overlay.name} and the runs are in {sweep.folder}")
    if spans_problems(records):
        print(f"To compare the solvers: lmrun profile {shlex.quote(str(sweep.folder))}")
    return int(bool(unfinished))


def make_figures(arguments: list[str], budget: str, out: Path, by: str | None = None) -> int:
    line = CommandLine.parse(arguments, multirun=True)
    names = [word for word in line.overrides if "=" not in word]
    line = line.with_overrides(*(word for word in line.overrides if word not in names))
    figures = Figures(out.expanduser().absolute(), budget, line, run_pending, by)
    names = names or figures.default_names()
    minutes = figures.estimate_seconds(names) / 60
    say(f"Estimated time: up to {minutes:.0f} min, less for runs that are finished or end early.")
    try:
        for name in names:
            print(f"{figures.make(name)}.pdf, .png and .csv", flush=True)
    except KeyboardInterrupt:
        say("Interrupted. The same command goes on from here.")
        return INTERRUPTED
    if figures.claims:
        _report_claims(figures)
    crashed = {record.folder: record for record in figures.used if not record.is_finished}
    for record in crashed.values():
        say(f"{record.status}: {record.folder}: {record.message}")
    return int(bool(crashed))


def _report_claims(figures: Figures) -> None:
    for text, rows in groupby(by_claim(figures.claims), itemgetter("claim")):
        print(f"\n{text}")
        for row in rows:
            print(f"  {row['verdict']:<9}  {row['runs']:<21}  {row['evidence']}")
    if caveat := figures.budget.get("caveat"):
        print(f"\n{caveat}")
    print(f"\nThe paper's claims are also in {figures.save_claims()}")
