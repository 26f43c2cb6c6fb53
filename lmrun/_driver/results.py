"""From the loop's `Outcome` to what a user gets."""

from typing import Any

import numpy as np

from .._fit.fit import Fit
from .._fit.verification import Verification
from .._model.constraints import by_constraint
from .._model.noise import noise_of
from ..oracles import Oracles
from ..pytrees import Layout
from ..result import Result
from ..stop import Ending
from . import endings
from .stopping import Outcome


def reported(outcome: Outcome) -> dict[str, Any]:
    """The numbers that `Result`, `Fits` and `functional.Solution` all have, by their fields."""
    return {
        "objective": outcome.best.objective,
        "stationarity": outcome.best.stationarity,
        "iterations": outcome.counts.iteration,
        "violation": outcome.dual.violation if outcome.dual else 0.0,
    }


def multipliers_of(outputs: Layout, outcome: Outcome) -> list[Any]:
    return by_constraint(outputs, outcome.dual.multipliers) if outcome.dual else []


def result_of(
    oracles: Oracles,
    outcome: Outcome,
    ending: Ending,
    check: Verification | None,
    **of_the_run: Any,
) -> Result:
    """`of_the_run` are the fields that the outcome does not have, such as the times."""
    best = outcome.best
    if oracles.h.may_have_kinks and not outcome.dual:
        ending = endings.with_kink_hint(ending, int(outcome.counts.iteration))
    if check and not check.agrees:
        ending = endings.mismatch(best.objective, check.objective)
        outcome = outcome._replace(best=best._replace(objective=check.objective))
    counts = {name: int(count) for name, count in outcome.counts._asdict().items()}
    del counts["iteration"]
    noise, point = noise_of(oracles.problem.args), oracles.point(best.x)
    oracles, x = oracles.placed(point)
    return Result(
        x=oracles.ambient.unravel(point.copy()),
        status=ending.status,
        message=ending.message,
        counts=counts,
        multipliers=[np.array(part) for part in multipliers_of(oracles.outputs, outcome)],
        _fit=Fit.of(oracles, x, check.c if check else None, outcome.dual, noise),
        **{name: np.asarray(value).item() for name, value in reported(outcome).items()},
        **of_the_run,
    )
