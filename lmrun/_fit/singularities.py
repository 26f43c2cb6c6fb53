"""Points at which c has a value but no derivative, named by residual and parameter."""

import numpy as np

from .._model.differences import typical_sizes
from ..oracles import Oracles
from ..stop import Ending, Status
from .derivatives import gradient_at, values_at

#: How many of the variables with a gradient that is not finite are looked at.
_SUSPECTS = 20
_RELATIVE_STEP = 1e-4


def non_finite_ending(oracles: Oracles, x: np.ndarray, iteration: int) -> Ending:
    """For an x at which even differences give no finite gradient."""
    suspects = np.flatnonzero(~np.isfinite(gradient_at(oracles, x)))[:_SUSPECTS]
    places = (place for index in suspects if (place := _place(oracles, x, index)))
    return _ending(next(places, "the loss or of the regularizer"), iteration)


def kink_ending(
    repaired: Oracles, x: np.ndarray, objective: float, iteration: int
) -> Ending | None:
    """Differences average the two sides of a kink, so they can call its tip stationary."""
    exact = repaired.replace(jacobian=repaired.jacobian.exact)  # type: ignore[attr-defined]
    suspects = np.flatnonzero(~np.isfinite(gradient_at(exact, x)))[:_SUSPECTS]
    slopes = np.abs(gradient_at(repaired, x)) if len(suspects) else x
    steps = _RELATIVE_STEP * np.maximum(np.abs(x), typical_sizes(x))
    for index in suspects:
        step = steps * (np.arange(x.size) == index)
        lowest = np.fmin(*(values_at(exact, x + side * step).objective for side in (1, -1)))
        falls = objective - lowest > 2 * slopes[index] * steps[index] + 1e-10 * abs(objective)
        if falls and (place := _place(exact, x, index)):
            return _ending(place, iteration)
    return None


def _place(oracles: Oracles, x: np.ndarray, variable: int) -> str | None:
    column = oracles.jvp_at(x)(1.0 * (np.arange(x.size) == variable))
    if (is_finite := np.isfinite(column)).all():
        return None
    residual = oracles.outputs.locate(int(is_finite.argmin()))
    return f"the residual c(x){residual} with respect to x{oracles.variables.locate(variable)}"


def _ending(place: str, iteration: int) -> Ending:
    return Ending(
        Status.NON_FINITE,
        f"The derivative of {place} is not finite at iteration {iteration}, although the objective "
        "is. Look for a norm, a root or a logarithm at 0, and start elsewhere.",
    )
