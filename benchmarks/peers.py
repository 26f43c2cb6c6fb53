"""Other libraries' solvers, on lmrun's own compiled oracles and kernels.

A peer takes a `Contest` and reports every objective value to it. The contest owns the clock, and
ends the peer with an exception at the last target or at the time limit. Peers first call
everything that they will use, so that compilation stays off the clock for them too.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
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
from lmrun._driver.bursts import MAX_STEPS
from lmrun._model.arguments import cast_arguments
from lmrun._model.prepare import prepare
from lmrun._model.xla import compiler_options
from lmrun.machine import single_threaded_blas
from lmrun.oracles import Oracles
from lmrun.pytrees import ravel
from lmrun.solvers.auto.direct.banded import detect_bandwidth

_jit = partial(jax.jit, compiler_options=compiler_options())  # as lmrun's own solvers have


class Over(Exception):
    pass


@dataclass
class Contest:
    problem: Problem
    target: float
    limit: float
    dtype: Any = np.float64
    curve: list[tuple[float, float, int]] = field(default_factory=list)  # seconds, F, oracle calls
    calls: int = 0
    started: float = 0.0

    @cached_property
    def prepared(self) -> tuple[Oracles, Array]:
        return prepare(self.problem)[:2]

    def start(self) -> None:
        self.curve, self.calls, self.started = [], 0, perf_counter()

    def report(self, objective: Any, calls: int) -> None:
        objective, self.calls = float(objective), self.calls + int(calls)
        self.curve.append((perf_counter() - self.started, objective, self.calls))
        if not objective > self.target or self.curve[-1][0] > self.limit:
            raise Over

    @cached_property
    def smooth(self) -> tuple[Callable[..., Any], Any, Array]:
        """`objective(x, data)`, differentiable through the problem's own products; data; x0."""
        problem, (oracles, x0) = self.problem, self.prepared
        unravel, ridge = oracles.variables.unravel, oracles.g.l2  # type: ignore[attr-defined]
        args = cast_arguments(problem.args, self.dtype)
        is_fixed = [isinstance(arg, int) for arg in args]
        h = jax.tree.map(lambda a: a.astype(self.dtype), oracles.h)

        def objective(x: Array, data: Any) -> Array:
            given = [
                arg if fixed else d for arg, fixed, d in zip(args, is_fixed, data, strict=True)
            ]

            def c(x: Array) -> Array:
                return ravel(problem.c(unravel(x), *given))

            if vjp := problem.vjp:
                c = jax.custom_vjp(plain := c)
                c.defvjp(lambda x: (plain(x), x), lambda x, v: (ravel(vjp(unravel(x), v, *given)),))
            return h.value(c(x)) + (0 if ridge is None else float(ridge) * (x @ x))

        return objective, jax.device_put(args), x0.astype(self.dtype)

    @property
    def lower(self) -> float | None:
        lower = self.prepared[0].g.lower  # type: ignore[attr-defined]
        return None if lower is None else float(lower)


def scipy_lbfgsb(contest: Contest) -> None:
    objective, data, x0 = contest.smooth
    both = vars(contest).setdefault("code", _jit(jax.value_and_grad(objective)))

    def function(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = both(x.astype(contest.dtype, copy=False), data)
        gradient = np.asarray(gradient, float)
        if not contest.curve:
            contest.start()  # SciPy takes seconds to convert a million bounds; leave that out
        contest.report(value, 2)
        return float(value), gradient

    jax.block_until_ready(both(np.asarray(x0), data))
    bounds = None if contest.lower is None else scipy.optimize.Bounds(contest.lower, np.inf)
    options = {"ftol": 0, "gtol": 0, "maxiter": 10**9, "maxfun": 10**9}
    contest.curve = []
    with single_threaded_blas():
        scipy.optimize.minimize(
            function, x0, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )


def _chunks(contest: Contest, step: Callable[..., Any], state: Any, data: Any) -> None:
    """Run `step(state, data) -> (state, F, calls)`; small problems go as far in a call as ours."""
    steps = MAX_STEPS if contest.smooth[2].size <= 10_000 else 1

    def chunk(state: Any, data: Any) -> Any:
        def body(carry: Any) -> Any:
            state, value, calls = step(carry[0], data)
            return state, value.astype(float), carry[2] + calls, carry[3] + 1

        start = state, jnp.inf, 0, 0
        return lax.while_loop(lambda c: (c[3] < steps) & (c[1] > contest.target), body, start)[:3]

    state = jax.tree.map(lambda a: jnp.array(a, jnp.result_type(a)), state)
    advance = _compiled(contest, chunk, state, data)
    contest.start()
    while True:
        state, value, calls = advance(state, data)
        contest.report(value, calls)


def _compiled(contest: Contest, function: Callable[..., Any], *arguments: Any) -> Any:
    """Once for each contest, which a small problem runs several times."""
    if "code" not in vars(contest):
        vars(contest)["code"] = _jit(function, donate_argnums=0).lower(*arguments).compile()
    return vars(contest)["code"]


def optax_lbfgs(contest: Contest) -> None:
    objective, data, x0 = contest.smooth
    method = optax.lbfgs()

    def step(carry: Any, data: Any) -> Any:
        (x, state), function = carry, lambda x: objective(x, data)
        value, gradient = optax.value_and_grad_from_state(function)(x, state=state)
        update, new = method.update(
            gradient, state, x, value=value, grad=gradient, value_fn=function
        )
        new = jax.tree.map(lambda a, b: a.astype(b.dtype), new, state)
        trials = optax.tree.get(new, "num_linesearch_steps")
        return (x + update.astype(x.dtype), new), optax.tree.get(new, "value"), 2 * trials

    _chunks(contest, step, (x0, method.init(x0)), data)


def optax_adam(contest: Contest, rate: float) -> None:
    objective, data, x0 = contest.smooth
    method, lower = optax.adam(rate), contest.lower

    def step(carry: Any, data: Any) -> Any:
        x, state = carry
        value, gradient = jax.value_and_grad(objective)(x, data)
        update, state = method.update(gradient, state)
        return (jnp.clip(x + update.astype(x.dtype), lower), state), value, 2

    _chunks(contest, step, (x0, method.init(x0)), data)


def _residual(oracles: Oracles, x: Array) -> Array:
    return jnp.sqrt(oracles.h.weights) * oracles.evaluate(x).c  # type: ignore[attr-defined]


def scipy_least_squares(contest: Contest) -> None:
    """MINPACK with the dense Jacobian; for a banded problem, trf with a coloured sparse one."""
    oracles, x0 = contest.prepared
    width = detect_bandwidth(oracles, x0) if x0.size > 100 else None
    period = x0.size if width is None else width + 1
    combs = (np.arange(x0.size) % period == np.arange(period)[:, None]).astype(float)

    def products(x: Array, combs: Array) -> Array:
        return jax.vmap(jax.linearize(lambda x: _residual(oracles, x), x)[1])(combs)

    residual, compressed = vars(contest).setdefault(
        "code", (_jit(lambda x: _residual(oracles, x)), _jit(products))
    )
    generic = np.asarray(x0) + 0.1
    residual(generic)
    pattern = np.asarray(compressed(generic, combs))
    colours, rows = np.nonzero(pattern)
    weighted = np.asarray(compressed(generic, combs * np.arange(x0.size)))  # reveals the columns
    columns = np.rint(weighted[colours, rows] / pattern[colours, rows]).astype(int)

    def function(x: np.ndarray) -> np.ndarray:
        values = np.asarray(residual(x))
        contest.report(values @ values, 1)
        return values

    def jacobian(x: np.ndarray) -> Any:
        contest.calls += period
        values = np.asarray(compressed(x, combs))
        if width is None:
            return values.T
        return scipy.sparse.csr_array((values[colours, rows], (rows, columns)))

    tolerances = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
    with single_threaded_blas():
        contest.start()
        method = "lm" if width is None else "trf"
        scipy.optimize.least_squares(function, np.array(x0), jacobian, method=method, **tolerances)


def optimistix_lm(contest: Contest, linear: str) -> None:
    """Its steps do not expose the products that they make, so these are not counted."""
    import equinox
    import lineax
    import optimistix

    oracles, x0 = contest.prepared
    inner = (
        lineax.QR()
        if linear == "qr"
        else lineax.Normal(lineax.CG(1e-3, 0.0, max_steps=int(linear)))
    )
    method = optimistix.LevenbergMarquardt(0.0, 0.0, linear_solver=inner)

    def function(x: Array, _: Any) -> Any:
        return _residual(oracles, x), None

    function = equinox.filter_closure_convert(function, x0, None)
    shape = jax.ShapeDtypeStruct((oracles.outputs.size,), float)
    state = method.init(function, x0, None, {}, shape, None, frozenset())
    arrays, rest = equinox.partition(state, equinox.is_array)

    def step(carry: Any, data: Any) -> Any:
        x, state, _ = method.step(
            function, carry[0], None, {}, equinox.combine(carry[1], rest), frozenset()
        )
        return (x, equinox.filter(state, equinox.is_array)), jnp.sum(state.f_info.residual**2), 0

    _chunks(contest, step, (x0, arrays), None)
