"""The driver's three calls, made ahead of the run so that the clock never meets the compiler."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial, wraps
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jaxpr.execution import Computation, Engine
from ..oracles import Oracles
from ..pytrees import branch, strongly_typed
from ..solver import Event, Info, Scalar, Solver
from .loop import Carry, Limits, advance, measured
from .pacing import BURST_STEPS
from .packing import Packed, Packing, is_scalar
from .stopping import Candidate, Goals, Outcome
from .trace_rows import Columns, Log, row_values

#: The leaves of a solver and its oracles. Flattening them at each call would cost more than a step.
Inputs = list[Any]
#: Beyond this size a call's overhead does not matter, and the host judges each step.
_MAX_VARIABLES = 50_000


class Report(NamedTuple):
    """How a call of `advance` ended. The outcome and the log are those of a `Carry`."""

    event: Scalar
    outcome: Outcome | None
    log: Log | None
    #: The point of the log's last row.
    x: Array | None

    def observed(self) -> tuple[Any, Any] | None:
        """What `observe` would return, if the loop has measured that."""
        if not (self.log and self.log.length and self.event == Event.ACCEPTED):
            return None
        return np.asarray(self.log.rows)[: self.log.length][-1], self.x


class Executables:
    """For a solver and oracles of these shapes. XLA compiles each while Python traces the next.

    Attributes:
        makes_bursts: `advance` can take several steps, each of which it judges and logs.
    """

    def __init__(self, solver: Solver[Any], oracles: Oracles, x0: Any, engine: Engine) -> None:
        self.engine, self.is_warm = engine, engine == Engine.INTERPRETER
        inputs, structure = jax.tree.flatten((solver, oracles))

        def traced(function: Callable[..., Any], *arguments: Any) -> Computation:
            @wraps(function)
            def on_inputs(inputs: Inputs, *arguments: Any) -> Any:
                return function(*jax.tree.unflatten(structure, inputs), *arguments)

            return Computation(on_inputs, inputs, *arguments)

        with ThreadPoolExecutor(2) as pool:
            start = traced(_init, x0)
            init = pool.submit(start.prepared(engine))
            observe = pool.submit(traced(self._observe, start.outputs).prepared(engine))

            in_rounds = not oracles.h.is_smooth
            outcome = Outcome.before_start(x0, in_rounds) if self.makes_bursts else None
            self._orders = Packing((Goals(), Limits(), outcome), is_scalar)
            orders = self._orders.pack((Goals(), Limits(), outcome))
            steps = traced(self._advance, start.outputs, orders)
            self._steps = steps.executable(engine, donate_argnums=1, keep_unused=True)
        #: From the inputs and x0, the first state.
        self.init: Callable[[Inputs, Any], Any] = init.result()
        #: From the inputs and a state, its `row_values` and its point.
        self.observe: Callable[[Inputs, Any], tuple[Array, Array]] = observe.result()

    def advance(
        self, inputs: Inputs, state: Any, goals: Goals, limits: Limits, outcome: Outcome | None
    ) -> Callable[[], tuple[Any, Packed]]:
        """A call of the loop, which overwrites `state`. It gives the next one and a `report`."""
        orders = self._orders.pack((goals, limits, outcome if self.makes_bursts else None))
        return partial(self._steps, inputs, state, orders)

    def report(self, packed: Packed) -> Report:
        return self._reports.unpack(np.asarray(packed.vector), packed.others)

    def _advance(
        self, solver: Solver[Any], oracles: Oracles, state: Any, orders: Packed
    ) -> tuple[Any, Packed]:
        goals, limits, outcome = self._orders.unpack(*orders)
        log = outcome and Log.empty(solver.info(oracles, state), BURST_STEPS)
        carry = advance(solver, oracles, goals, Carry(state, outcome, log), limits)
        info = solver.info(oracles, carry.state)
        report = Report(info.event, carry.outcome, carry.log, info.x if log else None)
        self._reports = Packing(report, is_scalar)
        return carry.state, self._reports.pack(strongly_typed(report))

    def _observe(self, solver: Solver[Any], oracles: Oracles, state: Any) -> tuple[Array, Array]:
        info = solver.info(oracles, state)
        self.columns = Columns.of(info)
        self.makes_bursts = self.engine != Engine.INTERPRETER and _is_cheap_to_judge(oracles, info)
        return row_values(info, _measured_anywhere(oracles, info)), info.x


def first_step(solver: Solver[Any], oracles: Oracles, x0: Array) -> tuple[Any, ...]:
    """A call of each of the solver's compiled methods."""
    state = strongly_typed(solver.step(oracles, _init(solver, oracles, x0), x0[0].astype(int)))
    return state, solver.info(oracles, state)


def _init(solver: Solver[Any], oracles: Oracles, x0: Array) -> Any:
    return strongly_typed(solver.init(oracles, x0))


def _is_cheap_to_judge(oracles: Oracles, info: Info) -> bool:
    """Whether ω needs no oracle call and no costly prox, which must stay off the solver's clock."""
    is_known = info.objective is not None and info.gradient is not None
    return is_known and oracles.g.is_separable and info.x.size <= _MAX_VARIABLES


def _measured_anywhere(oracles: Oracles, info: Info) -> Candidate:
    """Like `measured`, but also at a rejected trial and inside a subproblem."""

    def afresh() -> Candidate:
        point = oracles.evaluate(info.x)

        def stationarity() -> Array:
            return oracles.stationarity(info.x, oracles.gradient(point))

        # A black box's gradient costs a whole Jacobian: too much for a trial that leads nowhere.
        is_wanted: Any = True
        if oracles.jacobian.is_black_box and info.objective is not None:
            is_wanted = point.objective <= info.objective
        unknown = jnp.full((), jnp.nan)
        return Candidate(None, point.objective, branch(is_wanted, stationarity, lambda: unknown))

    if info.dual:  # which always describes the iterate
        return measured(oracles, info)
    if info.objective is None or info.gradient is None:
        return afresh()
    known = measured(oracles, info)._replace(x=None)
    return lax.cond(info.event == Event.ACCEPTED, lambda: known, afresh)
