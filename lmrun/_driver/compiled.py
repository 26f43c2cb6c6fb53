"""A solver's methods, compiled ahead of the run so that the clock never meets the compiler."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model.executables import Recorded
from .._model.xla import compile_lowered
from ..oracles import Oracles
from ..pytrees import strongly_typed
from ..solver import Event, Solver, Verdict
from .bursts import Limits, Log, column_types, row_of


class Report(NamedTuple):
    """How a call of `advance` ended: inside a subproblem or not, and with which rows of a burst."""

    paused: Array
    log: Log | None


@dataclass
class Compiled:
    """The executables for a solver's `init`, its `step`, and the row of the trace."""

    init: Callable[..., Any]
    advance: Callable[..., Any]
    observe: Callable[..., Any]
    #: The names of the numbers that `observe` returns, with their Python types.
    columns: dict[str, type]
    is_interpreted: bool = False
    is_warm: bool = False


def compile_solver(solver: Solver[Any], oracles: Oracles, x0: Any) -> Compiled:
    """For arguments of these shapes. XLA compiles each part while Python traces the next."""
    init, observe, columns = _recorded_parts(solver, oracles, x0)
    with ThreadPoolExecutor(2) as pool:
        short_parts = [pool.submit(compile_lowered, part.lowered()) for part in (init, observe)]
        limits = np.int64(1), np.int64(1), np.array(Limits(), float)
        steps = Recorded(_advance, solver, oracles, init.outputs, *limits)
        code = compile_lowered(steps.lowered(donate_argnums=2, keep_unused=True))

    def advance(*arguments: Any, burst: Limits | None = None) -> tuple[Any, Report]:
        *others, budget, until = arguments
        return code(*others, np.int64(budget), np.int64(until), np.array(burst or Limits(), float))

    return Compiled(short_parts[0].result(), advance, short_parts[1].result(), columns)


def interpret_solver(solver: Solver[Any], oracles: Oracles, x0: Any) -> Compiled:
    """The same operations for NumPy. A call costs little beside a step, so it makes only one."""
    init, observe, columns = _recorded_parts(solver, oracles, x0)
    step = Recorded(_one_step, solver, oracles, init.outputs, np.int64(1)).interpreted()

    def advance(*arguments: Any, burst: Limits | None = None) -> tuple[Any, Report]:
        return step(*arguments[:-1])

    return Compiled(init.interpreted(), advance, observe.interpreted(), columns, True, True)


def _recorded_parts(
    solver: Solver[Any], oracles: Oracles, x0: Any
) -> tuple[Recorded, Recorded, dict[str, type]]:
    columns: dict[str, type] = {}

    def observe(solver: Solver[Any], oracles: Oracles, state: Any) -> tuple[Array, Array]:
        # One array, since each transfer to the host costs as much as a small solver step.
        row, x = _observe(solver, oracles, state)
        columns.update(column_types(row))
        return jnp.array(list(row.values()), float), x

    init = Recorded(_init, solver, oracles, x0)
    return init, Recorded(observe, solver, oracles, init.outputs), columns


def first_step(solver: Solver[Any], oracles: Oracles, x0: Array) -> tuple[Any, ...]:
    """A call of each of the solver's compiled methods."""
    state = solver.step(oracles, _init(solver, oracles, x0), x0[0].astype(int))
    return state, _observe(solver, oracles, strongly_typed(state))


def _one_step(
    solver: Solver[Any], oracles: Oracles, state: Any, budget: Array
) -> tuple[Any, Report]:
    state = strongly_typed(solver.step(oracles, state, budget))
    return state, Report(jnp.asarray(solver.info(oracles, state).event == Event.PAUSED), None)


def _init(solver: Solver[Any], oracles: Oracles, x0: Array) -> Any:
    return strongly_typed(solver.init(oracles, x0))


def _advance(
    solver: Solver[Any], oracles: Oracles, state: Any, budget: Array, until: Array, burst: Array
) -> tuple[Any, Report]:
    """Take one step, and more if the driver allows them.

    It allows either a burst, whose steps are logged, or steps up to iteration `until` that get no
    row in the trace.
    """
    limits = Limits(*burst)

    def step(carry: tuple[Array, Any, Log | None]) -> tuple[Array, Any, Log | None]:
        _, state, log = carry
        state = strongly_typed(solver.step(oracles, state, budget))
        info = solver.info(oracles, state)
        plain = (info.event != Event.PAUSED) & (info.verdict == Verdict.CONTINUE)
        strides = jnp.asarray(plain & (info.counts.iteration < until))
        if log is None:
            return strides, state, None
        longer = log.extended(oracles, info, limits)
        return strides | (longer.length > log.length), state, longer

    log = Log.empty(oracles, solver.info(oracles, state), limits)
    _, state, log = lax.while_loop(lambda carry: carry[0], step, (jnp.array(True), state, log))
    return state, Report(jnp.asarray(solver.info(oracles, state).event == Event.PAUSED), log)


def _observe(solver: Solver[Any], oracles: Oracles, state: Any) -> tuple[dict[str, Any], Array]:
    info = solver.info(oracles, state)

    def measure() -> tuple[Array, Array]:
        point = oracles.evaluate(info.x)

        def stationarity() -> Array:
            return oracles.stationarity(info.x, oracles.gradient(point))

        if not (oracles.jacobian.is_black_box and info.objective is not None):
            return point.objective, stationarity()
        # A gradient costs a whole Jacobian there: too much for a trial that leads nowhere.
        is_lower = point.objective <= info.objective
        return point.objective, lax.cond(is_lower, stationarity, lambda: jnp.full((), jnp.nan))

    if info.objective is None or info.gradient is None:
        objective, stationarity = measure()
    else:
        known = info.objective, oracles.stationarity(info.x, info.gradient)
        objective, stationarity = lax.cond(info.event == Event.ACCEPTED, lambda: known, measure)
    return row_of(info, objective, stationarity), info.x
