"""The endings that are no rule of `Stop`, with their messages."""

import math

from .._fit.certificate import Finding
from ..solver import Verdict
from ..stop import Ending, Status

DIVERGENCE_FACTOR = 1e5
#: At a root where J is singular or x is 0, rounding never ends the run. It ends after so many
#: iterates below one of these values of F, by which a root in tiny units would have been reached.
#: The first is for an F that falls by a factor in each step. The second is for one that crawls, as
#: when a factorisation of JᵀJ can no longer resolve the singular directions.
ITERATES_BELOW = {1e-40: 3, 1e-30: 30}
#: Where F has met a lower bound that nothing vouches for, ω must have fallen by this factor.
STATIONARY_ENOUGH = 1e-6

VERDICTS = {
    Verdict.OPTIMAL: Ending(Status.CONVERGED, "The objective equals its lower bound."),
    Verdict.STATIONARY: Ending(
        Status.CONVERGED, "The point is stationary to the precision of float64."
    ),
    Verdict.STALLED: Ending(
        Status.STALLED,
        "No step lowers the objective in float64, but the point could not be shown to be "
        "stationary. Check that c and the loss h are smooth here, that any integrator in c has "
        "tight tolerances, and that the variables have similar scales.",
    ),
    Verdict.BELOW_BOUND: Ending(
        Status.NON_FINITE,
        "The objective fell below lower_bound, so that bound is wrong and the damping is "
        "undefined. A lower_bound of at most inf g + inf h is needed.",
    ),
}

EXACTLY_STATIONARY = Ending(Status.CONVERGED, "The point is exactly stationary.")
SOLVED = Ending(
    Status.CONVERGED, "The objective is zero to far more digits than the data can have."
)
WITHIN_NOISE = Ending(
    Status.CONVERGED, "The point is stationary to the accuracy of the model and its derivatives."
)
OPEN_VALLEY = Ending(
    Status.STALLED,
    "The objective falls ever more slowly as some variables grow without bound, and rounding has "
    "stopped them. There is no minimum this way: try another start, bounds, or a simpler model.",
)
NEEDS_LOWER_BOUND = Ending(
    Status.NON_FINITE,
    "The objective has reached lower_bound at a point that is not stationary, so it can fall "
    "further. This loss or regularizer has no known infimum: a lower_bound of at most "
    "inf g + inf h is needed. The solver auto needs none.",
)


def diverged(first: float, objective: float) -> Ending | None:
    # A start at F = 0 gives no scale; the shift makes the rule work for a negative F too.
    ceiling = max(first, 0) + (DIVERGENCE_FACTOR - 1) * abs(first) if first else math.inf
    if math.isfinite(objective) and objective <= ceiling:
        return None
    message = f"The objective went from {first:g} to {objective:g}."
    return Ending(Status.DIVERGED, message + " The steps are too long for this problem.")


def is_far_from_stationary(first_stationarity: float, stationarity: float) -> bool:
    return stationarity > STATIONARY_ENOUGH * first_stationarity


_FINDINGS = {
    Finding.DESCENT: "The solver finds no further step, but the objective is lower nearby: the "
    "problem is too ill-conditioned for it. Rescale the problem, or try the solver auto.",
    Finding.KINK: "The loss h has a kink here, and lmrun needs a smooth h. The point may be no "
    "minimum. Round the kink off, as loss='huber' and loss='soft_l1' do.",
    Finding.UNRESOLVED: "The solver finds no further step, but the problem is too ill-conditioned "
    "to show that the point is stationary. Rescale the problem, or add a small ridge term.",
    Finding.HIDDEN: "The solver finds no further step, but the problem is so ill-conditioned that "
    "rounding may hide one. Use fewer variables, a better basis, or a small ridge term.",
}


_KINK_HINT = " Check that the loss h has no kink."
#: A run that meets its limit after so many iterations may have been crawling along a kink.
_CRAWLING = 1000


def with_kink_hint(ending: Ending, iterations: int) -> Ending:
    """For a loss of the user's own."""
    is_limit = ending.status in (Status.ITERATION_LIMIT, Status.TIME_LIMIT)
    has_crawled = is_limit and iterations >= _CRAWLING
    return ending._replace(message=ending.message + _KINK_HINT * has_crawled)


def not_stationary(finding: Finding, may_have_kinks: bool) -> Ending:
    """The ending of a run whose point has failed its certificate."""
    hint = _KINK_HINT * (may_have_kinks and finding != Finding.KINK)
    return Ending(Status.STALLED, _FINDINGS[finding] + hint)


def mismatch(claimed: float, direct: float) -> Ending:
    return Ending(
        Status.NON_FINITE,
        f"The result cannot be trusted: the solver has F = {claimed:.10g} at x, and a direct call "
        f"of the function gives {direct:.10g}. Check that it returns the same values on every "
        "call, for NumPy's arrays as for JAX's, and that each custom derivative rule returns the "
        "function's own value.",
    )
