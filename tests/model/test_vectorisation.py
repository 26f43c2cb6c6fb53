"""A model that is a Python loop becomes array code with the same values and derivatives."""

from functools import partial

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax import lax

import lmrun
from lmrun._jaxpr.vectorisation import vectorised

N = 60
TIMES = np.linspace(0.1, 2, N)


def both_ways(function, *arguments):
    """The function as it was traced and as it is run, and the share of operations that is left."""
    closed = jax.make_jaxpr(function)(*arguments)
    shorter = vectorised(closed, len(arguments) - 1)
    plain, quick = (jax.extend.core.jaxpr_as_fun(program) for program in (closed, shorter))
    return plain, quick, len(shorter.eqns) / len(closed.eqns)


def assert_same(plain, quick, *arguments):
    def with_derivatives(function):
        values, pull = jax.vjp(function, *arguments)
        pushed = jax.jvp(function, arguments, tuple(map(np.cos, arguments)))[1]
        return values, pushed, pull([np.sin(np.arange(v.size)).reshape(v.shape) for v in values])

    expected = jax.tree.leaves(with_derivatives(plain))
    found = jax.tree.leaves(jax.jit(lambda: with_derivatives(quick))())
    for a, b in zip(found, expected, strict=True):
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        np.testing.assert_allclose(a, b, rtol=1e-11, atol=1e-12, equal_nan=False)


def assigned(x):
    r = jnp.zeros(2 * N).at[0].set(1.0)
    for i in range(1, N):
        r = r.at[2 * i].set(10 * (x[i] - x[i - 1] ** 2)).at[-2 * i - 1].set(x[-i] - 1)
    return r


def assembled(x):
    """Finite elements: rows are added to in turn, some of them twice."""
    r = jnp.zeros((N, 2))
    for i in range(N - 2):
        r = r.at[i : i + 2, 1].add(jnp.sin(x[i : i + 2]) * x[i + 2]).at[i // 2].add(x[i] ** 3)
    return r


def branching(x):
    rows = [jnp.where(x[i] > 0.5, jax.nn.softplus(x[i]), jnp.sum(x**2) * i) for i in range(N)]
    return jnp.stack(rows)


def with_traps(x):
    """√ has no derivative at a constant 0, and an unused logarithm has no value."""
    roots = [jnp.sqrt(x[i] * TIMES[i] if i % 7 else jnp.sin(0.0)) for i in range(N)]
    logarithms = [jnp.sqrt(x[i] - (i % 2)) for i in range(N)]
    return jnp.array(roots + logarithms[::2])


def outside(x):
    """JAX drops an assignment outside the array, and clamps a read."""
    r = jnp.zeros(N)
    for i in range(N):
        r = r.at[i + 1].set(jnp.exp(x[i]) * lax.dynamic_slice(x, [i], [3]).sum())
    return r


@pytest.mark.parametrize("model", [assigned, assembled, branching, with_traps, outside])
def test_a_loop_keeps_its_values_and_derivatives(model):
    x = np.random.default_rng(0).uniform(0.1, 0.9, N)
    with jax.enable_x64(True):
        plain, quick, share = both_ways(model, x)
        assert share < 0.3
        assert_same(plain, quick, x)


STEPS = [
    lambda a, x, i, y: a * x[i - 1],
    lambda a, x, i, y: jnp.tanh(a) + y[i],
    lambda a, x, i, y: a - 0.1 * i,
    lambda a, x, i, y: jnp.maximum(a, x[(7 * i) % N]),
    lambda a, x, i, y: (jnp.abs(a) + 1) ** (i % 3 + 0.5),
    lambda a, x, i, y: jnp.stack([a, x[i], 2.0])[::-1] @ y[:3],
    lambda a, x, i, y: a / jnp.linalg.norm(x.reshape(6, 10).T[i % 10]),
    lambda a, x, i, y: a if i % 4 else jnp.cos(a),
    lambda a, x, i, y: jnp.pad(x[i : i + 1], 1, constant_values=a).cumsum()[i % 3],
    lambda a, x, i, y: y.at[i].set(a)[np.array([i, 0])].prod(),
    lambda a, x, i, y: x.at[np.array([i, i, 0])].add(a)[i] + x.at[i : i + 3].max(a).sum(),
    lambda a, x, i, y: x.reshape(6, 10).at[:, i % 10].add(y[:6] * a)[i % 6, ::-1][1],
    lambda a, x, i, y: x.at[i + 4].get(mode="fill", fill_value=0.5) * a,
    lambda a, x, i, y: x[jnp.asarray(i - 5) // 2] + a * lax.rem(-i, 5),
    lambda a, x, i, y: jnp.sort(jnp.stack([a, x[i], y[i]]))[i % 3],
    lambda a, x, i, y: jnp.real((a + 1j * x[i]) * jnp.exp(1j * i)),
    lambda a, x, i, y: lax.stop_gradient(a) * x[i] + jax.nn.relu(a),
]


@pytest.mark.parametrize("seed", range(6))
def test_random_loops_keep_their_values_and_derivatives(seed):
    random = np.random.default_rng(seed)
    steps = [STEPS[at] for at in random.integers(len(STEPS), size=5)]

    def model(y, x):
        rows = []
        for i in random.permutation(N)[:40].tolist():
            rows.append(x[i])
            for step in steps:
                rows[-1] = step(rows[-1], x, i, y)
        return jnp.array(rows)

    arguments = tuple(random.normal(size=(2, N)))
    with jax.enable_x64(True):
        plain, quick, share = both_ways(model, *arguments)
        assert share <= 0.5
        assert_same(plain, quick, *arguments)


def test_what_cannot_be_shortened_is_left_as_it_is():
    def recurrence(x):
        for _ in range(100):
            x = jnp.sin(x) + 1
        return x

    def noisy(x):
        return assigned(x) + jax.random.normal(jax.random.key(0), 2 * N)

    def talking(x):
        jax.debug.print("called")
        return assigned(x)

    for model in (recurrence, noisy, talking, jnp.exp):
        closed = jax.make_jaxpr(model)(np.ones(N, np.float32))
        assert vectorised(closed, 0) is closed


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def scaled(factors, a):
    return factors[0] * a


scaled.defvjp(lambda factors, a: (factors[0] * a, None), lambda factors, _, g: (factors[0] * g,))


@jax.custom_batching.custom_vmap
def cumulative_in_a_batch(a):
    return a


@cumulative_in_a_batch.def_vmap
def _(size, is_batched, a):
    return jnp.cumsum(a), True


FOREIGN = {
    "refuses a batch": eqxi.nonbatchable,
    "mixes a batch": lambda a: a * eqxi.unvmap_any(a > 0.5),
    "mixes it in a call": jax.checkpoint(lambda a: a * eqxi.unvmap_all(a > 0.5)),
    "has its own vmap": jax.jit(cumulative_in_a_batch),
    "cannot be hashed": partial(scaled, [2.0]),
}


@pytest.mark.parametrize("name", FOREIGN)
def test_another_librarys_primitive_keeps_its_meaning(name):
    def model(x):
        return jnp.stack([jnp.exp(FOREIGN[name](jnp.sin(x[i]) * 1.2)) * i for i in range(N)])

    x = np.linspace(0, 1, N, dtype=np.float32)
    _, quick, _ = both_ways(model, x)
    np.testing.assert_allclose(quick(x)[0], model(x), rtol=1e-5)


def test_a_looped_fit_agrees_with_scipy_for_each_data_set():
    def residuals(p, y, exp=jnp.exp):
        return [p[0] * exp(-p[1] * t) + p[2] - y[i] for i, t in enumerate(TIMES)]

    assert both_ways(lambda y, p: jnp.array(residuals(p, y)), TIMES, np.ones(3))[2] <= 0.5
    random = np.random.default_rng(1)
    for y in 2 * np.exp(-1.3 * TIMES) + random.normal(0.5, 0.02, (2, N)):
        result = lmrun.least_squares(lambda *a: jnp.array(residuals(*a)), [1, 1, 0], args=(y,))
        truth = scipy.optimize.least_squares(
            residuals, [1, 1, 0], args=(y, np.exp), xtol=1e-15, ftol=1e-15, gtol=1e-15
        )
        assert result.success
        np.testing.assert_allclose(result.x, truth.x, rtol=1e-6)
