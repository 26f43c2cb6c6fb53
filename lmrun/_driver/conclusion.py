"""What a run is worth once a rule has ended it: the review and the certificate of its point.

`conclude` runs on the host. `certified` is the part of it that compiled code can do.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._fit.certificate import Finding, examine
from .._fit.local_model import on_host
from .._fit.review import Review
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
    is_reviewed = endings.status_of(Rule(outcome.rule)) in _REVIEWED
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
    x, products = outcome.best.x, outcome.counts.jvps + outcome.counts.vjps
    has_stalled, is_claimed = outcome.rule == Rule.STALLED, outcome.rule == Rule.STATIONARY
    finding = once_if(
        has_stalled | is_claimed,
        lambda: examine(oracles, x, outcome.first_objective, products).finding.astype(int),
        jnp.array(Finding.STATIONARY, int),
    )
    turns_upwards = once_if(has_stalled, lambda: is_stationary(oracles, x), jnp.array(False))
    rules = [(finding != Finding.STATIONARY, Rule.STALLED), (turns_upwards, Rule.STATIONARY)]
    has_model = (finding != Finding.KINK) & (finding != Finding.HIDDEN)
    return outcome._replace(rule=first_of(rules, outcome.rule)), has_model
