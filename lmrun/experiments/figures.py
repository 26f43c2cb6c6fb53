"""The runs behind the paper's figures: which ones a budget asks for, and which are drawn."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from .._driver.prepare import prepare
from .._support.catalog import entries, entry
from .._support.files import write_csv
from ..errors import InputError, unknown
from ..plots.paper import Landscape, Row, draw_columns, draw_paths, draw_rows
from ..plots.theory import draw_theory
from ..runs.claims import CLAIMS, arrivals, by_claim, findings
from ..runs.folder import claim
from ..runs.job_config import Job, varied_keys
from ..runs.own_files import own_path
from ..runs.ranking import best_settings, ranked
from ..runs.records import Record
from .compose import CommandLine, compose, count_jobs, key_of
from .grids import grid_lines
from .instantiation import instantiate
from .sweep import Sweep, validated
from .tuning import MAX_EXTENSIONS, Halving, extended

#: Per job, for building the problem, the trace's extra evaluations and the run's files.
_OVERHEAD_SECONDS = 0.7
_THEORY_SECONDS = 60
_USUAL_AXES = {"paths": "iterations", "theory": "oracles"}


class Search(NamedTuple):
    """A solver's runs on a problem: those of each round of halving, and last the full ones."""

    solver: str
    rounds: list[list[Record]]

    @property
    def keys(self) -> list[str]:
        varied = varied_keys(record.config for record in self.rounds[0])
        return [key for key in varied if key.startswith("solver.")]

    def best(self, by: str = "seconds") -> list[Record]:
        return best_settings(self.rounds[-1], by)[0]

    def best_overrides(self, by: str = "seconds") -> list[str]:
        return [f"{key}={self.best(by)[0].parameters[key]!r}" for key in self.keys]

    def notes(self) -> Iterator[str]:
        *short, full = self.rounds
        statuses = [r.status for records in self.rounds for r in records if r.has_failed]
        failed = "".join(f", {statuses.count(s)} {s}" for s in dict.fromkeys(statuses))
        if short:
            first, last = (short[at][0].parameters["stop.seconds"] for at in (0, -1))
            yield f"{self.solver}: {len(short[0])} halved in runs of {first:g} to {last:g} s,"
            yield f"    then best of {len(full)} in full{failed}"
        elif len(full) > 1:
            yield f"{self.solver}: best of {len(full)}{failed}"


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
    #: What the figures so far say of the paper's claims.
    claims: list[dict[str, str]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.budget = self._conf("budget", self.budget_name)
        self._composed: dict[tuple[str, ...], list[Job]] = {}
        self._job_of: dict[Record, Job] = {}

    def _compose(self, line: CommandLine) -> list[Job]:
        """Several figures share a grid, and Hydra takes seconds to expand a large one."""
        if line.overrides not in self._composed:
            self._composed[line.overrides] = compose(line)
        return list(self._composed[line.overrides])

    def _conf(self, group: str, name: str) -> dict[str, Any]:
        return entry(group, name, self.line.flags.get("--config-dir")).values

    def default_names(self) -> list[str]:
        """All figures, except those that must be named, or whose problem the budget leaves out."""
        problems = None, *self.budget["problems"]
        figures = {name: self._conf("figure", name) for name in entries("figure")}
        return [
            name
            for name, figure in figures.items()
            if figure.get("problem") in problems and not figure.get("on_request")
        ]

    def estimate_seconds(self, names: list[str]) -> float:
        """If no run were finished yet, and none ended early."""
        figures = [self._conf("figure", name) for name in names]
        grids = {
            line.overrides: self._grid_seconds(sweep, problem, solver, line)
            for figure in figures
            for sweep in filter(None, map(figure.get, ("sweep", "at_best_of")))
            for problem in self._problems(figure)
            for solver, line in self._lines(sweep, problem).items()
        }
        return sum(grids.values()) + sum(map(self._own_seconds, figures))

    def _grid_seconds(self, sweep: str, problem: str, solver: str, line: CommandLine) -> float:
        points, halving = count_jobs(line), self._halving(problem, solver)
        rounds = halving.schedule(points) if halving else []
        points += MAX_EXTENSIONS * bool(self._key_to_extend(sweep, line))
        rounds.append((halving.finalists if halving else points, self._limits(problem)["seconds"]))
        return sum(count * (seconds + _OVERHEAD_SECONDS) for count, seconds in rounds)

    def _own_seconds(self, figure: dict[str, Any]) -> float:
        if figure["kind"] == "columns":
            limits = (job.config["stop"]["seconds"] or 0 for job in self._listed_jobs(figure))
            return sum(seconds + _OVERHEAD_SECONDS for seconds in limits)
        if figure["kind"] == "best":
            repeats = (self._limits(p).get("repeats", 0) for p in self._problems(figure))
            solvers = len(self._conf("sweep", figure["sweep"])["grids"])
            return sum(repeats) * solvers * _OVERHEAD_SECONDS
        if figure["kind"] != "repeats":
            return _THEORY_SECONDS if figure["kind"] == "theory" else 5
        solvers = len(self._lines(figure["sweep"], figure["problem"])) + len(figure["variants"])
        return solvers * len(figure["seeds"]) * (self._repeat_seconds(figure) + _OVERHEAD_SECONDS)

    def make(self, name: str) -> Path:
        figure = self._conf("figure", name)
        for claim_name in set(figure.get("claims", ())) - set(CLAIMS):
            raise unknown("claim", claim_name, CLAIMS)
        usual = _USUAL_AXES.get(figure["kind"], "seconds")
        x_axis = usual if figure["kind"] == "theory" else self.by or usual
        stem = name if x_axis == usual else f"{name}-by-{x_axis}"
        self.folder.mkdir(parents=True, exist_ok=True)
        with own_path(self.folder / f"{stem}.png", ".pdf", ".csv") as path:
            self._draw(name, figure, path.with_suffix(""), x_axis)
        return path.with_suffix("")

    def _draw(self, name: str, figure: dict[str, Any], stem: Path, x_axis: str) -> None:
        if figure["kind"] == "theory":
            draw_theory(self._panels(name, figure), stem)
            return
        if figure["kind"] == "paths":
            jobs = self._jobs(figure["overrides"])
            draw_paths(self._run(name, jobs), _landscape(jobs[0], **figure["plane"]), stem, x_axis)
            return
        if figure["kind"] == "columns":
            row = Row(figure["title"], self._run(name, self._listed_jobs(figure)), [], [])
            draw_columns(row, figure["panels"], stem, x_axis)
            return
        make_row = self._repeats if figure["kind"] == "repeats" else self._row
        made = [make_row(figure, problem, x_axis) for problem in self._problems(figure)]
        draw_rows([row for row, _ in made], stem, x_axis)
        runs = [record for _, records in made for record in records]
        self.claims += findings(figure.get("claims", ()), runs, x_axis)
        if "level" in figure:
            with own_path(self.folder / f"{name}-table.csv") as path:
                write_csv(path, arrivals(runs, figure["level"]))

    def save_claims(self) -> Path:
        name = "claims-by-oracles.csv" if self.by == "oracles" else "claims.csv"
        with own_path(self.folder / name) as path:
            write_csv(path, pd.DataFrame(by_claim(self.claims)))
        return path

    def _panels(self, name: str, figure: dict[str, Any]) -> dict[str, list[Record]]:
        runs = {
            panel: self._run(name, [job for g in grids for job in self._jobs(figure["common"] + g)])
            for panel, grids in figure["panels"].items()
        }
        for record in (r for records in runs.values() for r in records if not r.is_finished):
            raise InputError(f"{record.folder} is {record.status}: {record.message}")
        return runs

    def _listed_jobs(self, figure: dict[str, Any]) -> list[Job]:
        lines = ([*figure["common"], *own, *self.line.overrides] for own in figure["runs"])
        return [job for line in lines for job in self._jobs(line)]

    def _jobs(self, overrides: list[str]) -> list[Job]:
        latest = {key_of(word): word for word in overrides}
        line = CommandLine.parse(list(latest.values()), multirun=True)
        return compose(self.line.with_overrides(*line.overrides, *self.line.launcher_overrides))

    def _row(self, figure: dict[str, Any], problem: str, x_axis: str) -> tuple[Row, list[Record]]:
        """The runs to draw, and all the full ones."""
        tuned = []
        if "at_best_of" in figure:
            (search,) = self._searches(figure["at_best_of"], problem)
            tuned = search.best_overrides("oracles")
        row, full = Row(self._title(problem), [], [*map(key_of, tuned)], []), []
        for search in self._searches(figure["sweep"], problem, *tuned):
            row.keys.extend(search.keys)
            row.records.extend(
                search.best(x_axis) if figure["kind"] == "best" else search.rounds[-1]
            )
            row.notes.extend(search.notes() if figure["kind"] == "best" else ())
            full += search.rounds[-1]
        repeats = self._limits(problem).get("repeats", 1)
        if figure["kind"] == "best" and x_axis == "seconds" and repeats > 1:
            row.records[:] = full = self._medians(problem, row.records, repeats)
            row.notes.append(f"each the median of {repeats} repeats")
        return row, full

    def _medians(self, problem: str, runs: list[Record], repeats: int) -> list[Record]:
        """Runs of hundredths of a second are made again, in turns, and each one's median counts."""
        jobs = [self._job_of[run] for run in runs]
        turns = [self._run(f"{problem}-repeat-{turn}", jobs) for turn in range(repeats)]
        return [ranked(same)[repeats // 2] for same in zip(*turns, strict=True)]

    def _repeats(
        self, figure: dict[str, Any], problem: str, x_axis: str
    ) -> tuple[Row, list[Record]]:
        seeds = f"seed={','.join(map(str, figure['seeds']))}"
        common = [seeds, *self._overrides(problem, self._repeat_seconds(figure))]
        common = [word for word in common if key_of(word).partition(".")[0] != "solver"]
        keys, jobs = [], []
        for search in self._searches(figure["sweep"], problem):
            own = search.best()[0].config["solver"]
            given = [w for w in self.line.overrides if key_of(w).removeprefix("solver.") in own]
            keys += search.keys
            for solver in filter(None, (search.solver, figure["variants"].get(search.solver))):
                jobs += self._jobs([*common, f"solver={solver}", *given, *search.best_overrides()])
        records = self._run(problem, jobs)
        return Row(self._title(problem), records, keys, []), records

    def _searches(self, sweep: str, problem: str, *extra: str) -> Iterator[Search]:
        run = partial(self._run, problem)
        for solver, line in self._lines(sweep, problem, *extra).items():
            jobs = self._compose(line)
            if halving := self._halving(problem, solver):
                yield Search(solver, halving.run(jobs, run))
            elif key := self._key_to_extend(sweep, line):
                yield Search(solver, [extended(jobs, key, partial(_at, line, key), run)])
            else:
                yield Search(solver, [run(jobs)])

    def _problems(self, figure: dict[str, Any]) -> list[str]:
        return [figure["problem"]] if "problem" in figure else [*self.budget["problems"]]

    def _title(self, problem: str) -> str:
        return self._conf("problem", problem).get("title", problem)

    def _limits(self, problem: str) -> dict[str, Any]:
        if problem not in self.budget["problems"]:
            raise InputError(f"the budget {self.budget_name} gives {problem} no time.")
        return self.budget["problems"][problem]

    def _repeat_seconds(self, figure: dict[str, Any]) -> float:
        limits = self._limits(figure["problem"])
        return limits.get("repeat_seconds", limits["seconds"])

    def _overrides(self, problem: str, seconds: float) -> list[str]:
        common = f"problem={problem}", f"stop.seconds={seconds}", "checkpoint.keep=false"
        return [*common, *self._limits(problem).get("overrides", ()), *self.line.overrides]

    def _lines(self, sweep: str, problem: str, *extra: str) -> dict[str, CommandLine]:
        overrides = self._overrides(problem, self._limits(problem)["seconds"])
        return grid_lines(sweep, self.line.with_overrides(*overrides, *extra))

    def _halving(self, problem: str, solver: str) -> Halving | None:
        limits, rule = self._limits(problem), self.budget.get("screened", {}).get(solver)
        if not (rule and "screen_seconds" in limits):
            return None
        return Halving(limits["screen_seconds"], limits["seconds"], **rule)

    def _key_to_extend(self, sweep: str, line: CommandLine) -> str | None:
        """A grid that the user has given is taken as it is."""
        key = self._conf("sweep", sweep).get("extend", "")
        is_own = key in map(key_of, line.overrides) and key not in map(key_of, self.line.overrides)
        return key if is_own else None

    def _run(self, group: str, jobs: list[Job]) -> list[Record]:
        jobs = validated([_without_pictures(job) for job in jobs])
        with claim(self.folder / "runs" / self.budget_name / group, "") as folder:
            sweep = Sweep.plan(folder, jobs)
            self.run_pending(sweep, self.line)
            records = [sweep.record(name) for name in sweep.jobs]
        self._job_of.update(zip(records, sweep.jobs.values(), strict=True))
        if all(record.error for record in records):  # missing data, most likely
            raise InputError(f"no job on {group} could run: {records[0].error.strip()}")
        self.used += records
        return records


def _without_pictures(job: Job) -> Job:
    """Unless they are asked for: those of hundreds of short runs take longer than the runs."""
    if "pictures" in map(key_of, job.arguments):
        return job
    return job._replace(config=job.config | {"pictures": False})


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


def _at(line: CommandLine, key: str, value: float) -> list[Job]:
    words = (f"{key}={value!r}" if key_of(word) == key else word for word in line.overrides)
    return compose(line.with_overrides(*words))
