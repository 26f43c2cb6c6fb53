"""Variables that the data cannot tell apart disturb neither the answer nor its status."""

import jax
import numpy as np
import pytest

import lmrun
from lmrun import least_squares, least_squares_many
from lmrun._fit import search
from lmrun.problems.bundle import Bundle

ROWS, COLUMNS = 40, 12


def misfit(x, a, y):
    return a @ x - y


def two_units(random):
    """A temperature in °C and in °F, beside an intercept."""
    a = random.normal(5, size=(ROWS, COLUMNS))
    a[:, 0], a[:, 1] = 1, 1.8 * a[:, 2] + 32
    return a


def two_factors(random):
    """Each factor has an indicator for every level, and the rows have weights."""
    levels = np.eye(COLUMNS // 2)[np.arange(ROWS) % (COLUMNS // 2)]
    return np.hstack([levels, random.permutation(levels)]) * 10 ** random.uniform(-1, 1, (ROWS, 1))


def graded(digits):
    def design(random):
        left, right = (np.linalg.qr(random.normal(size=(n, COLUMNS)))[0] for n in (ROWS, COLUMNS))
        return left * np.append(np.logspace(0, -digits, COLUMNS - 2), [0, 0]) @ right

    return design


DESIGNS = {
    "two units": two_units,
    "two factors": two_factors,
    "well conditioned": graded(1),
    "beyond the digits of a Gram matrix": graded(8.5),
}


def regressions(design, count=12):
    random = np.random.default_rng(0)
    return np.stack([design(random) for _ in range(count)]), random.normal(size=(count, ROWS))


def assert_solves(a, y, x, success):
    shortest = np.linalg.lstsq(a, y, rcond=1e-13)[0]
    assert success
    assert np.linalg.norm(a @ x - y) == pytest.approx(np.linalg.norm(a @ shortest - y), rel=1e-6)
    assert np.linalg.norm(x) < 100 * np.linalg.norm(shortest)


@pytest.mark.parametrize("name", DESIGNS)
def test_collinear_columns_on_every_route(x64, name):
    designs, data = regressions(DESIGNS[name])
    x0 = np.zeros(COLUMNS)
    batch = least_squares_many(misfit, x0, (designs, data))
    pure = jax.jit(lambda *args: lmrun.functional.least_squares(misfit, x0, args=args))
    for index, (a, y) in enumerate(zip(designs, data, strict=True)):
        assert_solves(a, y, batch.x[index], batch.success[index])
        for result in least_squares(misfit, x0, args=(a, y)), pure(a, y):
            assert_solves(a, y, result.x, result.success)


@pytest.mark.parametrize("is_double", [False, True])
def test_a_fitted_value_has_its_derivative(is_double):
    def first_value(y, a):
        return a[0] @ lmrun.functional.least_squares(misfit, np.zeros(COLUMNS), args=(a, y)).x

    with jax.enable_x64(is_double):
        gradient = jax.jit(jax.grad(first_value))
        for a, y in zip(*regressions(two_units, 30), strict=True):
            np.testing.assert_allclose(gradient(y, a), a[0] @ np.linalg.pinv(a, 1e-12), atol=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"loss": "huber"},
        {"loss": "cauchy"},
        {"loss": lmrun.losses.Absolute()},
        {"sigma": np.geomspace(0.01, 100, ROWS)},
        {"jac": "3-point"},
        {"jac": lambda x, a, y: a},
        {"solver": lmrun.solvers.Auto("cg")},
    ],
    ids=["huber", "cauchy", "absolute", "sigma", "differences", "own jacobian", "cg"],
)
def test_a_collinear_column_changes_no_kind_of_fit(options):
    for a, y in zip(*regressions(two_units), strict=True):
        reduced, full = (
            least_squares(misfit, np.zeros(design.shape[1]), args=(design, y / 2), **options)
            for design in (np.delete(a, 1, axis=1), a)
        )
        assert full.success
        assert full.objective == pytest.approx(reduced.objective, rel=1e-6)
        assert abs(full.x).max() < 100 * abs(reduced.x).max()


def levelling(seed, points=1000):
    """Weighted differences of heights, with no fixed point."""
    random = np.random.default_rng(seed)
    first = np.tile(np.arange(points), 3)
    second = (first + random.integers(1, 20, first.size)) % points
    weights, rises = 10 ** random.uniform(-1, 1, first.size), random.normal(size=first.size)
    return least_squares(lambda x: weights * (x[first] - x[second] - rises), np.zeros(points))


def bundle(seed):
    return lmrun.solve(Bundle(data="synthetic", cameras=6, points=200).build(seed))


@pytest.mark.parametrize("solve", [levelling, bundle])
def test_a_free_gauge_of_a_sparse_problem_is_checked_in_a_few_steps(monkeypatch, solve):
    conjugate_gradients, steps = search.conjugate_gradients, []

    def counted(*arguments):
        last = conjugate_gradients(*arguments)
        steps.append(last.iterations)
        return last

    monkeypatch.setattr(search, "conjugate_gradients", counted)
    for seed in range(3):
        result = solve(seed)
        assert (result.status, "sparse" in result.method) == ("converged", True)
    assert 0 < max(steps) < 10
