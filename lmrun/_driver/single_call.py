"""A small solve in a single compiled call, for loops over many fits.

The call runs the loop to its end and logs the steps. The trace and the warnings are made when
someone asks for them. A solve that does not end plainly is left to the driver, which runs it again.
"""

from collections.abc import Callable, Sequence
from time import perf_counter
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from .._fit.fit import Fit
from .._fit.local_model import measured_at
from .._fit.verification import Verifier, engine_for_many_checks
from .._jaxpr.context import host_settings
from .._jaxpr.execution import Computation, Engine, Use, choose_engine
from .._model.noise import noise_of
from .._support.interrupts import deferred_interrupt
from .._support.lazy import later
from ..machine import single_threaded_blas
from ..oracles import Oracles
from ..problem import Problem
from ..result import Result
from ..stop import Stop
from .conclusion import ending_without_driver, is_beyond_doubt, reviewed, warnings_about
from .endings import ending_of
from .loop import Limits, advance, final_outcome, start
from .packing import Packed, Packing, is_double
from .results import final_check, result_of
from .setup import Setup
from .stopping import Goals, Outcome
from .trace_rows import Log, Row, as_table

#: A longer solve goes to the driver, which can be interrupted and thins its trace.
_MAX_ROWS = 200


class _Returned(NamedTuple):
    #: `Computation.for_short_calls` needs a first number that is never negative.
    is_regular: Any
    outcome: Outcome
    log: Log


class _Code(NamedTuple):
    call: Callable[[Packed, Packed], Array]
    engine: Engine
    returned: Packing
    check_engine: Engine


class SingleCall:
    """For the solver, the loss, the regularizer and the program of one setup, with any data."""

    def __init__(self, setup: Setup, stop: Stop) -> None:
        self.setup, self._stop, oracles = setup, stop, setup.oracles
        shared = setup.solver, oracles.with_data(()), Goals.of(stop)
        self._shared = Packing(shared, is_double)
        self._own = Packing((setup.x0, oracles.jacobian.c.data), is_double)
        self._shared_inputs = jax.device_put(self._shared.pack(shared))
        if SingleCall not in setup.entry.code:
            setup.entry.code[SingleCall] = self._compile()
        self._code: _Code = setup.entry.code[SingleCall]
        self._verifier = Verifier.of(oracles, self._code.check_engine)

    def _compile(self) -> _Code:
        packings = []

        def solve(shared: Packed, own: Packed) -> Array:
            solver, oracles, goals = self._shared.unpack(*shared)
            x0, data = self._own.unpack(*own)
            oracles = oracles.with_data(data)
            first = start(solver, oracles, x0, goals, _MAX_ROWS)
            last = advance(solver, oracles, goals, first, Limits(steps=_MAX_ROWS - 1))
            assert last.log
            outcome, is_regular, _ = reviewed(oracles, x0, final_outcome(solver, oracles, last))
            returned = _Returned(is_regular, outcome, last.log)
            packings.append(Packing(returned))
            return packings[0].pack(returned).vector

        oracles = self.setup.oracles
        own = self._own.pack((self.setup.x0, oracles.jacobian.c.data))
        computation = Computation(solve, self._shared_inputs, own)
        engine = choose_engine(computation.summary, Use.WHOLE_SOLVES)
        call, engine = computation.for_short_calls(engine)
        return _Code(call, engine, packings[0], engine_for_many_checks(oracles))

    def first_result(self) -> Result | None:
        """For the setup's own data."""
        oracles = self.setup.oracles
        given = oracles.problem, oracles.given_args, self.setup.x0, oracles.jacobian.c.data
        return self.result(*given, self.setup.started)

    def result(
        self, problem: Problem, given_args: Any, x0: Any, data: Sequence[Any], started: float
    ) -> Result | None:
        """None if the driver must take this solve. `started` is when its preparation began."""
        inputs, called = self._own.pack((x0, data)), perf_counter()
        values = self._call(inputs)
        seconds = perf_counter() - called
        is_regular, outcome, log = self._code.returned.unpack(values)
        log = log._replace(
            rows=log.rows[: log.length].copy(), points=log.points[: log.length].copy()
        )

        def copied_problem() -> tuple[Oracles, np.ndarray]:
            """The user may change their arrays before they ask for the trace."""
            x0, data = self._own.unpack(*inputs)
            return self.setup.oracles.with_data(data), x0

        def warnings() -> list[str]:
            with host_settings(), np.errstate(all="ignore"):
                return [*self.setup.warnings, *warnings_about(*copied_problem(), outcome)]

        if is_beyond_doubt(rule := int(outcome.rule), bool(is_regular)):
            ending = ending_of(rule, self._stop)
        else:
            ending = ending_without_driver(*copied_problem(), outcome, self._stop)
        if ending is None:
            return None
        oracles = self.setup.oracles.with_data(data).replace(problem=problem, given_args=given_args)
        check = final_check(self._verifier, oracles, outcome)
        if check.warnings or not check.agrees:
            return None

        def fit() -> Fit:
            oracles, _ = copied_problem()
            return Fit.of(oracles, outcome.best.x, check.c, outcome.dual, noise_of(problem.args))

        def trace() -> Any:
            oracles, _ = copied_problem()
            return as_table(_rows_of(log, oracles, seconds))

        return result_of(
            self.setup,
            outcome,
            ending,
            check,
            route="single call",
            seconds=seconds,
            compile_seconds=called - started,
            trace=later(trace),
            warnings=later(warnings),
            _fit=later(fit),
        )

    def _call(self, inputs: Packed) -> np.ndarray:
        if self._code.engine == Engine.KERNEL:  # which calls neither LAPACK nor Python
            return np.asarray(self._code.call(self._shared_inputs, inputs))
        with deferred_interrupt(), single_threaded_blas():
            return np.asarray(self._code.call(self._shared_inputs, inputs))


def _rows_of(log: Any, oracles: Oracles, seconds: float) -> list[Row]:
    """The steps share the call's seconds evenly."""
    rows = []
    for steps, (values, x) in enumerate(zip(log.rows, log.points, strict=True), 1):
        row, _ = log.columns.read(values, seconds * steps / len(log.rows))
        if oracles.h.is_smooth and not row["accepted"]:
            with host_settings():
                row["objective"], row["stationarity"] = map(float, measured_at(oracles, x))
        rows.append(row)
    return rows
