"""The compiled code that solves a chunk of fits, one after another or in lockstep."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from .._driver.loop import run_to_end
from .._driver.packing import Packing
from .._driver.prepare import prepare
from .._driver.stepping import solver_key
from .._driver.stopping import Goals
from .._driver.turns import step_cost
from .._fit.review import FEW_VARIABLES
from .._jaxpr.execution import Computation, compiled
from .._jaxpr.kernels import fits_one_kernel
from .._model.arguments import cast_arguments
from .._model.constraints import keeps_feasible, with_all_in_c
from .._model.noise import noise_of
from .._model.repair import RepairedJacobian
from .._model.variables import held_variables
from .._support.cache import CACHE, Kind
from .._support.device import is_on_cpu
from .._support.shortcuts import falling_back, is_plain
from ..oracles import Oracles
from ..problem import Problem
from ..pytrees import strongly_typed
from ..solver import Configurable, Solver
from ..stop import Stop
from .review import Reviewed, reviewed
from .rows import Rows, filled
from .terms import OwnTerms


class _Sizes(NamedTuple):
    """The most that a chunk may have: fits, operations for a step, and what runs in lockstep."""

    fits: int
    cost: float
    lanes: int
    numbers_in_lanes: int


#: A chunk takes milliseconds: long beside the cost of a call, and short for sharing out the work.
#: Fits in lockstep all wait for the slowest, and should stay in the processor's cache.
_ON_CPU = _Sizes(fits=256, cost=2e7, lanes=32, numbers_in_lanes=50_000)
#: An accelerator has work for its cores only if thousands of fits run in lockstep.
_ON_ACCELERATOR = _Sizes(fits=4096, cost=2e9, lanes=4096, numbers_in_lanes=20_000_000)
_MIN_LANES = 4


class _Code(NamedTuple):
    call: Callable[..., Array]
    #: The fits in a chunk.
    size: int
    found: Packing


class Chunks:
    """Create and use it under `jax.enable_x64`."""

    def __init__(
        self,
        problem: Problem,
        rows: Rows,
        oracles: Oracles,
        x0: Any,
        choice: Configurable,
    ) -> None:
        """The first of the oracles' `args` is the list of one fit's data."""
        self.rows, self.x0, self._data = rows, x0, [*rows.arrays_in(rows.args).values()]
        # Products in float32 would keep the example's data, and a pattern would follow from them.
        jacobian = oracles.jacobian.replace(is_retraceable=False)
        oracles = oracles.replace(jacobian=jacobian, findings=None)
        sources = oracles.jacobian.c.program.sources or ()
        self.slots = {
            at: k for at, k in enumerate(sources) if k is not None and k < len(self._data)
        }
        self.held = held_variables(oracles.problem.fixed, oracles.variables)
        self.terms = OwnTerms.of(problem, rows, oracles, x0, choice)
        _, h, g = self.terms.first
        self.oracles = oracles.replace(h=h, g=g)
        self.needs_repair = False  # while that is found out
        self.needs_repair = any(map(self._lacks_gradient, {0, _with_most_left_out(rows)}))

    def compile(self, stop: Stop) -> int:
        """Prepare for `solve`, and return the most fits that it takes at a time."""
        solver = self.terms.first[0]
        self.shared = jax.device_put(strongly_typed((solver, self.oracles, Goals.of(stop))))
        own = tuple(self.slots.items()), tuple(self.terms.rows), self.held.tobytes()
        key = solver_key(solver, self.oracles, self.x0), own, self.needs_repair
        self._code = CACHE.get_or_make(Kind.SOLVER, key, self._compile)
        return self._code.size

    @classmethod
    def of(cls, problem: Problem, rows: Rows, choice: Configurable) -> Self | None:
        """None if the function needs the values of its rows. `problem` has the x0 of one fit."""
        data = rows.arrays_in(rows.args)
        has_numbers = all(a.dtype.kind in "biufc" and not np.ma.is_masked(a) for a in data.values())
        if problem.jac or is_plain() or not has_numbers:
            return None
        first = with_all_in_c(replace(rows.terms(problem, 0), args=rows.args))
        if keeps_feasible(first):
            return None
        first_rows = (np.array(a[0], a.dtype.newbyteorder("=")) for a in data.values())
        row, slots = [*map(jax.device_put, first_rows)], list(data)

        def with_shared_data(x: Any, row: list[Any], *args: Any) -> Any:
            return first.c(x, *filled(args, dict(zip(slots, row, strict=True))))

        def with_shared_values(x: Any, row: list[Any], *base: Any) -> Any:
            return with_shared_data(x, row, *base, *cast_arguments(rows.args, float))

        base = first.args[: len(first.args) - len(rows.args)]  # which only a manifold adds
        hooks = {name: _without_row(getattr(first, name)) for name in ("jvp", "vjp")}
        for c, args in ((with_shared_data, (row, *first.args)), (with_shared_values, (row, *base))):
            try:
                oracles, x0, _ = prepare(replace(first, c=c, args=args, **hooks))
            except Exception:  # single solves will find a way, or say what is wrong
                continue
            if oracles.jacobian.c.program.sources is not None:
                with falling_back("the batch"):
                    return cls(problem, rows, oracles, np.asarray(x0), choice)
        return None

    def _lacks_gradient(self, index: int) -> bool:
        (oracles, x0), ones = self.one_problem(index), np.ones(self.oracles.outputs.size)
        objective, stationarity = _measured(oracles.with_envelope(0 * ones, ones), x0)
        return math.isfinite(objective) and not math.isfinite(stationarity)

    def problem_of(
        self, solver: Any, oracles: Oracles, x0: Any, row: Sequence[Any]
    ) -> tuple[Solver[Any], Oracles, Any]:
        """Also the start, for the fit with this row of the `inputs`."""
        own = dict(zip(self.slots, row, strict=False))
        oracles = oracles.with_data([own.get(*pair) for pair in enumerate(oracles.jacobian.c.data)])
        solver, h, g = self.terms.put((solver, oracles.h, oracles.g), row[len(own) :])
        oracles, x0 = oracles.placed(x0)
        g = g.with_fixed(self.held, x0)
        if self.needs_repair:
            oracles = oracles.replace(jacobian=RepairedJacobian.of(oracles.jacobian, x0))
        return solver, oracles.replace(h=h, g=g), g.nearest_feasible(x0)

    def one_problem(self, index: int) -> tuple[Oracles, Any]:
        """The oracles and the start of this fit, on the host."""
        (start,), rows = self.inputs(slice(index, index + 1))
        return self.problem_of(self.terms.first[0], self.oracles, start, [r[0] for r in rows])[1:]

    def as_the_user_calls_it(self, index: int) -> Oracles:
        """This fit's oracles, with NumPy's rows in `args`, of the program's types."""
        oracles, _ = self.one_problem(index)
        (like, *shared), (_, *given) = oracles.problem.args, oracles.given_args
        pairs = zip(self._data, like, strict=True)
        row = [np.array(array[index], traced.dtype)[()] for array, traced in pairs]
        problem = replace(oracles.problem, args=(row, *shared))
        return oracles.replace(problem=problem, given_args=(row, *given))

    def inputs(self, span: slice) -> tuple[np.ndarray, list[np.ndarray]]:
        """The starts of these fits, and their rows: those of the data, and then of the terms."""
        data = self.oracles.jacobian.c.data
        rows = [np.array(self._data[k][span], data[at].dtype) for at, k in self.slots.items()]
        starts, chart = self.rows.flat_starts(span), self.oracles.chart
        return chart.normalised(starts) if chart else starts, rows + [
            a[span] for a in self.terms.rows.values()
        ]

    def solve(self, span: slice) -> Reviewed:
        """With a row for each fit in `span`."""
        (starts, rows), count = self.inputs(span), span.stop - span.start
        if missing := self._code.size - count:  # a start of NaN ends its fit at once
            starts = np.concatenate([starts, np.full((missing, starts.shape[1]), np.nan)])
            rows = [np.concatenate([a, np.repeat(a[-1:], missing, axis=0)]) for a in rows]
        values = np.asarray(self._code.call(self.shared, starts, rows))
        return self._code.found.unpack(values[:count])

    def _compile(self) -> _Code:
        program, packings = self.oracles.jacobian.c.summary, []
        starts, rows = self.inputs(slice(0, 1))

        def fit(shared: tuple[Solver[Any], Oracles, Goals], start: Array, row: Any) -> Array:
            solver, oracles, goals = shared
            found = _fit(*self.problem_of(solver, oracles, start, row), goals)
            packings.append(Packing(found))
            return packings[0].pack(found).vector

        computation = Computation(fit, self.shared, starts[0], [array[0] for array in rows])
        as_kernel = fits_one_kernel(computation.summary)
        products = min(self.x0.size, FEW_VARIABLES) + 4
        most = _ON_CPU if is_on_cpu() else _ON_ACCELERATOR
        size = int(np.clip(most.cost // step_cost(self.oracles), 1, most.fits))
        lanes = min(most.lanes, size, most.numbers_in_lanes // (products * program.largest + 1))
        in_lockstep = not as_kernel and lanes >= _MIN_LANES and not program.has_callbacks
        size -= size % lanes if in_lockstep else 0
        call = computation.for_rows(size, as_kernel, lanes if in_lockstep else None)
        return _Code(call, size, packings[0])


def _fit(solver: Solver[Any], oracles: Oracles, x0: Array, goals: Goals) -> Reviewed:
    outcome = run_to_end(solver, oracles, x0, goals)
    return reviewed(oracles.at_base(outcome.base), x0, outcome)


@compiled
def _measured(oracles: Oracles, x: Array) -> tuple[Array, Array]:
    """F(x) and ω(x), by reverse mode as in a chunk. Forward mode alone may be finite."""
    point = oracles.evaluate(x)
    return point.objective, oracles.stationarity(x, oracles.gradient(point))


def _without_row(hook: Any) -> Any:
    """Only a problem without `args` comes with products of its own."""
    return hook and (lambda x, vector, row: hook(x, vector))


def _with_most_left_out(rows: Rows) -> int:
    """What `sigma` leaves out may be NaN, and so spoil the gradient of that fit alone."""
    noise = noise_of(rows.args)
    own = rows.arrays_in(noise and noise.given).values()
    return int(np.argmax(sum(np.isinf(a).reshape(len(a), -1).sum(axis=1) for a in own)))
