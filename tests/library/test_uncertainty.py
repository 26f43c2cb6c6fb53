"""`sigma`, propagation, profile intervals and blocks, against closed forms, SciPy and lmfit."""

import pickle
import warnings

import jax
import jax.numpy as jnp
import lmfit
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
import scipy.stats

import lmrun
from lmrun import InputError, least_squares, least_squares_many
from lmrun.losses import Huber, Poisson, Squares
from lmrun.solvers import Auto

RANDOM = np.random.default_rng(0)
T = np.linspace(0, 6, 20)
SIGMA = 0.02 + 0.01 * T
MATRIX = np.outer(SIGMA, SIGMA) * 0.6 ** np.abs(np.subtract.outer(T, T))
Y = 2 * np.exp(-T / 2) + 0.3 + SIGMA * RANDOM.normal(size=20)
START = np.array([1.0, 1.0, 0.0])
DESIGN = np.vander(T, 3)


def model(t, amp, tau, base, numpy=np):
    return amp * numpy.exp(-t / tau) + base


def decay(x, t, y):
    return model(t, *x, jnp) - y


def slopes(x, t, y):
    fading = np.exp(-t / x[1])
    return np.c_[fading, x[0] * t * fading / x[1] ** 2, np.ones_like(t)]


def polynomial(x, y):
    return DESIGN @ x - y


@pytest.fixture(autouse=True)
def no_unexpected_warnings():
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        yield


def assert_as_curve_fit(result, sigma, t=T, y=Y, rtol=1e-5):
    for absolute in (False, True):
        x, covariance = scipy.optimize.curve_fit(
            model,
            t,
            y,
            START,
            sigma,
            absolute,
            jac=lambda t, *x: slopes(x, t, 0),
            xtol=1e-14,
            ftol=1e-14,
        )
        np.testing.assert_allclose(result.x, x, rtol)
        np.testing.assert_allclose(result.covariance(absolute), covariance, 10 * rtol)


# sigma


@pytest.mark.parametrize("sigma", [0.03, SIGMA, list(SIGMA), pd.Series(SIGMA), MATRIX], ids=type)
def test_sigma_is_that_of_curve_fit(sigma):
    result = least_squares(decay, START, (T, Y), sigma=sigma)
    assert_as_curve_fit(result, sigma if np.ndim(sigma) else np.full(20, sigma))
    np.testing.assert_allclose(result.residuals, model(T, *result.x) - Y, atol=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize(
    "route", ["3-point", "cs", "jac", "sparse jac", "products", "Examples", "constraint", "cg"]
)
def test_every_route_takes_a_matrix_and_leaves_points_out(route):
    kept, sigma = np.arange(20) % 7 != 3, MATRIX.copy()
    sigma[~kept], sigma[~kept, ~kept] = np.nan, np.inf
    options = {
        "jac": {"jac": slopes},
        "sparse jac": {"jac": lambda *a: scipy.sparse.csr_array(slopes(*a))},
        "products": {
            "jvp": lambda x, u, *a: jax.jvp(lambda x: decay(x, *a), (x,), (u,))[1],
            "vjp": lambda x, v, *a: jax.vjp(lambda x: decay(x, *a), x)[1](v)[0],
        },
        "constraint": {"constraints": scipy.optimize.LinearConstraint([1, 1, 0], 0, 50)},
    }.get(route, {"jac": route} if route in ("3-point", "cs") else {})
    c, args = decay, (T, np.where(kept, Y, np.nan))
    if route == "Examples":
        c, args = lmrun.Examples(decay, *args), ()
    problem = lmrun.Problem(c=c, x0=START, args=args, sigma=sigma, **options)
    result = lmrun.solve(problem, Auto("cg" if route == "cg" else "auto"))
    assert_as_curve_fit(result, MATRIX[kept][:, kept], T[kept], Y[kept])
    np.testing.assert_array_equal(np.isnan(result.residuals), ~kept)


@pytest.mark.slow
def test_a_loop_of_fits_follows_its_sigma_without_new_code(compilations):
    for turn in range(2):
        sigma, before = SIGMA ** (1 + turn / 9), len(compilations)
        result, given = least_squares(decay, START, (T, Y), sigma=sigma), sigma.copy()
        sigma[:] = 1
    assert len(compilations) == before
    assert_as_curve_fit(result, given)
    np.testing.assert_allclose(result.residuals, model(T, *result.x) - Y, atol=1e-13)


@pytest.mark.slow
def test_a_pure_solve_has_derivatives_by_sigma(x64):
    def solved(sigma):
        return lmrun.functional.least_squares(polynomial, START, (Y,), sigma=sigma).x[0]

    def exact(sigma):
        weighted = jnp.linalg.solve(sigma, DESIGN)
        return jnp.linalg.solve(DESIGN.T @ weighted, weighted.T @ Y)[0]

    found, expected = (
        jax.grad(lambda s, f=f: f(MATRIX + jnp.diag(s)))(SIGMA) for f in (solved, exact)
    )
    np.testing.assert_allclose(found, expected, 1e-6)


def test_sigma_has_the_shape_of_any_residuals():
    data, sigma = RANDOM.normal(size=(2, 4, 4)), RANDOM.uniform(1, 2, (4, 4))
    image = least_squares(lambda x: x - data[0], 0.0, sigma=sigma)
    assert image.x == pytest.approx(np.average(data[0], weights=sigma**-2))
    branches = least_squares(
        lambda x: {"a": x - data[0], "b": x - data[1]}, 0.0, sigma={"a": 1, "b": 2}
    )
    assert branches.x == pytest.approx((4 * data[0].mean() + data[1].mean()) / 5)
    waves = data[0] + 1j * data[1]
    both = least_squares(lambda x: x[0] + 1j * x[1] - waves, [0, 0], sigma=sigma)
    np.testing.assert_allclose(both.x, [np.average(part, weights=sigma**-2) for part in data])
    np.testing.assert_allclose(both.residuals, both.x @ [1, 1j] - waves)


@pytest.mark.parametrize(
    ("sigma", "message"),
    [
        (MATRIX - 0.002 * np.eye(20), "covariance matrix, and is not positive definite"),
        (np.outer(SIGMA, SIGMA), "is not positive definite"),
        (MATRIX + 1e-4 * np.eye(20, k=1), "is not symmetric"),
        (np.where(np.eye(20), MATRIX, np.nan), "is not finite"),
        (SIGMA - 0.02, r"sigma\[0\] is 0. A deviation must be positive"),
        (np.nan, "sigma is nan"),
        (SIGMA[1:], r"sigma has shape \(19,\)"),
        ("wide", "sigma must hold real numbers"),
    ],
    ids=range(8),
)
def test_a_wrong_sigma_is_refused_by_name(sigma, message):
    with pytest.raises(InputError, match=message):
        least_squares(decay, START, (T, Y), sigma=sigma)


# Names, the summary and blocks

NESTED = {"peak": {"width": 1.0, "shape": np.ones((2, 2))}, "c": [np.ones(2), 1.0], "a.b": 1.0}


def towards_five(x):
    flat = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(x)])
    return jnp.concatenate([flat - 5, flat - 5.2, jnp.array([flat.sum() - 5.1 * flat.size])])


@pytest.mark.parametrize("x0", [NESTED, np.ones((2, 2)), 1.0, (np.ones(2), {"w": 1.0})], ids=type)
def test_every_name_of_the_summary_works_in_fixed_in_bounds_and_in_of(x0):
    whole = least_squares(towards_five, x0)
    frame, lines = whole.covariance(labels=True), whole.summary().splitlines()
    for place, name in enumerate(frame.index):
        assert any(line.startswith(f"{name}  ") for line in lines)
        assert whole.covariance(of=name) == pytest.approx(frame.loc[name, name])
        for options, value in (({"fixed": name}, 1), ({"bounds": {name: (None, 2)}}, 2)):
            x = least_squares(towards_five, x0, **options).x
            flat = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(x)])
            assert (flat[place], np.sum(flat > 4)) == (value, len(flat) - 1)


def test_a_name_may_be_that_of_a_branch_or_a_row_and_the_narrowest_counts():
    bounds = {"peak.shape[1, 0]": (0, 4), "peak": (0, 2), "peak.shape[1]": (0, [3, 3.5])}
    x = least_squares(towards_five, NESTED, bounds=bounds, fixed="c[0]").x
    assert (x["peak"]["shape"].tolist(), x["peak"]["width"]) == ([[2, 2], [4, 3.5]], 2)
    assert x["c"][0].tolist() == [1, 1]
    for name, message in (
        ("peak.widht", "Did you mean 'peak.width'"),
        ("c[0][2]", r"shape \(2,\)"),
    ):
        with pytest.raises(InputError, match=message):
            least_squares(towards_five, NESTED, fixed=name)


def test_the_summary_has_the_reduced_chi_square():
    sigma = np.where(T > 5.5, np.inf, SIGMA)
    result = least_squares(decay, START, (T, np.where(T > 5.5, np.nan, Y)), sigma=sigma)
    expected = np.sum(((model(T, *result.x) - Y) / sigma) ** 2) / 15
    assert f"reduced χ²    {expected:.6g} (15 degrees of freedom)" in result.summary()
    assert "padding" not in result.summary()


@pytest.mark.slow
@pytest.mark.parametrize("is_anchored", [True, False])
def test_a_block_of_a_sparse_problem_needs_no_whole_matrix(monkeypatch, is_anchored):
    """Heights of a chain from their differences, and a level beside them."""
    steps = np.random.default_rng(0).normal(size=(2, 699))

    def c(x):
        return [jnp.diff(x["z"]) - steps, x["level"] - steps[0, :9]]

    x0 = {"level": 0.0, "z": np.zeros(700)}
    result = least_squares(c, x0, fixed=["z[0]"] * is_anchored)
    monkeypatch.setattr("lmrun._sparse.inverse._whole_inverse", None)
    monkeypatch.setattr("lmrun._fit.information._dense", None)
    monkeypatch.setattr("lmrun._fit.information._MAX_DENSE_ENTRIES", 0)
    scale = result.objective / (2 * 699 + 9 - 700)
    with warnings.catch_warnings(record=True, action="always") as seen:
        block = result.covariance(of=["z[600]", "level", "z[100]", "z[0]"])
    assert len(seen) == (not is_anchored)
    if is_anchored:
        expected = [[300, 0, 50, 0], [0, 1 / 9, 0, 0], [50, 0, 50, 0], [0, 0, 0, 0]]
        np.testing.assert_allclose(block / scale, expected, 1e-9, 1e-12)
    else:
        np.testing.assert_allclose(np.diag(block) / scale, [np.inf, 1 / 9, np.inf, np.inf], 1e-9)
    _, error = result.propagate(lambda x: x["z"][600] - x["z"][100])
    assert error == pytest.approx(np.sqrt(250 * scale), 1e-8)


# Propagation


def test_propagation_gives_the_band_of_a_regression_and_any_shape():
    result, new = least_squares(polynomial, START, (Y,), sigma=SIGMA), np.vander([1.5, 9], 3)
    covariance = np.linalg.inv(DESIGN.T / SIGMA**2 @ DESIGN)
    for fit in (result, pickle.loads(pickle.dumps(result))):
        value, error = fit.propagate(
            lambda x: {"band": new @ x, "ratio": x[0] / x[1]}, absolute=True
        )
        np.testing.assert_allclose(value["band"], new @ result.x)
        np.testing.assert_allclose(error["band"] ** 2, np.diag(new @ covariance @ new.T))
        gradient = np.array([1, -value["ratio"], 0]) / result.x[1]
        assert f"{error['ratio']:.9g}" == f"{np.sqrt(gradient @ covariance @ gradient):.9g}"


def test_propagation_knows_what_is_determined_fixed_or_on_a_bound():
    def c(p):
        return (p["a"] + 1e3 * p["b"]) * T + p["c"] + p["d"] * T**2 - Y

    result = least_squares(c, dict.fromkeys("abcd", 0.0), bounds={"d": (0, None)}, fixed="c")
    with pytest.warns(RuntimeWarning):
        _, errors = result.propagate(
            lambda p: jnp.array([p["a"] + 1e3 * p["b"], *p.values()]), True
        )
    np.testing.assert_allclose(errors, [(T @ T) ** -0.5, np.inf, np.inf, 0, np.nan])


def test_propagation_passes_a_derivative_that_is_nan_only_by_the_chain_rule():
    result = least_squares(decay, START, (T, Y))
    _, error = result.propagate(lambda x: (T / x[1]) ** x[2])
    assert error[0] == 0 < error[1:].min()
    with pytest.raises(InputError, match="JAX cannot trace"):
        result.propagate(lambda x: np.exp(x[0]))


# Intervals


@pytest.mark.slow
def test_intervals_of_a_linear_model_are_those_of_the_covariance():
    result = least_squares(polynomial, START, (Y,), sigma=MATRIX)
    for absolute, law in ((False, scipy.stats.t(17)), (True, scipy.stats.norm())):
        width = law.ppf(0.95) * result.standard_errors(absolute)
        np.testing.assert_allclose(
            result.intervals(0.9, absolute), result.x + np.outer([-1, 1], width)
        )
    lower, _ = result.intervals(of=[1])
    assert np.isnan(lower).tolist() == [True, False, True]


@pytest.mark.slow
@pytest.mark.parametrize("jac", [None, "3-point"])
def test_intervals_are_those_of_lmfit(jac):
    y, names = Y + 0.15 * np.sin(7 * T), ("amp", "tau", "base")
    parameters = lmfit.create_params(**dict(zip(names, START, strict=True)))
    minimiser = lmfit.Minimizer(lambda p: model(T, *p.valuesdict().values()) - y, parameters)
    theirs = lmfit.conf_interval(minimiser, minimiser.minimize(), sigmas=[0.95])
    result = least_squares(lambda x, y: model(T, *x, np if jac else jnp) - y, START, (y,), jac=jac)
    y[:] = y if jac else 0  # the result has its own copy
    lower, upper = result.intervals()
    np.testing.assert_allclose(
        [lower, upper], [[theirs[n][k][1] for n in names] for k in (0, 2)], 2e-3
    )
    assert upper[1] - result.x[1] > 1.5 * (result.x[1] - lower[1])


@pytest.mark.slow
def test_a_side_that_is_unbounded_or_meets_a_bound_says_so():
    """The data show a slope, and so only the ratio of the two constants of a saturation curve."""
    y = T / (1 + T / 60) + 0.2 * np.cos(5 * T)

    def saturation(p):
        return p["top"] * T / (p["half"] + T) + p["base"] - y

    bounds = {"half": (0, None), "top": (0, None), "base": (-0.01, None)}
    result = least_squares(saturation, {"top": 50, "half": 50, "base": 0}, bounds=bounds)
    with pytest.warns(RuntimeWarning) as seen:
        lower, upper = result.intervals()
    assert (upper["top"], upper["half"], lower["base"]) == (np.inf, np.inf, -0.01)
    assert [str(warning.message) for warning in seen] == [
        "The data set no limit to the interval on the upper side of half, the upper side of top.",
        "The interval ends at a bound on the lower side of base.",
    ]
    refit = least_squares(
        saturation, result.x | {"half": lower["half"]}, bounds=bounds, fixed="half"
    )
    rise = scipy.stats.f.ppf(0.95, 1, 17) / 17
    assert refit.objective / result.objective == pytest.approx(1 + rise, 1e-5)


@pytest.mark.slow
def test_the_interval_of_a_rate_is_that_of_the_likelihood_ratio():
    result = least_squares(lambda x: x * jnp.ones(4), 1.0, loss=Poisson([0, 1, 0, 2]))
    ends = np.array(result.intervals())
    deviance = 2 * (4 * ends - 3 - 3 * np.log(4 * ends / 3))
    np.testing.assert_allclose(deviance, scipy.stats.chi2.ppf(0.95, 1), 1e-5)
    assert ends[0] < 0.75 < ends[1]
    with pytest.raises(InputError, match="intervals need the model"):
        pickle.loads(pickle.dumps(result)).intervals()
    own = least_squares(polynomial, START, (Y,), loss=jnp.cosh)
    width = scipy.stats.t.ppf(0.975, 17) * own.standard_errors()
    np.testing.assert_allclose(np.array(own.intervals()) - own.x, [-width, width], 1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"loss": Huber(9.0)}, {"constraints": scipy.optimize.LinearConstraint([1, 1, 1], 2, 2)}],
    ids=["robust", "constrained"],
)
def test_intervals_of_other_quadratic_fits_agree_with_their_errors(options):
    result = least_squares(polynomial, START, (Y,), **options)
    width = scipy.stats.t.ppf(0.975, 17 + ("constraints" in options)) * result.standard_errors()
    np.testing.assert_allclose(result.intervals() - result.x, np.outer([-1, 1], width), 1e-4)


# Batches


@pytest.mark.slow
def test_intervals_hold_the_truth_as_often_as_they_say():
    """2,000 data sets, each with its own length and noise, and with NaN in its padding."""
    random, truth = np.random.default_rng(1), np.array([2, 2, 0.3])
    lengths, sigma = random.integers(12, 21, (2000, 1)), random.uniform(0.02, 0.08, (2000, 20))
    t = np.where(np.arange(20) < lengths, 8 * np.arange(20) / lengths, np.nan)
    y = model(t, *truth) + sigma * random.normal(size=t.shape)
    sigma[np.isnan(t)] = np.inf
    fits = least_squares_many(decay, START, (t, y), sigma=sigma)
    assert (fits.success.all(), set(fits.route)) == (True, {"batch"})
    for absolute, law in ((False, scipy.stats.t(lengths - 3)), (True, scipy.stats.norm())):
        is_held = np.abs(fits.x - truth) < law.ppf(0.975) * fits.standard_errors(absolute)
        np.testing.assert_allclose(is_held.mean(axis=0), 0.95, atol=0.015)
    alone = least_squares(
        decay,
        START,
        (t[0, : lengths[0, 0]], y[0, : lengths[0, 0]]),
        sigma=sigma[0, : lengths[0, 0]],
    )
    np.testing.assert_allclose(fits.covariance()[0], alone.covariance(), 1e-6)

    # A profile interval holds the truth if F rises by less than allowed when tau is fixed there.
    held = least_squares_many(decay, truth, (t, y), sigma=sigma, fixed=[1])
    allowed = 1 + scipy.stats.f.ppf(0.95, 1, lengths[:, 0] - 3) / (lengths[:, 0] - 3)
    rises = held.objective / fits.objective / allowed
    assert np.mean(rises < 1) == pytest.approx(0.95, abs=0.015)
    for k in np.argsort(np.abs(rises - 1))[:4]:
        result = least_squares(decay, START, (t[k], y[k]), sigma=sigma[k])
        lower, upper = result.intervals(of=[1])
        assert (lower[1] < 2 < upper[1]) == (rises[k] < 1)


CURVES = Y + RANDOM.normal(0, 0.03, (20, 20))
COUNTS = RANDOM.poisson(np.outer(np.geomspace(5, 500, 20), Y))
OWN = {
    "deviations": lambda k: {"sigma": RANDOM_SIGMA[k]},
    "matrices and bounds": lambda k: {
        "sigma": MATRIX * RANDOM_SIGMA[:, :1, None][k],
        "bounds": {"x[1]": (0, np.linspace(1.5, 2.5, 20)[k]), "x[2]": (-1, 1)},
        "fixed": "x[0]",
    },
    "a shared matrix": lambda k: {"sigma": MATRIX, "loss": Squares(RANDOM_SIGMA[k])},
    "counts alone": lambda k: {"loss": Poisson(COUNTS[k]), "bounds": (1e-3, None)},
}
RANDOM_SIGMA = RANDOM.uniform(0.01, 0.1, (20, 20))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*bound:RuntimeWarning")
@pytest.mark.parametrize("name", OWN)
def test_each_fit_of_a_batch_has_its_own_terms(name):
    """There are as many fits as residuals, so that a shape alone does not say what is meant."""
    start, has_data = np.array([2, 1, 0.1]), name != "counts alone"
    y = CURVES if has_data else 0
    axes = None, None, 0 if has_data else None
    fits = least_squares_many(decay, start, (T, y), axes, **OWN[name](slice(None)))
    assert (fits.success.all(), set(fits.route)) == (True, {"batch"})
    with warnings.catch_warnings(action="ignore"):
        for k in (0, 9, 19):
            alone = least_squares(decay, start, (T, y[k] if has_data else 0), **OWN[name](k))
            np.testing.assert_allclose(fits.x[k], alone.x, 1e-6)
            np.testing.assert_allclose(fits.covariance(True)[k], alone.covariance(True), 1e-5)
            np.testing.assert_allclose(fits.standard_errors()[k], alone.standard_errors(), 1e-5)


def test_counts_are_padded_with_zeros():
    is_kept = T < 5
    padded, short = (
        least_squares(decay, [9, 1, 1], (t, 0), loss=Poisson(counts), sigma=sigma)
        for t, counts, sigma in (
            (T, COUNTS[5] * is_kept, np.where(is_kept, 1, np.inf)),
            (T[is_kept], COUNTS[5, is_kept], None),
        )
    )
    np.testing.assert_allclose(padded.x, short.x, 1e-7)
    np.testing.assert_allclose(padded.covariance(), short.covariance(), 1e-6)


def test_fits_that_are_solved_alone_have_their_own_terms_too():
    upper = np.array([[9, 1.5, 9], [9, 9, 9]])
    options = {"sigma": RANDOM_SIGMA[:2], "bounds": (None, upper), "jac": slopes}
    fits = least_squares_many(decay, START, (T, CURVES[:2]), (None, None, 0), **options)
    assert fits.x[0, 1] == 1.5
    alone = least_squares(decay, START, (T, CURVES[1]), sigma=RANDOM_SIGMA[1])
    np.testing.assert_allclose(fits.x[1], alone.x, 1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sigma": RANDOM_SIGMA[:5] * (np.arange(5) != 3)[:, None]}, r"sigma\[3, 0\] is 0"),
        ({"sigma": np.array([MATRIX] * 4 + [-MATRIX])}, "not positive definite"),
        ({"sigma": RANDOM_SIGMA[:4]}, r"sigma has shape \(4, 20\)"),
        ({"bounds": (0, np.outer([9, 9, -1, 9, 9], [1, 1, 1]))}, r"fit 2: bounds leave no room"),
        ({"bounds": (0, np.ones((4, 3)))}, r"upper has shape \(4, 3\)"),
    ],
    ids=range(5),
)
def test_wrong_rows_are_refused_by_name(options, message):
    with pytest.raises(InputError, match=message):
        least_squares_many(decay, START, (T, CURVES[:5]), (None, None, 0), **options)
