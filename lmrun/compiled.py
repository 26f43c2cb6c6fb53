"""A solver's methods, compiled ahead of the run so that the clock never meets the compiler."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .bursts import Limits, Log, row_of
from .oracles import Oracles
from .pytrees import strongly_typed
from .solver import Event, Solver, Verdict
from .xla import compiler_options


class Report(NamedTuple):
    paused: Array
    log: Log | None


@dataclass
class Compiled:
    init: Callable[..., Any]
    advance: Callable[..., Any]
    observe: Callable[..., Any]
    #: The names of the numbers that `observe` returns, with their Python types.
    columns: dict[str, type]
    is_warm: bool = False


def compile_solver(solver: Solver[Any], oracles: Oracles, x0: Array) -> Compiled:
    """Compile for these shapes, or return what this process has compiled for them before."""
    leaves, structure = jax.tree.flatten((solver, oracles, x0))
    return _compile(structure, tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in leaves))


@lru_cache(maxsize=32)
def _compile(structure: Any, shapes: tuple[jax.ShapeDtypeStruct, ...]) -> Compiled:
    solver, oracles, x0 = structure.unflatten(shapes)
    columns: dict[str, type] = {}

    def observe(solver: Solver[Any], oracles: Oracles, state: Any) -> tuple[Array, Array]:
        # One array, since each transfer to the host costs as much as a small solver step.
        row, x = _observe(solver, oracles, state)
        columns.update(
            {k: int if jnp.result_type(v).kind in "ib" else float for k, v in row.items()}
        )
        return jnp.array(list(row.values()), float), x

    options = compiler_options()
    init = jax.jit(_init).lower(solver, oracles, x0)
    state = init.out_info
    steps = jax.jit(_advance, donate_argnums=2, keep_unused=True)
    code = steps.lower(solver, oracles, state, 1, 1, np.array(Limits(), float)).compile(options)

    def advance(*arguments: Any, burst: Limits | None = None) -> tuple[Any, Report]:
        return code(*arguments, np.array(burst or Limits(), float))

    observer = jax.jit(observe).lower(solver, oracles, state).compile(options)
    return Compiled(init.compile(options), advance, observer, columns)


def _init(solver: Solver[Any], oracles: Oracles, x0: Array) -> Any:
    return strongly_typed(solver.init(oracles, x0))


def _advance(
    solver: Solver[Any], oracles: Oracles, state: Any, budget: Array, until: Array, burst: Array
) -> tuple[Any, Report]:
    """Take a step. Go on in a burst, or without rows up to iteration `until`."""
    limits = Limits(*burst)

    def step(carry: tuple[Array, Any, Log | None]) -> tuple[Array, Any, Log | None]:
        _, state, log = carry
        state = strongly_typed(solver.step(oracles, state, budget))
        info = solver.info(oracles, state)
        plain = (info.event != Event.PAUSED) & (info.verdict == Verdict.CONTINUE)
        strides = jnp.asarray(plain & (info.counts.iteration < until))
        if log is None:
            return strides, state, None
        longer = log.offered(oracles, info, limits)
        return strides | (longer.length > log.length), state, longer

    log = Log.empty(oracles, solver.info(oracles, state), limits)
    _, state, log = lax.while_loop(lambda carry: carry[0], step, (jnp.array(True), state, log))
    return state, Report(jnp.asarray(solver.info(oracles, state).event == Event.PAUSED), log)


def _observe(solver: Solver[Any], oracles: Oracles, state: Any) -> tuple[dict[str, Any], Array]:
    info = solver.info(oracles, state)

    def measure() -> tuple[Array, Array]:
        point = oracles.evaluate(info.x)
        return point.objective, oracles.stationarity(info.x, oracles.gradient(point))

    if info.objective is None or info.gradient is None:
        objective, stationarity = measure()
    else:
        known = info.objective, oracles.stationarity(info.x, info.gradient)
        objective, stationarity = lax.cond(info.event == Event.ACCEPTED, lambda: known, measure)
    return row_of(info, objective, stationarity), info.x
