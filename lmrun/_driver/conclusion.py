"""What a run is worth once a rule has ended it: the review and the certificate of its point.

`conclude` runs on the host. `certified` is the part of it that compiled code can do.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._fit.certificate import Examination, Finding, examine
from .._fit.feasibility import violation_problem
from .._fit.local_model import on_host, values_at
from .._fit.regularity import regularity
from .._fit.review import FEW_VARIABLES, Review
from .._fit.singularities import kink_ending
from .._fit.stationarity import is_stationary
from .._jaxpr.context import host_settings
from .._jaxpr.execution import on_demand
from ..oracles import Oracles
from ..pytrees import first_of, once_if
from ..stop import Ending, Status, Stop
from . import endings
from .stopping import Outcome, Rule, is_success

_AT_A_SADDLE = (
    "The point is a saddle or a plateau, and no minimum: the objective is lower nearby. "
    "Try a start that is less symmetric."
)
_REVIEWED = Status.CONVERGED, Status.STALLED
_is_stationary = on_demand(is_stationary)


class Conclusion(NamedTuple):
    ending: Ending
    review: Review | None = None
    is_at_a_saddle: bool = False
    #: The run should go on from this point.
    restart: np.ndarray | None = None
    #: A derivative is not finite in forward mode, which no row has shown.
    needs_repair: bool = False

    @property
    def is_final(self) -> bool:
        return self.restart is None and not self.needs_repair

    def warnings(self) -> list[str]:
        return [_AT_A_SADDLE] * self.is_at_a_saddle + (
            self.review.warnings() if self.review else []
        )


def conclude(
    oracles: Oracles,
    x0: Any,
    outcome: Outcome,
    stop: Stop,
    may_restart: bool = True,
    reason_to_end: Callable[[], Ending | None] = lambda: None,
) -> Conclusion:
    """`reason_to_end` says whether the time is up or a signal has come."""
    best, rule, iterations = outcome.best, outcome.rule, outcome.counts.iteration
    x, products = np.asarray(best.x), outcome.counts.jvps + outcome.counts.vjps
    if outcome.dual:
        return _after_rounds(oracles, x0, outcome, stop, may_restart, reason_to_end)
    if rule == Rule.STALLED and on_host(oracles, _is_stationary, x):
        rule = Rule.STATIONARY
    ending = endings.ending_of(rule, stop)
    assert ending
    if ending.status not in _REVIEWED:
        return Conclusion(ending)
    is_repaired = oracles.jacobian.is_repaired
    if is_repaired and (kink := kink_ending(oracles, x, best.objective, iterations)):
        return Conclusion(kink)

    def cut_short() -> Ending | None:
        return reason_to_end() or stop.budget_spent(iterations, -np.inf)

    review, lower = None, None
    if oracles.g.is_separable:
        review = _review(oracles, x0, outcome)
        if not (review.is_finite or is_repaired):
            goes_on = rule == Rule.STALLED and not cut_short()
            return Conclusion(ending, restart=x if goes_on else None, needs_repair=True)
        lower = review.lower_point()
        if lower is not None and may_restart and not cut_short():
            return Conclusion(ending, restart=lower)
        has_met_goal = stop.goal_met(best.objective, best.stationarity)
        if lower is None and review.is_in_an_open_valley and not has_met_goal:
            return Conclusion(endings.OPEN_VALLEY, review)

    if rule in (Rule.STATIONARY, Rule.STALLED):  # the other rules rest on a goal or on a bound
        model, first = review.model if review else None, outcome.first_objective
        found = examine(oracles, x, first, products, model, lambda: not reason_to_end())
        if found.lower_point and may_restart and not cut_short():
            return Conclusion(ending, restart=found.lower_point())
        if found.finding != Finding.STATIONARY:
            ending = cut_short() or endings.not_stationary(found.finding, oracles.h.may_have_kinks)
        elif rule == Rule.STALLED and review and review.is_within_noise():
            ending = endings.WITHIN_NOISE
    return Conclusion(ending, review, is_at_a_saddle=lower is not None)


def _after_rounds(
    oracles: Oracles,
    x0: Any,
    outcome: Outcome,
    stop: Stop,
    may_restart: bool,
    reason_to_end: Callable[[], Ending | None],
) -> Conclusion:
    """The rounds have vouched for the constraints, and a smooth problem shows the rest."""
    rule, dual, x = outcome.rule, outcome.dual, np.asarray(outcome.best.x)
    ending = endings.ROUNDS_STALLED if rule == Rule.STALLED else endings.ending_of(rule, stop)
    assert ending and dual
    if rule not in (Rule.MULTIPLIERS, Rule.EXACTLY_STATIONARY, Rule.INFEASIBLE):
        return Conclusion(ending)
    is_infeasible, lower = rule == Rule.INFEASIBLE, None
    cut_short = reason_to_end() or stop.budget_spent(outcome.counts.iteration, -np.inf)
    if oracles.g.is_separable:
        smooth = oracles.with_envelope(dual.multipliers, dual.penalties)
        smooth = violation_problem(oracles, dual.penalties) if is_infeasible else smooth
        value, products = on_host(smooth, values_at, x).objective, outcome.counts.jvps
        lower = Review(smooth, np.asarray(x0), x, value, value, products).lower_point()
    if lower is not None and may_restart and not cut_short:
        return Conclusion(ending, restart=lower)
    finding, lower_point = _examine(
        oracles, outcome, not is_infeasible, lambda: not reason_to_end()
    )
    if lower_point and may_restart and not (cut_short or is_infeasible):
        return Conclusion(ending, restart=lower_point())
    # Constraints in conflict have dependent gradients, which may leave the search unresolved.
    if finding == Finding.DESCENT if is_infeasible else finding != Finding.STATIONARY:
        ending = cut_short or reason_to_end() or endings.ROUNDS_STALLED
    return Conclusion(ending, is_at_a_saddle=lower is not None and not is_infeasible)


def _examine(
    oracles: Oracles, outcome: Outcome, is_solution: bool = True, may_go_on: Any = lambda: True
) -> Examination:
    """At a solution, large penalties would hide a gain along a kink. The natural ones do not."""
    first, products = outcome.first_objective, outcome.counts.jvps + outcome.counts.vjps
    if dual := outcome.dual:
        penalties = dual.natural_penalties if is_solution else dual.penalties
        oracles, first = oracles.with_envelope(dual.multipliers, penalties), dual.first_value
    return examine(oracles, outcome.best.x, first, products, None, may_go_on)


def ending_without_driver(oracles: Oracles, x0: Any, outcome: Outcome, stop: Stop) -> Ending | None:
    """For a solve in one compiled call. None if the driver might get further, and must try."""
    if not (is_success(outcome.rule) or outcome.rule == Rule.STALLED):
        return None
    with host_settings(), np.errstate(all="ignore"):
        conclusion = conclude(oracles, x0, outcome, stop)
    is_confirmed = conclusion.ending == endings.ending_of(outcome.rule, stop)
    is_settled = is_confirmed and is_success(outcome.rule)
    stands = conclusion.is_final and (is_settled or conclusion.ending == endings.OPEN_VALLEY)
    return conclusion.ending if stands else None


def warnings_about(oracles: Oracles, x0: Any, outcome: Outcome) -> list[str]:
    """Those that `conclude` would give, for an ending that stands already."""
    is_reviewed = endings.status_of(Rule(outcome.rule)) in _REVIEWED and not outcome.dual
    return _review(oracles, x0, outcome).warnings() if is_reviewed else []


def _review(oracles: Oracles, x0: Any, outcome: Outcome) -> Review:
    best, products = outcome.best, outcome.counts.jvps + outcome.counts.vjps
    points = np.asarray(x0), np.asarray(best.x)
    return Review(oracles, *points, outcome.first_objective, best.objective, products)


def is_beyond_doubt(rule: Any, is_regular: Any) -> Any:
    """Whether `conclude` would leave this rule's ending as it is, so that it need not be asked."""
    return (rule == Rule.TARGET) | (rule == Rule.ITERATION_LIMIT) | (is_success(rule) & is_regular)


def certified(oracles: Oracles, outcome: Outcome) -> tuple[Outcome, Array]:
    """With the certificate's rule, and whether a quadratic model of F can be trusted there."""
    x = outcome.best.x
    has_stalled = outcome.rule == Rule.STALLED
    is_claimed = (outcome.rule == Rule.STATIONARY) | (outcome.rule == Rule.MULTIPLIERS)
    finding = once_if(
        has_stalled | is_claimed,
        lambda: _examine(oracles, outcome).finding.astype(int),
        jnp.array(Finding.STATIONARY, int),
    )
    turns_upwards = jnp.array(False)
    if not outcome.dual:
        turns_upwards = once_if(has_stalled, lambda: is_stationary(oracles, x), turns_upwards)
    rules = [(finding != Finding.STATIONARY, Rule.STALLED), (turns_upwards, Rule.STATIONARY)]
    has_model = (finding != Finding.KINK) & (finding != Finding.HIDDEN)
    return outcome._replace(rule=first_of(rules, outcome.rule)), has_model


class Found(NamedTuple):
    """What compiled code can tell of a fit that has ended."""

    outcome: Outcome
    #: The host's review would find nothing.
    is_regular: Any
    #: At such a point, the covariance's triangle for `absolute` False and True, if it is known.
    covariances: Any


def reviewed(oracles: Oracles, outcome: Outcome) -> Found:
    x, dual = outcome.best.x, outcome.dual
    unknown = jnp.full((2, 1), jnp.nan)
    if not oracles.g.is_separable:  # which has no review
        return Found(certified(oracles, outcome)[0], jnp.array(True), unknown)
    if x.size > FEW_VARIABLES:
        return Found(outcome, jnp.array(False), unknown)
    if not dual:
        return Found(outcome, *regularity(oracles, x))
    smooth = oracles.with_envelope(dual.multipliers, dual.natural_penalties)
    return Found(outcome, regularity(smooth, x).is_regular, unknown)
