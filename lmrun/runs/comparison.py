"""The numbers of `lmrun table`: for each setting, what its runs needed to reach a target."""

import math
from collections.abc import Callable, Sequence
from statistics import median
from typing import NamedTuple, Self

from .ranking import goal_of, grouped, instance, is_sound, labels, minima, seconds_to, setting_of
from .records import Record

#: The measures, and the digits that are shown of each. Entries that look the same are level.
DIGITS = {"seconds": 3, "oracle calls": 7, "final objective": 4}


def rounded(measure: str, value: float) -> float:
    """As a table shows it."""
    return float(f"{value:.{DIGITS[measure]}g}")


class Spread(NamedTuple):
    """Over the seeds. A run that has failed, or has not arrived, counts as infinite."""

    median: float
    lowest: float
    highest: float

    @classmethod
    def of(cls, values: Sequence[float]) -> Self:
        return cls(median(values), min(values), max(values))


class Row(NamedTuple):
    """One setting. `best` names the measures in which no other on its problem is ahead."""

    problem: str
    solver: str
    runs: list[Record]
    arrived: int
    measures: dict[str, Spread]
    best: frozenset[str] = frozenset()


class Target(NamedTuple):
    """An objective, a share of the decrease to the minimum, or else the goal of the ranking."""

    objective: float | None = None
    tolerance: float | None = None

    def describe(self) -> str:
        if self.objective is not None:
            return f"The target is an objective of {self.objective:g}."
        if self.tolerance is not None:
            return f"At the target, {self.tolerance:g} of the gap at the start is left."
        return "The target is just above the lowest objective of all, or stop.objective if higher."

    def level(self, runs: Sequence[Record]) -> float:
        """For runs on one instance."""
        sound = [run for run in runs if is_sound(run)]
        if self.objective is not None:
            return self.objective
        if self.tolerance is None or not sound:
            return goal_of(sound)
        lowest, start = minima(runs)[sound[0]], sound[0].trace["objective"].iloc[0]
        return lowest + self.tolerance * abs(start - lowest)


def compare(records: Sequence[Record], target: Target) -> list[Row]:
    """A row for each setting, with those of one problem together."""
    levels = {instance(runs[0]): target.level(runs) for runs in grouped(records, instance)}
    problems, solvers = (
        labels(records, "problem"),
        labels(records, "solver", "stop", "track_metrics"),
    )

    def row(runs: list[Record]) -> Row:
        def each(measure: Callable[[Record], float]) -> list[float]:
            return [measure(run) if is_sound(run) else math.inf for run in runs]

        seconds = each(lambda run: seconds_to(run, levels[instance(run)]))
        calls = each(lambda run: seconds_to(run, levels[instance(run)], "oracles"))
        finals = each(lambda run: run.final["objective"])
        measures = dict(zip(DIGITS, map(Spread.of, (seconds, calls, finals)), strict=True))
        arrived = sum(map(math.isfinite, seconds))
        return Row(problems[runs[0]], solvers[runs[0]], runs, arrived, measures)

    by_problem = grouped(sorted(records, key=_order), lambda run: repr(run.config["problem"]))
    return [r for runs in by_problem for r in _marked([*map(row, grouped(runs, setting_of))])]


def _order(record: Record) -> list[tuple[str, float, str]]:
    """By name, and by value where a parameter is a number."""
    return [
        (key, value, "") if isinstance(value, int | float) else (key, math.inf, str(value))
        for key, value in record.parameters.items()
    ]


def _marked(rows: list[Row]) -> list[Row]:
    def shown(row: Row, name: str) -> float:
        return rounded(name, row.measures[name].median)

    least = {name: min(shown(row, name) for row in rows) for name in DIGITS}
    return [
        row._replace(best=frozenset(n for n in DIGITS if shown(row, n) == least[n] < math.inf))
        for row in rows
    ]
