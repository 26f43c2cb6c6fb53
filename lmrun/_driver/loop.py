"""The loop of a solver: it advances until a stopping rule or one of its `Limits` ends it.

    start(solver, oracles, x0, goals)           a state at x0, judged by the rules
    advance(solver, oracles, goals, carry)      steps from there, each judged in the same way
    run_to_end(solver, oracles, x0, goals)      both without a limit, for a batch and `functional`

It runs as Python on NumPy's arrays, and is otherwise one `lax.while_loop`.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..oracles import Oracles
from ..pytrees import branch, numpy_for, once_if, strongly_typed, while_loop
from ..solver import Counts, Event, Info, Scalar, Solver, Verdict
from .stopping import Candidate, Goals, Outcome, Rule, Step, judge
from .trace_rows import Log

#: As a count of steps or of inner trials this is no limit, and it fits into 32 bits.
UNLIMITED = 2**30


class Limits(NamedTuple):
    """Where the loop returns although the run is not over."""

    #: The inner trials after which a step pauses.
    trials: Scalar = UNLIMITED
    steps: Scalar = UNLIMITED
    iteration: Scalar = UNLIMITED
    #: The loop goes on after this event and the earlier ones: accepted, rejected, paused.
    last_event: Scalar = Event.PAUSED


NO_LIMITS = Limits()


class Carry(NamedTuple):
    state: Any
    #: None leaves the rules to the host, where a step is costly to measure.
    outcome: Outcome | None = None
    log: Log | None = None


def start(solver: Solver[Any], oracles: Oracles, x0: Array, goals: Goals) -> Carry:
    outcome = Outcome.before_start(x0, not oracles.h.is_smooth)
    typed = strongly_typed if isinstance(x0, Array) else lambda tree: tree
    return typed(_judged(solver, oracles, goals, Carry(typed(solver.init(oracles, x0)), outcome)))


def advance(
    solver: Solver[Any], oracles: Oracles, goals: Goals, carry: Carry, limits: Limits = NO_LIMITS
) -> Carry:
    def step(looped: tuple[Carry, Any]) -> tuple[Carry, Any]:
        carry, steps = looped
        state = solver.step(oracles, carry.state, numpy_for(steps).asarray(limits.trials, int))
        state = strongly_typed(state) if isinstance(steps, Array) else state
        return _judged(solver, oracles, goals, carry._replace(state=state)), steps + 1

    def goes_on(looped: tuple[Carry, Any]) -> Array:
        carry, steps = looped
        info = solver.info(oracles, carry.state)
        is_within_limits = (
            (steps < limits.steps)
            & (info.counts.iteration < limits.iteration)
            & (info.event <= limits.last_event)
        )
        if oracles.chart:
            is_within_limits &= ~_needs_new_chart(oracles, info)
        return _is_open(carry, info) & ((steps == 0) | is_within_limits)

    return while_loop(goes_on, step, (carry, 0))[0]


def run_to_end(solver: Solver[Any], oracles: Oracles, x0: Array, goals: Goals) -> Outcome:
    """With a chart, the outcome has the coordinates in that about its `base`, the best point."""
    carry = start(solver, oracles, x0, goals)
    if oracles.chart:
        carry, oracles = _through_charts(solver, oracles, goals, carry)
    else:
        carry = advance(solver, oracles, goals, carry)
    assert carry.outcome
    best, dual = carry.outcome.best, solver.info(oracles, carry.state).dual
    oracles, x = oracles.placed(oracles.point(best.x))
    return carry.outcome._replace(best=best._replace(x=x), dual=dual, base=oracles.base)


def _through_charts(
    solver: Solver[Any], oracles: Oracles, goals: Goals, carry: Carry
) -> tuple[Carry, Oracles]:
    """Advance to the end, and start the solver afresh wherever it has outgrown its chart."""

    def in_one_chart(last: tuple[Carry, Array]) -> tuple[Carry, Array]:
        here = oracles.at_base(last[1])
        carry: Any = advance(solver, here, goals, last[0])
        info = solver.info(here, carry.state)

        def restarted() -> tuple[Carry, Array]:
            there, x = here.placed(here.point(info.x))
            state = strongly_typed(with_counts(solver.init(there, x), info.counts))
            outcome = carry.outcome._replace(best=measured(here, info)._replace(x=x))
            return strongly_typed(_judged(solver, there, goals, Carry(state, outcome))), there.base

        return once_if(_needs_new_chart(here, info), restarted, (carry, last[1]))

    def is_open(last: tuple[Any, Array]) -> Array:
        return last[0].outcome.rule == Rule.NONE

    carry, base = while_loop(is_open, in_one_chart, (carry, oracles.base))
    return carry, oracles.at_base(base)


def _needs_new_chart(oracles: Oracles, info: Info) -> Scalar:
    return (info.event == Event.ACCEPTED) & oracles.has_outgrown_chart(info.x)


def with_counts(state: Any, spent: Counts) -> Any:
    """A new state, with the work before it counted."""

    def added(node: Any) -> Any:
        return node.add(**spent._asdict()) if isinstance(node, Counts) else node

    return jax.tree.map(added, state, is_leaf=lambda node: isinstance(node, Counts))


def _is_open(carry: Carry, info: Info) -> Scalar:
    if carry.outcome is None:
        return info.verdict == Verdict.CONTINUE
    return carry.outcome.rule == Rule.NONE


def _judged(solver: Solver[Any], oracles: Oracles, goals: Goals, carry: Carry) -> Carry:
    """With the rules applied to the last step, and that step in the log."""
    if carry.outcome is None:
        return carry
    info = solver.info(oracles, carry.state)
    point, is_accepted = measured(oracles, info), info.event == Event.ACCEPTED
    is_feasible = info.dual is None or info.dual.is_feasible
    step = Step(point, info.counts, is_accepted, info.verdict, is_accepted, is_feasible)
    outcome = judge(oracles, goals, carry.outcome, step)
    return Carry(carry.state, outcome, carry.log and carry.log.extended(info, point))


def measured(oracles: Oracles, info: Info) -> Candidate:
    """The point of an accepted step, with no oracle call if the solver knows F and its gradient."""
    if info.dual:
        return Candidate(info.x, info.objective, info.dual.stationarity)
    if info.objective is not None and info.gradient is not None:
        return Candidate(info.x, info.objective, oracles.stationarity(info.x, info.gradient))
    point = oracles.evaluate(info.x)
    return Candidate(info.x, point.objective, oracles.stationarity(info.x, oracles.gradient(point)))


def measured_anywhere(oracles: Oracles, info: Info) -> Candidate:
    """Like `measured`, but also at a rejected trial and inside a subproblem."""

    def afresh() -> Candidate:
        point = oracles.evaluate(info.x)

        def stationarity() -> Array:
            return oracles.stationarity(info.x, oracles.gradient(point))

        # A black box's gradient costs a whole Jacobian: too much for a trial that leads nowhere.
        is_wanted: Any = True
        if oracles.jacobian.is_black_box and info.objective is not None:
            is_wanted = point.objective <= info.objective
        unknown = np.nan * point.objective
        return Candidate(info.x, point.objective, branch(is_wanted, stationarity, lambda: unknown))

    if info.dual:  # which always describes the iterate
        return measured(oracles, info)
    if info.objective is None or info.gradient is None:
        return afresh()
    return branch(info.event == Event.ACCEPTED, lambda: measured(oracles, info), afresh)
