"""Other libraries' solvers, on the same functions and kernels, compiled as lmrun compiles its own.

A peer takes a `Contest`, compiles what it needs, and returns a function that makes one solve. That
reports every objective value to the contest, which ends it at the target or at the time limit.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from time import perf_counter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
import scipy.sparse
from jax import Array, lax

from lmrun import Problem
from lmrun._driver.pacing import BURST_STEPS
from lmrun._driver.prepare import prepare
from lmrun._jaxpr.execution import Computation
from lmrun._model.arguments import cast_arguments
from lmrun._model.variables import flatten_start
from lmrun.machine import single_threaded_blas
from lmrun.pytrees import Layout, ravel
from lmrun.solvers.auto.direct.banded import detect_bandwidth
from lmrun.solvers.auto.tuning import Tuning

Solve = Callable[[], Any]
Curve = list[tuple[float, float, int]]  # seconds, F, oracle calls


class _Over(Exception):
    pass


@dataclass
class Contest:
    problem: Problem
    target: float
    limit: float
    dtype: Any = np.float64
    curve: Curve = field(default_factory=list)
    started: float = 0.0

    def run(self, solve: Solve) -> Curve:
        self.curve, self.started = [], perf_counter()
        with suppress(_Over):
            solve()
        return self.curve

    def report(self, objective: Any, calls: Any) -> None:
        objective, before = float(objective), self.curve[-1][2] if self.curve else 0
        self.curve.append((perf_counter() - self.started, objective, before + int(calls)))
        if not objective > self.target or self.curve[-1][0] > self.limit:
            raise _Over

    def look_at_clock(self) -> None:
        """End the solve at the time limit, also between two objective values."""
        if perf_counter() - self.started > self.limit:
            raise _Over

    @cached_property
    def model(self) -> tuple[Callable[..., Array], Any, Any, np.ndarray]:
        """`c(x, data)`, differentiable through the problem's own products; h; data; x0."""
        problem, (variables, x0) = self.problem, flatten_start(self.problem.x0)
        args, unravel = cast_arguments(problem.args, self.dtype), variables.unravel

        def given(data: Any) -> list[Any]:
            return [a if isinstance(a, int) else d for a, d in zip(args, data, strict=True)]

        def c(x: Array, data: Any) -> Array:
            def plain(x: Array) -> Array:
                return ravel(problem.c(unravel(x), *given(data)))

            if not (vjp := problem.vjp):
                return plain(x)
            custom = jax.custom_vjp(plain)
            custom.defvjp(
                lambda x: (plain(x), x), lambda x, v: (ravel(vjp(unravel(x), v, *given(data))),)
            )
            return custom(x)

        x0, data = x0.astype(self.dtype), jax.device_put(args)
        outputs = jax.eval_shape(lambda x, data: problem.c(unravel(x), *given(data)), x0, data)
        h = problem.h.bind(Layout.of(outputs))  # type: ignore[union-attr]
        return c, jax.tree.map(lambda a: np.asarray(a, self.dtype), h), data, x0

    def objective(self, x: Array, data: Any) -> Array:
        (c, h, _, _), ridge = self.model, getattr(self.problem.g, "l2", None)
        return h.value(c(x, data)) + (0 if ridge is None else float(ridge) * (x @ x))

    @property
    def lower(self) -> float | None:
        lower = getattr(self.problem.g, "lower", None)
        return None if lower is None else float(lower)


def compiled(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """With lmrun's compiler options, and its kernels for a model's long loops."""
    return Computation(function, *arguments).executable(**options)


def scipy_lbfgsb(contest: Contest) -> Solve:
    _, _, data, x0 = contest.model
    both = compiled(jax.value_and_grad(contest.objective), x0, data)

    def function(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = both(x.astype(contest.dtype, copy=False), data)
        contest.report(value, 2)
        return float(value), np.asarray(gradient, float)

    def solve() -> None:
        bounds = None if contest.lower is None else scipy.optimize.Bounds(contest.lower, np.inf)
        options = {"ftol": 0, "gtol": 0, "maxiter": 10**9, "maxfun": 10**9}
        with single_threaded_blas():
            scipy.optimize.minimize(
                function, x0, jac=True, method="L-BFGS-B", bounds=bounds, options=options
            )

    return solve


def _in_chunks(
    contest: Contest, init: Callable[..., Any], step: Callable[..., Any], is_plain: bool = False
) -> Solve:
    """Run `step(state, data) -> (state, F, calls)`; small problems go as far in a call as ours."""
    _, _, data, x0 = contest.model
    steps = BURST_STEPS if x0.size <= 10_000 else 1

    def first(x0: Array, data: Any) -> Any:
        return jax.tree.map(lambda a: jnp.array(a, jnp.result_type(a)), init(x0, data))

    def chunk(state: Any, data: Any) -> Any:
        def body(carry: Any) -> Any:
            state, value, calls = step(carry[0], data)
            return state, value.astype(float), carry[2] + calls, carry[3] + 1

        start = state, jnp.inf, 0, 0
        return lax.while_loop(lambda c: (c[3] < steps) & (c[1] > contest.target), body, start)[:3]

    start = compiled(first, x0, data)
    if is_plain:
        advance = jax.jit(chunk, donate_argnums=0).lower(start(x0, data), data).compile()
    else:
        advance = compiled(chunk, start(x0, data), data, donate_argnums=0)

    def solve() -> None:
        state = start(x0, data)
        while True:
            state, value, calls = advance(state, data)
            contest.report(value, calls)

    return solve


def optax_lbfgs(contest: Contest, is_plain: bool = False) -> Solve:
    method = optax.lbfgs()

    def step(carry: Any, data: Any) -> Any:
        (x, state), function = carry, lambda x: contest.objective(x, data)
        value, gradient = optax.value_and_grad_from_state(function)(x, state=state)
        update, new = method.update(
            gradient, state, x, value=value, grad=gradient, value_fn=function
        )
        new = jax.tree.map(lambda a, b: a.astype(b.dtype), new, state)
        trials = optax.tree.get(new, "num_linesearch_steps")
        return (x + update.astype(x.dtype), new), optax.tree.get(new, "value"), 2 * trials

    return _in_chunks(contest, lambda x0, data: (x0, method.init(x0)), step, is_plain)


def plain_lbfgs(contest: Contest) -> Solve:
    """Under `jax.jit` alone, as a user of optax would have it."""
    return optax_lbfgs(contest, is_plain=True)


def optax_adam(contest: Contest, rate: float) -> Solve:
    method, lower = optax.adam(rate), contest.lower

    def step(carry: Any, data: Any) -> Any:
        x, state = carry
        value, gradient = jax.value_and_grad(contest.objective)(x, data)
        update, state = method.update(gradient, state)
        return (jnp.clip(x + update.astype(x.dtype), lower), state), value, 2

    return _in_chunks(contest, lambda x0, data: (x0, method.init(x0)), step)


def _residual(contest: Contest) -> Callable[[Array], Array]:
    c, h, data, _ = contest.model
    return lambda x: jnp.sqrt(h.weights) * c(x, data)


def scipy_least_squares(contest: Contest) -> Solve:
    """MINPACK with the dense Jacobian; for a banded problem, trf with a coloured sparse one."""
    x0 = contest.model[3]
    oracles, start, _ = prepare(contest.problem)
    width = (
        detect_bandwidth(oracles, start, Tuning().selection.max_bandwidth)
        if x0.size > 100
        else None
    )
    period = x0.size if width is None else width + 1
    combs = (np.arange(x0.size) % period == np.arange(period)[:, None]).astype(float)

    def products(x: Array, combs: Array) -> Array:
        return jax.vmap(jax.linearize(_residual(contest), x)[1])(combs)

    residual, compressed = compiled(_residual(contest), x0), compiled(products, x0, combs)
    pattern = np.asarray(compressed(x0 + 0.1, combs))
    colours, rows = np.nonzero(pattern)
    weighted = np.asarray(compressed(x0 + 0.1, combs * np.arange(x0.size)))  # reveals the columns
    columns = np.rint(weighted[colours, rows] / pattern[colours, rows]).astype(int)

    def function(x: np.ndarray) -> np.ndarray:
        values = np.asarray(residual(x))
        contest.report(values @ values, 1)
        return values

    def jacobian(x: np.ndarray) -> Any:
        values = np.asarray(compressed(x, combs))
        contest.report(contest.curve[-1][1], period)
        if width is None:
            return values.T
        return scipy.sparse.csr_array((values[colours, rows], (rows, columns)))

    def solve() -> None:
        options: Any = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
        method = "lm" if width is None else "trf"
        with single_threaded_blas():
            scipy.optimize.least_squares(function, x0.copy(), jacobian, method=method, **options)

    return solve


def optimistix_lm(contest: Contest, linear: str) -> Solve:
    """Its steps do not expose the products that they make, so these are not counted."""
    import equinox
    import lineax
    import optimistix

    x0, residual = jnp.asarray(contest.model[3]), _residual(contest)
    inner = (
        lineax.QR()
        if linear == "qr"
        else lineax.Normal(lineax.CG(1e-3, 0.0, max_steps=int(linear)))
    )
    method = optimistix.LevenbergMarquardt(0.0, 0.0, linear_solver=inner)
    function = equinox.filter_closure_convert(lambda x, _: (residual(x), None), x0, None)
    state = method.init(function, x0, None, {}, jax.eval_shape(residual, x0), None, frozenset())
    arrays, rest = equinox.partition(state, equinox.is_array)

    def step(carry: Any, data: Any) -> Any:
        x, state, _ = method.step(
            function, carry[0], None, {}, equinox.combine(carry[1], rest), frozenset()
        )
        return (x, equinox.filter(state, equinox.is_array)), jnp.sum(state.f_info.residual**2), 0

    return _in_chunks(contest, lambda x0, data: (x0, arrays), step)
