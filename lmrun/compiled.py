"""A solver's methods, compiled ahead of the run so that the clock never meets the compiler."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .oracles import Oracles
from .pytrees import strongly_typed
from .solver import Event, Solver, Verdict


class Compiled(NamedTuple):
    init: Callable[..., Any]
    advance: Callable[..., Any]
    observe: Callable[..., Any]
    #: The names of the numbers that `observe` returns, with their Python types.
    columns: dict[str, type]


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

    init = jax.jit(_init).lower(solver, oracles, x0)
    state = init.out_info
    advance = jax.jit(_advance, donate_argnums=2, keep_unused=True)
    return Compiled(
        init.compile(),
        advance.lower(solver, oracles, state, 1, 1).compile(),
        jax.jit(observe).lower(solver, oracles, state).compile(),
        columns,
    )


def _init(solver: Solver[Any], oracles: Oracles, x0: Array) -> Any:
    return strongly_typed(solver.init(oracles, x0))


def _advance(
    solver: Solver[Any], oracles: Oracles, state: Any, budget: Array, until: Array
) -> tuple[Any, Array]:
    """Take a step, and more up to iteration `until`, a verdict or a pause. Say if it paused."""

    def goes_on(carry: tuple[Array, Any]) -> Array:
        first, info = carry[0], solver.info(oracles, carry[1])
        plain = (info.event != Event.PAUSED) & (info.verdict == Verdict.CONTINUE)
        return first | (plain & (info.counts.iteration < until))

    def step(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        return jnp.array(False), strongly_typed(solver.step(oracles, carry[1], budget))

    _, state = lax.while_loop(goes_on, step, (jnp.array(True), state))
    return state, jnp.asarray(solver.info(oracles, state).event == Event.PAUSED)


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
    row = {"objective": objective, "stationarity": stationarity, **info.counts._asdict()}
    row |= {"event": info.event, "verdict": info.verdict, **(info.columns or {})}
    return row, info.x
