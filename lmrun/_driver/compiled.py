"""A solver's methods, compiled ahead of the run so that the clock never meets the compiler."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import wraps
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model.executables import Recorded
from ..oracles import Oracles
from ..pytrees import strongly_typed
from ..solver import Event, Info, Solver, Verdict
from .bursts import Limits, Log, column_types, has_cheap_rows, row_of

#: The leaves of a solver and its oracles. Flattening them at each call would cost more than a step.
Inputs = list[Any]


class Observed(NamedTuple):
    """The values of `row_of` as one array, since each transfer costs as much as a small step."""

    values: Array
    x: Array


class Report(NamedTuple):
    """How a call of `init` or `advance` ended."""

    event: Array
    #: The rows of a burst before its last one.
    log: Log | None
    #: What `observe` would return, if the step was accepted and the run makes bursts.
    observed: Observed | None


@dataclass
class Compiled:
    """The executables for a solver's `init`, its `step`, and the row of the trace."""

    init: Callable[[Inputs, Any], tuple[Any, Report]]
    #: From the inputs, a state and `orders`.
    advance: Callable[[Inputs, Any, np.ndarray], tuple[Any, Report]]
    observe: Callable[[Inputs, Any], Observed]
    #: The names of the numbers that `observe` returns, with their Python types.
    columns: dict[str, type]
    is_interpreted: bool = False
    is_warm: bool = False


def orders(budget: int, until: int = 0, burst: Limits | None = None) -> np.ndarray:
    """What `advance` may do: see `_advance`."""
    return np.array([budget, until, *(burst or Limits())], float)


def compile_solver(solver: Solver[Any], oracles: Oracles, x0: Any) -> Compiled:
    """For arguments of these shapes. XLA compiles each part while Python traces the next."""
    parts = _Parts(solver, oracles, x0)
    with ThreadPoolExecutor(2) as pool:
        init, observe = (pool.submit(part.lowered()) for part in (parts.init, parts.observe))
        steps = parts.recorded(_advance, parts.state, orders(1))
        advance = steps.lowered(donate_argnums=1, keep_unused=True)()
    return Compiled(init.result(), advance, observe.result(), parts.columns)


def interpret_solver(solver: Solver[Any], oracles: Oracles, x0: Any) -> Compiled:
    """The same operations for NumPy. A call costs little beside a step, so it makes only one."""
    parts = _Parts(solver, oracles, x0)
    functions = parts.init, parts.recorded(_one_step, parts.state, orders(1)), parts.observe
    init, advance, observe = (function.interpreted() for function in functions)
    return Compiled(init, advance, observe, parts.columns, is_interpreted=True, is_warm=True)


class _Parts:
    def __init__(self, solver: Solver[Any], oracles: Oracles, x0: Any) -> None:
        self.inputs, self.structure = jax.tree.flatten((solver, oracles))
        self.columns: dict[str, type] = {}

        def observe(solver: Solver[Any], oracles: Oracles, state: Any) -> Observed:
            row, x = _observe(solver, oracles, state)
            self.columns.update(column_types(row))
            return Observed(jnp.array(list(row.values()), float), x)

        self.init = self.recorded(_start, x0)
        self.state = self.init.outputs[0]
        self.observe = self.recorded(observe, self.state)

    def recorded(self, function: Callable[..., Any], *arguments: Any) -> Recorded:
        @wraps(function)
        def on_inputs(inputs: Inputs, *arguments: Any) -> Any:
            return function(*jax.tree.unflatten(self.structure, inputs), *arguments)

        return Recorded(on_inputs, self.inputs, *arguments)


def first_step(solver: Solver[Any], oracles: Oracles, x0: Array) -> tuple[Any, ...]:
    """A call of each of the solver's compiled methods."""
    state = solver.step(oracles, _init(solver, oracles, x0), x0[0].astype(int))
    return state, _observe(solver, oracles, strongly_typed(state))


def _init(solver: Solver[Any], oracles: Oracles, x0: Array) -> Any:
    return strongly_typed(solver.init(oracles, x0))


def _start(solver: Solver[Any], oracles: Oracles, x0: Array) -> tuple[Any, Report]:
    state = _init(solver, oracles, x0)
    return state, _report(oracles, solver.info(oracles, state), None)


def _one_step(
    solver: Solver[Any], oracles: Oracles, state: Any, orders: Array
) -> tuple[Any, Report]:
    state = strongly_typed(solver.step(oracles, state, orders[0].astype(int)))
    return state, Report(jnp.asarray(solver.info(oracles, state).event), None, None)


def _advance(
    solver: Solver[Any], oracles: Oracles, state: Any, orders: Array
) -> tuple[Any, Report]:
    """Take one step of at most `budget` inner trials, and more steps if the driver allows them.

    It allows either a burst, whose steps are logged, or steps up to iteration `until` that get no
    row in the trace.
    """
    budget, until, limits = orders[0].astype(int), orders[1], Limits(*orders[2:])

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
    return state, _report(oracles, solver.info(oracles, state), log)


def _report(oracles: Oracles, info: Info, log: Log | None) -> Report:
    if not has_cheap_rows(oracles, info):
        return Report(jnp.asarray(info.event), log, None)
    row = row_of(info, info.objective, oracles.stationarity(info.x, jnp.asarray(info.gradient)))
    return Report(jnp.asarray(info.event), log, Observed(jnp.array([*row.values()], float), info.x))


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
