"""The two ways in which the driver has a solver take steps: on the host, or as compiled code."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import wraps
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jaxpr.execution import Computation, Shapes, compiled, compiling
from .._jaxpr.sharding import mesh_of
from .._support.cache import CACHE, Kind
from .._support.interrupts import deferred_interrupt
from .._support.shortcuts import is_plain
from ..oracles import Oracles
from ..pytrees import strongly_typed
from ..solver import Dual, Event, Info, Scalar, Solver, Verdict
from .loop import UNLIMITED, Carry, Limits, advance, measured_anywhere
from .pacing import BURST_STEPS
from .packing import Packed, Packing, is_scalar
from .setup import own_code_of
from .stopping import Goals, Outcome
from .trace_rows import Columns, Log, Row, row_on_host, row_values

#: Beyond this size a call's overhead does not matter, and the host judges each step.
_MAX_VARIABLES_IN_BURSTS = 50_000

#: A row of the trace, the solver's verdict, and the point.
Observation = tuple[Row, Verdict, Any]


class Report(NamedTuple):
    """How a call of `advance` ended. The outcome is there if the call has judged its steps."""

    event: Scalar
    outcome: Outcome | None = None
    log: Log | None = None
    #: The point of the log's last row.
    x: Array | None = None


def steps_for(solver: Solver[Any], oracles: Oracles, x0: Any) -> "HostSteps | CompiledSteps":
    return HostSteps(solver, oracles) if solver.runs_on_host else CompiledSteps(solver, oracles, x0)


class HostSteps:
    """The solver's methods are called as Python, on NumPy's arrays."""

    route, makes_bursts = "host", False

    def __init__(self, solver: Solver[Any], oracles: Oracles) -> None:
        self._solver, self._oracles = solver, oracles

    def init(self, x0: Any) -> Any:
        return self._solver.init(self._oracles, x0)

    def advance(
        self, state: Any, goals: Goals, limits: Limits, outcome: Outcome
    ) -> tuple[Any, Report]:
        if limits.steps == 1:
            return self._solver.step(self._oracles, state, UNLIMITED), Report(Event.ACCEPTED)  # type: ignore[arg-type]
        carry = advance(self._solver, self._oracles, goals, Carry(state, outcome), limits)
        return carry.state, Report(Event.ACCEPTED, carry.outcome)

    def observe(self, state: Any, seconds: float) -> Observation:
        info = self._solver.info(self._oracles, state)
        return *row_on_host(info, measured_anywhere(self._oracles, info), seconds), info.x

    def dual(self, state: Any) -> Dual | None:
        return self._solver.info(self._oracles, state).dual

    def with_tape(self, point: Any) -> Any:
        return point._replace(tape=self._oracles.evaluate(point.x).tape)


class CompiledSteps:
    """One call may take several steps, or pause inside one. Each call overwrites the state."""

    route = "compiled"

    def __init__(self, solver: Solver[Any], oracles: Oracles, x0: Any) -> None:
        self._solver, self._oracles = solver, oracles
        with compiling():
            self._code = CACHE.get_or_make(
                Kind.SOLVER,
                (_Code, solver_key(solver, oracles, x0)),
                lambda: _Code(solver, oracles, x0),
            )
        self.makes_bursts = self._code.makes_bursts
        # Flattening these at each call would cost more than a small step.
        leaves = jax.tree.leaves((solver, oracles))
        self._inputs = leaves if mesh_of(oracles) else jax.device_put(leaves)

    def init(self, x0: np.ndarray) -> Any:
        return self._call(self._code.init, x0)

    def advance(
        self, state: Any, goals: Goals, limits: Limits, outcome: Outcome
    ) -> tuple[Any, Report]:
        if self._oracles.jacobian.is_black_box:  # whose step is dropped if it misses the deadline
            state = jax.tree.map(jnp.copy, state)
        orders = self._code.orders.pack((goals, limits, outcome if self.makes_bursts else None))
        state, packed = self._call(self._code.advance, state, orders)
        return state, self._code.reports.unpack(np.asarray(packed.vector), packed.others)

    def observe(self, state: Any, seconds: float) -> Observation:
        values, x = self._call(self._code.observe, state)
        return *self._code.columns.read(values, seconds), x

    def dual(self, state: Any) -> Dual | None:
        return _dual(self._solver, self._oracles, state)

    def with_tape(self, point: Any) -> Any:
        with self._oracles.jacobian.calling_back():
            return point._replace(tape=jax.tree.map(jnp.array, _tape(self._oracles, point.x)))

    def _call(self, code: Callable[..., Any], *arguments: Any) -> Any:
        with deferred_interrupt(), self._oracles.jacobian.calling_back():
            return jax.block_until_ready(code(self._inputs, *arguments))


def solver_key(solver: Solver[Any], oracles: Oracles, x0: Any) -> Any:
    """Equal for two runs that the same compiled code can make."""
    return Shapes.of((solver, oracles, x0)), own_code_of(solver, oracles, x0), is_plain()


class _Code:
    """For a solver and oracles of these shapes. XLA compiles each while Python traces the next."""

    def __init__(self, solver: Solver[Any], oracles: Oracles, x0: Any) -> None:
        *parts, x0 = Shapes.of((solver, oracles, x0)).abstract()
        inputs, structure = jax.tree.flatten(parts)

        def traced(function: Callable[..., Any], *arguments: Any) -> Computation:
            @wraps(function)
            def on_inputs(inputs: list[Any], *arguments: Any) -> Any:
                return function(*jax.tree.unflatten(structure, inputs), *arguments)

            return Computation(on_inputs, inputs, *arguments)

        with ThreadPoolExecutor(2) as pool:
            start = traced(self._init, x0)
            init = pool.submit(start.lowered())
            observe = pool.submit(traced(self._observe, start.outputs).lowered())

            in_rounds = not oracles.h.is_smooth
            outcome = Outcome.before_start(x0, in_rounds) if self.makes_bursts else None
            self.orders = Packing((Goals(), Limits(), outcome), is_scalar)
            orders = self.orders.pack((Goals(), Limits(), outcome))
            steps = traced(self._advance, start.outputs, orders)
            self.advance = steps.executable(donate_argnums=1, keep_unused=True)
        self.init, self.observe = init.result(), observe.result()

    def _init(self, solver: Solver[Any], oracles: Oracles, x0: Array) -> Any:
        return strongly_typed(solver.init(oracles, x0))

    def _advance(
        self, solver: Solver[Any], oracles: Oracles, state: Any, orders: Packed
    ) -> tuple[Any, Packed]:
        goals, limits, outcome = self.orders.unpack(*orders)
        log = outcome and Log.empty(solver.info(oracles, state), BURST_STEPS)
        carry = advance(solver, oracles, goals, Carry(state, outcome, log), limits)
        info = solver.info(oracles, carry.state)
        report = Report(info.event, carry.outcome, carry.log, info.x if log else None)
        self.reports = Packing(report, is_scalar)
        return carry.state, self.reports.pack(strongly_typed(report))

    def _observe(self, solver: Solver[Any], oracles: Oracles, state: Any) -> tuple[Array, Array]:
        info = solver.info(oracles, state)
        self.columns, self.makes_bursts = Columns.of(info), _is_cheap_to_judge(oracles, info)
        return row_values(info, measured_anywhere(oracles, info)), info.x


def _is_cheap_to_judge(oracles: Oracles, info: Info) -> bool:
    """Whether ω needs no oracle call and no costly prox, which must stay off the solver's clock."""
    is_known = info.objective is not None and info.gradient is not None
    return is_known and oracles.g.is_separable and info.x.size <= _MAX_VARIABLES_IN_BURSTS


@compiled
def _dual(solver: Solver[Any], oracles: Oracles, state: Any) -> Dual | None:
    return solver.info(oracles, state).dual


@compiled
def _tape(oracles: Oracles, x: Array) -> Any:
    return strongly_typed(oracles.evaluate(x).tape)
