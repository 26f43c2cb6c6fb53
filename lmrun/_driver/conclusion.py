"""What a run is worth once a rule has ended it: the review and the certificate of its point.

`conclude` runs on the host. `certified` is the part of it that compiled code can do.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._fit.certificate import Finding, examine, has_underflowed
from .._fit.descent import model_if_small
from .._fit.local_model import anchored_at, values_at
from .._fit.regularity import regularity
from .._fit.review import FEW_VARIABLES, Review, runs_along_an_open_valley
from .._fit.saddles import Saddle, saddle_at
from .._fit.singularities import kink_ending
from .._fit.stationarity import is_stationary
from .._jaxpr.context import host_settings
from .._support.deadline import Deadline
from ..floats import float_type, tolerance
from ..oracles import Oracles
from ..pytrees import first_of, numpy_for, once_if
from ..solver import Dual
from ..stop import Ending, Status, Stop
from . import endings
from .stopping import Outcome, Rule, is_success

_REVIEWED = Status.CONVERGED, Status.STALLED
#: A saddle along a constraint is sought with at least this multiple of the natural penalties. With
#: less, the envelope may curve downwards across the constraint at a true minimum.
_STIFF = 1e3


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
        found = self.review.warnings() if self.review else []
        return [endings.AT_A_SADDLE] * self.is_at_a_saddle + found


def conclude(
    oracles: Oracles,
    x0: Any,
    outcome: Outcome,
    stop: Stop,
    may_restart: bool = True,
    reason_to_end: Callable[[], Ending | None] = lambda: None,
) -> Conclusion:
    """`reason_to_end` says whether the time is up or a signal has come, which ends the review."""
    with Deadline(lambda: reason_to_end() is not None) as deadline:
        conclusion = _conclusion(oracles, x0, outcome, stop, may_restart, reason_to_end)
    if not deadline.was_missed:
        return conclusion
    has_goal = outcome.rule == Rule.STATIONARITY
    return Conclusion(endings.ending_of(outcome.rule, stop) if has_goal else reason_to_end())  # type: ignore[arg-type]


def _conclusion(
    oracles: Oracles,
    x0: Any,
    outcome: Outcome,
    stop: Stop,
    may_restart: bool,
    reason_to_end: Callable[[], Ending | None],
) -> Conclusion:
    best, rule, iterations = outcome.best, outcome.rule, outcome.counts.iteration
    x, dual, smooth = np.asarray(best.x), outcome.dual, None
    if rule == Rule.STALLED and not dual:
        smooth = _smooth_problem(oracles, outcome)
        rule = Rule.STATIONARY if is_stationary(smooth.oracles, x) else rule
    has_given_up = bool(dual) and rule == Rule.STALLED
    ending = endings.ROUNDS_STALLED if has_given_up else endings.ending_of(rule, stop)
    assert ending
    if has_given_up or not (ending.status in _REVIEWED or rule == Rule.INFEASIBLE):
        return Conclusion(ending)
    is_repaired = oracles.jacobian.is_repaired
    if is_repaired and not dual and (kink := kink_ending(oracles, x, best.objective, iterations)):
        return Conclusion(kink)

    def cut_short() -> Ending | None:
        return reason_to_end() or stop.budget_spent(iterations, -np.inf)

    smooth, review = smooth or _smooth_problem(oracles, outcome, rule == Rule.INFEASIBLE), None
    if oracles.g.is_separable and rule != Rule.INFEASIBLE:
        review = _review(smooth, x0, outcome)
        if not (review.is_finite or is_repaired):
            goes_on = rule == Rule.STALLED and not cut_short()
            return Conclusion(ending, restart=x if goes_on else None, needs_repair=True)
    model, saddle = review.model if review else None, Saddle(False, x)
    if rule not in (Rule.OPTIMAL, Rule.ZERO):
        stiff = _smooth_problem(oracles, outcome, is_stiff=True) if dual else smooth
        saddle = saddle_at(stiff.oracles, x, stiff.first, None if dual else model)
    has_met_goal = rule != Rule.INFEASIBLE and stop.goal_met(best.objective, best.stationarity)
    if saddle.is_found and may_restart and not cut_short():
        return Conclusion(ending, restart=saddle.lower_point)
    if saddle.is_found:
        failure = cut_short() or endings.not_stationary(Finding.SADDLE, False)
        return Conclusion(ending if has_met_goal else failure, review, is_at_a_saddle=True)
    if review and review.is_in_an_open_valley and not has_met_goal:
        return Conclusion(endings.OPEN_VALLEY, review)
    if not _is_claimed(rule, bool(dual)):
        return Conclusion(ending, review)

    found = examine(smooth.oracles, x, smooth.first, _products(outcome), model)
    if found.lower_point and may_restart and not cut_short():
        return Conclusion(ending, restart=found.lower_point())
    if found.finding != Finding.STATIONARY:
        failure = endings.not_stationary(found.finding, oracles.h.may_have_kinks)
        is_vague = dual and found.finding != Finding.EDGE
        ending = cut_short() or (endings.ROUNDS_STALLED if is_vague else failure)
    elif rule == Rule.STALLED and review and review.is_within_noise():
        ending = endings.WITHIN_NOISE
    return Conclusion(ending, review)


def _is_claimed(rule: Any, is_after_rounds: bool) -> Any:
    """Whether the certificate decides. The other rules rest on a goal, a bound or a zero slope."""
    if is_after_rounds:
        return (rule == Rule.MULTIPLIERS) | (rule == Rule.EXACTLY_STATIONARY)
    return (rule == Rule.STATIONARY) | (rule == Rule.STALLED)


class _Smooth(NamedTuple):
    """The smooth problem on which a point is judged, and its F at the start."""

    oracles: Oracles
    first: Any


def _smooth_problem(oracles: Oracles, outcome: Outcome, is_stiff: bool = False) -> _Smooth:
    first = outcome.dual.first_value if outcome.dual else outcome.first_objective
    return _Smooth(anchored_at(_envelope(oracles, outcome.dual, is_stiff), outcome.best.x), first)


def _envelope(oracles: Oracles, dual: Dual | None, is_stiff: bool) -> Oracles:
    """With the natural penalties unless `is_stiff`, since large ones hide a gain along a kink."""
    if not dual:
        return oracles
    penalties = dual.natural_penalties
    if is_stiff:
        penalties = numpy_for(dual).maximum(dual.penalties, tolerance(_STIFF) * penalties)
    return oracles.with_envelope(dual.multipliers, penalties)


def _products(outcome: Outcome) -> Any:
    return outcome.counts.jvps + outcome.counts.vjps


def ending_without_driver(oracles: Oracles, x0: Any, outcome: Outcome, stop: Stop) -> Ending | None:
    """For a fit of a batch. None if the driver might get further, and must try."""
    if not (is_success(outcome.rule) or outcome.rule == Rule.STALLED):
        return None
    with host_settings(), np.errstate(all="ignore"):
        conclusion = conclude(oracles, x0, outcome, stop)
    is_confirmed = conclusion.ending == endings.ending_of(outcome.rule, stop)
    is_settled = is_confirmed and is_success(outcome.rule)
    stands = conclusion.is_final and (is_settled or conclusion.ending == endings.OPEN_VALLEY)
    return conclusion.ending if stands else None


def _review(smooth: _Smooth, x0: Any, outcome: Outcome) -> Review:
    (oracles, first), objective = smooth, outcome.best.objective
    points = np.asarray(x0), np.asarray(outcome.best.x)
    if outcome.dual or oracles.anchor:
        objective = values_at(oracles, points[1]).objective
    first = objective if oracles.anchor else first  # F(x0) includes the remote outliers
    return Review(oracles, *points, first, objective, _products(outcome))


def is_beyond_doubt(rule: Any, is_regular: Any) -> Any:
    """Whether `conclude` would leave this rule's ending as it is, so that it need not be asked."""
    return (rule == Rule.TARGET) | (rule == Rule.ITERATION_LIMIT) | (is_success(rule) & is_regular)


def certified(oracles: Oracles, x0: Array, outcome: Outcome) -> Outcome:
    """With the rule that the certificate and the search for a saddle leave."""
    x, rule, dual = outcome.best.x, outcome.rule, outcome.dual
    smooth, is_claimed = _smooth_problem(oracles, outcome), _is_claimed(rule, bool(dual))
    stiff = _smooth_problem(oracles, outcome, is_stiff=True) if dual else smooth

    def fails() -> Array:
        model = model_if_small(smooth.oracles, x)
        found = examine(smooth.oracles, x, smooth.first, _products(outcome), model)
        saddle = saddle_at(stiff.oracles, x, stiff.first, None if dual else model)
        assert found.searched
        is_open = runs_along_an_open_valley(x0, *found.searched)
        return (is_claimed & (found.finding != Finding.STATIONARY)) | saddle.is_found | is_open

    is_tested = is_claimed | (rule == Rule.EXACTLY_STATIONARY) | (rule == Rule.INFEASIBLE)
    turns_upwards = no = jnp.array(False)
    if not dual:
        turns_upwards = once_if(rule == Rule.STALLED, partial(is_stationary, smooth.oracles, x), no)
    has_failed = once_if(is_tested, fails, no)
    if float_type() == np.float32:
        is_by_goal = (rule == Rule.TARGET) | (rule == Rule.STATIONARITY)
        is_at_stake = (is_success(rule) & ~is_by_goal) | turns_upwards
        has_failed |= is_at_stake & has_underflowed(smooth.oracles, x, smooth.first)
    rules = [(has_failed, Rule.STALLED), (turns_upwards, Rule.STATIONARY)]
    return outcome._replace(rule=first_of(rules, rule))


class Found(NamedTuple):
    """What compiled code can tell of a fit that has ended."""

    outcome: Outcome
    #: The host's review would find nothing.
    is_regular: Any
    #: At such a point, the covariance's triangle for `absolute` False and True, if it is known.
    covariances: Any


def reviewed(oracles: Oracles, x0: Array, outcome: Outcome) -> Found:
    x, dual = outcome.best.x, outcome.dual
    unknown = jnp.full((2, 1), jnp.nan)
    if not oracles.g.is_separable:  # which has no warnings
        return Found(certified(oracles, x0, outcome), jnp.array(True), unknown)
    if x.size > FEW_VARIABLES:
        return Found(outcome, jnp.array(False), unknown)
    smooth, stiff = _smooth_problem(oracles, outcome).oracles, _envelope(oracles, dual, True)
    is_regular, covariances = regularity(smooth, stiff, x)
    return Found(outcome, is_regular, unknown if dual else covariances)
