"""Performance profiles (Dolan and Moré, 2002) and data profiles (Moré and Wild, 2009)."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .job_config import varied_keys
from .ranking import grouped, instance, label_word, trusted_rows
from .records import Record
from .trace_file import cost_column

COSTS = ("seconds", "oracles")
TOLERANCES = (1e-3, 1e-7)


def spans_problems(records: Sequence[Record]) -> bool:
    """Whether the runs compare several solvers on several problems, as a profile does."""
    problems, solvers = (
        {repr(record.config[group]) for record in records} for group in ("problem", "solver")
    )
    return len(problems) > 1 and len(solvers) > 1


def costs(records: Sequence[Record], by: str, tolerance: float) -> pd.DataFrame:
    """What it cost each solver to solve each problem, which is infinite if it did not.

    A run has solved its problem when F ≤ F_low + tolerance·(F(x₀) − F_low), where F_low is the
    lowest F of all runs on it. A problem on which no run lowers F tells nothing, and is left out.
    One on which no run could start counts as unsolved.
    """
    keys = varied_keys(record.config for record in records)
    problem_keys = [key for key in keys if key.partition(".")[0] in ("problem", "seed")]
    solver_keys = ["solver", *(key for key in keys if key not in ("solver", *problem_keys))]
    solvers = dict.fromkeys(_label(record, solver_keys) for record in records)
    rows = []
    for runs in grouped(records, instance):
        traces = {run: trusted_rows(run) for run in runs if len(run.trace)}
        start = max((run.trace["objective"].iloc[0] for run in traces), default=math.inf)
        lowest = min((t["objective"].min() for t in traces.values() if len(t)), default=start)
        if traces and lowest == start:
            continue
        spent = dict.fromkeys(solvers, math.inf)
        for run, trace in traces.items():
            solved = trace[trace["objective"] <= lowest + tolerance * abs(start - lowest)]
            label = _label(run, solver_keys)
            spent[label] = min([spent[label], *cost_column(solved, by)])
        problem = _label(runs[0], problem_keys or ["problem"]), max(run.variables for run in runs)
        rows += [(*problem, solver, cost) for solver, cost in spent.items()]
    return pd.DataFrame(rows, columns=["problem", "variables", "solver", "cost"])


def _label(record: Record, keys: Sequence[str]) -> str:
    values = record.parameters
    return ", ".join(label_word(key, values[key]) for key in keys if key in values)


def profiles(records: Sequence[Record], by: str, tolerances: Sequence[float]) -> pd.DataFrame:
    """A row for each tolerance, problem and solver, with its place in both kinds of profile.

    `ratio` is the cost over the least of any solver. `budget` is the cost in seconds, or in oracle
    calls for each of d + 1 variables, which is Moré and Wild's simplex gradient.
    """
    tables = []
    for tolerance in tolerances:
        table = costs(records, by, tolerance).astype({"cost": float})
        least = table.groupby("problem")["cost"].transform("min")
        ratio = (table["cost"] / least).where(table["cost"] > least, 1.0)
        table["ratio"] = ratio.where(np.isfinite(table["cost"]), math.inf)
        table["budget"] = table["cost"] / (table["variables"] + 1 if by == "oracles" else 1)
        tables.append(table.assign(tolerance=tolerance).rename(columns={"cost": by}))
    columns = ["tolerance", "problem", "variables", "solver", by, "ratio", "budget"]
    return pd.concat(tables, ignore_index=True)[columns]


def tally(table: pd.DataFrame) -> pd.DataFrame:
    """For each tolerance and solver, the problems that it solved, and those at the least cost."""
    marked = table.assign(problems=1, solved=np.isfinite(table["ratio"]), best=table["ratio"] == 1)
    groups = marked.groupby(["tolerance", "solver"], sort=False)
    return groups[["problems", "solved", "best"]].sum().reset_index()
