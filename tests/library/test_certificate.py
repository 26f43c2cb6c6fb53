"""`success` holds on every route: the objective is the function's own, and x is stationary."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from jax import lax
from jax.experimental.ode import odeint
from scipy.sparse.linalg import spsolve

import lmrun
from lmrun import Stop, least_squares, least_squares_many
from lmrun._driver.prepare import prepare
from lmrun._fit.certificate import Finding, best_step, examine, lower_point
from lmrun._fit.gauss_newton import GaussNewtonModel
from lmrun.regularizers import L1, Ball, NonNegative
from lmrun.solvers import Auto

pure = lmrun.functional.least_squares
T = np.linspace(0, 2, 12)


def beam(points, waves=1):
    """The residual, and the deflection from two well-conditioned solves."""
    h = 1 / (points + 1)
    load = np.sin(waves * np.pi * h * np.arange(1, points + 1))
    matrix = scipy.sparse.diags([1.0, -2, 1], [-1, 0, 1], (points, points), "csc") / h**2

    def bend(u):
        return jnp.diff(jnp.pad(u, 1), 2) / h**2

    return lambda u: bend(bend(u)) - load, spsolve(matrix, spsolve(matrix, load))


@pytest.mark.parametrize(
    ("points", "options"),
    [
        (2000, {}),
        (500, {}),
        pytest.param(1000, {"solver": Auto(subproblem="sparse")}, marks=pytest.mark.slow),
        pytest.param(2000, {"solver": Auto(subproblem="cg")}, marks=pytest.mark.slow),
        pytest.param(2000, {"regularizer": Ball(10.0)}, marks=pytest.mark.slow),
        pytest.param(1000, {"bounds": (-1, 1)}, marks=pytest.mark.slow),
    ],
)
def test_a_mode_that_the_normal_equations_lose_is_found(points, options):
    residual, deflection = beam(points)
    result = least_squares(residual, np.zeros(points), stop=Stop(iterations=200), **options)
    assert result.success
    np.testing.assert_allclose(result.x, deflection, atol=1e-4 * deflection.max())


@pytest.mark.slow
def test_a_crawl_close_to_an_exact_fit_is_not_cut_short():
    def chain(x):  # each variable doubles the error of the one before
        return jnp.append(x[0] - 1, 10 * (x[1:] - x[:-1] ** 2))

    result = least_squares(chain, np.full(1000, -1.0))
    assert "banded" in result.method
    assert result.success
    assert result.objective < 1e-16


@pytest.mark.slow
def test_a_solve_that_cannot_find_that_mode_is_no_success(x64):
    residual, _ = beam(2000)
    result = least_squares(residual, np.zeros(2000), solver="lbfgs")
    assert result.status == "stalled"
    assert "ill-conditioned" in result.message
    assert not pure(residual, np.zeros(2000), stop=Stop(iterations=200)).success


@pytest.mark.parametrize(
    ("points", "options"),
    [(30_000, {}), pytest.param(30_000, {"regularizer": Ball(10.0)}, marks=pytest.mark.slow)],
)
def test_a_mode_whose_slope_is_below_rounding_is_no_success(points, options):
    result = least_squares(beam(points)[0], np.zeros(points), **options)
    assert result.status == "stalled"
    assert "ill-conditioned" in result.message


@pytest.mark.slow
@pytest.mark.parametrize("points", [200, 2000])
def test_in_float32_a_shorter_beam_has_such_a_mode(points):
    assert not pure(beam(points)[0], np.zeros(points), stop=Stop(iterations=200)).success


@pytest.mark.parametrize("size", [20, pytest.param(600, marks=pytest.mark.slow)])
def test_a_free_gauge_is_not_taken_for_such_a_mode(size):
    y = np.random.default_rng(0).normal(size=size)
    for solve in (least_squares, pure):
        result = solve(lambda x: x - jnp.roll(x, 1) - y, np.zeros(size))
        assert result.success
        assert result.objective == pytest.approx(y.sum() ** 2 / size, rel=1e-4)


@pytest.mark.parametrize(
    ("points", "waves"), [(300, 3), pytest.param(500, 2, marks=pytest.mark.slow)]
)
def test_a_bound_that_cuts_the_step_off_proves_nothing(points, waves):
    """The least F for a beam above the ground comes from the dual, which is well conditioned."""
    residual, _ = beam(points, waves)
    green = np.linalg.inv(scipy.sparse.diags([1.0, -2, 1], [-1, 0, 1], (points,) * 2).toarray())
    rows = green @ green / np.linalg.norm(green @ green, axis=1)[:, None]
    forces = scipy.optimize.nnls(rows.T, np.asarray(residual(np.zeros(points))), maxiter=10**5)[0]
    least = np.sum((forces @ rows) ** 2)
    result = least_squares(
        residual, np.zeros(points), bounds=(0, np.inf), stop=Stop(iterations=300)
    )
    assert result.success == (result.objective == pytest.approx(least, rel=1e-6))
    assert result.success or waves == 2


@pytest.mark.parametrize("kind", ["bounds", "l1"])
def test_the_test_of_stationarity_agrees_with_the_optimum_of_random_problems(x64, kind):
    """At the minimum on a wrong face, whose slopes are tiny, it finds a lower point."""
    for seed in range(12):
        random = np.random.default_rng(seed)
        left, right = (np.linalg.qr(random.normal(size=(rows, 6)))[0] for rows in (12, 6))
        a, y = left * np.logspace(0, -6, 6) @ right, random.normal(size=12)
        g = NonNegative() if kind == "bounds" else L1(1e-5)
        problem = lmrun.Problem(c=lambda x, a, y: a @ x - y, x0=np.zeros(6), g=g, args=(a, y))
        oracles = prepare(problem).oracles
        points = []
        for signs in itertools.product((0, 1) if kind == "bounds" else (-1, 0, 1), repeat=6):
            x, free = np.zeros(6), np.flatnonzero(signs)
            inverse, pull = np.linalg.pinv(a[:, free]), (g.l1 or 0) * np.take(signs, free) / 2
            x[free] = inverse @ (y - pull @ inverse)
            if (np.sign(x) == signs).all():
                points.append((np.sum((a @ x - y) ** 2) + (g.l1 or 0) * abs(x).sum(), x))
        (least, best), *others = sorted(points, key=lambda point: point[0])
        model = GaussNewtonModel(oracles, best, y @ y)
        assert examine(model, best_step(model)) == Finding.STATIONARY
        for objective, x in [point for point in others if point[0] > (1 + 1e-6) * least][:3]:
            with np.errstate(all="ignore"):  # as every route does
                step = best_step(model := GaussNewtonModel(oracles, x, y @ y))
                assert examine(model, step) == Finding.DESCENT
                lower = lower_point(model, step)
            assert np.sum((a @ lower - y) ** 2) + g.value(lower) < objective


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", "lbfgs", "proposed"])
def test_two_nearly_equal_columns_fool_no_solver_on_any_route(x64, solver):
    def residual(x, y):
        return x[0] * T + x[1] * (T + 1e-7 * T**2) - y

    y, stop = T**2 + 0.1 * np.cos(9 * T), Stop(iterations=300)
    least = np.linalg.lstsq(np.stack([T, T**2], 1), y)[1][0]
    given = residual, [0.0, 0.0], (y,)
    fits = least_squares_many(*given[:2], (y[None],), solver=solver, stop=stop)
    found = [solve(*given, solver=solver, stop=stop) for solve in (least_squares, pure)]
    for outcome in (*found, fits):
        assert not np.all(outcome.success) or outcome.objective == pytest.approx(least, rel=1e-5)
    assert found[0].success or solver != "auto"


def test_a_minimum_at_which_the_jacobian_is_singular_stays_a_success(x64):
    def residual(x):  # Freudenstein and Roth's, whose model promises F = 0 at its local minimum
        first = x[0] - 13 + ((5 - x[1]) * x[1] - 2) * x[1]
        return jnp.array([first, x[0] - 29 + ((x[1] + 1) * x[1] - 14) * x[1]])

    for solve in (least_squares, pure):
        result = solve(residual, [0.5, -2.0])
        assert result.success
        assert result.objective == pytest.approx(48.984253679)


def test_a_kink_in_the_loss_is_no_success():
    random = np.random.default_rng(0)
    a, y = random.normal(size=(40, 3)), random.standard_t(3, 40)
    least = -scipy.optimize.linprog(-y, A_eq=a.T, b_eq=np.zeros(3), bounds=(-1, 1)).fun
    result = least_squares(lambda x: a @ x - y, np.zeros(3), loss=jnp.abs)
    assert result.objective > (1 + 1e-6) * least
    assert not result.success
    assert "loss h" in result.message
    assert not any("does not depend" in warning for warning in result.warnings)


def test_a_run_that_crawls_to_its_limit_names_the_loss():
    result = least_squares(
        lambda x: x - T,
        T + 1,
        loss=jnp.abs,
        solver=lmrun.solvers.Adam(),
        stop=Stop(iterations=1000),
    )
    assert result.status == "iteration_limit"
    assert "loss h" in result.message


@pytest.mark.slow
@pytest.mark.parametrize(("size", "seed"), [(3, 3), (24, 0)])
def test_total_variation_as_a_bare_function_is_no_success_on_any_route(x64, size, seed):
    def residual(u, y):
        blurred = (2 * u + jnp.roll(u, 1, 0) + jnp.roll(u, 1, 1)) / 4
        return blurred - y, jnp.append(jnp.diff(u, axis=0), jnp.diff(u, axis=1))

    def loss(r):
        return (r[0] ** 2).sum() + 0.05 * abs(r[1]).sum()

    y = np.tri(size) + 0.05 * np.random.default_rng(seed).normal(size=(size, size))
    result = least_squares(residual, y, (y,), loss=loss)
    assert not result.success
    assert "loss h" in result.message
    assert lmrun.functional.STATUSES[pure(residual, y, (y,), loss=loss).status] == "stalled"
    assert least_squares_many(residual, y, (y[None],), loss=loss).status[0] == "stalled"


STEP = 0.1


def decay(value, rate):
    return value - STEP * rate * value, value


def slope(value, _, rate):
    return -STEP * rate * value


def product(rate):
    return STEP * rate * jnp.arange(1.0, 4)


BODIES = {
    "scan": lambda rate: lax.scan(decay, 1.0, jnp.full(8, rate))[1],
    "cond": lambda rate: lax.cond(rate > 0, product, product, rate),
    "checkpoint": lambda rate: jax.checkpoint(product)(rate),
    "map": lambda rate: lax.map(product, jnp.ones(2) * rate).ravel(),
    "odeint": lambda rate: odeint(slope, 1.0, T, rate, rtol=1e-11, atol=1e-11),
}


@pytest.mark.parametrize(
    "body", ["scan", *(pytest.param(name, marks=pytest.mark.slow) for name in [*BODIES][1:])]
)
def test_a_body_that_jax_has_cached_follows_its_globals(x64, monkeypatch, body):
    model = BODIES[body]
    jax.clear_caches()
    y = np.asarray(model(np.float64(2)))

    def residual(rate):
        return model(rate) - y

    assert least_squares(residual, 1.0).x == pytest.approx(2)
    monkeypatch.setitem(globals(), "STEP", 0.05)
    result = least_squares(residual, 1.0)
    assert result.success
    assert result.x == pytest.approx(4)
    assert np.abs(residual(result.x)).max() < 1e-8


@pytest.mark.falls_back
def test_every_solve_of_a_loop_is_checked():
    def residual(p, y, sigma):
        return (p - y) / sigma if isinstance(sigma, np.ndarray) else p - y

    for shift in range(6):  # until now the weights make no difference
        result = least_squares(residual, 0.0, (T + shift, np.ones(12)))
    assert result.route == "host"
    result = least_squares(residual, 0.0, (T, 1 + T))
    assert (result.success, result.route) == (True, "plain")
    assert result.x == pytest.approx(np.average(T, weights=(1 + T) ** -2.0))
    assert not pure(residual, 0.0, (T, 1 + T)).success


def sorting(p, y):
    y.sort()
    return p * T - y


@pytest.mark.falls_back
def test_a_batch_checks_a_row_of_each_kind():
    rows = np.arange(1.0, 31)[:, None] * T
    assert set(least_squares_many(sorting, 0.0, (rows,)).route) == {"batch"}
    rows[13] = rows[13, ::-1].copy()
    fits = least_squares_many(sorting, 0.0, (rows,))
    assert fits.success.all()
    np.testing.assert_allclose(fits.x, np.arange(1.0, 31))


@pytest.mark.falls_back
def test_a_batch_checks_its_worst_fit():
    def residual(p, y):
        return p - (y.clip(max=100) if isinstance(y, np.ndarray) else y)

    rows = np.random.default_rng(0).uniform(2, 3, (30, 12))
    rows[13, 4] = 1e4
    assert least_squares_many(residual, 0.0, (rows,)).x[13] < 12


def regression():
    random = np.random.default_rng(0)
    a, y = random.normal(size=(200, 5)), random.standard_t(3, 200)
    return (lambda x, y: a @ x - y), y


@pytest.mark.parametrize("loss", ["huber", pytest.param("soft_l1", marks=pytest.mark.slow)])
def test_robust_errors_do_not_collapse_with_the_scale(loss):
    residual, y = regression()
    result = least_squares(residual, np.zeros(5), (y,), loss=loss)
    np.testing.assert_allclose(result.standard_errors(), 0.09, rtol=0.25)
    for f_scale in (1e-2, 1e-4):
        options = {"loss": loss, "f_scale": f_scale}
        single = least_squares(residual, np.zeros(5), (y,), **options)
        for fit in (single, least_squares_many(residual, np.zeros(5), (y[None],), **options)):
            with pytest.warns(RuntimeWarning, match="within the scale of the loss"):
                assert np.isnan(fit.standard_errors()).all()


@pytest.mark.slow
def test_nor_do_those_of_a_loss_of_ones_own():
    residual, y = regression()
    wide, narrow = (lambda r, scale=scale: jnp.sqrt(r**2 + scale**2) for scale in (1, 1e-4))
    errors = least_squares(residual, np.zeros(5), (y,), loss=wide).standard_errors()
    np.testing.assert_allclose(errors, 0.09, rtol=0.3)
    single = least_squares(residual, np.zeros(5), (y,), loss=narrow)
    for fit in (single, least_squares_many(residual, np.zeros(5), (y[None],), loss=narrow)):
        with pytest.warns(RuntimeWarning, match="scale of the loss"):
            assert np.isnan(fit.standard_errors()).all()


@pytest.mark.parametrize("loss", ["linear", pytest.param("huber", marks=pytest.mark.slow)])
def test_padding_is_no_data(loss):
    def line(p, t, y, mask):
        return (p[0] + p[1] * t - y) * mask

    t, lengths = np.linspace(0, 1, 40), np.array([8, 20, 40])
    y, mask = np.random.default_rng(0).normal(t, 0.6, (3, 40)), np.arange(40) < lengths[:, None]
    fits = least_squares_many(line, [0, 0], (t, y, mask), (None, None, 0, 0), loss=loss)
    for errors, row, n in zip(fits.standard_errors(), y, lengths, strict=True):
        alone = least_squares(line, [0, 0], (t[:n], row[:n], 1.0), loss=loss).standard_errors()
        np.testing.assert_allclose(errors, alone, rtol=1e-6)
    with pytest.warns(RuntimeWarning, match="padding"):
        padded = least_squares(line, [0, 0], (t, y[0], mask[0]), loss=loss).standard_errors()
    np.testing.assert_allclose(padded, fits.standard_errors()[0], rtol=1e-6)


def test_errors_away_from_a_minimum_come_with_a_warning():
    given, stop = (lambda p, y: jnp.exp(p * T) - y, 3.0), Stop(iterations=1)
    with pytest.warns(RuntimeWarning, match="only at a minimum"):
        least_squares(*given, (T,), stop=stop).standard_errors()
    with pytest.warns(RuntimeWarning, match="only at a minimum"):
        least_squares_many(*given, (T[None],), stop=stop).standard_errors()


@pytest.mark.parametrize(
    "bounds",
    [
        scipy.optimize.LinearConstraint([1, 1], -np.inf, 1),
        [scipy.optimize.NonlinearConstraint(np.sum, 0, 1)] * 2,
    ],
)
def test_a_constraint_is_not_read_as_a_box(bounds):
    for solve in (least_squares, pure):
        with pytest.raises(lmrun.InputError, match="constraints="):
            solve(lambda x: x - 0.9, [0.0, 0.0], bounds=bounds)


@pytest.mark.parametrize("kind", [list, tuple])
@pytest.mark.parametrize("use", [jnp.asarray, np.array, lambda y: y])
def test_a_list_of_data_sets_is_not_fitted_across(kind, use):
    data = kind([np.array([1.0, 2, 3]), np.array([10.0, 20, 30])])
    with pytest.raises(lmrun.InputError, match=rf"args\[0\] is a {kind.__name__} of 2 data sets"):
        least_squares_many(lambda p, y: p - use(y), 0.0, (data,))


@pytest.mark.parametrize("data", [[T], [(T, T)] * 3], ids=["of one", "of pairs"])
def test_nor_is_any_other_such_list(data):
    with pytest.raises(lmrun.InputError, match="is a list of"):
        least_squares_many(lambda p, y: p - jnp.asarray(y), 0.0, (data,))


def test_a_list_of_parts_keeps_its_meaning():
    parts = [np.array([1.0, 2, 3]), np.array([10.0, 20, 30])]
    with pytest.warns(RuntimeWarning, match="is a list"):
        fits = least_squares_many(lambda p, parts: p * parts[0] - parts[1], 0.0, (parts,))
    np.testing.assert_allclose(fits.x, 10)


@pytest.mark.parametrize("slope", [1e-1, 1e-3])
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_variable_that_curvature_holds_does_not_mask_a_gain_in_another(slope, unit):
    """The model expects nearly all of its gain from a, for which F rises at once."""

    class Lazy(lmrun.solvers.Proposed):
        def step(self, oracles, state, budget):
            return state._replace(iterate=state.iterate._replace(verdict=3))

    def residual(x):
        a, b = x / unit
        return jnp.array([a**2 + 1, slope * (b - 1)])

    stuck, at_the_minimum = (
        lmrun.least_squares(residual, unit * np.array([1e-9, b]), solver=Lazy()) for b in (0, 1)
    )
    assert stuck.status == "stalled"
    assert at_the_minimum.success
