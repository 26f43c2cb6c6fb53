"""Whether a run ends at the row that it has just recorded."""

import math
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from .._fit.local_model import on_host, value_of_c
from .._fit.singularities import non_finite_ending
from .._fit.stationarity import is_stationary
from .._fit.verification import Engine, direct_call
from .._model.executables import on_demand
from .._model.prepare import require_finite
from ..errors import InputError, NonFiniteStart
from ..regularizers import Separable
from ..solver import Verdict
from ..stop import Ending
from . import endings

if TYPE_CHECKING:
    from .run import Candidate, Run

_HIGHEST_ZERO = max(endings.ITERATES_BELOW)
_is_stationary = on_demand(is_stationary)


def ending_at(run: "Run", here: "Candidate", verdict: Verdict) -> Ending | None:
    """The first rule that holds: failures come before successes, and those before budgets."""
    iteration, accepted = run.rows[-1]["iteration"], run.rows[-1]["accepted"]
    return (
        (run.budget_spent(iteration) if run.is_cut_off else None)
        or (_failure(run, here) if accepted else None)
        or (endings.VERDICTS[verdict] if verdict == Verdict.BELOW_BOUND else None)
        or _goal(run, here, accepted)
        or _verdict(run, verdict)
        or (_solved(run) if accepted else None)
        or run.budget_spent(iteration)
        or run.interruption
    )


def check_start(run: "Run", start: "Candidate", verdict: Verdict) -> None:
    if not math.isfinite(start.objective):
        if run.oracles.jacobian.c.program.fingerprint.has_callbacks:  # one of them may have raised
            direct_call(run.oracles, np.asarray(start.x), [], Engine.COMPILED)
        c, _ = on_host(run.oracles, value_of_c, start.x)
        require_finite("at x0, c(x)", c, run.oracles.outputs)
        raise NonFiniteStart(f"the objective at x0 is {start.objective}; it must be finite.")
    if verdict == Verdict.BELOW_BOUND:
        raise InputError(
            f"lower_bound is wrong: the objective at x0, {start.objective:g}, is below it. "
            "A lower_bound of at most inf g + inf h is needed."
        )


def _failure(run: "Run", here: "Candidate") -> Ending | None:
    ending = endings.diverged(run.rows[0]["objective"], here.objective)
    if ending or math.isfinite(here.stationarity):
        return ending
    return non_finite_ending(run.oracles, np.asarray(here.x), run.rows[-1]["iteration"])


def _goal(run: "Run", here: "Candidate", accepted: bool) -> Ending | None:
    # A trial that overshoots onto a plateau is stationary, but it is no solution.
    if not (accepted or here.objective <= run.best.objective):
        return None
    ending = run.stop.goal_met(here.objective, here.stationarity)
    # The gradient mapping, unlike ω, can be 0 through rounding alone.
    if not ending and here.stationarity == 0 and isinstance(run.oracles.g, Separable):
        ending = endings.EXACTLY_STATIONARY
    if ending:
        run.best = here
    return ending


def _verdict(run: "Run", verdict: Verdict) -> Ending | None:
    if verdict == Verdict.STALLED:
        if run.best.objective <= negligible_objective(run, min(endings.ITERATES_BELOW)):
            return endings.SOLVED
        with run.calling():
            if _is_stationary(run.oracles, run.best.x):
                verdict = Verdict.STATIONARY
    is_unproven = verdict == Verdict.OPTIMAL and run.lower_bound is None
    first = run.rows[0]["stationarity"]
    if is_unproven and endings.is_far_from_stationary(first, run.best.stationarity):
        return endings.NEEDS_LOWER_BOUND
    return endings.VERDICTS.get(verdict)


def negligible_objective(run: "Run", level: float = _HIGHEST_ZERO) -> float:
    """Below this F may count as zero, unless the user has set a goal of their own."""
    if run.lower_bound != 0 or (run.stop.objective, run.stop.stationarity) != (None, None):
        return -math.inf
    # Relative to F(x₀) for residuals in small units, but a poor start does not raise it.
    return level * min(run.rows[0]["objective"], 1)


def _solved(run: "Run") -> Ending | None:
    if run.rows[-1]["objective"] > negligible_objective(run):
        return None
    for level, count in endings.ITERATES_BELOW.items():
        iterates = (row for row in reversed(run.rows) if row["accepted"])
        earlier = next(islice(iterates, count - 1, None), run.rows[0])
        if earlier["objective"] <= negligible_objective(run, level):
            return endings.SOLVED
    return None
