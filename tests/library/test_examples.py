"""Sums over examples, against the same functions written as one piece, NumPy and SciPy."""

import gc
import pickle
import weakref
from functools import partial

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from helpers import SOLVERS

import lmrun
from lmrun import Examples, InputError, Problem, Stop, losses
from lmrun._driver.prepare import prepare
from lmrun._jaxpr.tracing import trace
from lmrun.pytrees import strongly_typed
from lmrun.regularizers import L1, Ridge, Simplex
from lmrun.solvers import Auto


def unit(w, row, target):
    return jnp.tanh(w @ row) - target


def unit_data(count, size, noise=0.01, seed=0):
    random = np.random.default_rng(seed)
    rows = random.normal(size=(count, size))
    truth = random.normal(size=size) / size**0.5
    return rows, np.tanh(rows @ truth) + noise * random.normal(size=count)


def by_scipy(rows, targets, **options):
    def jacobian(w):
        return rows / np.cosh(rows @ w)[:, None] ** 2

    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
    start = np.zeros(rows.shape[1])
    return scipy.optimize.least_squares(
        lambda w: np.tanh(rows @ w) - targets, start, jacobian, **tight, **options
    )


@pytest.fixture
def on_disk(tmp_path):
    def mapped(array):
        np.save(path := tmp_path / f"{len(list(tmp_path.iterdir()))}.npy", array)
        return np.load(path, mmap_mode="r")

    return mapped


@pytest.mark.parametrize("count", [1, 7, 2003])
@pytest.mark.parametrize("is_mapped", [False, True])
def test_it_is_the_vmap_over_its_rows_with_both_derivatives(x64, on_disk, count, is_mapped):
    def function(x, row, extra, shift):
        hidden = jnp.tanh(x["w"] @ row)
        return {"a": hidden[:2] * extra["k"] / 3, "b": (hidden.sum() + 1j * shift, hidden[:0])}

    random = np.random.default_rng(count)
    rows, k = random.normal(size=(count, 9)).astype(np.float32), random.integers(9, size=count)
    x = {"w": random.normal(size=(3000, 9))}
    c = Examples(function, on_disk(rows) if is_mapped else rows, {"k": k.astype(np.uint8)})

    def whole(x):
        return jax.vmap(function, (None, 0, 0, None))(x, rows.astype(float), {"k": k}, 2.0)

    def derivatives(f, x):
        value, tangent = jax.jvp(f, (x,), (x,))
        return value, tangent, jax.vjp(f, x)[1](value)

    found, expected = (jax.jit(partial(derivatives, f))(x) for f in (lambda x: c(x, 2.0), whole))
    jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-9, atol=1e-9), found, expected)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ((np.ones((5, 2)), np.ones(4)), r"data\[0\] has 5, data\[1\] has 4 rows"),
        (({"t": np.ones(3), "y": [1.0, 2.0]},), r"data\[0\]\['t'\] has 3, data\[0\]\['y'\] has 2"),
        ((np.ones(3), 2.0), r"data\[1\] of Examples is a single number"),
        ((1.0, 2.0), "is a single number"),
        ((), "needs data"),
        ((np.ones((0, 3)),), "at least one row"),
        ((np.array(["a", "b"]),), "must hold numbers"),
        (([[1.0], [1.0, 2.0]],), "rows of different lengths"),
        ((np.ma.masked_less([1.0, -1.0], 0),), "masked entries"),
    ],
)
def test_bad_data_are_refused_by_name(data, message):
    with pytest.raises(InputError, match=message):
        Examples(unit, *data)


def test_bad_functions_are_refused():
    with pytest.raises(InputError, match="takes a function first"):
        Examples(np.ones(3), unit)
    with pytest.raises(InputError, match="a dict or a tuple of functions"):
        lmrun.least_squares({"a": Examples(unit, np.ones(3)), "b": 1.0}, 0.0)
    with pytest.raises(InputError, match=r"does not take x, a row of each of the 1 data"):
        lmrun.least_squares(Examples(unit, np.ones(3)), 0.0)
    with pytest.raises(InputError, match="JAX cannot trace"):
        lmrun.least_squares(Examples(lambda x, t: np.exp(x * t), np.ones(3)), 0.0)


def test_tables_lists_and_other_byte_orders_are_data():
    t = np.linspace(0, 1, 9)
    table, foreign = pd.DataFrame({"t": t, "one": 1.0}), (2 * t + 3).astype(">f8")
    c = Examples(lambda x, row, y, w: w * (x @ row - y), table, foreign, [1] * 9)
    np.testing.assert_allclose(lmrun.least_squares(c, [0.0, 0.0]).x, [2, 3])


def test_a_copy_of_mapped_data_works_and_no_cache_keeps_them(on_disk):
    rows, targets = unit_data(50, 3)
    mapped = on_disk(rows)
    copy, alive = pickle.loads(pickle.dumps(Examples(unit, mapped, targets))), weakref.ref(mapped)
    found = [lmrun.least_squares(c, np.zeros(3)).x for c in (copy, Examples(unit, mapped, targets))]
    np.testing.assert_allclose(found, [by_scipy(rows, targets).x] * 2, rtol=1e-7)
    del mapped
    gc.collect()
    assert alive() is None


def test_one_program_serves_other_files(on_disk, compilations):
    for seed in range(3):
        compilations.clear()
        rows, targets = unit_data(50, 3, seed=seed)
        result = lmrun.least_squares(Examples(unit, on_disk(rows), on_disk(targets)), np.zeros(3))
        np.testing.assert_allclose(result.x, by_scipy(rows, targets).x, rtol=1e-7)
    assert not compilations


def _loss_cases(count, random):
    labels = random.integers(3, size=count)
    return {
        "weights": losses.Squares(random.uniform(size=(count, 3))),
        "huber": losses.Huber(random.uniform(0.1, 1, size=(count, 3))),
        "cauchy": losses.Cauchy(0.5),
        "norms": losses.Huber(random.uniform(0.5, 2, size=count), axis=-1),
        "poisson": losses.Poisson(random.integers(5, size=(count, 3))),
        "logistic": losses.Logistic(random.integers(2, size=(count, 3))),
        "softmax": losses.SoftmaxCrossEntropy(labels),
    }


@pytest.mark.parametrize("name", _loss_cases(1, np.random.default_rng(0)))
def test_batches_add_up_to_the_gradient_and_the_gauss_newton_matrix(x64, name):
    """One branch has two arrays, one is no `Examples`, and one has more residuals than x."""
    random = np.random.default_rng(1)
    c = {
        "main": Examples(lambda x, row: jnp.exp(x["w"] @ row), random.normal(size=(700, 2))),
        "pair": Examples(lambda x, t: (x["b"] * t, jnp.exp(1j * t * x["b"][0])), np.arange(4.0)),
        "prior": lambda x: x["w"] ** 2,
        "wide": Examples(lambda x, t: jnp.sin(x["b"][1] * t), random.normal(size=(101, 9))),
    }
    h = {"main": _loss_cases(700, random)[name], "prior": losses.Huber(0.1, axis=0)}
    h["wide"] = losses.SoftmaxCrossEntropy(random.integers(9, size=101))
    x0 = {"w": 0.3 * random.normal(size=(3, 2)), "b": np.array([0.5, 1.0])}
    oracles, x, _ = prepare(Problem(c=c, h=h, x0=x0))
    examples, h = oracles.examples(), oracles.h
    assert examples.splits(h)

    @jax.jit
    def both(x):
        jacobian = jax.jacfwd(oracles.jacobian.c)(x)
        times = h.gauss_newton_curvature(oracles.jacobian.c(x), 1.0).times
        halves = [
            (branch, half)
            for branch in examples.branches
            for half in np.array_split(np.arange(branch.source.length), 2)
            if half.size
        ]
        gradient = sum(jax.grad(branch.batch(h, half).value)(x) for branch, half in halves)
        root = examples.root(h, x)
        summed = examples.with_chunks(jnp.zeros((8, 8)), h, x, 0, sum(examples.chunks))
        matrix = jax.vmap(times)(jacobian.T) @ jacobian
        return (gradient, root.T @ root, summed), (
            oracles.gradient(oracles.evaluate(x)),
            matrix,
            matrix,
        )

    jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-9, atol=1e-10), *both(x))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "size", "words", "options"),
    [
        (400, 60, "variables, example by example", {"loss": "soft_l1", "f_scale": 0.01}),
        (400, 60, "active set", {"bounds": (-0.1, 0.15)}),
        (30_000, 60, "after a start on samples", {}),
        (30_000, 60, "after a start on samples", {"bounds": (-0.1, 0.15), "loss": "huber"}),
    ],
)
def test_auto_ends_at_the_minimum_for_all_the_data(on_disk, count, size, words, options):
    rows, targets = unit_data(count, size)
    c = Examples(unit, on_disk(rows) if count > 1000 else rows, targets)
    result, expected = (
        lmrun.least_squares(c, np.zeros(size), **options),
        by_scipy(rows, targets, **options),
    )
    assert result.success and words in result.method
    assert result.objective == pytest.approx(2 * expected.cost, rel=1e-10)
    np.testing.assert_allclose(result.x, expected.x, atol=1e-7)
    if count > 1000:
        assert result.trace["examples"].iloc[0] < count / 8
        assert result.trace["examples"].iloc[-1] == count


@pytest.mark.slow
@pytest.mark.parametrize("is_opaque", [False, True])
def test_few_residuals_get_steps_in_their_own_space(is_opaque):
    """A ridge regression, whose solution is known, with some variables fixed at 0."""
    rows, targets = unit_data(30, 600)
    c = Examples(lambda w, row, y: w @ row - y, rows, targets)
    c = (lambda w: rows @ w - targets) if is_opaque else c
    result = lmrun.least_squares(c, np.zeros(600), regularizer=Ridge(0.1))
    assert result.success and "space of the residuals" in result.method
    expected = rows.T @ np.linalg.solve(rows @ rows.T + 0.1 * np.eye(30), targets)
    np.testing.assert_allclose(result.x, expected, atol=1e-10)
    held = lmrun.least_squares(c, np.zeros(600), fixed=list(range(100)))
    assert held.success and held.objective < 1e-20 and not held.x[:100].any()


@pytest.mark.parametrize(
    ("inputs", "outputs", "activation", "classifies", "method"),
    [
        (300, 3, jnp.tanh, False, "Gram"),
        (30, 30, jnp.tanh, False, "CG"),
        (30, 30, jnp.positive, False, "Gram"),
        (300, 3, jnp.tanh, True, "CG"),
        (100, 3, jnp.tanh, True, "Gram"),
        (300, 3, jnp.positive, True, "Gram"),
    ],
)
def test_networks_that_classify_or_have_many_outputs_get_no_large_gram_matrix(
    x64, on_disk, inputs, outputs, activation, classifies, method
):
    rows, _ = unit_data(400, inputs)
    c = Examples(lambda w, row: activation(row @ w), on_disk(rows))
    h = losses.SoftmaxCrossEntropy(np.arange(400) % 3) if classifies else losses.Squares()
    oracles, x0, _ = prepare(Problem(c=c, h=h, x0=np.zeros((inputs, outputs))))
    assert method in Auto().configure(oracles, x0).describe()


@pytest.mark.slow
def test_an_l1_term_in_the_space_of_the_residuals_meets_its_conditions():
    rows, targets = unit_data(40, 120)
    c = Examples(lambda w, row, y: w @ row - y, rows, targets)
    result = lmrun.least_squares(c, np.zeros(120), regularizer=L1(1.0))
    slope, used = 2 * (rows @ result.x - targets) @ rows, result.x != 0
    assert result.success and 0 < used.sum() <= 40
    np.testing.assert_allclose(slope[used], -np.sign(result.x[used]), atol=1e-6)
    assert np.abs(slope[~used]).max() <= 1 + 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(("count", "degree"), [(3000, 10), (250_000, 11), (250_000, 16)])
def test_a_gram_matrix_that_has_lost_directions_gives_no_false_success(on_disk, count, degree):
    t = np.linspace(0, 1, count)
    y = np.sin(9 * t) + 1e-6 * np.random.default_rng(0).normal(size=count)
    c = Examples(lambda x, t, y: jnp.polyval(x, t) - y, on_disk(t), y)
    result = lmrun.least_squares(c, np.zeros(degree + 1), stop=Stop(iterations=150))
    least = np.sum((np.polynomial.Chebyshev.fit(t, y, degree)(t) - y) ** 2)
    assert result.success or degree > 11
    assert not result.success or result.objective == pytest.approx(least, rel=1e-5)


def test_no_array_of_a_step_grows_faster_than_the_residuals(x64, on_disk):
    rows, targets = unit_data(150_000, 60)
    oracles, x0, _ = prepare(Problem(c=Examples(unit, on_disk(rows), targets), x0=np.zeros(60)))
    solver = Auto().configure(oracles, x0)

    def step(solver, oracles):
        state = strongly_typed(solver.init(oracles, x0))
        return solver.step(oracles, state, 1)

    assert trace(step, solver, oracles).summary.largest < rows.size / 4


class Network(nn.Module):
    @nn.compact
    def __call__(self, t):
        return nn.Dense(1)(nn.tanh(nn.Dense(8)(nn.tanh(nn.Dense(8)(t[None])))))[0]


def _flax():
    return Network().init(jax.random.key(0), jnp.zeros(())), Network().apply


def _equinox():
    model = eqx.nn.MLP("scalar", "scalar", 8, 2, jnp.tanh, key=jax.random.key(0))
    return model, lambda model, t: model(t)


@pytest.mark.slow
@pytest.mark.parametrize("make", [_flax, _equinox])
def test_a_network_solves_an_ordinary_differential_equation(make):
    x0, apply = make()

    def equation(x, t, rate):
        return jax.grad(apply, 1)(x, t) + rate * apply(x, t)

    c = Examples(equation, np.linspace(0, 1, 60)), lambda x, rate: apply(x, jnp.zeros(())) - 1
    result = lmrun.least_squares(c, x0, args=(2.0,), stop=Stop(objective=1e-12))
    assert result.success and "example by example" in result.method
    with jax.enable_x64(True):
        assert apply(result.x, jnp.array(0.55)) == pytest.approx(np.exp(-1.1), abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVERS)
def test_every_solver_takes_it_as_the_function_that_it_is(on_disk, name):
    rows, targets = unit_data(30, 3)
    stop, functions = (
        Stop(iterations=4),
        (
            Examples(unit, on_disk(rows), targets),
            lambda w: jnp.tanh(rows @ w) - targets,
        ),
    )
    found, expected = (
        lmrun.least_squares(c, np.zeros(3), solver=name, stop=stop) for c in functions
    )
    assert found.objective == pytest.approx(expected.objective, rel=0.5 if name == "auto" else 1e-6)


@pytest.mark.slow
def test_kinks_constraints_and_a_coupled_g_give_what_they_give_for_one_piece():
    rows, targets = unit_data(200, 4)
    constraint = scipy.optimize.LinearConstraint(np.ones((1, 4)), 1, 1)
    for options in (
        {"loss": losses.Absolute()},
        {"constraints": constraint},
        {"regularizer": Simplex()},
    ):
        found, expected = (
            lmrun.least_squares(c, np.zeros(4), **options)
            for c in (Examples(unit, rows, targets), lambda w: jnp.tanh(rows @ w) - targets)
        )
        assert found.success and found.objective == pytest.approx(expected.objective, rel=1e-8)


@pytest.mark.slow
def test_examples_that_read_few_variables_keep_the_sparse_method():
    random = np.random.default_rng(0)
    i, j = np.arange(6000) % 2000, random.integers(2000, size=6000) // 40 * 40
    c = Examples(lambda x, i, j: x[i] + 0.1 * jnp.sin(x[j]) - 1, i, j)
    result = lmrun.least_squares(c, np.zeros(2000))
    assert result.success and "sparse" in result.method


@pytest.mark.slow
def test_a_pure_solve_has_derivatives_by_the_data_and_a_batch_its_own_args(x64):
    rows, targets = unit_data(90, 55)

    def line(w, row, y, shift=0.0):
        return w @ row - y - shift

    def first(targets):
        return lmrun.functional.least_squares(Examples(line, rows, targets), np.zeros(55)).x[0]

    inverse = np.linalg.pinv(rows)
    np.testing.assert_allclose(jax.jit(jax.grad(first))(targets), inverse[0], atol=1e-8)
    shifts = np.arange(3.0)
    fits = lmrun.least_squares_many(Examples(line, rows, targets), np.zeros(55), args=(shifts,))
    np.testing.assert_allclose(fits.x, (targets + shifts[:, None]) @ inverse.T, atol=1e-8)
