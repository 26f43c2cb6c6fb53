"""The stopping rules of every route. `judge` runs in compiled code, and with NumPy on the host."""

from enum import IntEnum, auto
from typing import Any, NamedTuple, Self

import numpy as np

from ..floats import tolerance
from ..oracles import Oracles
from ..pytrees import first_of, numpy_for, select
from ..solver import Counts, Dual, Scalar, Verdict
from ..stop import Stop

#: A run has diverged when F is this many times F(x₀).
DIVERGENCE_FACTOR = 1e5
#: At a root where J is singular or x is 0, rounding never ends the run. It ends after so many
#: iterates below one of these values of F, by which a root in tiny units would have been reached.
#: The first is for an F that falls by a factor in each step. The second is for one that crawls, as
#: when a factorisation of JᵀJ can no longer resolve the singular directions.
ITERATES_BELOW = {1e-40: 3, 1e-30: 30}
#: Where F has met a lower bound that nothing vouches for, ω must have fallen by this factor.
STATIONARY_ENOUGH = 1e-6


class Rule(IntEnum):
    """What has ended a run. `endings.py` has the status and the message of each."""

    NONE = 0
    # Failures
    NON_FINITE_START = auto()
    DIVERGED = auto()
    NON_FINITE_DERIVATIVE = auto()
    BELOW_BOUND = auto()
    DOUBTFUL_BOUND = auto()
    # Successes, which the certificate has yet to confirm
    TARGET = auto()
    STATIONARITY = auto()
    EXACTLY_STATIONARY = auto()
    OPTIMAL = auto()
    STATIONARY = auto()
    MULTIPLIERS = auto()
    ZERO = auto()
    # Neither
    STALLED = auto()
    INFEASIBLE = auto()
    ITERATION_LIMIT = auto()


#: The rules that a trial or a point inside a subproblem can meet too.
GOALS = Rule.TARGET, Rule.STATIONARITY, Rule.EXACTLY_STATIONARY


def is_success(rule: Scalar) -> Scalar:
    return (rule >= Rule.TARGET) & (rule <= Rule.ZERO)


class Goals(NamedTuple):
    """The rules of a `Stop`, except for its seconds, as numbers that can be traced."""

    iterations: Scalar = np.inf
    objective: Scalar = -np.inf
    stationarity: Scalar = -np.inf

    @classmethod
    def of(cls, stop: Stop) -> Self:
        given = {name: getattr(stop, name) for name in cls._fields}
        return cls(**{name: 1.0 * value for name, value in given.items() if value is not None})


class Candidate(NamedTuple):
    """A point that the run may return, with F and ω there."""

    x: Any
    objective: Scalar
    stationarity: Scalar


class Step(NamedTuple):
    """Where a step of the solver has led."""

    point: Candidate
    counts: Counts
    is_accepted: Scalar
    verdict: Scalar
    #: F and ω are those at `point.x`. Only the host measures them at a trial or in a subproblem.
    is_measured: Scalar
    is_feasible: Scalar = True


class Outcome(NamedTuple):
    """All that the rules remember of a run. Every kind of result is made from this."""

    #: The iterate with the lowest F, or the one that has met a goal. In rounds it is the last one.
    best: Candidate
    counts: Counts
    rule: Scalar
    first_objective: Scalar
    first_stationarity: Scalar
    #: For each level of `ITERATES_BELOW`, the iteration since which F has been below it.
    negligible_since: tuple[Scalar, ...]
    #: After rounds, the multipliers at the end. `judge` leaves it out.
    dual: Dual | None = None
    #: For a method with multipliers, whether any iterate has met the constraints.
    was_feasible: Scalar = None
    #: After `run_to_end` in a chart, the best point, to which the chart has moved.
    base: Any = None

    @property
    def has_multipliers(self) -> bool:
        return self.was_feasible is not None

    @classmethod
    def before_start(cls, x0: Any, in_rounds: bool = False) -> Self:
        unknown, never = np.float64(np.nan), (np.float64(np.inf),) * len(ITERATES_BELOW)
        start, was_feasible = Candidate(x0, unknown, unknown), np.False_ if in_rounds else None
        return cls(start, Counts(), 0, unknown, unknown, never, None, was_feasible)


def judge(oracles: Oracles, goals: Goals, before: Outcome, step: Step) -> Outcome:
    """The outcome after `step`, with the first rule that holds. A step may be judged twice."""
    numpy = numpy_for(step.point.objective)
    objective, stationarity = step.point.objective, step.point.stationarity
    is_accepted, verdict, iteration = step.is_accepted, step.verdict, step.counts.iteration
    first = _first_finite(before.first_objective, objective)
    first_stationarity = _first_finite(before.first_stationarity, stationarity)

    # A trial that overshoots onto a plateau is stationary, but it is no solution.
    is_lower = objective <= before.best.objective
    is_eligible = is_accepted | (step.is_measured & is_lower)
    is_diverging, is_smooth = has_diverged(first, objective), not before.has_multipliers
    if not is_smooth:  # F rises and falls on the way to the constraints
        is_lower, is_eligible, is_diverging = True, step.is_feasible, ~numpy.isfinite(objective)
    meets_target = is_eligible & (objective <= goals.objective)
    meets_stationarity = is_eligible & (stationarity <= goals.stationarity)
    # The gradient mapping, unlike ω, can be 0 through rounding alone.
    is_exact = is_eligible & (stationarity == 0) & oracles.g.is_separable
    is_better = is_lower | meets_stationarity | is_exact | ~numpy.isfinite(before.best.stationarity)
    best = select(is_accepted & is_better, step.point, before.best)

    levels = _negligible_levels(oracles, goals, first, is_smooth)
    negligible_since, has_stayed_zero = [], False
    for level, count, since in zip(
        levels, ITERATES_BELOW.values(), before.negligible_since, strict=True
    ):
        updated = select(objective <= level, numpy.minimum(since, iteration), np.inf)
        negligible_since.append(since := select(is_accepted, updated, since))
        has_stayed_zero |= iteration - since + 1 >= count

    is_far = best.stationarity > tolerance(STATIONARY_ENOUGH) * first_stationarity
    has_no_infimum = oracles.g.infimum is None or oracles.h.infimum is None
    was_feasible = None if is_smooth else before.was_feasible | step.is_feasible
    rules = [
        (~numpy.isfinite(first), Rule.NON_FINITE_START),
        (is_accepted & is_diverging, Rule.DIVERGED),
        (is_accepted & ~numpy.isfinite(stationarity**2), Rule.NON_FINITE_DERIVATIVE),
        (verdict == Verdict.BELOW_BOUND, Rule.BELOW_BOUND),
        (meets_target, Rule.TARGET),
        (meets_stationarity, Rule.STATIONARITY),
        (is_exact, Rule.EXACTLY_STATIONARY),
        ((verdict == Verdict.OPTIMAL) & is_far & has_no_infimum, Rule.DOUBTFUL_BOUND),
        (verdict == Verdict.OPTIMAL, Rule.OPTIMAL),
        (verdict == Verdict.STATIONARY, Rule.STATIONARY if is_smooth else Rule.MULTIPLIERS),
        ((verdict == Verdict.STALLED) & (best.objective <= levels[0]), Rule.ZERO),
        (verdict == Verdict.STALLED, Rule.STALLED),
        ((verdict == Verdict.INFEASIBLE) & (is_smooth or was_feasible), Rule.STALLED),
        (verdict == Verdict.INFEASIBLE, Rule.INFEASIBLE),
        (has_stayed_zero, Rule.ZERO),
        (iteration >= goals.iterations, Rule.ITERATION_LIMIT),
    ]
    rule = first_of(rules, Rule.NONE)
    firsts, since = (first, first_stationarity), tuple(negligible_since)
    return Outcome(best, step.counts, rule, *firsts, since, None, was_feasible)


def has_diverged(first: Scalar, objective: Scalar) -> Scalar:
    """A start at F = 0 gives no scale. The shift makes the rule work for a negative F too."""
    numpy = numpy_for(objective)
    ceiling = numpy.maximum(first, 0) + (DIVERGENCE_FACTOR - 1) * abs(first)
    return ~numpy.isfinite(objective) | ((first != 0) & (objective > ceiling))


def _negligible_levels(
    oracles: Oracles, goals: Goals, first: Scalar, is_smooth: bool
) -> list[Scalar]:
    """The values below which F may count as zero, unless the user has set a goal of their own."""
    has_no_goal = (goals.objective == -np.inf) & (goals.stationarity == -np.inf)
    applies = has_no_goal & (oracles.lower_bound() == 0) & is_smooth
    # Relative to F(x₀) for residuals in small units, but a poor start does not raise them.
    scale = numpy_for(first).minimum(first, 1)
    return [select(applies, tolerance(level) * scale, -np.inf) for level in ITERATES_BELOW]


def _first_finite(earlier: Scalar, present: Scalar) -> Scalar:
    return select(numpy_for(earlier).isfinite(earlier), earlier, present)
