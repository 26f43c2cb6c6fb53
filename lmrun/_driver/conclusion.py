"""What a run is worth once a rule has ended it: the review and the certificate of its point.

`conclude` runs on the host. `certified` is the part of it that traced code can do.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._fit.certificate import (
    Finding,
    best_step,
    examine,
    has_underflowed,
    lower_point,
    lower_point_by_newton,
)
from .._fit.derivatives import anchored_at, is_small
from .._fit.gauss_newton import GaussNewtonModel
from .._fit.review import FEW_VARIABLES, Review, runs_along_an_open_valley
from .._fit.saddles import saddle_at
from .._fit.singularities import kink_ending
from .._fit.stationarity import is_stationary
from .._support.deadline import Deadline
from ..floats import float_type, tolerance
from ..oracles import Oracles
from ..pytrees import first_of, numpy_for, once_if
from ..solver import Dual, Scalar
from ..stop import Ending, Status, Stop
from . import endings
from .stopping import Outcome, Rule, is_success

#: A saddle along a constraint is sought with at least this multiple of the natural penalties. With
#: less, the envelope may curve downwards across the constraint at a true minimum.
_STIFF = 1e3
#: F is close to a root under this share of its first value.
_NEAR_ROOT = 1e-12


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
        conclusion = _Inquiry(oracles, x0, outcome, stop, may_restart, reason_to_end).conclusion()
    if not deadline.was_missed:
        return conclusion
    has_goal = outcome.rule == Rule.STATIONARITY
    return Conclusion(endings.ending_of(outcome.rule, stop) if has_goal else reason_to_end())  # type: ignore[arg-type]


@dataclass
class _Inquiry:
    """The questions about a run's last point. Each returns a conclusion if it finds a fault."""

    oracles: Oracles
    x0: Any
    outcome: Outcome
    stop: Stop
    may_restart: bool
    reason_to_end: Callable[[], Ending | None]

    def conclusion(self) -> Conclusion:
        if self.outcome.dual and self.rule == Rule.STALLED:
            return Conclusion(endings.NO_MULTIPLIERS)
        if self.ending.status not in (Status.CONVERGED, Status.STALLED, Status.INFEASIBLE):
            return Conclusion(self.ending)
        if self.curvature_sign == 1:
            return Conclusion(self.ending)  # the exact Hessian has answered all these questions
        return (
            self._at_a_kink_of_c()
            or self._without_a_derivative()
            or self._at_a_saddle()
            or self._in_an_open_valley()
            or self._not_stationary()
            or Conclusion(endings.WITHIN_NOISE if self._is_noise() else self.ending, self.review)
        )

    def _at_a_kink_of_c(self) -> Conclusion | None:
        if self.outcome.dual or not self.oracles.jacobian.is_repaired:
            return None
        objective, iteration = self.outcome.best.objective, self.outcome.counts.iteration
        ending = kink_ending(self.oracles, self.x, objective, iteration)
        return Conclusion(ending) if ending else None

    def _without_a_derivative(self) -> Conclusion | None:
        if not self.review or self.review.is_finite or self.oracles.jacobian.is_repaired:
            return None
        goes_on = self.rule == Rule.STALLED and not self._cut_short()
        return Conclusion(self.ending, restart=self.x if goes_on else None, needs_repair=True)

    def _at_a_saddle(self) -> Conclusion | None:
        if self.rule in (Rule.OPTIMAL, Rule.ZERO):
            return None
        model = _stiff_model(self.oracles, self.outcome) if self.outcome.dual else self.model
        if not ((saddle := saddle_at(model)).is_found or self.curvature_sign == -1):
            return None
        # Towards a singular root Newton steps only crawl, so the rounds take over from them.
        is_root = self.curvature_sign == 0 and model.gap < _NEAR_ROOT * abs(model.first_objective)
        if saddle.is_found and self.may_restart and not is_root and not self._cut_short():
            return Conclusion(self.ending, restart=saddle.lower_point)
        failure = self._cut_short() or endings.not_stationary(Finding.SADDLE, False)
        ending = self.ending if self._has_met_goal() else failure
        return Conclusion(ending, self.review, is_at_a_saddle=True)

    def _in_an_open_valley(self) -> Conclusion | None:
        is_open = self.review and self.review.is_in_an_open_valley and not self._has_met_goal()
        return Conclusion(endings.OPEN_VALLEY, self.review) if is_open else None

    def _not_stationary(self) -> Conclusion | None:
        if not _needs_certificate(self.rule, self.outcome.dual):
            return None
        best = best_step(self.model)
        is_after_newton, step = self.curvature_sign is not None, best.found.step
        if is_after_newton and step @ best.normal.times(step) < 0:
            return None  # the loss is not convex, so only the exact Hessian can tell
        finding, lower = examine(self.model, best), None
        if is_after_newton and finding == Finding.KINK:
            return None  # the kink is the envelope's, at an inequality that the model lacks
        if finding == Finding.STATIONARY:
            if best.is_negligible or (lower := lower_point_by_newton(self.model, best)) is None:
                return None
            finding = Finding.DESCENT
        # Newton steps would not get further. The rounds, which take over from them, have QR.
        may_restart = self.may_restart and not is_after_newton
        if finding == Finding.DESCENT and may_restart and not self._cut_short():
            lower = lower_point(self.model, best) if lower is None else lower
            return Conclusion(self.ending, restart=lower)
        failure = endings.not_stationary(finding, self.oracles.h.may_have_kinks)
        if self.outcome.dual and finding != Finding.EDGE:
            failure = endings.NO_MULTIPLIERS
        return Conclusion(self._cut_short() or failure, self.review)

    def _is_noise(self) -> bool:
        """Whether only the errors of an inexact model have kept the run from converging."""
        return bool(self.rule == Rule.STALLED and self.review and self.review.is_within_noise())

    def _has_met_goal(self) -> bool:
        _, objective, stationarity = self.outcome.best
        return self.rule != Rule.INFEASIBLE and bool(self.stop.goal_met(objective, stationarity))

    def _cut_short(self) -> Ending | None:
        iterations = self.outcome.counts.iteration
        return self.reason_to_end() or self.stop.budget_spent(iterations, -np.inf)

    @property
    def curvature_sign(self) -> int | None:
        return self.outcome.dual and self.outcome.dual.curvature_sign

    @cached_property
    def x(self) -> np.ndarray:
        return np.asarray(self.outcome.best.x)

    @cached_property
    def smooth(self) -> Oracles:
        return smooth_problem(self.oracles, self.outcome)

    @cached_property
    def model(self) -> GaussNewtonModel:
        return _model_of(self.smooth, self.outcome)

    @cached_property
    def rule(self) -> Rule:
        """A solver that rounding has stopped may be at a stationary point all the same."""
        has_stalled = self.outcome.rule == Rule.STALLED and not self.outcome.dual
        is_converged = has_stalled and is_stationary(self.smooth, self.x)
        return Rule.STATIONARY if is_converged else self.outcome.rule

    @cached_property
    def ending(self) -> Any:
        """That of the rule, which stands unless a question finds a fault."""
        return endings.ending_of(self.rule, self.stop)

    @cached_property
    def review(self) -> Review | None:
        """Only where J is small, and costs no more than the run did."""
        outcome, smooth = self.outcome, self.smooth
        is_cheap = self.x.size <= max(FEW_VARIABLES, _products(outcome)) and is_small(smooth)
        if not (is_cheap and smooth.g.is_separable) or self.rule == Rule.INFEASIBLE:
            return None
        return Review(self.model, np.asarray(self.x0))


def certified(oracles: Oracles, x0: Array, outcome: Outcome) -> Outcome:
    """With the rule that the certificate and the search for a saddle leave, as traced code."""
    x, rule, dual = outcome.best.x, outcome.rule, outcome.dual
    smooth, is_claimed = smooth_problem(oracles, outcome), _needs_certificate(rule, dual)

    def fails() -> Array:
        best = best_step(model := _model_of(smooth, outcome))
        has_gain = is_claimed & (examine(model, best) != Finding.STATIONARY)
        saddle = saddle_at(_stiff_model(oracles, outcome) if dual else model)
        return has_gain | saddle.is_found | runs_along_an_open_valley(model, best, x0)

    is_tested = is_claimed | (rule == Rule.EXACTLY_STATIONARY) | (rule == Rule.INFEASIBLE)
    turns_upwards = no = jnp.array(False)
    if not dual:
        turns_upwards = once_if(rule == Rule.STALLED, partial(is_stationary, smooth, x), no)
    has_failed = once_if(is_tested, fails, no)
    if float_type() == np.float32:
        is_by_goal = (rule == Rule.TARGET) | (rule == Rule.STATIONARITY)
        is_at_stake = (is_success(rule) & ~is_by_goal) | turns_upwards
        has_failed |= is_at_stake & has_underflowed(smooth, x, _first_objective(outcome))
    rules = [(has_failed, Rule.STALLED), (turns_upwards, Rule.STATIONARY)]
    return outcome._replace(rule=first_of(rules, rule))


def _needs_certificate(rule: Scalar, dual: Dual | None) -> Scalar:
    """The other rules rest on a goal, a bound or a slope of exactly 0."""
    if dual:
        return (rule == Rule.MULTIPLIERS) | (rule == Rule.EXACTLY_STATIONARY)
    return (rule == Rule.STATIONARY) | (rule == Rule.STALLED)


def smooth_problem(oracles: Oracles, outcome: Outcome, is_stiff: bool = False) -> Oracles:
    """The problem on which the last point is judged: an envelope, with remote outliers drawn in."""
    return anchored_at(envelope(oracles, outcome.dual, is_stiff), outcome.best.x)


def envelope(oracles: Oracles, dual: Dual | None, is_stiff: bool) -> Oracles:
    """With the natural penalties unless `is_stiff`, since large ones hide a gain along a kink."""
    if not dual:
        return oracles
    penalties = dual.natural_penalties
    if is_stiff:
        penalties = numpy_for(penalties).maximum(dual.penalties, tolerance(_STIFF) * penalties)
    if dual.barrier is not None:
        oracles = oracles.replace(h=oracles.h.with_barrier(dual.barrier))
    return oracles.with_envelope(dual.multipliers, penalties)


def _stiff_model(oracles: Oracles, outcome: Outcome) -> GaussNewtonModel:
    return _model_of(smooth_problem(oracles, outcome, is_stiff=True), outcome)


def _model_of(smooth: Oracles, outcome: Outcome) -> GaussNewtonModel:
    return GaussNewtonModel(smooth, outcome.best.x, _first_objective(outcome), _products(outcome))


def _first_objective(outcome: Outcome) -> Scalar:
    return outcome.dual.first_value if outcome.dual else outcome.first_objective


def _products(outcome: Outcome) -> Scalar:
    return outcome.counts.jvps + outcome.counts.vjps
