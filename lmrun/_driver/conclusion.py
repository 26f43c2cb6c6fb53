"""The end of a run: a review of the point that it has reached, and the check of its objective."""

from typing import TYPE_CHECKING

import numpy as np

from .._fit.fit import Fit
from .._fit.review import Review
from .._fit.singularities import kink_ending
from .._fit.verification import verify
from .._support.lazy import later
from ..oracles import Oracles
from ..regularizers import Separable
from ..result import Result
from ..solver import Counts
from ..stop import Status
from . import endings
from .bursts import Row

if TYPE_CHECKING:
    import pandas as pd

    from .run import Run

MAX_SADDLES = 10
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
        return False

    objectives = run.rows[0]["objective"], run.best.objective
    review = Review(run.oracles, run.x0, x, objectives, last["jvps"] + last["vjps"])
    may_go_on = not (run.budget_spent(last["iteration"]) or run.interruption)
    has_met_goal = run.stop.goal_met(run.best.objective, run.best.stationarity) is not None
    if not (review.is_finite or run.is_repaired):  # in forward mode only, which no row has shown
        run.repair()
        if has_stalled and may_go_on:
            _go_on_from(run, x)
        return True
    if (lower := review.lower_point()) is not None:
        if run.solver.leaves_saddles and may_go_on and run.saddle_escapes < MAX_SADDLES:
            run.saddle_escapes += 1
            _go_on_from(run, lower)
            return True
        run.warnings += (_AT_A_SADDLE,)
    elif review.is_in_an_open_valley and not has_met_goal:
        run.ending = endings.OPEN_VALLEY
    elif has_stalled and review.is_within_noise():
        run.ending = endings.WITHIN_NOISE
    run.warnings += tuple(review.warnings())
    return False


def _go_on_from(run: "Run", x: np.ndarray) -> None:
    run.restart(x, iterations=1)
    run.ending = run.record()


def checked_result(run: "Run") -> Result:
    assert run.ending
    oracles, ending, rows = run.oracles, run.ending, run.rows
    x, objective, c = np.array(run.best.x), run.best.objective, None
    warnings = [*run.warnings, *run.solver.remarks(oracles, run.state)]
    engine = "interpreter" if run.code.is_interpreted else "steps"
    # A black box shares its program with all others of its shape, and is cheap to check.
    if oracles.jacobian.is_black_box or engine not in run.known.verified:
        check = verify(oracles, x, objective, rows[0]["objective"], run.code.is_interpreted)
        if check.agrees and not check.warnings:
            run.known.verified.add(engine)
        c, warnings = check.c, warnings + check.warnings
        if not check.agrees:
            ending, objective = endings.mismatch(objective, check.objective), check.objective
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
        _fit=Fit.of(oracles, x, c),
    )


def method_of(title: str, oracles: Oracles) -> str:
    return "; ".join(filter(None, (title, oracles.jacobian.describe())))


def as_table(rows: list[Row]) -> "pd.DataFrame":
    import pandas as pd  # which takes longer than a small solve

    return pd.DataFrame(rows)
