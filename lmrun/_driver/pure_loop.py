"""A whole solve as one pure function, for a solver that is already configured.

It has the rules of `stopping.py`, in their order, and applies them to the outer iterates. What
needs the host is left to its callers: the clock, repairing derivatives, and the review.
"""

from enum import IntEnum
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._fit.certificate import Finding, examine
from .._fit.stationarity import is_stationary
from ..floats import tolerance
from ..oracles import Oracles
from ..pytrees import first_of, once_if, select, strongly_typed
from ..regularizers import Separable
from ..solver import Counts, Event, Info, Scalar, Solver, Verdict
from ..stop import Ending, Status, Stop
from . import endings
from .bursts import column_types, row_of

#: As a count of iterations or of inner trials this is no limit, and it fits into 32 bits.
_UNLIMITED = 2**30


class End(IntEnum):
    """The rule that ended a solve."""

    RUNNING = 0
    TARGET = 1
    STATIONARITY = 2
    EXACTLY_STATIONARY = 3
    OPTIMAL = 4
    STATIONARY = 5
    SOLVED = 6
    ITERATION_LIMIT = 7
    STALLED = 8
    DIVERGED = 9
    NON_FINITE = 10  # F at x0, or a derivative
    WRONG_BOUND = 11
    LOG_IS_FULL = 12
    MISMATCH = 13  # the final check has failed
    NO_MODEL = 14  # stalled where F has no quadratic model: at a kink, or lost in rounding

    @property
    def status(self) -> Status:
        if End.STATIONARITY <= self <= End.SOLVED:
            return Status.CONVERGED
        return _STATUSES.get(self, Status.NON_FINITE)

    def plain_ending(self, stop: Stop) -> Ending | None:
        """None for a failure, whose message needs a closer look."""
        if self == End.TARGET:
            return stop.goal_met(-np.inf, np.inf)
        if self == End.STATIONARITY:
            return stop.goal_met(np.inf, 0.0)
        if self == End.ITERATION_LIMIT:
            return stop.budget_spent(stop.iterations or 0, -np.inf)
        return _ENDINGS.get(self)


_STATUSES = {
    End.TARGET: Status.TARGET_REACHED,
    End.ITERATION_LIMIT: Status.ITERATION_LIMIT,
    End.STALLED: Status.STALLED,
    End.NO_MODEL: Status.STALLED,
    End.DIVERGED: Status.DIVERGED,
}
_ENDINGS = {
    End.EXACTLY_STATIONARY: endings.EXACTLY_STATIONARY,
    End.OPTIMAL: endings.VERDICTS[Verdict.OPTIMAL],
    End.STATIONARY: endings.VERDICTS[Verdict.STATIONARY],
    End.SOLVED: endings.SOLVED,
}


class Goals(NamedTuple):
    """The rules of a `Stop`, except for its seconds, as numbers that can be traced."""

    iterations: Scalar = float(_UNLIMITED)
    objective: Scalar = -np.inf
    stationarity: Scalar = -np.inf

    @classmethod
    def of(cls, stop: Stop) -> Self:
        given = {name: getattr(stop, name) for name in cls._fields}
        return cls(**{name: 1.0 * value for name, value in given.items() if value is not None})


@jax.tree_util.register_static
class Columns(tuple[tuple[str, type], ...]):
    """The names and types of the values of `row_of`."""


class Outcome(NamedTuple):
    """The best iterate of a solve, and how the solve ended."""

    x: Array
    objective: Array
    stationarity: Array
    first_objective: Array
    counts: Counts
    end: Array
    steps: Array
    #: A row for each step: the values of `row_of`, and then x. Where the step was not accepted, F
    #: and ω are those of the iterate and not of that x.
    log: Array
    columns: "Columns"


class _Progress(NamedTuple):
    outcome: Outcome
    first_stationarity: Array
    iterates_below: Array  # each level of `ITERATES_BELOW`


def run_to_end(
    solver: Solver[Any], oracles: Oracles, x0: Array, goals: Goals, log_length: int = 0
) -> Outcome:
    """With a log, the solve ends when that is full."""
    state = strongly_typed(solver.init(oracles, x0))
    info = solver.info(oracles, state)
    objective, stationarity = _measured(oracles, info)
    columns = Columns(column_types(row_of(info, objective, stationarity)).items())
    log, zero = jnp.zeros((log_length, len(columns) + x0.size)), jnp.zeros((), int)
    start = Outcome(x0, objective, stationarity, objective, info.counts, zero, zero, log, columns)
    first = _Progress(start, stationarity, jnp.zeros(len(endings.ITERATES_BELOW), int))

    def step(carry: tuple[Any, _Progress]) -> tuple[Any, _Progress]:
        state = strongly_typed(solver.step(oracles, carry[0], jnp.array(_UNLIMITED, int)))
        return state, _judged(oracles, goals, carry[1], solver.info(oracles, state))

    carry = state, _judged(oracles, goals, first, info)
    return lax.while_loop(lambda c: c[1].outcome.end == End.RUNNING, step, carry)[1].outcome


def certified(oracles: Oracles, outcome: Outcome) -> Outcome:
    """A solve that has found no further step is stationary only if the certificate says so."""
    x, products = outcome.x, outcome.counts.jvps + outcome.counts.vjps
    has_stalled, is_claimed = outcome.end == End.STALLED, outcome.end == End.STATIONARY
    finding = once_if(
        has_stalled | is_claimed,
        lambda: examine(oracles, x, outcome.first_objective, products).finding.astype(int),
        jnp.array(Finding.STATIONARY, int),
    )
    turns_upwards = once_if(has_stalled, lambda: is_stationary(oracles, x), jnp.array(False))
    rules = [
        ((finding == Finding.KINK) | (finding == Finding.HIDDEN), End.NO_MODEL),
        (finding != Finding.STATIONARY, End.STALLED),
        (turns_upwards, End.STATIONARY),
    ]
    return outcome._replace(end=first_of(rules, outcome.end))


def _measured(oracles: Oracles, info: Info) -> tuple[Array, Array]:
    """F and ω after an accepted step."""
    if info.objective is not None and info.gradient is not None:
        return info.objective, oracles.stationarity(info.x, info.gradient)
    point = oracles.evaluate(info.x)
    return point.objective, oracles.stationarity(info.x, oracles.gradient(point))


def _judged(oracles: Oracles, goals: Goals, before: _Progress, info: Info) -> _Progress:
    """With the step that `info` describes, and with the first rule that holds after it."""
    last, accepted = before.outcome, jnp.asarray(info.event == Event.ACCEPTED)
    objective, stationarity = _measured(oracles, info)
    levels = _negligible(oracles, goals, last)
    below = before.iterates_below + (accepted & (objective <= levels))

    reaches_goal = (objective <= goals.objective) | (stationarity <= goals.stationarity)
    is_best = accepted & ((objective <= last.objective) | reaches_goal)
    best = select(is_best, (info.x, objective, stationarity), last[:3])
    has_no_infimum = oracles.g.infimum is None or oracles.h.infimum is None
    is_far = best[2] > tolerance(endings.STATIONARY_ENOUGH) * before.first_stationarity
    is_optimal = info.verdict == Verdict.OPTIMAL
    rules = [
        (~jnp.isfinite(last.first_objective), End.NON_FINITE),
        (accepted & _has_diverged(last.first_objective, objective), End.DIVERGED),
        (accepted & ~jnp.isfinite(stationarity**2), End.NON_FINITE),  # solvers square it
        (info.verdict == Verdict.BELOW_BOUND, End.WRONG_BOUND),
        (accepted & (objective <= goals.objective), End.TARGET),
        (accepted & (stationarity <= goals.stationarity), End.STATIONARITY),
        (accepted & (stationarity == 0) & isinstance(oracles.g, Separable), End.EXACTLY_STATIONARY),
        (is_optimal & is_far & has_no_infimum, End.WRONG_BOUND),
        (is_optimal, End.OPTIMAL),
        (info.verdict == Verdict.STATIONARY, End.STATIONARY),
        ((info.verdict == Verdict.STALLED) & (best[1] <= levels.min()), End.SOLVED),
        (info.verdict == Verdict.STALLED, End.STALLED),
        ((below >= np.array([*endings.ITERATES_BELOW.values()])).any(), End.SOLVED),
        (info.counts.iteration >= goals.iterations, End.ITERATION_LIMIT),
        (last.steps + 1 == (len(last.log) or _UNLIMITED), End.LOG_IS_FULL),
    ]
    log = last.log
    if len(log):
        row = jnp.array([*row_of(info, objective, stationarity).values()], float)
        log = lax.dynamic_update_index_in_dim(log, jnp.concatenate([row, info.x]), last.steps, 0)
    end = first_of(rules, End.RUNNING)
    outcome = Outcome(
        *best, last.first_objective, info.counts, end, last.steps + 1, log, last.columns
    )
    return strongly_typed(_Progress(outcome, before.first_stationarity, below))


def _has_diverged(first: Array, objective: Array) -> Array:
    ceiling = jnp.maximum(first, 0) + (endings.DIVERGENCE_FACTOR - 1) * jnp.abs(first)
    return ~jnp.isfinite(objective) | ((first != 0) & (objective > ceiling))


def _negligible(oracles: Oracles, goals: Goals, outcome: Outcome) -> Array:
    """The levels below which F may count as zero, unless the user has set a goal of their own."""
    levels = tolerance(np.array([*endings.ITERATES_BELOW]))
    has_goal = (goals.objective > -np.inf) | (goals.stationarity > -np.inf)
    applies = (oracles.lower_bound() == 0) & ~jnp.asarray(has_goal)
    return jnp.where(applies, levels * jnp.minimum(outcome.first_objective, 1), -np.inf)
