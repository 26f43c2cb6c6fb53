"""Losses with a prox, robust losses on blocks, and a term for each branch."""

import jax
import jax.numpy as jnp
import kinked_problems
import numpy as np
import pytest
import statsmodels.api as sm
from kinked_problems import REGRESSIONS, by_linprog, misfit
from scipy.optimize import least_squares as scipy_least_squares
from scipy.optimize import minimize

import lmrun
from lmrun import InputError, Stop, functional, least_squares, least_squares_many
from lmrun.losses import (
    Absolute,
    Arctan,
    Cauchy,
    Huber,
    Maximum,
    Norms,
    Poisson,
    Proximal,
    PseudoHuber,
    Quantile,
    Squares,
)
from lmrun.pytrees import Layout
from lmrun.regularizers import L1, Ball, Ridge, Simplex
from lmrun.solvers import Auto


def regression(seed, rows=40, columns=5):
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(rows, columns))
    return matrix, matrix @ random.normal(size=columns) + random.standard_t(2, rows)


def soft_threshold(y, step):
    return y - jnp.clip(y, -step, step)


@pytest.mark.parametrize("kind", REGRESSIONS)
def test_regressions_reach_the_optimum_of_linprog_in_any_units(kind):
    for seed in range(15):
        (matrix, data), random = regression(seed), np.random.default_rng(seed)
        if seed % 5 == 1:  # ties, and so degenerate vertices
            matrix, data = np.round(matrix), np.round(data)
        elif seed % 5 == 2:
            matrix[:, 4] = matrix[:, 3]
        elif seed % 5 == 3:
            matrix = np.vander(np.linspace(0, 1, 40), 5)
        units, unit = 10 ** random.uniform(-5, 5, 5), 10 ** random.uniform(-8, 8)
        x0 = 1e6 * unit / units * (seed % 5 == 4)
        result = least_squares(misfit, x0, (matrix * units, unit * data), loss=REGRESSIONS[kind])
        assert result.success, seed
        assert result.objective / unit == pytest.approx(by_linprog(kind, matrix, data, False), 1e-8)
        assert np.abs(result.x * units / unit).max() < 1e4  # no drift along a null space


@pytest.mark.parametrize("loss", [Squares(), Absolute(), Maximum()])
def test_two_equal_columns_do_not_keep_a_fit_from_succeeding(loss):
    for seed in range(60):
        matrix, data = regression(seed)
        matrix[:, 4], units = matrix[:, 3], 10 ** np.random.default_rng(seed).uniform(-5, 5, 5)
        assert least_squares(misfit, np.zeros(5), (matrix * units, data), loss=loss).success, seed


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ℓ1", "Chebyshev"])
def test_an_ill_conditioned_polynomial_is_right_or_claims_nothing(kind):
    t = np.linspace(0, 1, 80)
    data = np.sin(9 * t) + np.random.default_rng(0).normal(0, 0.1, 80)
    for terms in (11, 17):
        least = by_linprog(
            kind, np.polynomial.chebyshev.chebvander(2 * t - 1, terms - 1), data, False
        )
        args = np.vander(t, terms), data
        result = least_squares(misfit, np.zeros(terms), args, loss=REGRESSIONS[kind])
        assert result.objective < (1 + 1e-4) * least if result.success else terms > 11


@pytest.mark.parametrize(
    "solver",
    ["proposed", *(pytest.param(Auto(m), marks=pytest.mark.slow, id=m) for m in ("cg", "apg"))],
)
def test_other_methods_run_the_rounds_too(solver):
    args = regression(1)
    result = least_squares(misfit, np.zeros(5), args, loss=Absolute(), solver=solver)
    assert result.success
    assert result.objective == pytest.approx(by_linprog("ℓ1", *args, True), 1e-8)


@pytest.mark.parametrize("solver", ["adam", "gd", "lbfgs", "dp", "abo", "pg"])
def test_a_solver_that_cannot_run_them_says_so(solver):
    with pytest.raises(InputError, match="takes no constraints and no loss with kinks"):
        least_squares(misfit, np.zeros(5), regression(1), loss=Absolute(), solver=solver)


def test_the_trace_and_the_callback_have_the_true_objective():
    (matrix, data), seen = regression(2), []
    result = least_squares(
        misfit, np.zeros(5), (matrix, data), loss=Absolute(), callback=seen.append
    )
    true = [np.abs(data - matrix @ progress.x).sum() for progress in seen]
    np.testing.assert_allclose([progress.objective for progress in seen], true, 1e-13)
    assert result.trace["objective"][0] == pytest.approx(np.abs(data).sum())
    assert result.trace["round"].iloc[-1] > 1
    np.testing.assert_allclose(result.residuals, data - matrix @ result.x, atol=1e-13)
    with pytest.raises(InputError, match="smooth loss"):
        result.standard_errors()


def test_a_run_that_is_cut_short_claims_nothing():
    args = regression(2)
    result = least_squares(misfit, np.zeros(5), args, loss=Absolute(), stop=Stop(iterations=3))
    assert result.status == "iteration_limit"
    assert result.objective == pytest.approx(np.abs(misfit(result.x, *args)).sum())


@pytest.mark.parametrize("size", [2, 1e6])
def test_an_exact_model_is_recovered_from_outliers_of_any_size(size):
    t = np.linspace(0, 5, 50)
    y = 3 * np.exp(-0.7 * t) + size * (np.arange(50) % 7 == 3)
    result = least_squares(lambda p: p[0] * jnp.exp(-p[1] * t) - y, [1.0, 2], loss=Absolute())
    assert result.success
    np.testing.assert_allclose(result.x, [3, 0.7], 1e-8)


def test_a_quantile_of_numbers_and_a_weighted_median():
    data = np.arange(1.0, 12)
    assert least_squares(lambda x: data - x, 0.0, loss=Quantile(0.8)).x == pytest.approx(9)
    weights = np.where(data > 9, 100, 1) * (data != 11)
    assert least_squares(lambda x: data - x, 0.0, loss=Absolute(weights)).x == pytest.approx(10)


def test_the_fermat_point_by_norms_and_by_complex_residuals():
    corners = np.array([0, 1, np.exp(1j * np.pi / 3)])
    as_pairs = np.stack([corners.real, corners.imag], axis=1)
    for result in (
        least_squares(lambda x: x - as_pairs, [3.0, 2], loss=Norms()),
        least_squares(lambda x: (x - as_pairs).T, [3.0, 2], loss=Norms(axis=0)),
        least_squares(lambda x: x[0] + 1j * x[1] - corners, [3.0, 2], loss=Absolute()),
    ):
        assert result.success
        assert result.objective == pytest.approx(3**0.5, 1e-12)
    # With enough weight a corner is the minimum, at the kink.
    heavy = least_squares(lambda x: x - as_pairs, [3.0, 2], loss=Norms([1, 2, 1]))
    np.testing.assert_allclose(heavy.x, [1, 0], atol=1e-9)


def test_a_loss_of_ones_own_by_its_prox():
    args = regression(3)
    own = least_squares(misfit, np.zeros(5), args, loss=Proximal(jnp.abs, soft_threshold))
    assert own.success
    assert own.objective == pytest.approx(by_linprog("ℓ1", *args, True), 1e-9)


def test_an_indicator_by_its_prox_is_a_constraint():
    def indicator(y):
        return jnp.where(y @ y <= 1 + 1e-12, 0, jnp.inf)

    ball = Proximal(indicator, lambda y, step: y / jnp.maximum(jnp.sqrt(y @ y + 1e-300), 1))
    result = least_squares(lambda x: (x - np.array([3, 4]), x), [5.0, 0], loss=(None, ball))
    assert result.success
    np.testing.assert_allclose([*result.x, result.objective], [0.6, 0.8, 16], 1e-9)


@pytest.mark.parametrize("size", [30, pytest.param(700, marks=pytest.mark.slow)])
def test_total_variation_of_a_signal_against_its_dual(size):
    random, weight = np.random.default_rng(0), 0.7
    seen = np.repeat(random.normal(size=10), size // 10) + random.normal(0, 0.3, size)
    result = least_squares(
        lambda x: {"fit": x - seen, "edges": jnp.diff(x)},
        0 * seen,
        loss={"edges": Absolute(weight)},
    )
    assert result.success
    assert ("sparse" in result.method) == (size > 500)
    dual = np.clip(np.cumsum(2 * (result.x - seen))[:-1], -weight, weight)
    pulled = -np.diff(dual, prepend=0, append=0)
    assert result.objective == pytest.approx(pulled @ seen - pulled @ pulled / 4, 1e-7)


@pytest.mark.slow
def test_total_variation_of_an_image_is_sparse_and_closes_the_duality_gap(x64):
    problem, weight = kinked_problems.total_variation("denoising", 1, size=24), 0.2
    (seen,), result = problem.args, lmrun.solve(problem)
    adjoint = jax.linear_transpose(kinked_problems.differences, seen)

    def ascend(step, pair):  # FISTA on the dual problem
        dual, ahead = pair
        new = ahead + kinked_problems.differences(seen - adjoint(ahead)[0] / 2) / 4
        new /= jnp.maximum(jnp.linalg.norm(new, axis=-1, keepdims=True) / weight, 1)
        return new, new + step / (step + 3) * (new - dual)

    pulled = adjoint(jax.lax.fori_loop(0, 50_000, ascend, (jnp.zeros((24, 24, 2)),) * 2)[0])[0]
    bound = jnp.sum(pulled * seen - pulled**2 / 4)
    assert result.success
    assert "sparse factorisation" in result.method
    assert result.iterations < 50  # 56 if the model ignores how far the multipliers lag
    assert 0 <= result.objective - bound < 1e-8 * bound


@pytest.mark.parametrize("loss", [Absolute([1, 0, 2, 3, 1, 1]), Quantile(0.3), Maximum(), Norms(2)])
def test_an_envelope_is_the_least_value_and_has_the_derivatives_it_claims(x64, loss):
    h = loss.bind(Layout.of(np.zeros((3, 2) if isinstance(loss, Norms) else 6)))

    @jax.jit
    def errors(y, multipliers, other, penalty):
        envelope, (z, slope) = (
            f(multipliers, jnp.full(6, penalty)) for f in (h.moreau_envelope, split(y))
        )
        bound = h.value(other) + penalty / 2 * jnp.sum((y + multipliers / penalty - other) ** 2)
        model = envelope.gauss_newton_curvature(y, 0.0)
        return jnp.array(
            [
                envelope.value(y) - bound,
                h.value(z) + slope @ (other - z) - h.value(other),
                jnp.abs(jax.grad(envelope.value)(y) - slope).max(),
                jnp.abs(model.times(other) - envelope.curvature(y, other)).max(),
                jnp.abs(model.root(model.root(other)) - model.times(other)).max(),
            ]
        )

    def split(y):
        return lambda *arguments: h.proximal_split(y, *arguments)

    random = np.random.default_rng(0)
    for _ in range(200):
        vectors = random.normal(size=(3, 6)) * 10 ** random.uniform(-2, 1, (3, 1))
        assert errors(*vectors, 10 ** random.uniform(-1, 1)).max() < 1e-11


@pytest.mark.slow
def test_a_batch_and_a_loop_give_what_single_solves_give():
    matrix, rows = regression(0)[0], np.array([regression(seed)[1] for seed in range(12)])
    least = [by_linprog("quantile", matrix, row, True) for row in rows]
    options = {"loss": REGRESSIONS["quantile"]}
    fits = least_squares_many(misfit, np.zeros(5), (matrix, rows), (None, None, 0), **options)
    assert fits.success.all()
    assert set(fits.route) == {"batch"}
    np.testing.assert_allclose(fits.objective, least, 1e-9)
    loop = [least_squares(misfit, np.zeros(5), (matrix, row), **options) for row in rows]
    assert loop[-1].trace["objective"].iloc[-1] == loop[-1].objective
    np.testing.assert_allclose([result.objective for result in loop], least, 1e-9)


@pytest.mark.slow
def test_the_derivative_of_a_fit_at_a_vertex(x64):
    matrix, data = regression(4, 20, 3)

    def solved(data):
        found = functional.least_squares(misfit, jnp.zeros(3), (matrix, data), loss=Absolute())
        return jnp.append(found.x, found.objective), found

    jacobian, found = jax.jit(jax.jacrev(solved, has_aux=True))(data)
    residuals = data - matrix @ found.x
    is_zero = np.abs(residuals) < 1e-8
    of_x = np.linalg.inv(matrix[is_zero]) @ np.eye(20)[is_zero]
    signs = np.sign(residuals) * ~is_zero
    assert found.success
    np.testing.assert_allclose(jacobian, [*of_x, signs - signs @ matrix @ of_x], atol=1e-7)


@pytest.mark.slow
def test_a_pure_solve_in_single_precision():
    args = regression(5)
    found = functional.least_squares(misfit, jnp.zeros(5), args, loss=Absolute())
    assert found.success
    assert found.objective == pytest.approx(by_linprog("ℓ1", *args, True), 1e-4)


def test_poisson_regression_and_its_errors_are_those_of_statsmodels():
    matrix = np.c_[np.ones(60), regression(6, 60, 2)[0]]
    counts = np.random.default_rng(0).poisson(np.exp(matrix @ [0.5, 1, -0.5]))
    expected = sm.GLM(counts, matrix, sm.families.Poisson()).fit(tol=1e-14)
    result = least_squares(lambda x: jnp.exp(matrix @ x), np.zeros(3), loss=Poisson(counts))
    means = np.exp(matrix @ result.x)
    assert result.success
    assert result.objective == pytest.approx(np.sum(means - counts * np.log(means)))
    np.testing.assert_allclose(result.x, expected.params, 1e-8)
    np.testing.assert_allclose(result.standard_errors(), expected.bse, 1e-6)


@pytest.mark.parametrize(
    ("kind", "name"),
    [(Huber, "huber"), (PseudoHuber, "soft_l1"), (Cauchy, "cauchy"), (Arctan, "arctan")],
)
def test_a_robust_loss_on_blocks_is_scipys_on_their_norms(kind, name):
    points = np.random.default_rng(0).normal(size=(12, 2)) + 8 * (np.arange(12) < 3)[:, None]
    result = least_squares(lambda x: x - points, [0.1, 0], loss=kind(1.5, axis=-1))
    tight = dict.fromkeys(["ftol", "xtol", "gtol"], 1e-15) | {"loss": name, "f_scale": 1.5}
    expected = scipy_least_squares(lambda x: np.linalg.norm(x - points, axis=1), [0.1, 0], **tight)
    assert result.success
    assert result.objective == pytest.approx(2 * expected.cost, 1e-9)


@pytest.mark.parametrize("kind", [Huber, PseudoHuber, Cauchy, Arctan])
@pytest.mark.parametrize("axis", [None, -1])
def test_each_block_has_its_own_scale_and_infinity_means_squares(x64, kind, axis):
    y, scales = np.array([[3.0, 4], [0, 0], [5, 12]]), np.array([np.inf, 2, 0.5])
    h = kind(scales if axis else scales[:, None], axis).bind(Layout.of(y))
    last = kind(0.5).value(np.array([13.0]) if axis else y[2])
    assert h.value(y.ravel()) == pytest.approx(25 + last)
    np.testing.assert_allclose(h.gradient(y.ravel())[:4], [6, 8, 0, 0])
    np.testing.assert_allclose(h.gradient(y.ravel()), jax.grad(h.value)(y.ravel()))


def test_a_loss_for_each_branch():
    (a, b), (c, d) = regression(7), regression(8)

    def residuals(x):
        return {"first": b - a @ x, "others": (d - c @ x, x)}

    def objective(x):
        return 3 * np.sum((b - a @ x) ** 2) + np.sum(np.log1p((d - c @ x) ** 2)) + x @ x

    loss = {"first": Squares(3), "others": ("cauchy", None)}
    result = least_squares(residuals, np.zeros(5), loss=loss)
    assert result.success
    assert result.objective == pytest.approx(minimize(objective, np.zeros(5)).fun, 1e-9)

    by_branch = least_squares(residuals, np.zeros(5), loss={"first": Squares(3)})
    by_weights = least_squares(residuals, np.zeros(5), loss=Squares({"first": 3, "others": 1}))
    np.testing.assert_allclose(by_branch.covariance(), by_weights.covariance())


def test_a_regularizer_for_each_branch():
    x0 = {"w": np.ones(3) / 3, "b": 0.0, "free": np.zeros(2)}
    target = {"w": np.array([0.9, 0.5, -1]), "b": 1.0, "free": np.array([2.0, -2])}

    def residuals(x):
        return jax.tree.map(jnp.subtract, x, target)

    terms = {"w": Simplex(), "b": L1(0.2)}
    coupled = least_squares(residuals, x0, regularizer=terms, bounds={"free": (-1, None)})
    assert coupled.success
    np.testing.assert_allclose(np.hstack([*coupled.x.values()]), [0.9, 2, -1, 0.7, 0.3, 0], 1e-7)

    terms = {"w": L1(1, lower=0), "free": Ridge(1)}
    separable = least_squares(residuals, x0, regularizer=terms, fixed="b")
    assert "dense" in separable.method
    np.testing.assert_allclose(
        np.hstack([*separable.x.values()]), [0, 1, -1, 0.4, 0, 0], atol=1e-12
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"loss": {"fat": Absolute()}}, "fit"),
        (lambda: {"loss": (Absolute(),)}, "1 terms for 2 branches"),
        (lambda: {"loss": {"fit": {"a": Absolute()}}}, "only one array"),
        (lambda: {"loss": {"fit": 3}}, "must be a function or a loss"),
        (lambda: {"loss": Absolute(-1)}, "at least 0"),
        (lambda: {"loss": Quantile(1)}, "between 0 and 1"),
        (lambda: {"loss": Norms(axis=1)}, "no axis 1"),
        (lambda: {"loss": {"pairs": Norms([1, 2])}}, r"a number for each block: \(3,\)"),
        (lambda: {"loss": {"pairs": Huber([1, 0, 1], -1)}}, "must be positive"),
        (lambda: {"loss": Poisson([-1])}, "at least 0"),
        (lambda: {"loss": {"fit": Proximal(jnp.abs, lambda y, t: y[:1])}}, "shape of c"),
        (lambda: {"regularizer": {"y": L1(1)}}, "key in the regularizer"),
        (lambda: {"regularizer": {"x": Ball()}, "bounds": (0, 1)}, "bounds combine"),
    ],
)
def test_bad_terms_are_named(options, message):
    def residuals(x):
        return {"fit": x["x"], "pairs": jnp.ones((3, 2)) * x["x"]}

    with pytest.raises(InputError, match=message):
        least_squares(residuals, {"x": np.ones(2)}, **options())
