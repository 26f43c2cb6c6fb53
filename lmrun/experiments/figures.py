"""The runs behind the paper's figures: which ones a budget asks for, and which are drawn."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._model.prepare import prepare
from .._support.catalog import entry
from ..errors import InputError
from ..plots.paper import Landscape, Row, draw_paths, draw_rows
from ..plots.theory import draw_theory
from ..runs.folder import claim
from ..runs.job_config import Job, varied_keys
from ..runs.ranking import best_settings
from ..runs.records import Record
from .compose import CommandLine, compose, count_jobs, key_of
from .grids import grid_lines
from .instantiation import instantiate
from .sweep import Sweep, validated

#: Per job, for building the problem, the trace's extra evaluations and the run's own pictures.
_OVERHEAD_SECONDS = 1.0
_THEORY_SECONDS = 60
_USUAL_AXES = {"paths": "iterations", "theory": "oracles"}


@dataclass
class Figures:
    """All figures of one problem share a sweep folder, so a run that two need is made once."""

    folder: Path
    budget_name: str
    line: CommandLine
    run_pending: Callable[[Sweep, CommandLine], None]
    #: The horizontal axis. None leaves each figure its own.
    by: str | None = None
    used: list[Record] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.budget = self._conf("budget", self.budget_name)

    def _conf(self, group: str, name: str) -> dict[str, Any]:
        return entry(group, name, self.line.flags.get("--config-dir")).values

    def estimate_seconds(self, names: list[str]) -> float:
        """If no run were finished yet, and none ended early."""
        figures = [self._conf("figure", name) for name in names]
        sweeps = {f[key] for f in figures for key in ("sweep", "at_best_of") if key in f}
        seconds = {}
        for problem, limits in self.budget["problems"].items():
            for sweep in sweeps:
                for solver, line in self._lines(sweep, problem).items():
                    screen = self._screen(problem, solver)
                    short = count_jobs(line) if screen else 0
                    full = screen["finalists"] if screen else count_jobs(line)
                    seconds[line.overrides] = (
                        full * limits["seconds"]
                        + short * limits.get("screen_seconds", 0)
                        + (full + short) * _OVERHEAD_SECONDS
                    )
        fixed = (_THEORY_SECONDS if figure["kind"] == "theory" else 5 for figure in figures)
        return sum(seconds.values()) + sum(fixed)

    def make(self, name: str) -> Path:
        figure = self._conf("figure", name)
        usual = _USUAL_AXES.get(figure["kind"], "seconds")
        x_axis = usual if figure["kind"] == "theory" else self.by or usual
        stem = self.folder / (name if x_axis == usual else f"{name}-by-{x_axis}")
        if figure["kind"] == "theory":
            runs = {
                panel: self._run(
                    name, [job for g in grids for job in self._jobs(figure["common"] + g)]
                )
                for panel, grids in figure["panels"].items()
            }
            for record in (r for records in runs.values() for r in records if not r.is_finished):
                raise InputError(f"{record.folder} is {record.status}: {record.message}")
            draw_theory(runs, stem)
        elif figure["kind"] == "paths":
            jobs = self._jobs(figure["overrides"])
            draw_paths(self._run(name, jobs), _landscape(jobs[0], **figure["plane"]), stem, x_axis)
        else:
            rows = [self._row(figure, problem, x_axis) for problem in self.budget["problems"]]
            draw_rows(rows, stem, x_axis)
        return stem

    def _jobs(self, overrides: list[str]) -> list[Job]:
        latest = {key_of(word): word for word in overrides}
        line = CommandLine.parse(list(latest.values()), multirun=True)
        return compose(self.line.with_overrides(*line.overrides, *self.line.launcher_overrides))

    def _row(self, figure: dict[str, Any], problem: str, x_axis: str) -> Row:
        tuned = []
        if "at_best_of" in figure:
            (line,) = self._lines(figure["at_best_of"], problem).values()
            records = self._run(problem, compose(line))
            best = best_settings(records)[0][0].parameters
            tuned = [f"{key}={best[key]!r}" for key in _grid_keys(records)]

        title = self._conf("problem", problem).get("title", problem)
        row = Row(title, [], [key_of(word) for word in tuned], [])
        for solver, line in self._lines(figure["sweep"], problem, *tuned).items():
            jobs, screen = compose(line), self._screen(problem, solver)
            grid = records = self._run(problem, jobs if not screen else self._short(problem, jobs))
            if screen:
                records = self._run(problem, list(_finalists(jobs, grid, **screen)))
            row.keys.extend(_grid_keys(grid))
            if figure["kind"] == "best":
                row.notes.extend(_notes(solver, grid, records))
                records = best_settings(records, x_axis)[0]
            row.records.extend(records)
        return row

    def _lines(self, sweep: str, problem: str, *extra: str) -> dict[str, CommandLine]:
        limits = self.budget["problems"][problem]
        common = f"problem={problem}", f"stop.seconds={limits['seconds']}", "checkpoint.keep=false"
        overrides = *common, *limits.get("overrides", ()), *self.line.overrides, *extra
        return grid_lines(sweep, self.line.with_overrides(*overrides))

    def _screen(self, problem: str, solver: str) -> dict[str, Any] | None:
        is_screened = "screen_seconds" in self.budget["problems"][problem]
        return self.budget.get("screened", {}).get(solver) if is_screened else None

    def _short(self, problem: str, jobs: list[Job]) -> list[Job]:
        seconds = self.budget["problems"][problem]["screen_seconds"]
        return [job.with_stop(seconds=seconds) for job in jobs]

    def _run(self, group: str, jobs: list[Job]) -> list[Record]:
        jobs = validated(jobs)
        with claim(self.folder / "runs" / self.budget_name / group, "") as folder:
            sweep = Sweep.plan(folder, jobs)
            self.run_pending(sweep, self.line)
            records = [sweep.record(name) for name in sweep.jobs]
        if all(record.error for record in records):  # missing data, most likely
            raise InputError(f"no job on {group} could run: {records[0].error.strip()}")
        self.used += records
        return records


def _landscape(
    job: Job, x1: list[float], x2: list[float], log10_contours: list[float], minimiser: list[float]
) -> Landscape:
    """The objective of the job's problem over the rectangle that `x1` and `x2` span."""
    across, up = np.meshgrid(np.linspace(x1[0], x1[1], 300), np.linspace(x2[0], x2[1], 300))
    with jax.enable_x64(True):
        oracles = prepare(instantiate(job.config).build_problem()).oracles
        points = np.column_stack([across.ravel(), up.ravel()])
        heights = np.asarray(jax.jit(jax.vmap(lambda x: oracles.evaluate(x).objective))(points))
    levels = np.logspace(log10_contours[0], log10_contours[1], 10)
    return Landscape(across, up, heights.reshape(across.shape), levels, minimiser)


def _grid_keys(records: list[Record]) -> list[str]:
    return [key for key in varied_keys(r.config for r in records) if key.startswith("solver.")]


def _finalists(
    jobs: list[Job], screened: list[Record], finalists: int, distinct: str
) -> Iterator[Job]:
    leaders: dict[Any, Any] = {}
    for group in best_settings(screened):
        leaders.setdefault(group[0].parameters.get(distinct), group[0].config["solver"])
    for solver in list(leaders.values())[:finalists]:
        yield from (job for job in jobs if job.config["solver"] == solver)


def _notes(solver: str, grid: list[Record], full: list[Record]) -> Iterator[str]:
    def failed(records: list[Record]) -> str:
        statuses = [record.status for record in records if record.has_failed]
        return "".join(f", {statuses.count(s)} {s}" for s in dict.fromkeys(statuses))

    if full is not grid:
        short = grid[0].parameters["stop.seconds"]
        yield f"{solver}: {len(grid)} screened for {short:g} s{failed(grid)}"
        yield f"{solver}: best of {len(full)} in full{failed(full)}"
    elif len(grid) > 1:
        yield f"{solver}: best of {len(grid)}{failed(grid)}"
