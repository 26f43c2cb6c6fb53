"""SciPy and optimistix on a problem of CUTEst, with exact derivatives from JAX.

A peer compiles what it needs and returns a function that makes one solve, as in `peers.py`.
Neither accepts fixed variables, so those are taken out of the problem.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array, lax
from peers import Contest, Solve, compiled
from scipy.sparse.linalg import LinearOperator

#: Above this many variables a dense factorisation leaves a peer few steps within the time limit.
DENSE_VARIABLES = 1000


class FreePart:
    """A problem's residuals, start and bounds in the variables that are not fixed."""

    def __init__(self, contest: Contest) -> None:
        self.problem: Any = contest.problem
        self.whole = np.asarray(self.problem.x0, float)
        bounds = self.problem.g.bounds if self.problem.g else (-np.inf, np.inf)
        lower, upper = (np.broadcast_to(bound, self.whole.shape) for bound in bounds)
        self.free = np.flatnonzero(lower < upper)
        self.x0, self.lower, self.upper = (a[self.free] for a in (self.whole, lower, upper))

    def residual(self, x: Array) -> Array:
        if x.size < self.whole.size:
            x = jnp.asarray(self.whole).at[self.free].set(x)
        return jnp.ravel(self.problem.c(x))


def scipy_trf(contest: Contest) -> Solve:
    """With a dense Jacobian and an exact subproblem, or else with products and LSMR."""
    part = FreePart(contest)
    x0, function = part.x0, jax.jit(part.residual)  # traced once for all of the programs
    residual = compiled(function, x0)
    r0 = np.asarray(residual(x0))

    def values(x: np.ndarray) -> np.ndarray:
        r = np.asarray(residual(x))
        contest.report(min([r @ r, *(f for _, f, _ in contest.curve[-1:])]), 1)
        return r

    if x0.size <= DENSE_VARIABLES:
        matrix = compiled(jax.jacfwd(function), x0)

        def jacobian(x: np.ndarray) -> Any:
            return np.asarray(matrix(x))

    else:
        jvp = compiled(lambda x, u: jax.jvp(function, (x,), (u,))[1], x0, x0)
        vjp = compiled(lambda x, v: jax.vjp(function, x)[1](v)[0], x0, r0)

        def jacobian(x: np.ndarray) -> Any:
            def product(program: Any, vector: np.ndarray) -> np.ndarray:
                contest.look_at_clock()
                return np.array(program(point, vector.ravel()))

            point = jnp.asarray(x)
            shape = r0.size, x0.size
            return LinearOperator(
                shape, lambda u: product(jvp, u), lambda v: product(vjp, v), dtype=float
            )

    def solve() -> None:
        options: Any = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15) | {"max_nfev": 10**9}
        scipy.optimize.least_squares(values, x0, jacobian, (part.lower, part.upper), **options)

    return solve


def optimistix_lm(contest: Contest) -> Solve:
    """With QR, or else with CG. It knows no bounds, so its residuals clip their argument."""
    import equinox
    import lineax
    import optimistix

    part = FreePart(contest)
    x0, is_bounded = jnp.asarray(part.x0), np.isfinite([part.lower, part.upper]).any()
    residual = jax.jit(
        lambda x: part.residual(jnp.clip(x, part.lower, part.upper) if is_bounded else x)
    )
    is_dense = x0.size <= DENSE_VARIABLES
    inner = lineax.QR() if is_dense else lineax.Normal(lineax.CG(1e-3, 0.0, max_steps=200))
    method = optimistix.LevenbergMarquardt(1e-12, 1e-12, linear_solver=inner)
    function = equinox.filter_closure_convert(lambda x, _: (residual(x), None), x0, None)
    state = method.init(function, x0, None, {}, jax.eval_shape(residual, x0), None, frozenset())
    arrays, rest = equinox.partition(state, equinox.is_array)

    def step(carry: Any, _: None) -> Any:
        state = equinox.combine(carry[1], rest)
        x, state, _ = method.step(function, carry[0], None, {}, state, frozenset())
        has_ended, _ = method.terminate(function, x, None, {}, state, frozenset())
        value = jnp.sum(state.f_info.residual**2)
        return (x, equinox.filter(state, equinox.is_array)), (value, has_ended)

    steps = 4 if x0.size <= 100 else 1  # a call costs as much as a few small steps
    start = jax.tree.map(lambda a: jnp.array(a, a.dtype), (x0, arrays))
    advance = compiled(lambda carry: lax.scan(step, carry, length=steps), start)
    first = compiled(lambda x: jnp.sum(residual(x) ** 2), x0)

    def solve() -> None:
        contest.report(first(x0), 0)
        carry, has_ended = start, np.array(False)
        while not has_ended.any():
            carry, outputs = advance(carry)
            values, has_ended = map(np.asarray, outputs)
            contest.report(np.fmin.reduce([*values, contest.curve[-1][1]]), 0)

    return solve
