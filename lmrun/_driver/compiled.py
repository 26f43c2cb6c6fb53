"""A solver's methods, compiled ahead of the run so that the clock never meets the compiler."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model.callbacks import with_wide_callbacks
from .._model.signatures import is_users_own, signature
from .._model.xla import compiler_options
from ..oracles import Oracles
from ..pytrees import strongly_typed
from ..solver import Event, Solver, Verdict
from .bursts import Limits, Log, row_of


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
    is_warm: bool = False
    #: A solve by this code has agreed with a direct evaluation of F.
    is_verified: bool = False


def compile_solver(solver: Solver[Any], oracles: Oracles, x0: Array) -> Compiled:
    """Compile for these shapes, or return what this process has compiled for them before."""
    leaves, structure = jax.tree.flatten((solver, oracles, x0))
    shapes = tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in leaves)
    own_code = signature(_first_step, solver, oracles, x0) if is_users_own(solver) else None
    return _compile(structure, shapes, own_code)


def _first_step(solver: Solver[Any], oracles: Oracles, x0: Array) -> tuple[Any, ...]:
    """A call of each of the solver's compiled methods."""
    state = solver.step(oracles, _init(solver, oracles, x0), x0[0].astype(int))
    return state, _observe(solver, oracles, strongly_typed(state))


@lru_cache(maxsize=32)
def _compile(structure: Any, shapes: tuple[jax.ShapeDtypeStruct, ...], own_code: Any) -> Compiled:
    """`own_code` only tells two states of a user's own solver apart."""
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
    init = jax.jit(with_wide_callbacks(_init)).lower(solver, oracles, x0)
    state = init.out_info
    steps = jax.jit(with_wide_callbacks(_advance), donate_argnums=2, keep_unused=True)
    code = steps.lower(solver, oracles, state, 1, 1, np.array(Limits(), float)).compile(options)

    def advance(*arguments: Any, burst: Limits | None = None) -> tuple[Any, Report]:
        return code(*arguments, np.array(burst or Limits(), float))

    observer = jax.jit(with_wide_callbacks(observe)).lower(solver, oracles, state).compile(options)
    return Compiled(init.compile(options), advance, observer, columns)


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
