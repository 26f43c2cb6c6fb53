"""The status and the message for each way in which a run can end."""

import numpy as np

from .._fit.certificate import Finding
from .._fit.derivatives import values_at
from .._fit.singularities import non_finite_ending
from .._fit.verification import direct_call
from .._model.variables import require_finite
from ..errors import InputError, NonFiniteStart
from ..oracles import Oracles
from ..stop import Ending, Status, Stop
from .stopping import Candidate, Outcome, Rule

_OF_RULES = {
    Rule.NON_FINITE_START: Ending(
        Status.NON_FINITE,
        "The objective at x0 is not finite. Look for NaN in this fit's data or start.",
    ),
    Rule.DIVERGED: Ending(Status.DIVERGED, "The steps are too long for this problem."),
    Rule.NON_FINITE_DERIVATIVE: Ending(Status.NON_FINITE, "A derivative is not finite."),
    Rule.BELOW_BOUND: Ending(
        Status.NON_FINITE,
        "The objective fell below lower_bound, so that bound is wrong and the damping is "
        "undefined. A lower_bound of at most inf g + inf h is needed.",
    ),
    Rule.DOUBTFUL_BOUND: Ending(
        Status.NON_FINITE,
        "The objective has reached lower_bound at a point that is not stationary, so it can fall "
        "further. This loss or regularizer has no known infimum: a lower_bound of at most "
        "inf g + inf h is needed. The solver auto needs none.",
    ),
    Rule.EXACTLY_STATIONARY: Ending(Status.CONVERGED, "The point is exactly stationary."),
    Rule.OPTIMAL: Ending(Status.CONVERGED, "The objective equals its lower bound."),
    Rule.STATIONARY: Ending(
        Status.CONVERGED, "The point is stationary to the precision of float64."
    ),
    Rule.MULTIPLIERS: Ending(
        Status.CONVERGED, "The point is feasible, and its multipliers show it to be stationary."
    ),
    Rule.ZERO: Ending(
        Status.CONVERGED, "The objective is zero to far more digits than the data can have."
    ),
    Rule.STALLED: Ending(
        Status.STALLED,
        "No step lowers the objective in float64, but the point could not be shown to be "
        "stationary. Check that c and the loss h are smooth here, that any integrator in c has "
        "tight tolerances, and that the variables have similar scales.",
    ),
    Rule.INFEASIBLE: Ending(
        Status.INFEASIBLE,
        "The constraints cannot all be met near x, where their violation is least. Look for a "
        "conflict among them and the bounds, or for nonlinear ones try another start.",
    ),
}


def ending_of(rule: int, stop: Stop) -> Ending | None:
    """None for no rule, and for one that `stop` has turned off."""
    if rule == Rule.TARGET:
        return stop.goal_met(-np.inf, np.inf)
    if rule == Rule.STATIONARITY:
        return stop.goal_met(np.inf, 0.0)
    if rule == Rule.ITERATION_LIMIT:
        return stop.budget_spent(stop.iterations or 0, -np.inf)
    return _OF_RULES.get(Rule(rule))


def status_of(rule: Rule) -> Status:
    ending = ending_of(rule, Stop(iterations=0, objective=0, stationarity=0))
    return ending.status if ending else Status.INTERRUPTED


def refuse_bad_start(oracles: Oracles, start: Outcome) -> None:
    if start.rule == Rule.NON_FINITE_START:
        x0 = np.asarray(start.best.x)
        if oracles.jacobian.c.summary.has_callbacks:  # one of them may have raised
            direct_call(oracles, x0, [])
        require_finite("at x0, c(x)", values_at(oracles, x0).c, oracles.outputs)
        raise NonFiniteStart(f"the objective at x0 is {start.best.objective}; it must be finite.")
    if start.rule == Rule.BELOW_BOUND:
        raise InputError(
            f"lower_bound is wrong: the objective at x0, {start.best.objective:g}, is below it. "
            "A lower_bound of at most inf g + inf h is needed."
        )


def described_failure(oracles: Oracles, outcome: Outcome, last: Candidate) -> Ending | None:
    """For the rules whose message depends on the last point."""
    if outcome.rule == Rule.NON_FINITE_DERIVATIVE:
        return non_finite_ending(oracles, np.asarray(last.x), outcome.counts.iteration)
    if outcome.rule == Rule.DIVERGED:
        course = f"The objective went from {outcome.first_objective:g} to {last.objective:g}. "
        return Ending(Status.DIVERGED, course + _OF_RULES[Rule.DIVERGED].message)
    return None


# What the review and the certificate put in the place of those

WITHIN_NOISE = Ending(
    Status.CONVERGED, "The point is stationary to the accuracy of the model and its derivatives."
)
OPEN_VALLEY = Ending(
    Status.STALLED,
    "The objective falls ever more slowly as some variables grow without bound, and rounding has "
    "stopped them. There is no minimum this way: try another start, bounds, or a simpler model.",
)
NO_MULTIPLIERS = Ending(
    Status.STALLED,
    "The solver gets no further, and no multipliers show the point to be stationary. Check that c "
    "is smooth and that the active constraints have independent gradients, or rescale the "
    "variables.",
)
AT_A_SADDLE = (
    "The point is a saddle or a plateau, and no minimum: the objective is lower nearby. "
    "Try a start that is less symmetric."
)
_FINDINGS = {
    Finding.SADDLE: AT_A_SADDLE,
    Finding.EDGE: "The run has ended at the edge of where the objective is finite, and the point "
    "may be no minimum. Keep the model within its domain by bounds, or by other variables.",
    Finding.DESCENT: "The solver finds no further step, but the objective is lower nearby: the "
    "problem is too ill-conditioned for it. Rescale the problem, or try the solver auto.",
    Finding.KINK: "The loss h has a kink here, and a function counts as smooth. The point may be "
    "no minimum. Use a loss with a prox, such as lmrun.losses.Absolute or Proximal.",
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
    hint = _KINK_HINT * (may_have_kinks and finding not in (Finding.KINK, Finding.EDGE))
    return Ending(Status.STALLED, _FINDINGS[finding] + hint)


_VIOLATED = ", or violates a constraint"


def mismatch(claimed: float, direct: float) -> Ending:
    return Ending(
        Status.NON_FINITE,
        f"The result cannot be trusted: the solver has F = {claimed:.10g} at x, and a direct call "
        f"of the function gives {direct:.10g}{_VIOLATED * (direct == np.inf)}. "
        "Check that it returns the same values on every "
        "call, for NumPy's arrays as for JAX's, and that each custom derivative rule returns the "
        "function's own value.",
    )
