"""The end of a run: a review of the point that it has reached, and the check of its objective."""

from time import perf_counter
from typing import TYPE_CHECKING, Any

import numpy as np

from .._fit.certificate import Finding, Verifier, examine, may_have_kinks
from .._fit.fit import Fit
from .._fit.review import Review
from .._fit.singularities import kink_ending
from .._support.lazy import later
from ..oracles import Oracles
from ..regularizers import Separable
from ..result import Result
from ..solver import Counts, Verdict
from ..stop import Ending, Status
from . import endings
from .bursts import Row

if TYPE_CHECKING:
    import pandas as pd

    from .run import Run

#: A run goes on from a lower point at most so often, not counting moves that gain this share of F.
MAX_RESTARTS, _WORTHWHILE = 10, 0.01
_AT_A_SADDLE = (
    "The point is a saddle or a plateau, and no minimum: the objective is lower nearby. "
    "Try a start that is less symmetric."
)


def goes_on_after_review(run: "Run") -> bool:
    """Look at the point where the run has come to rest. This may change its ending and warnings."""
    if not (run.ending and run.ending.status in (Status.CONVERGED, Status.STALLED)):
        return False
    x, last, has_stalled = np.asarray(run.best.x), run.rows[-1], run.ending.status == Status.STALLED
    at = x, run.best.objective, last["iteration"]
    if run.is_repaired and (kink := kink_ending(run.oracles, *at)):
        run.ending = kink
        return False
    if not isinstance(run.oracles.g, Separable):
        return _goes_on_after_examination(run, x, None)

    objectives = run.rows[0]["objective"], run.best.objective
    review = Review(run.oracles, run.x0, x, objectives, last["jvps"] + last["vjps"])
    has_met_goal = run.stop.goal_met(run.best.objective, run.best.stationarity) is not None
    if not (review.is_finite or run.is_repaired):  # in forward mode only, which no row has shown
        run.repair()
        if has_stalled and not _must_end(run):
            _go_on_from(run, x)
        return True
    if (lower := review.lower_point()) is not None:
        if _may_restart(run):
            _go_on_from(run, lower)
            return True
        run.warnings += (_AT_A_SADDLE,)
    elif review.is_in_an_open_valley and not has_met_goal:
        run.ending = endings.OPEN_VALLEY
    if _goes_on_after_examination(run, x, review.model):
        return True
    if run.ending == endings.VERDICTS[Verdict.STALLED] and review.is_within_noise():
        run.ending = endings.WITHIN_NOISE
    run.warnings += tuple(review.warnings())
    return False


def _goes_on_after_examination(run: "Run", x: np.ndarray, model: Any) -> bool:
    """The solver has found no further step. The other endings rest on a goal or on a bound."""
    if run.ending not in [endings.VERDICTS[v] for v in (Verdict.STATIONARY, Verdict.STALLED)]:
        return False
    last, started, before = run.rows[-1], perf_counter(), run.unclocked_seconds

    def interruption() -> Ending | None:
        run.unclocked_seconds = before + perf_counter() - started
        return run.interruption or run.budget_spent(-1)

    first, products = run.rows[0]["objective"], last["jvps"] + last["vjps"]
    found = examine(run.oracles, x, first, products, model, lambda: not interruption())
    if found.lower_point and _may_restart(run):
        _go_on_from(run, found.lower_point())
        return True
    if found.finding != Finding.STATIONARY:
        own_loss = may_have_kinks(run.oracles.h)
        cut_short = interruption() or run.budget_spent(last["iteration"])
        run.ending = cut_short or endings.not_stationary(found.finding, own_loss)
    return False


def _must_end(run: "Run") -> bool:
    return bool(run.budget_spent(run.rows[-1]["iteration"]) or run.interruption)


def _may_restart(run: "Run") -> bool:
    return run.solver.leaves_saddles and run.restarts < MAX_RESTARTS and not _must_end(run)


def _go_on_from(run: "Run", x: np.ndarray) -> None:
    before = run.best.objective
    run.restart(x, iterations=1)
    run.ending = run.record()
    run.restarts += before - run.best.objective <= _WORTHWHILE * abs(before)


def checked_result(run: "Run") -> Result:
    assert run.ending
    oracles, ending, rows = run.oracles, run.ending, run.rows
    x, objective = np.array(run.best.x), run.best.objective
    verifier = Verifier.of_one_solve(oracles, run.code.is_interpreted)
    check = verifier.verify(oracles, x, objective, rows[0]["objective"])
    warnings = [*run.warnings, *run.solver.remarks(oracles, run.state), *check.warnings]
    if may_have_kinks(oracles.h):
        ending = endings.with_kink_hint(ending, rows[-1]["iteration"])
    if not check.agrees:
        ending, objective = endings.mismatch(objective, check.objective), check.objective
        run.has_failed_check = True
    return Result(
        x=oracles.variables.unravel(x.copy()),
        objective=objective,
        stationarity=run.best.stationarity,
        status=ending.status,
        message=ending.message,
        method=method_of(run.title, oracles),
        iterations=rows[-1]["iteration"],
        seconds=run.seconds,
        compile_seconds=run.compile_seconds,
        counts={name: rows[-1][name] for name in Counts._fields[1:]},
        trace=later(lambda: as_table(rows)),
        warnings=warnings,
        _fit=Fit.of(oracles, x, check.c),
        route=run.route,
    )


def method_of(title: str, oracles: Oracles) -> str:
    return "; ".join(filter(None, (title, oracles.jacobian.describe())))


def as_table(rows: list[Row]) -> "pd.DataFrame":
    import pandas as pd  # which takes longer than a small solve

    return pd.DataFrame(rows)
