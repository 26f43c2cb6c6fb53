"""The one rule by which runs are ranked, and the table that results."""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from pathlib import PurePath
from statistics import mean
from typing import TYPE_CHECKING, Any

import numpy as np

from .job_config import identity, instance_of, varied_keys
from .records import Record
from .trace_file import cost_column

if TYPE_CHECKING:
    import pandas as pd

RULE = (
    "Runs that reach the goal rank by their time to it, then the others by final objective, then "
    "those that failed or end infeasible. The goal is the lowest objective of all, plus 5% of it "
    "or 1e-7 of the decrease to it, whichever is less; but not below stop.objective or 1e-20."
)


def grouped(records: Iterable[Record], key: Callable[[Record], Hashable]) -> list[list[Record]]:
    groups: dict[Hashable, list[Record]] = {}
    for record in records:
        groups.setdefault(key(record), []).append(record)
    return list(groups.values())


def instance(record: Record) -> str:
    return instance_of(record.config)


def seconds_to(record: Record, objective: float, by: str = "seconds") -> float:
    """The time at which the run reached `objective`, on the clock `by`."""
    trace = record.trace
    if not len(trace):
        return math.inf
    has_reached = (trace["objective"] <= objective) & (trace.get("feasible", 1) == 1)
    return min(cost_column(trace, by)[has_reached], default=math.inf)


def goal_of(sound: Sequence[Record]) -> float:
    """The goal of `RULE`, for runs on one instance that have not failed."""
    lowest = min((record.final["objective"] for record in sound), default=0.0)
    targets = [record.parameters.get("stop.objective") for record in sound]
    start = max((record.trace["objective"].iloc[0] for record in sound), default=0.0)
    tolerance = min(0.05 * abs(lowest), 1e-7 * abs(start - lowest))
    goals = [lowest + tolerance, *(t for t in targets if isinstance(t, int | float))]
    return max(*goals, 1e-20 if lowest >= 0 else -math.inf)


def is_sound(record: Record) -> bool:
    """The objective of a point that violates the constraints says nothing."""
    is_feasible = "feasible" not in record.trace or record.trace["feasible"].tail(1).all()
    return not record.has_failed and math.isfinite(record.final["objective"]) and is_feasible


def trusted_rows(record: Record) -> "pd.DataFrame":
    """The rows that count: a failed run may show values of F that are not the problem's."""
    trace = record.trace
    trace = trace[np.isfinite(trace["objective"]) & (trace.get("feasible", 1) == 1)]
    return trace[trace["objective"] >= record.final["objective"]] if record.has_failed else trace


def minima(records: Sequence[Record]) -> dict[Record, float]:
    """For each run, its problem's known minimum, or else the lowest F of all on its instance."""
    found: dict[Record, float] = {}
    for runs in grouped(records, instance):
        known = [low for run in runs if isinstance(low := run.result.get("minimum"), int | float)]
        seen = (low for run in runs if len(run.trace) for low in trusted_rows(run)["objective"])
        found |= dict.fromkeys(runs, min(known or seen, default=math.nan))
    return found


def ranked(records: Sequence[Record], by: str = "seconds") -> list[Record]:
    """Runs on one instance, the best first, by `RULE`."""
    sound = [r for r in records if is_sound(r)]
    goal = goal_of(sound)
    sound.sort(key=lambda record: (seconds_to(record, goal, by), record.final["objective"]))
    return sound + [record for record in records if record not in sound]


def setting_of(record: Record) -> str:
    return identity(record.config | {"seed": None})


def best_settings(records: Sequence[Record], by: str = "seconds") -> list[list[Record]]:
    """Groups of runs that differ in their seed alone, in order of their mean rank."""
    rankings = (ranked(runs, by) for runs in grouped(records, instance))
    ranks = {record: rank for runs in rankings for rank, record in enumerate(runs)}
    return sorted(
        grouped(records, setting_of), key=lambda group: mean(map(ranks.__getitem__, group))
    )


def table(records: Sequence[Record]) -> "pd.DataFrame":
    """One row a run: its rank on its instance, the varied parameters, and how it ended."""
    import pandas as pd  # which a single run does without

    keys = varied_keys(record.config for record in records)
    rows: list[dict[str, Any]] = [
        {"rank": rank}
        | {key: record.parameters.get(key, "") for key in keys}
        | {"status": record.status, **record.final}
        | {"concurrency": record.result.get("concurrency", ""), "message": record.message}
        | {"folder": record.folder.name}
        for group in grouped(records, instance)
        for rank, record in enumerate(ranked(group), 1)
    ]
    return pd.DataFrame(rows, dtype=object)


def labels(records: Sequence[Record], name: str, *more: str) -> dict[Record, str]:
    """For each run its problem or its solver, with the keys that vary there and under `more`."""
    varied = varied_keys(record.config for record in records)
    keys = [key for key in varied if key != name and key.partition(".")[0] in (name, *more)]
    files = {PurePath(str(record.parameters.get("problem.path"))) for record in records}
    names_tell_apart = len({file.name for file in files}) == len(files)

    def word(key: str, value: Any) -> str:
        if key == "problem.path" and value:
            return PurePath(str(value)).name if names_tell_apart else str(value)
        return label_word(key, value)

    return {
        r: ", ".join(word(key, r.parameters[key]) for key in (name, *keys) if key in r.parameters)
        for r in records
    }


def label_word(key: str, value: Any) -> str:
    """A name stands alone in a label, and a parameter with the last part of its key."""
    is_name = key in ("problem", "solver", "problem.name")
    return cell_text(value) if is_name else f"{key.rpartition('.')[2]}={cell_text(value)}"


def cell_text(value: Any) -> str:
    """A value of the table, or a parameter, for people to read."""
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.6g}"
    return "null" if value is None else str(value)
