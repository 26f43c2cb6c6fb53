"""From the loop's `Outcome` to what a user gets."""

from typing import Any

import numpy as np

from .._fit.verification import Verification, Verifier
from .._model.constraints import by_constraint
from ..oracles import Oracles
from ..pytrees import Layout
from ..result import Result
from ..stop import Ending
from . import endings
from .setup import Setup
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


def final_check(verifier: Verifier, oracles: Oracles, outcome: Outcome) -> Verification:
    best = outcome.best
    return verifier.verify(oracles, best.x, best.objective, outcome.first_objective, outcome.dual)


def result_of(
    setup: Setup, outcome: Outcome, ending: Ending, check: Verification, **of_the_route: Any
) -> Result:
    """`of_the_route` are the fields that depend on how the loop was run, such as the times."""
    oracles, best = setup.oracles, outcome.best
    if oracles.h.may_have_kinks and not outcome.dual:
        ending = endings.with_kink_hint(ending, int(outcome.counts.iteration))
    if not check.agrees:
        ending = endings.mismatch(best.objective, check.objective)
        outcome = outcome._replace(best=best._replace(objective=check.objective))
    counts = {name: int(count) for name, count in outcome.counts._asdict().items()}
    del counts["iteration"]
    return Result(
        x=oracles.variables.unravel(best.x.copy()),
        status=ending.status,
        message=ending.message,
        method="; ".join(filter(None, (setup.title, oracles.jacobian.describe()))),
        counts=counts,
        multipliers=[np.array(part) for part in multipliers_of(oracles.outputs, outcome)],
        **{name: np.asarray(value).item() for name, value in reported(outcome).items()},
        **of_the_route,
    )
