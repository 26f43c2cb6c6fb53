"""A small solve in a single compiled call, for loops over many fits.

The call runs the pure loop and logs its steps. The trace and the warnings are made from that when
someone asks for them. A solve that does not end plainly is left to the driver, which runs it again.
"""

from collections.abc import Callable, Sequence
from time import perf_counter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._fit.certificate import Verifier, engine_for_many_solves
from .._fit.fit import Fit
from .._fit.local_model import measured_at
from .._fit.regularity import regularity
from .._fit.review import Review
from .._model.callbacks import with_wide_callbacks
from .._model.executables import Recorded
from .._model.kernels import KERNEL_OPTIONS, as_one_kernel, fits_one_kernel, on_calling_thread
from .._model.transformations import host_settings
from .._model.xla import compiler_options
from .._support.interrupts import deferred_interrupt
from .._support.lazy import later
from .._support.shortcuts import falling_back
from ..machine import single_threaded_blas
from ..oracles import Oracles
from ..problem import Problem
from ..result import Result
from ..solver import Counts
from ..stop import Status, Stop
from .bursts import trace_row
from .conclusion import as_table, method_of
from .packing import Packed, Packing
from .pure_loop import End, Goals, run_to_end
from .setup import Setup

#: A longer solve goes to the driver, which can be interrupted and thins its trace.
_MAX_STEPS = 200


class _Summary(NamedTuple):
    """The numbers with which the call's result begins. The counts, x and the log follow."""

    end: Any
    steps: Any
    is_regular: Any
    objective: Any
    stationarity: Any
    first_objective: Any


class _Kernel(NamedTuple):
    call: Callable[[Packed, Packed], Array]
    columns: dict[str, type]
    #: It may call LAPACK or Python.
    calls_out: bool


class SingleCall:
    """For the solver, the loss, the regularizer and the program of one setup, with any data."""

    def __init__(self, setup: Setup, stop: Stop) -> None:
        self.setup, self.stop, oracles = setup, stop, setup.oracles
        self.method = method_of(setup.title, oracles)
        self.varying = Packing([setup.x0, *oracles.jacobian.c.data])
        goals = Goals(*map(np.float64, Goals.of(stop)))
        leaves, self._structure = jax.tree.flatten((setup.solver, oracles.with_data(()), goals))
        self._fixed = Packing(leaves)
        self.fixed = jax.device_put(self._fixed.pack(leaves))
        known = setup.code.executables
        if SingleCall not in known:
            known[SingleCall] = self._compile(), engine_for_many_solves(oracles)
        self.kernel, engine = known[SingleCall]
        self.verifier = Verifier.of(oracles, engine)

    def _compile(self) -> _Kernel:
        columns: dict[str, type] = {}

        def solve(fixed: Packed, varying: Packed) -> Array:
            solver, oracles, goals = jax.tree.unflatten(self._structure, self._fixed.unpack(fixed))
            x0, *data = self.varying.unpack(varying)
            oracles = oracles.with_data(data)
            outcome = run_to_end(solver, oracles, x0, goals, _MAX_STEPS)
            columns.update(outcome.columns)
            is_regular = regularity(oracles, outcome.x).is_regular
            summary = _Summary(outcome.end, outcome.steps, is_regular, *outcome[1:4])
            numbers = jnp.array([*summary, *outcome.counts], float)
            return jnp.concatenate([numbers, outcome.x, outcome.log.ravel()])

        arguments = (
            self.fixed,
            self.varying.pack([self.setup.x0, *self.setup.oracles.jacobian.c.data]),
        )
        recorded = Recorded(solve, *arguments)

        def compiled(function: Callable[..., Array], **options: Any) -> Callable[..., Array]:
            # Code that is compiled ahead of time is slow to call if it has a callback.
            whole = with_wide_callbacks(on_calling_thread(function))
            call = jax.jit(whole, compiler_options=compiler_options() | options)
            with deferred_interrupt():
                jax.block_until_ready(call(*arguments))
            return call

        if fits_one_kernel(recorded.closed.jaxpr):
            with falling_back("the kernel"):
                return _Kernel(compiled(as_one_kernel(recorded), **KERNEL_OPTIONS), columns, False)
        return _Kernel(compiled(recorded), columns, calls_out=True)

    def first_result(self) -> Result | None:
        """For the setup's own data."""
        oracles = self.setup.oracles
        given = oracles.problem, oracles.given_args, self.setup.x0, oracles.jacobian.c.data
        return self.result(*given, self.setup.started)

    def result(
        self, problem: Problem, given_args: Any, x0: Any, data: Sequence[Any], started: float
    ) -> Result | None:
        """None if the driver must take this solve. `started` is when its preparation began."""
        inputs, called = self.varying.pack([x0, *data]), perf_counter()
        if self.kernel.calls_out:
            with deferred_interrupt(), single_threaded_blas():
                values = np.asarray(self.kernel.call(self.fixed, inputs))
        else:
            values = np.asarray(self.kernel.call(self.fixed, inputs))
        solve = _Solve(self, inputs, values, perf_counter() - called)
        summary, end = solve.summary, End(solve.summary.end)
        if (ending := end.plain_ending(self.stop)) is None:
            return None
        is_reviewed = ending.status == Status.CONVERGED
        if is_reviewed and not summary.is_regular and solve.is_overturned(end):
            return None
        own = self.setup.oracles.with_data(data).replace(problem=problem, given_args=given_args)
        check = self.verifier.verify(own, solve.x, summary.objective, summary.first_objective)
        if check.warnings or not check.agrees:
            return None

        def warnings() -> list[str]:
            return [*self.setup.warnings, *(solve.reviewed(Review.warnings) if is_reviewed else ())]

        return Result(
            x=self.setup.oracles.variables.unravel(solve.x.copy()),
            objective=summary.objective,
            stationarity=summary.stationarity,
            status=ending.status,
            message=ending.message,
            method=self.method,
            iterations=solve.counts.iteration,
            seconds=solve.seconds,
            compile_seconds=called - started,
            counts=dict(zip(Counts._fields[1:], solve.counts[1:], strict=True)),
            trace=later(solve.trace),
            warnings=later(warnings),
            _fit=later(lambda: Fit.of(solve.problem()[0], solve.x, check.c)),
            route="single call",
        )


class _Solve:
    """What one call returned, with a copy of its data."""

    def __init__(
        self, call: SingleCall, inputs: Packed, values: np.ndarray, seconds: float
    ) -> None:
        self.call, self.inputs, self.seconds = call, inputs, seconds
        size, start = call.setup.x0.size, len(_Summary._fields) + len(Counts._fields)
        numbers = values[:start].tolist()
        self.summary = _Summary(*numbers[: len(_Summary._fields)])
        self.counts = Counts(*map(int, numbers[len(_Summary._fields) :]))
        width = len(call.kernel.columns) + size
        used = values[start : start + size + int(self.summary.steps) * width].copy()
        self.x, self.log = used[:size], used[size:].reshape(-1, width)

    def problem(self) -> tuple[Oracles, np.ndarray]:
        x0, *data = self.call.varying.unpack(self.inputs)
        return self.call.setup.oracles.with_data(data), x0

    def reviewed(self, question: Callable[[Review], Any]) -> Any:
        objectives = self.summary.first_objective, self.summary.objective
        products = self.counts.jvps + self.counts.vjps
        with host_settings(), np.errstate(all="ignore"):
            return question(Review(*self.problem(), self.x, objectives, products))

    def is_overturned(self, end: End) -> bool:
        return self.reviewed(lambda review: review.overturns_convergence(end == End.STATIONARY))

    def trace(self) -> Any:
        """The steps share the call's seconds evenly."""
        columns, oracles, rows = self.call.kernel.columns, self.problem()[0], []
        for step, values in enumerate(self.log, 1):
            row, _ = trace_row(columns, values[: len(columns)], self.seconds * step / len(self.log))
            if not row["accepted"]:
                with host_settings():
                    measured = measured_at(oracles, values[len(columns) :])
                row["objective"], row["stationarity"] = map(float, measured)
            rows.append(row)
        return as_table(rows)
