"""Small networks as sums over examples, against Adam, L-BFGS and a plain Levenberg–Marquardt loop.

`python benchmarks/networks.py` prints what the heuristics for them gain on other instances.

Every entrant is compiled first, and then has the same time by the wall clock. For `auto` that
covers the whole call. Each figure is from one run, with a seed on which nothing was tuned.

The table of equations has the relative error after 30 s, and each peer's error over that of `auto`.
Adam runs in float32 with a cosine schedule, and L-BFGS in float64 with 50 pairs. They get the best
of two learning rates and two shares of the time. The plain loop has a `vmap` of `grad`, and a
Cholesky factorisation in the smaller space.

The regression has 1,921 weights and 500,000 examples with Gaussian noise. Its table has the error
against the true function after 20 s, and Adam gets the best of two learning rates and two sizes of
mini-batch. The memory is the peak of a whole process that runs that regression for 10 s.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise
from time import perf_counter
from typing import Any

import common
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import cho_factor, cho_solve

import lmrun
from lmrun import Examples, Stop
from lmrun.losses import SoftmaxCrossEntropy
from lmrun.machine import single_threaded_blas
from lmrun.problems.pinn import EQUATIONS, Layer, Pinn, network, perceptron
from lmrun.regularizers import Ridge
from lmrun.solvers.auto import Auto, Tuning

SEED, PINN_SECONDS, REGRESSION_SECONDS, EXAMPLES = 101, 30.0, 20.0, 500_000
#: Adam's first learning rates, and on the equations also its shares of the time before L-BFGS.
RATES, ADAM_SHARES, BATCHES = (3e-3, 1e-2), (0.1, 0.4), (128, 512)
#: Peers return to the host after so many steps of Adam or of L-BFGS.
_STEPS = 50


def _by_auto(problem: lmrun.Problem, seconds: float, solver: Any = "auto") -> tuple[Any, float]:
    """The result and the time of a whole call. The first call shows what it takes off its clock."""
    problem = replace(problem, track=None)
    lmrun.solve(problem, solver, Stop(seconds / 30))
    wall, short = common.timed(lmrun.solve, problem, solver, Stop(seconds / 30))
    limit = seconds - (wall - short.seconds) - 0.5
    wall, result = common.timed(lmrun.solve, problem, solver, Stop(limit))
    return result.x, wall


def _repeated(advance: Callable[[Any, float], Any], state: Any, seconds: float) -> Any:
    """`advance(state, share)` gets the share of the time that has passed. It is compiled first."""
    advance = jax.jit(advance).lower(state, 0.0).compile()
    started = perf_counter()
    with single_threaded_blas():
        while (share := (perf_counter() - started) / seconds) < 1:
            state = jax.block_until_ready(advance(state, share))
    return state


def _adam(gradient: Callable[[Any, Any], Any], x0: Any, rate: float, seconds: float) -> Any:
    """In float32, with a cosine schedule. `gradient(x, number)` is that of a numbered step."""
    method = optax.scale_by_adam()

    def advance(state: Any, share: float) -> Any:
        length = (rate * (1 + jnp.cos(jnp.pi * share)) / 2).astype(jnp.float32)

        def step(_: Any, state: Any) -> Any:
            x, moments = state
            direction, moments = method.update(gradient(x, moments.count), moments)
            return jax.tree.map(lambda a, b: a - length * b, x, direction), moments

        return lax.fori_loop(0, _STEPS, step, state)

    with jax.enable_x64(False):
        x0 = jax.tree.map(jnp.float32, x0)
        x, _ = _repeated(advance, (x0, method.init(x0)), seconds)
    return jax.tree.map(np.float64, x)


def _branches(problem: lmrun.Problem) -> list[tuple[Examples, float]]:
    """Each with the factor on its residuals."""
    functions, terms = problem.c.functions, problem.h.terms
    return [(c, float(terms[name].weights) ** 0.5) for name, c in functions.items()]


def _residuals(problem: lmrun.Problem, x: Any) -> Any:
    parts = (w * jax.vmap(partial(c.function, x))(*c.data) for c, w in _branches(problem))
    return jnp.concatenate(list(parts))


def adam_then_lbfgs(problem: lmrun.Problem, rate: float, share: float, seconds: float) -> Any:
    def objective(x: Any) -> Any:
        return jnp.sum(_residuals(problem, x) ** 2)

    x = _adam(lambda x, _: jax.grad(objective)(x), problem.x0, rate, share * seconds)
    (x, unravel), method = ravel_pytree(x), optax.lbfgs(memory_size=50)

    def function(x: Any) -> Any:
        return objective(unravel(x))

    def step(_: Any, carry: Any) -> Any:
        x, state = carry
        value, gradient = optax.value_and_grad_from_state(function)(x, state=state)
        update, state = method.update(
            gradient, state, x, value=value, grad=gradient, value_fn=function
        )
        return x + update, state

    start = jax.tree.map(lambda a: jnp.array(a, jnp.result_type(a)), (x, method.init(x)))
    x, _ = _repeated(lambda s, _: lax.fori_loop(0, _STEPS, step, s), start, (1 - share) * seconds)
    return unravel(x)


def plain_loop(problem: lmrun.Problem, seconds: float) -> Any:
    """With J from a `vmap` of `grad`, and a Cholesky factorisation in the smaller space."""
    x0, unravel = ravel_pytree(problem.x0)

    def rows(x: Any, c: Examples) -> Any:
        def row(*data: Any) -> Any:
            return ravel_pytree(jax.grad(c.function)(unravel(x), *data))[0]

        return jax.vmap(row)(*c.data)

    def advance(state: Any, _: float) -> Any:
        x, mu = state
        r = _residuals(problem, unravel(x))
        jacobian = jnp.concatenate([w * rows(x, c) for c, w in _branches(problem)])
        is_wide = len(r) < len(x)
        short = jacobian if is_wide else lax.optimization_barrier(jacobian.T)
        gram = short @ short.T

        def attempt(last: Any) -> Any:
            _, mu, _ = last
            factor = cho_factor(gram + mu * jnp.eye(len(gram)), lower=True)
            step = cho_solve(factor, r) @ jacobian if is_wide else cho_solve(factor, r @ jacobian)
            is_lower = jnp.sum(_residuals(problem, unravel(x - step)) ** 2) < r @ r
            return jnp.where(is_lower, x - step, x), mu * jnp.where(is_lower, 1 / 3, 2), is_lower

        x, mu, _ = lax.while_loop(lambda s: ~s[2] & (s[1] < 1e10), attempt, (x, mu, False))
        return x, mu

    x, _ = _repeated(advance, (x0, jnp.float64(1e-2)), seconds)
    return unravel(x)


def equation(name: str) -> list[str]:
    problem = Pinn(name).build(SEED)

    def error(x: Any) -> float:
        return problem.metrics(jax.device_get(x))["relative_error"]

    x, wall = _by_auto(problem, PINN_SECONDS)
    own, seconds = error(x), max(wall, PINN_SECONDS)
    settings = [(rate, share) for rate in RATES for share in ADAM_SHARES]
    adam = np.nanmin([error(adam_then_lbfgs(problem, *pair, seconds)) for pair in settings])
    loop = error(plain_loop(problem, seconds))
    size = f"{ravel_pytree(problem.x0)[0].size:,} × {len(_residuals(problem, problem.x0)):,}"
    peers = (f"{peer:.1e}: **{float(f'{peer / own:.2g}'):,g}**" for peer in (adam, loop))
    return [f"{name} ({size})", f"{own:.1e}", *peers]


def _surface(points: np.ndarray) -> np.ndarray:
    a, b, c, d, e = points.T
    return np.sin(4 * a * b) + np.exp(-6 * (c - d) ** 2) + np.log(1.2 + e * np.cos(3 * a))


def _misfit(layers: list[Layer], point: Any, value: Any) -> Any:
    return network(layers, point) - value


def regression_problem(
    count: int, noise: float, width: int = 40, seed: int = SEED
) -> lmrun.Problem:
    random = np.random.default_rng(seed)
    points, tests = random.uniform(size=(count, 5)), random.uniform(size=(10_000, 5))
    values = _surface(points) + noise * random.normal(size=count)
    x0 = [
        Layer(random.normal(size=(a, b)) / a**0.5, 0.1 * random.normal(size=b))
        for a, b in pairwise((5, width, width, 1))
    ]

    def errors(x: Any) -> dict[str, float]:
        return {"error": np.sqrt(np.mean((network(x, tests, np) - _surface(tests)) ** 2))}

    return lmrun.Problem(c=Examples(_misfit, points, values), x0=x0, metrics=errors)


def adam_on_batches(problem: lmrun.Problem, rate: float, size: int, seconds: float) -> Any:
    """The examples are in random order already, so a mini-batch is a slice."""
    data = [jnp.asarray(array, jnp.float32) for array in problem.c.data]

    def gradient(x: Any, number: Any) -> Any:
        start = number * size % (len(data[0]) - size)
        batch = [lax.dynamic_slice_in_dim(array, start, size) for array in data]
        return jax.grad(lambda x: jnp.mean(_misfit(x, *batch) ** 2))(x)

    return _adam(gradient, problem.x0, rate, seconds)


def regression(noise: float) -> list[str]:
    problem = regression_problem(EXAMPLES, noise)
    x, wall = _by_auto(problem, REGRESSION_SECONDS)
    own, seconds = problem.metrics(x)["error"], max(wall, REGRESSION_SECONDS)
    found = [adam_on_batches(problem, rate, size, seconds) for rate in RATES for size in BATCHES]
    adam = min(problem.metrics(x)["error"] for x in found)
    return [f"{noise:g}", f"{own:.1e}", f"{adam:.1e}", common.as_ratio(adam / own)]


def memory(count: int) -> list[str]:
    problem = regression_problem(count, 0.01)
    lmrun.solve(problem, stop=Stop(REGRESSION_SECONDS / 2))
    data = sum(array.nbytes for array in problem.c.data) / 1e6
    return [f"{count:,}", f"{data:,.0f}", f"{common.peak_megabytes() - data:,.0f}"]


def measure() -> dict[str, common.Table]:
    equations = [common.in_child(equation, name) for name in EQUATIONS]
    regressions = [common.in_child(regression, noise) for noise in (0, 0.01, 0.1)]
    memories = [
        common.in_child(memory, count) for count in (EXAMPLES // 10, EXAMPLES, 10 * EXAMPLES)
    ]
    return {
        "equations": common.Table(
            ("equation (weights × residuals)", "`auto`", "Adam, then L-BFGS", "a plain loop"),
            equations,
        ),
        "regression": common.Table(("noise", "`auto`", "Adam", "ratio"), regressions),
        "examples and memory": common.Table(
            ("examples", "data, MB", "peak beside the data, MB"), memories
        ),
    }


def _many_outputs(count: int, widths: tuple[int, ...], classifies: bool) -> lmrun.Problem:
    """Its error is the objective: that of fitting some waves, or of naming the highest."""
    random = np.random.default_rng(7)
    points = random.normal(size=(count, widths[0]))
    waves = np.sin(points @ random.normal(size=(widths[0], widths[-1])) / widths[0] ** 0.5)
    x0 = [Layer(random.normal(size=(a, b)) / a**0.5, np.zeros(b)) for a, b in pairwise(widths)]
    if classifies:
        h = SoftmaxCrossEntropy(waves.argmax(axis=1))
        return lmrun.Problem(c=Examples(perceptron, points), h=h, g=Ridge(1e-4), x0=x0)
    return lmrun.Problem(c=Examples(lambda x, p, y: perceptron(x, p) - y, points, waves), x0=x0)


def _error(problem: lmrun.Problem, solver: Auto, seconds: float) -> float:
    result = lmrun.solve(problem, solver, Stop(seconds))
    return min(problem.metrics(result.x).values()) if problem.metrics else result.objective


def _with(group: str, **numbers: Any) -> Auto:
    return Auto(tuning=Tuning(**{group: replace(getattr(Tuning(), group), **numbers)}))


def ablate(seconds: float = 6.0) -> None:
    """The error without each heuristic over that with all, on instances that did not tune them."""
    equations = [
        Pinn("poisson2d", (20, 20, 20), 600),
        Pinn("burgers", (40, 20), 900),
        Pinn("poisson5d", (20, 20), 2000),
    ]
    equations = [recipe.build(7) for recipe in equations]
    regressions = [regression_problem(200_000, noise, 20, 7) for noise in (0, 0.003, 0.05)]
    networks = [
        _many_outputs(3000, (25, 40, 6), classifies=True),
        _many_outputs(500, (60, 30, 3), classifies=True),
        _many_outputs(500, (3, 40, 40, 14), classifies=False),
    ]
    studies = [
        (networks, {"always a Gram matrix": _with("selection", gram_cheap_size=6000)}),
        (
            equations,
            {
                "one correction": _with("gram", corrections=1),
                "the usual fall of ρ": _with("gram", rho_shrink=0.25),
            },
        ),
        (
            regressions,
            {
                "no samples": _with("sampled", least_batches=np.inf),
                "no corrections": _with("sampled", corrections=0),
            },
        ),
    ]
    for problems, variants in studies:
        errors = {
            name: np.array([_error(problem, solver, seconds) for problem in problems])
            for name, solver in ({"all": Auto()} | variants).items()
        }
        for name in variants:
            print(
                name,
                *(f"{ratio:.2f}" for ratio in errors[name] / errors["all"]),
                sep=" | ",
                flush=True,
            )


if __name__ == "__main__":
    ablate()
