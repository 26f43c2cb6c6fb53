"""The claims of the paper's experiments, each decided from the runs of a figure."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from statistics import median
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..stop import Status
from .ranking import best_settings, goal_of, grouped, instance, seconds_to
from .records import Record
from .trace_file import cost_column

#: Costs within this factor are level. Seconds vary by as much from one run to the next.
NOISE = 1.25
#: `abo` does well on a problem if it takes at most this multiple of the best solver's time.
GOOD = 3
#: The lower bounds that count as close to 0.
CLOSE = -1e-4

_CUT_OFF = Status.TIME_LIMIT, Status.ITERATION_LIMIT

Runs = Sequence[Record]


class Finding(NamedTuple):
    #: None if these runs cannot tell.
    holds: bool | None
    evidence: str


def slowdown(run: Record, other: Record, by: str) -> float:
    """The cost of `run` as a multiple of that of `other`, on one instance.

    Costs are those of reaching the goal of the ranking. If a run is cut off before, all it has
    spent stands against the other's cost for the same F. One that ends above it never arrives.
    """
    if not (_is_sound(run) and _is_sound(other)):
        return 0.0 if _is_sound(run) else math.inf
    goal = goal_of([run, other])
    level = max(goal, run.final["objective"], other.final["objective"])

    def cost(record: Record) -> float:
        has_arrived = record.final["objective"] <= goal
        if has_arrived:
            return seconds_to(record, level, by)
        return cost_column(record.trace, by).max() if record.status in _CUT_OFF else math.inf

    spent, reference = cost(run), cost(other)
    return spent / reference if reference else math.inf if spent else 1.0


def _is_sound(record: Record) -> bool:
    return record.is_finished and not record.has_failed


def _factor(runs: Runs, others: Runs, by: str) -> float:
    """The median slowdown over the seeds."""
    pairs = [(a, b) for a in runs for b in others if instance(a) == instance(b)]
    return median(slowdown(a, b, by) for a, b in pairs)


def _shown(factor: float) -> str:
    return "over 100" if factor > 100 else f"{float(f'{factor:.2g}'):g}"


def _by(key: str, records: Runs) -> dict[Any, list[Record]]:
    """For each value of a key, the runs of the best setting that has it."""
    best: dict[Any, list[Record]] = {}
    for group in best_settings(records):
        best.setdefault(group[0].parameters.get(key), group)
    return best


def _of(solver: str, records: Runs) -> list[Record]:
    return [record for record in records if record.parameters["solver"] == solver]


def fastest(records: Runs, by: str) -> Finding | None:
    solvers = _by("solver", records)
    if not (ours := solvers.pop("proposed", None)):
        return None
    factors = {
        name: [_factor(runs, [run], by) for run in ours]
        for name, runs in sorted(solvers.items())
        if not name.startswith("proposed")
    }
    listed = "; ".join(f"`{name}` {', '.join(map(_shown, f))}" for name, f in factors.items())
    holds = all(median(f) >= 1 / NOISE for f in factors.values())
    return Finding(holds, f"Cost over that of `proposed`: {listed}.") if factors else None


def superlinear(records: Runs, by: str) -> Finding | None:
    """F falls by ever larger factors up to its steepest step, which gains a digit or more."""
    if not (runs := _by("solver", records).get("proposed")):
        return None
    trace = runs[0].trace
    values = trace["objective"][trace["accepted"]].to_numpy() if len(trace) else np.empty(0)
    ratios = values[1:] / values[:-1]
    steepest = int(ratios.argmin()) if ratios.size else 0
    if steepest < 3 or ratios[steepest] > 0.1:
        has_ended = runs[0].status not in _CUT_OFF
        return Finding(False if has_ended else None, "The run shows no fast final phase.")
    last = ratios[steepest - 3 : steepest + 1]
    listed = ", ".join(f"{ratio:.2g}" for ratio in last)
    return Finding(bool((np.diff(last) < 0).all()), f"Successive factors on F: {listed}.")


def damping_of_dp(records: Runs, by: str) -> Finding | None:
    """Early is up to F = 1, and late is up to the goal."""
    dampings = _by("solver.mu", _of("dp", records))
    if not {1, 10} <= set(dampings):
        return None
    pairs = zip(dampings[10], dampings[1], strict=True)
    early = median(seconds_to(a, 1, by) / (seconds_to(b, 1, by) or math.nan) for a, b in pairs)
    if math.isnan(early):
        return Finding(None, "F does not pass 1 in these runs.")
    late = _factor(dampings[10], dampings[1], by)
    text = (
        f"Cost of μ = 10 over that of μ = 1: {_shown(early)} to F = 1, {_shown(late)} to the end."
    )
    return Finding(early < 1 < late, text)


def _abo(is_good: bool) -> Callable[[Runs, str], Finding | None]:
    def decide(records: Runs, by: str) -> Finding | None:
        solvers = _by("solver", records)
        if "abo" not in solvers or len(solvers) < 2:
            return None
        factor = max(_factor(solvers["abo"], runs, by) for runs in solvers.values())
        text = f"Cost over that of the best solver: {_shown(factor)}."
        return Finding((factor <= GOOD) == is_good, text)

    return decide


def large_rho_min(records: Runs, by: str) -> Finding:
    """By oracle calls, which for one solver rank as seconds do, without their noise."""
    runs = _by("solver.rho_min", records)
    best, values = best_settings(records, "oracles")[0], sorted(runs)
    at = values.index(best[0].parameters["solver.rho_min"])
    if not (distance := min(at, len(values) - 1 - at, 2)):
        return Finding(None, f"The best value, {values[at]:g}, is at an end of the grid.")
    sides = values[at - distance], values[at + distance]
    small, large = (_factor(runs[value], best, "oracles") for value in sides)
    text = f"{_shown(small)} at {sides[0]:g}, {_shown(large)} at {sides[1]:g}"
    return Finding(large > small, f"Oracle calls over those at {values[at]:g}: {text}.")


def close_lower_bound(records: Runs, by: str) -> Finding | None:
    runs = _by("solver.lower_bound", records)
    bounds = [bound for bound in runs if bound]
    if 0 not in runs or not any(bound >= CLOSE for bound in bounds):
        return None
    factors = {bound: _factor(runs[bound], runs[0], "oracles") for bound in bounds}
    close = max(factor for bound, factor in factors.items() if bound >= CLOSE)
    far = f"{_shown(factors[min(bounds)])} at {min(bounds):g}"
    text = f"Oracle calls over those at 0: at most {_shown(close)} down to {CLOSE:g}, {far}."
    return Finding(close <= NOISE, text)


class Claim(NamedTuple):
    text: str
    decide: Callable[[Runs, str], Finding | None]
    #: The problems of which the paper says it. None means all.
    problems: tuple[str, ...] | None = None


#: By the names that a figure's config lists.
CLAIMS = {
    "fastest": Claim("`proposed` is at least as fast as each baseline.", fastest),
    "superlinear": Claim("It converges superlinearly.", superlinear, ("rosenbrock", "nmf")),
    "dp": Claim("`dp` leads early with μ = 10, late with μ = 1.", damping_of_dp, ("rosenbrock",)),
    "abo-small": Claim("`abo` does well on a small problem.", _abo(True), ("wave",)),
    "abo-large": Claim("`abo` does poorly on a large one.", _abo(False), ("nmf",)),
    "rho-min": Claim("Too large a ρ_min hurts more than too small a one.", large_rho_min),
    "lower-bound": Claim("A lower bound close to 0 does no harm.", close_lower_bound),
}


def findings(names: Sequence[str], records: Runs, by: str) -> Iterator[dict[str, str]]:
    """A row for each of these claims and each problem, from runs that had the same time."""
    verdicts = {True: "holds", False: "fails", None: "undecided"}
    for claim in map(CLAIMS.__getitem__, names):
        for runs in grouped(records, lambda record: record.parameters["problem"]):
            problem, seconds = (runs[0].parameters[key] for key in ("problem", "stop.seconds"))
            if problem in (claim.problems or [problem]) and (found := claim.decide(runs, by)):
                seeds = len(grouped(runs, instance))
                limit = f", {seconds:g} s" if seconds else ""
                yield {
                    "claim": claim.text,
                    "runs": f"{problem}{limit}" + f", {seeds} seeds" * (seeds > 1),
                    "verdict": verdicts[found.holds],
                    "evidence": found.evidence,
                }


def by_claim(rows: Iterable[dict[str, str]]) -> list[dict[str, str]]:
    """The rows of each claim together, from whichever figures they came."""
    texts = [claim.text for claim in CLAIMS.values()]
    return sorted(rows, key=lambda row: texts.index(row["claim"]))


def arrivals(records: Runs, level: float) -> pd.DataFrame:
    """For each solver, its seconds and oracle calls to reach `level` and its last F, by seed."""

    def listed(values: Iterator[float], form: str) -> str:
        return ", ".join(format(value, form) if math.isfinite(value) else "–" for value in values)

    return pd.DataFrame(
        {
            "solver": f"`{runs[0].parameters['solver']}`",
            f"seconds to {level:g}": listed((seconds_to(r, level) for r in runs), ".0f"),
            "oracle calls to it": listed((seconds_to(r, level, "oracles") for r in runs), ".0f"),
            "last F": listed((run.final["objective"] for run in runs), ".1e"),
        }
        for runs in grouped(records, lambda record: record.parameters["solver"])
    )
