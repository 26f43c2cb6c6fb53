"""`auto` against certified values, published minima and independent solvers."""

from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import nist_problems
import numpy as np
import pytest
from mgh_problems import MGH
from scipy.optimize import lsq_linear, minimize, nnls
from scipy.special import expit

import lmrun
from lmrun import Stop, least_squares
from lmrun._driver.prepare import prepare
from lmrun.losses import Huber, Logistic
from lmrun.problems.mnist import Mnist
from lmrun.problems.nmf import Nmf
from lmrun.problems.rosenbrock import Rosenbrock
from lmrun.problems.wave import Wave
from lmrun.regularizers import L1, Ridge
from lmrun.solvers import Auto
from lmrun.solvers.auto.cg.secants import Secants
from lmrun.solvers.auto.direct.banded import detect_bandwidth

METHODS = ["dense", "cg", "apg"]


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(nist_problems.MODELS))
def test_nist(real_data, name):
    regression = nist_problems.load(Path(real_data, "nist"), name)
    for start in regression.starts:
        result = least_squares(regression.residual, start, regression.args)
        assert (result.status, result.warnings) == ("converged", [])
        assert nist_problems.digits(result.x, regression.certified) >= 10
        if name != "Lanczos1":  # its residuals are at the rounding level of the data
            assert nist_problems.digits(result.standard_errors(), regression.deviations) >= 10


def _collect(iterates, progress):
    iterates.append(progress.x)


@pytest.mark.parametrize("name", MGH)
def test_more_garbow_hillstrom(x64, name):
    residual, start, minima = MGH[name]
    moves = np.random.default_rng(0).uniform(0.95, 1.05, (2, len(start)))
    for factor in (1, *moves):
        iterates = [np.multiply(start, factor)]
        result = least_squares(residual, iterates[0], callback=partial(_collect, iterates))
        assert (result.status, result.iterations < 500) == ("converged", True)
        assert any(result.objective == pytest.approx(m, rel=1e-5, abs=1e-20) for m in minima)

        # The trace's F cannot show a rise, since the solver clamps it. So F is computed again.
        values = np.array([np.sum(np.hstack(jax.tree.leaves(residual(x))) ** 2) for x in iterates])
        assert len(values) == result.iterations + 1
        assert (np.diff(values) <= 1e-10 * values[1:] + 1e-28).all()


def linear(x, a, b):
    return a @ x - b


def instances(rows=60, columns=30):
    for seed in range(5):
        random = np.random.default_rng(seed)
        a = random.normal(size=(rows, columns)) + seed / 2 * random.normal(size=(rows, 1))
        yield a, 3 * random.normal(size=rows)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "size"), [("dense", 12), *((m, 30) for m in METHODS)])
def test_bounded_least_squares_agrees_with_scipy(method, size):
    for a, b in instances(60, size):
        for bounds, exact in (
            ((0, np.inf), nnls(a, b)[0]),
            ((-0.1, 0.2), lsq_linear(a, b, (-0.1, 0.2), "bvls", tol=1e-14).x),
        ):
            result = least_squares(linear, np.zeros(size), (a, b), bounds, solver=Auto(method))
            assert result.success
            np.testing.assert_allclose(result.x, exact, atol=1e-8)


@pytest.mark.slow
def test_lasso_agrees_with_coordinate_descent():
    for a, b in instances(20, 30):
        exact, squares = np.zeros(30), np.sum(a**2, axis=0)
        for j in np.tile(np.arange(30), 4000):
            pull = a[:, j] @ (b - a @ exact) + squares[j] * exact[j]
            exact[j] = np.sign(pull) * max(abs(pull) - 2.5, 0) / squares[j]
        for solver in map(Auto, METHODS):
            result = least_squares(linear, np.ones(30), (a, b), regularizer=L1(5), solver=solver)
            assert result.success
            np.testing.assert_allclose(result.x, exact, atol=1e-7)
            np.testing.assert_array_equal(result.x == 0, exact == 0)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_logistic_regression_agrees_with_newtons_method(method):
    for a, b in instances():
        labels, exact = b > 0, np.zeros(30)
        for _ in range(30):
            p = expit(a @ exact)
            hessian = (a.T * p * (1 - p)) @ a / 60 + 0.02 * np.eye(30)
            exact -= np.linalg.solve(hessian, a.T @ (p - labels) / 60 + 0.02 * exact)
        result = least_squares(
            linear,
            np.zeros(30),
            (a, 0.0),
            loss=Logistic(labels),
            regularizer=Ridge(0.01),
            solver=Auto(method),
        )
        assert result.success
        np.testing.assert_allclose(result.x, exact, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_huber_with_mostly_outliers(method):
    for a, b in instances(60, 8):
        result = least_squares(
            linear, np.full(8, 50), (a, b), loss=Huber(0.05), solver=Auto(method)
        )
        assert result.success
        assert np.linalg.norm(a.T @ np.clip(a @ result.x - b, -0.05, 0.05)) < 1e-6


def test_a_loss_of_ones_own_with_no_known_bound():
    """Poisson regression, whose objective is negative at the minimum."""
    (a, b), *_ = instances(60, 4)
    counts = np.round(20 * np.abs(b))
    result = least_squares(linear, np.zeros(4), (a, -2.0), loss=lambda y: jnp.exp(y) - counts * y)
    exact = minimize(lambda x: np.sum(np.exp(a @ x + 2) - counts * (a @ x + 2)), np.zeros(4))
    assert result.success
    assert result.objective == pytest.approx(exact.fun, rel=1e-12)
    assert exact.fun < 0


def smoothing(x, y):
    return [x - y, 5 * jnp.diff(x, 2)]


@pytest.mark.slow
def test_a_banded_problem_with_bounds_agrees_with_scipy():
    y = np.sin(np.arange(150) / 9) + np.random.default_rng(0).normal(0, 0.2, 150)
    result = least_squares(smoothing, np.zeros(150), (y,), bounds=(-0.5, 0.7))
    assert "half-bandwidth 2" in result.method
    matrix = np.vstack([np.eye(150), 5 * np.diff(np.eye(150), 2, axis=0)])
    exact = lsq_linear(matrix, np.pad(y, (0, 148)), (-0.5, 0.7), "bvls", tol=1e-14).x
    assert result.success
    np.testing.assert_allclose(result.x, exact, atol=1e-9)


@pytest.mark.slow
def test_one_far_entry_is_not_taken_for_a_band():
    result = least_squares(lambda x: [x - 1, x[0] * x[-1] - 4], np.full(600, 3.0))
    assert "sparse" in result.method
    assert result.success


@pytest.mark.parametrize("far", [(0, -1), (100, 200), (430, 590)])
def test_a_far_entry_is_found_however_small_it_is_at_the_start(far):
    def residual(x):
        return [x**3 - 1, x[1:] - x[:-1], x[far[0]] - x[far[1]]]

    with jax.enable_x64(True):
        oracles, x0, _ = prepare(lmrun.Problem(c=residual, x0=np.full(600, 1e4)))
        assert detect_bandwidth(oracles, x0, widest=12) is None


@pytest.mark.slow
@pytest.mark.parametrize("width", [0.095, 0.1, 0.105])
def test_a_step_off_a_plateau_is_taken(width):
    """The slope at the start is below rounding, but the first undamped step lands in the well."""
    result = least_squares(
        lambda x: 1 - jnp.exp(-(((x - 0.05) / width) ** 2)), [1.0], bounds=(0, 1)
    )
    assert result.success
    assert result.x == pytest.approx([0.05], abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["dense", "banded", "cg"])
def test_the_units_of_x_do_not_matter(method):
    def residual(x, units):
        return Rosenbrock(8).build().c(x / units) - 0.1

    units = 10.0 ** np.array([-9, 6, 0, 3, -4, 9, -7, 1])
    plain, scaled = (
        least_squares(residual, 0.8 * u, (u,), solver=Auto(method)) for u in (units**0, units)
    )
    assert plain.success
    assert scaled.success
    np.testing.assert_allclose(scaled.x / units, plain.x, rtol=1e-7)


@pytest.mark.slow
def test_float32_products_reach_float64_accuracy():
    random = np.random.default_rng(0)
    left, right = (np.linalg.qr(random.normal(size=(n, 200)))[0] for n in (700, 200))
    a, truth = left * np.logspace(0, -2.5, 200) @ right, random.normal(size=200)
    result = least_squares(linear, np.zeros(200), (a, a @ truth), solver=Auto("cg"))
    assert "float32" in result.method
    assert result.success
    np.testing.assert_allclose(result.x, truth, atol=1e-9)


HOOKED = {
    "mnist": Mnist(samples=300, hidden=(24, 16), data="synthetic"),
    "nmf": Nmf(rank=60, data="synthetic", users=80, items=90, ratings=1500),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", HOOKED)
def test_the_hooks_save_products(name):
    problem, stop = HOOKED[name].build(0), Stop(objective=1e-5, iterations=300)
    hooked, plain = (
        lmrun.solve(problem, Auto("cg", preconditioner=p), stop) for p in (True, False)
    )
    assert hooked.status == "target_reached"
    assert hooked.counts["jvps"] < plain.counts["jvps"]
    assert name != "nmf" or hooked.x.min() >= 0


@pytest.mark.slow
@pytest.mark.parametrize("wave", [Wave(16, 16, 200), Wave(24, 70, 50), Wave(32, 64, 12)], ids=str)
def test_the_wave_hook_is_the_gauss_newton_matrix_of_small_waves(x64, wave):
    problem = wave.build(1)
    steps, places, _ = problem.args
    # u = 0 is no solution, but the wave that starts there stays small for a tenth of the time.
    early = places % ((wave.cells - 1) * (steps // 10 + 1))
    jacobian = jax.jacfwd(problem.c)(problem.x0, steps, early, 0.0)
    matrix = problem.preconditioner.setup(None, jnp.asarray(problem.x0), steps, early, None)
    np.testing.assert_allclose(matrix, 2 / len(early) * jacobian.T @ jacobian, atol=2e-5)

    hooked, dense = (lmrun.solve(problem, Auto(method)) for method in ("cg", "auto"))
    assert "dense" in dense.method  # which a problem this small gets in spite of its hook
    assert (hooked.status, "given preconditioner" in hooked.method) == ("converged", True)
    assert hooked.objective == pytest.approx(dense.objective, rel=1e-11, abs=1e-24)


@pytest.mark.slow
@pytest.mark.parametrize("pairs", [0, 1, 3, 8])
def test_secants_equal_the_bfgs_recursion(x64, pairs):
    random = np.random.default_rng(pairs)
    root, base = random.normal(size=(9, 6)), random.uniform(0.5, 2, 6)
    secants = Secants.empty(6, 3, float).updated(base, base).forgotten(True)
    steps = random.normal(size=(pairs, 6))
    changes = steps @ root.T @ root + 0.1 * random.normal(size=steps.shape)
    for s, y in zip(steps, changes, strict=True):
        for pair in (s, y), (s, -y), (0 * s, y):  # the last two have no curvature
            secants = jax.jit(Secants.updated)(secants, *pair)

    inverse = np.diag(base) * (s @ y / (base @ y**2) if pairs else 1)
    for s, y in zip(steps[-3:], changes[-3:], strict=True):
        projection = np.eye(6) - np.outer(s, y) / (s @ y)
        inverse = projection @ inverse @ projection.T + np.outer(s, s) / (s @ y)
    times = secants.improving(lambda v: base * v)
    np.testing.assert_allclose([times(v) for v in np.eye(6)], inverse, atol=1e-12)


@pytest.mark.parametrize("start", [0.0, 1.0])
@pytest.mark.parametrize("decades", [1, 3, 8])
def test_cg_finds_units_that_the_start_does_not_show(start, decades):
    (a, b), *_ = instances(300, 100)
    units = 10 ** np.random.default_rng(0).uniform(-decades, decades, 100)
    result = least_squares(linear, np.full(100, start), (a * units, b), solver=Auto("cg"))
    assert (result.status, result.counts["jvps"] < 2000) == ("converged", True)
    np.testing.assert_allclose(result.x * units, np.linalg.lstsq(a, b)[0], atol=1e-7)


def test_a_network_without_a_hook_is_fitted_with_moderate_weights():
    """Inputs that are almost always 0 have weights of almost no curvature."""
    for seed in range(3):
        problem = HOOKED["mnist"].build(seed)
        (images,), random = problem.args, np.random.default_rng(seed)
        images[:, ::4] = 1e-3 * (random.random(images[:, ::4].shape) < 0.005)
        stop = Stop(objective=1e-5, iterations=60)
        result = lmrun.solve(problem, Auto(preconditioner=False), stop)
        assert result.status == "target_reached"
        assert max(np.abs(leaf).max() for leaf in jax.tree.leaves(result.x)) < 100


def test_an_exact_preconditioner_of_ones_own_solves_in_one_cg_step():
    (a, b), *_ = instances()

    def exact(site, a, b):
        return lambda v: jnp.linalg.solve(2 * a.T @ a + site.damping * jnp.eye(30), v)

    result = least_squares(
        linear,
        np.zeros(30),
        (a, b),
        preconditioner=exact,
        solver=Auto("cg"),
        stop=Stop(iterations=3),
    )
    assert result.counts["inner_iterations"] <= 2 * 3  # the second step finds nothing left


def test_the_method_follows_the_structure():
    stop = Stop(iterations=0)
    assert "dense" in lmrun.solve(Rosenbrock(5).build(), stop=stop).method
    assert "banded" in lmrun.solve(Rosenbrock(500).build(), stop=stop).method
    ball = lmrun.regularizers.Ball()
    assert "Algorithm 2" in least_squares(jnp.cos, [0.1], regularizer=ball, stop=stop).method
    with pytest.raises(ValueError, match="separable"):
        least_squares(jnp.cos, [0.1], regularizer=ball, solver=Auto("cg"))
