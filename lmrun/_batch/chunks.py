"""The compiled code that solves a chunk of fits, one after another or in lockstep."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from .._driver.conclusion import Found, reviewed
from .._driver.loop import run_to_end
from .._driver.packing import Packing
from .._driver.prepare import prepare
from .._driver.setup import cache_entry, configured
from .._driver.stopping import Goals
from .._fit.local_model import measured_at
from .._fit.review import FEW_VARIABLES
from .._jaxpr.execution import Computation, Engine, Use, choose_engine
from .._model.arguments import cast_arguments
from .._model.repair import RepairedJacobian
from .._model.variables import held_variables
from .._support.cache import CACHE, Kind, Same
from .._support.shortcuts import falling_back, is_plain
from ..oracles import Oracles
from ..problem import Problem
from ..pytrees import strongly_typed
from ..solver import Configurable, Solver
from ..stop import Stop
from .rows import Rows, filled

#: A chunk takes milliseconds: long beside the cost of a call, and short for sharing out the work.
_MAX_FITS, _CHUNK_COST = 256, 2e7
#: Fits in lockstep all wait for the slowest, and should stay in the processor's cache.
_MIN_LANES, _MAX_LANES, _LANE_NUMBERS = 4, 32, 50_000


class _Code(NamedTuple):
    call: Callable[..., Array]
    #: The fits in a chunk.
    size: int
    found: Packing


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
        ones = np.ones(oracles.outputs.size)
        objective, stationarity = measured_at(oracles.with_envelope(0 * ones, ones), x0)
        self.needs_repair = math.isfinite(objective) and not math.isfinite(stationarity)

        solver, _ = configured(choice, self.oracles, x0)
        self.shared = jax.device_put(strongly_typed((solver, self.oracles, Goals.of(stop))))
        entry = cache_entry(solver, self.oracles, x0)
        key = Same(entry), tuple(self.slots.items()), self.held.tobytes(), self.needs_repair
        self._code = CACHE.get_or_make(Kind.SOLVER, key, self._compile)
        self.size = self._code.size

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
        g = oracles.g.with_fixed(self.held, x0)
        if self.needs_repair:
            oracles = oracles.replace(jacobian=RepairedJacobian.of(oracles.jacobian, x0))
        return oracles.replace(g=g), g.nearest_feasible(x0)

    def one_problem(self, index: int) -> tuple[Oracles, Any]:
        """The oracles and the start of this fit, on the host."""
        (start,), rows = self.inputs(slice(index, index + 1))
        return self.problem_of(self.oracles, start, [row[0] for row in rows])

    def as_the_user_calls_it(self, index: int) -> Oracles:
        """This fit's oracles, with NumPy's rows in `args`, of the program's types."""
        oracles, _ = self.one_problem(index)
        (like, *shared), (_, *given) = oracles.problem.args, oracles.given_args
        pairs = zip(self.rows.arrays, like, strict=False)
        row = [np.array(array[index], traced.dtype)[()] for array, traced in pairs]
        problem = replace(oracles.problem, args=(row, *shared))
        return oracles.replace(problem=problem, given_args=(row, *given))

    def inputs(self, span: slice) -> tuple[np.ndarray, list[np.ndarray]]:
        """The starts and the rows of these fits."""
        data = self.oracles.jacobian.c.data
        rows = [np.array(self.rows.arrays[k][span], data[at].dtype) for at, k in self.slots.items()]
        return self.rows.flat_starts(span), rows

    def solve(self, span: slice) -> Found:
        """With a row for each fit in `span`, which has at most `size`."""
        (starts, rows), count = self.inputs(span), span.stop - span.start
        if missing := self.size - count:  # a start of NaN ends its fit at once
            starts = np.concatenate([starts, np.full((missing, self.x0.size), np.nan)])
            rows = [np.concatenate([a, np.repeat(a[-1:], missing, axis=0)]) for a in rows]
        values = np.asarray(self._code.call(self.shared, starts, rows))
        return self._code.found.unpack(values[:count])

    def _compile(self) -> _Code:
        program, data = self.oracles.jacobian.c.summary, self.oracles.jacobian.c.data
        packings = []

        def fit(shared: tuple[Solver[Any], Oracles, Goals], start: Array, row: Any) -> Array:
            solver, oracles, goals = shared
            found = _fit(solver, *self.problem_of(oracles, start, row), goals)
            packings.append(Packing(found))
            return packings[0].pack(found).vector

        computation = Computation(fit, self.shared, self.x0, [data[at] for at in self.slots])
        engine = choose_engine(computation.summary, Use.WHOLE_SOLVES)
        products = min(self.x0.size, FEW_VARIABLES) + 4
        size = int(np.clip(_CHUNK_COST // (products * program.cost + 1), 1, _MAX_FITS))
        lanes = min(_MAX_LANES, size, _LANE_NUMBERS // (products * program.largest + 1))
        in_lockstep = engine != Engine.KERNEL and lanes >= _MIN_LANES and not program.has_callbacks
        size -= size % lanes if in_lockstep else 0
        call = computation.for_rows(engine, size, lanes if in_lockstep else None)
        return _Code(call, size, packings[0])


def _fit(solver: Solver[Any], oracles: Oracles, x0: Array, goals: Goals) -> Found:
    return reviewed(oracles, run_to_end(solver, oracles, x0, goals))
