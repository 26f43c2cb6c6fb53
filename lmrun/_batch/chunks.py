"""The compiled code that solves a chunk of fits, one after another or in lockstep."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._driver.pure_loop import Goals, certified, run_to_end
from .._driver.setup import code_for, configured
from .._fit.local_model import measured_at
from .._fit.regularity import regularity
from .._fit.review import FEW_VARIABLES
from .._model.arguments import cast_arguments
from .._model.batched_lapack import FACTORISATIONS, one_matrix_at_a_time
from .._model.executables import Recorded
from .._model.fingerprint import summary_of
from .._model.kernels import KERNEL_OPTIONS, as_one_kernel, fits_one_kernel
from .._model.prepare import prepare, projected
from .._model.repair import RepairedJacobian
from .._model.variables import held_variables, holding
from .._support.shortcuts import falling_back, is_plain
from ..oracles import Oracles
from ..problem import Problem
from ..regularizers import Separable
from ..solver import Configurable, Solver
from ..stop import Stop
from .rows import Rows, filled

#: A chunk takes milliseconds: long beside the cost of a call, and short for sharing out the work.
_MAX_FITS, _CHUNK_COST = 256, 2e7
#: Fits in lockstep all wait for the slowest, and should stay in the processor's cache.
_MAX_LANES, _LANE_NUMBERS = 32, 50_000


class Found(NamedTuple):
    """The numbers with which a fit's result begins. x and its two kinds of variances follow."""

    end: Any
    is_regular: Any
    objective: Any
    stationarity: Any
    first_objective: Any
    iterations: Any
    products: Any


class Chunks:
    """Create and use it under `jax.enable_x64`."""

    def __init__(
        self, rows: Rows, oracles: Oracles, x0: np.ndarray, choice: Configurable, stop: Stop
    ) -> None:
        """The first of the oracles' `args` is the list of one fit's rows."""
        self.rows, self.x0 = rows, x0
        # Products in float32 would keep the example's data, and a pattern would follow from them.
        jacobian = oracles.jacobian.replace(is_retraceable=False)
        self.oracles = oracles.replace(jacobian=jacobian, findings=None)
        sources = oracles.jacobian.c.program.sources or ()
        self.slots = {
            at: k for at, k in enumerate(sources) if k is not None and k < rows.data_count
        }
        self.held = held_variables(oracles.problem.fixed, oracles.variables)
        objective, stationarity = measured_at(oracles, x0)
        self.needs_repair = math.isfinite(objective) and not math.isfinite(stationarity)

        solver = configured(choice, self.oracles, x0)[0]
        self.shared = jax.device_put(
            (solver, self.oracles, Goals(*map(np.float64, Goals.of(stop))))
        )
        known = code_for(solver, self.oracles, x0).executables
        key = Chunks, tuple(self.slots.items()), self.held.tobytes(), self.needs_repair
        if key not in known:
            known[key] = self._compile()
        self.size, self._code = known[key]

    @classmethod
    def of(cls, problem: Problem, rows: Rows, choice: Configurable, stop: Stop) -> Self | None:
        """None if the function needs the values of its rows. `problem` is that of one fit."""
        arrays = rows.arrays[: rows.data_count]
        has_numbers = all(a.dtype.kind in "biufc" and not np.ma.is_masked(a) for a in arrays)
        if problem.jac or is_plain() or not has_numbers:
            return None
        row, residual = [jax.device_put(np.array(array[0])) for array in arrays], problem.c

        def with_shared_data(x: Any, row: list[Any], *args: Any) -> Any:
            return residual(x, *filled(args, row))

        def with_shared_values(x: Any, row: list[Any]) -> Any:
            return residual(x, *filled(cast_arguments(rows.args, float), row))

        for c, args in ((with_shared_data, (row, *rows.args)), (with_shared_values, (row,))):
            try:
                oracles, x0, _ = prepare(replace(problem, c=c, args=args))
            except Exception:  # single solves will find a way, or say what is wrong
                continue
            if oracles.jacobian.c.program.sources is not None:
                with falling_back("the batch"):
                    return cls(rows, oracles, np.asarray(x0), choice, stop)
        return None

    def problem_of(self, oracles: Oracles, x0: Any, row: Sequence[Any]) -> tuple[Oracles, Any]:
        """The oracles and the start of the fit with these arrays in the `slots` of its data."""
        own = dict(zip(self.slots, row, strict=True))
        oracles = oracles.with_data([own.get(*pair) for pair in enumerate(oracles.jacobian.c.data)])
        g = holding(oracles.g, self.held, x0)
        if self.needs_repair:
            oracles = oracles.replace(jacobian=RepairedJacobian.of(oracles.jacobian, x0))
        return oracles.replace(g=g), projected(g, x0)[0]

    def one_problem(self, index: int) -> tuple[Oracles, Any]:
        """The oracles and the start of this fit, on the host."""
        (start,), rows = self.inputs(slice(index, index + 1))
        return self.problem_of(self.oracles, start, [row[0] for row in rows])

    def as_the_user_calls_it(self, index: int) -> tuple[Oracles, Any]:
        """`one_problem`, with NumPy's rows in `args`, of the types that the program has."""
        oracles, x0 = self.one_problem(index)
        (like, *shared), (_, *given) = oracles.problem.args, oracles.given_args
        pairs = zip(self.rows.arrays, like, strict=False)
        row = [np.array(array[index], traced.dtype)[()] for array, traced in pairs]
        problem = replace(oracles.problem, args=(row, *shared))
        return oracles.replace(problem=problem, given_args=(row, *given)), x0

    def inputs(self, span: slice) -> tuple[np.ndarray, list[np.ndarray]]:
        """The starts and the rows of these fits."""
        data = self.oracles.jacobian.c.data
        rows = [np.array(self.rows.arrays[k][span], data[at].dtype) for at, k in self.slots.items()]
        return self.rows.flat_starts(span), rows

    def solve(self, span: slice) -> np.ndarray:
        """A row of results for each fit in `span`, which has at most `size`."""
        (starts, rows), count = self.inputs(span), span.stop - span.start
        if missing := self.size - count:  # a start of NaN ends its fit at once
            starts = np.concatenate([starts, np.full((missing, self.x0.size), np.nan)])
            rows = [np.concatenate([a, np.repeat(a[-1:], missing, axis=0)]) for a in rows]
        return np.asarray(self._code(self.shared, starts, rows))[:count]

    def _compile(self) -> tuple[int, Callable[..., Array]]:
        program, data = self.oracles.jacobian.c.program.fingerprint, self.oracles.jacobian.c.data
        one = self.x0, [data[at] for at in self.slots]
        recorded = Recorded(self._fit, self.shared, *one)
        calls_lapack = not FACTORISATIONS.isdisjoint(summary_of(recorded.closed.jaxpr).primitives)
        products = min(self.x0.size, FEW_VARIABLES) + 4
        size = int(np.clip(_CHUNK_COST // (products * program.cost + 1), 1, _MAX_FITS))

        def compiled(fit: Any, size: int, lanes: int | None, **options: Any) -> tuple[int, Any]:
            def chunk(shared: Any, starts: Array, rows: list[Array]) -> Array:
                return lax.map(lambda own: fit(shared, *own), (starts, rows), batch_size=lanes)

            stacked = jax.tree.map(lambda a: jax.ShapeDtypeStruct((size, *a.shape), a.dtype), one)
            whole = one_matrix_at_a_time(chunk) if calls_lapack else chunk
            return size, Recorded(whole, self.shared, *stacked).compiled(**options)

        if fits_one_kernel(recorded.closed.jaxpr):
            with falling_back("the kernel"):
                return compiled(as_one_kernel(recorded), size, None, **KERNEL_OPTIONS)
        # Without the kernel, `vmap` spreads the cost of each of XLA's tasks over several fits.
        lanes = min(_MAX_LANES, size, _LANE_NUMBERS // (products * program.largest + 1))
        if lanes < 4 or program.has_callbacks:
            return compiled(recorded, size, None)
        return compiled(recorded, size - size % lanes, lanes)

    def _fit(self, shared: tuple[Solver[Any], Oracles, Goals], start: Array, row: Any) -> Array:
        solver, oracles, goals = shared
        oracles, x0 = self.problem_of(oracles, start, row)
        outcome = run_to_end(solver, oracles, x0, goals)
        is_regular, variances = jnp.array(False), jnp.full((2, x0.size), jnp.nan)
        if not isinstance(oracles.g, Separable):  # which has no review
            outcome, is_regular = certified(oracles, outcome), jnp.array(True)
        elif x0.size <= FEW_VARIABLES:
            is_regular, variances = regularity(oracles, outcome.x)
        counts = outcome.counts
        found = Found(
            outcome.end, is_regular, *outcome[1:4], counts.iteration, counts.jvps + counts.vjps
        )
        return jnp.concatenate([jnp.array(found, float), outcome.x, variances.ravel()])
