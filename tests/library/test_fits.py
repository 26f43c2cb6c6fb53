"""What people do with a fit: bounds by name, robust losses, errors, summaries and pickles."""

import copy
import pickle

import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
import scipy.optimize
import statsmodels.api as sm
from scipy.optimize import Bounds

import lmrun
from lmrun import InputError, least_squares
from lmrun.losses import Huber, Logistic, SoftmaxCrossEntropy

RANDOM = np.random.default_rng(0)
T = np.linspace(0, 20, 40)
Y = 2 * np.exp(-T / 5) + 0.3 + RANDOM.normal(0, 0.02, 40)
START = {"tau": 1.0, "amp": 0.1, "base": 0.0}
X = sm.add_constant(RANDOM.normal(size=(120, 2)))
ETA = X @ [0.5, 1, -0.7]


def decay(p, y=Y):
    return p["amp"] * jnp.exp(-T / p["tau"]) + p["base"] - y


def linear(x, y):
    return X @ x - y


@pytest.fixture(scope="module")
def fit():
    return least_squares(decay, START)


@pytest.mark.slow
@pytest.mark.parametrize(
    "bounds", [({"tau": 0}, {"amp": 1.5}), {"tau": (0, None), "amp": (None, 1.5)}], ids=str
)
def test_bounds_may_name_some_keys(bounds):
    result = least_squares(decay, START, bounds=bounds)
    held = least_squares(decay, START | {"amp": 1.5}, fixed="amp")
    np.testing.assert_allclose(list(result.x.values()), list(held.x.values()))
    assert not result.warnings


def test_a_list_beside_a_dict_whose_keys_are_not_sorted_is_refused():
    for solve in (least_squares, lmrun.functional.least_squares, lmrun.least_squares_many):
        for options in ({"bounds": (0, [100, 1, 50])}, {"fixed": [1]}):
            with pytest.raises(InputError, match="in sorted order"):
                solve(decay, START, **options)
    assert least_squares(decay, dict(sorted(START.items())), bounds=(0, [100, 1, 50])).success


@pytest.mark.parametrize(
    ("pairs", "expected"),
    [
        (((0, None), (0, None)), [3, 0]),
        ([(0, 10), (2, 20)], [3, 2]),
        ([(0, 10), (1, 2)], [3, 1]),
        (((None, 1), (None, 5)), [1, -3]),
        ([[0, 1], [0, 1]], [1, 0]),
        (np.array([[0, 6], [4, 7]]), [3, 4]),
    ],
)
def test_bounds_that_look_like_pairs_are_refused_with_both_readings(pairs, expected):
    def fit(bounds):
        return least_squares(lambda x: x - np.array([3, -3]), [5, 5], bounds=bounds)

    with pytest.raises(InputError, match="two readings") as refusal:
        fit(pairs)
    as_pairs = str(refusal.value).rpartition("pass ")[2].rstrip(".")
    np.testing.assert_allclose(fit(eval(as_pairs, {"Bounds": Bounds, "inf": np.inf})).x, expected)


@pytest.mark.parametrize("bounds", [((0, 1), (6, 10)), ([0, 0], [6, 10]), ([5, None], [5, None])])
def test_two_variables_still_take_a_lower_and_an_upper_side(bounds):
    assert least_squares(lambda x: x - np.array([5, 9]), [5, 5], bounds=bounds).objective < 1e-20


@pytest.mark.parametrize("shape", [(2, 1), (1, 2), (2,), (1,), (1, 1)])
def test_scipys_bounds_broadcast_as_a_tuple_does(shape):
    upper = 1.0 + np.arange(np.prod(shape)).reshape(shape)
    result = least_squares(lambda x: x - 9, np.zeros((2, 2)), bounds=Bounds(0, upper))
    np.testing.assert_array_equal(result.x, np.broadcast_to(upper, (2, 2)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fixed", "solver"),
    [([1], "auto"), (-2, "proposed"), ([False, True, False], "gd"), (np.arange(3) == 1, "abo")],
)
def test_fixed_variables_stay_and_have_no_error(fixed, solver):
    y = ETA + np.cos(np.arange(120))
    exact = sm.OLS(y - 0.25 * X[:, 1], X[:, ::2]).fit()
    result = least_squares(linear, [0, 0.25, 0], (y,), fixed=fixed, solver=solver)
    assert (result.x[1], result.warnings) == (0.25, [])
    np.testing.assert_allclose(result.x[::2], exact.params, rtol=1e-6)
    np.testing.assert_allclose(result.standard_errors(), np.insert(exact.bse, 1, 0), rtol=1e-6)


@pytest.mark.parametrize("fixed", [["base", "tau"], {"base", "tau"}, {"tau": True, "base": True}])
def test_fixed_keys(fixed):
    result = least_squares(decay, START, bounds=(0.05, None), fixed=fixed)
    assert (result.x["tau"], result.x["base"], result.warnings) == (1, 0, [])
    assert result.x["amp"] == pytest.approx(np.exp(-T) @ Y / np.exp(-2 * T).sum())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": ({"taw": 0}, None)}, "unknown key in bounds.*'taw'"),
        ({"fixed": ["ampl"]}, "unknown key in fixed.*Did you mean 'amp'"),
        ({"fixed": {"amp": 2.0}}, "keeps its value from x0"),
        ({"fixed": [2]}, "a list in fixed could follow the keys"),
        ({"fixed": "amp", "regularizer": lmrun.regularizers.Ball()}, "fixed combines with"),
        ({"loss": "hubber"}, "Did you mean 'huber'"),
        ({"loss": "huber", "f_scale": 0}, "f_scale must be"),
        ({"loss": Huber(), "f_scale": 2}, "f_scale goes with"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        least_squares(decay, START, **options)


def test_a_fixed_index_must_exist():
    with pytest.raises(InputError, match="index 3"):
        least_squares(decay, dict(sorted(START.items())), fixed=[3])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loss", "solver"),
    [
        *((loss, "auto") for loss in ("linear", "soft_l1", "huber", "cauchy", "arctan")),
        ("cauchy", lmrun.solvers.Auto("cg")),
        ("cauchy", "proposed"),
        ("arctan", lmrun.solvers.Auto("apg")),
    ],
    ids=str,
)
def test_losses_by_name_are_scipys(loss, solver):
    y = ETA + 0.1 * np.random.default_rng(1).standard_cauchy(120)
    options = {"args": (y,), "loss": loss, "f_scale": 0.3}
    tight = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15)
    scipys = scipy.optimize.least_squares(linear, np.zeros(3), lambda *_: X, **options, **tight)
    result = least_squares(linear, np.zeros(3), solver=solver, **options)
    assert result.success
    assert result.objective == pytest.approx(2 * scipys.cost, rel=1e-12)
    np.testing.assert_allclose(result.x, scipys.x, rtol=1e-6)


class CauchyNorm(sm.robust.norms.RobustNorm):
    def __init__(self, c):
        self.c = c

    def rho(self, z):
        return self.c**2 / 2 * np.log1p((z / self.c) ** 2)

    def weights(self, z):
        return 1 / (1 + (z / self.c) ** 2)

    def psi(self, z):
        return z * self.weights(z)

    def psi_deriv(self, z):
        return (1 - (z / self.c) ** 2) * self.weights(z) ** 2


@pytest.mark.parametrize(
    ("loss", "norm"), [("huber", sm.robust.norms.HuberT(1.345)), ("cauchy", CauchyNorm(1.345))]
)
def test_robust_errors_agree_with_statsmodels(loss, norm):
    y = ETA + np.random.default_rng(2).standard_t(2, 120)
    exact = sm.RLM(y, X, norm).fit(tol=1e-14, conv="coefs", maxiter=500)
    result = least_squares(linear, np.zeros(3), (y,), loss=loss, f_scale=1.345 * exact.scale)
    np.testing.assert_allclose(result.x, exact.params, rtol=1e-7)
    np.testing.assert_allclose(result.covariance(), exact.cov_params(), rtol=1e-6)


def test_a_robust_loss_without_outliers_has_the_errors_of_least_squares(fit):
    robust = least_squares(decay, START, loss=Huber(10))
    for absolute in (False, True):
        np.testing.assert_allclose(robust.covariance(absolute), fit.covariance(absolute), rtol=1e-7)


def test_likelihood_errors_agree_with_statsmodels():
    random = np.random.default_rng(3)
    labels, classes = random.logistic(size=120) < ETA, random.integers(0, 3, 120)
    result = least_squares(linear, np.zeros(3), (0.0,), loss=Logistic(labels))
    np.testing.assert_allclose(result.standard_errors(), sm.Logit(labels, X).fit(disp=0).bse, 1e-7)

    def logits(w):
        return jnp.pad(X @ w, ((0, 0), (1, 0)))

    result = least_squares(logits, np.zeros((3, 2)), loss=SoftmaxCrossEntropy(classes))
    exact = sm.MNLogit(classes, X).fit(disp=0)
    np.testing.assert_allclose(result.standard_errors(), exact.bse, rtol=1e-7)


@pytest.mark.slow
def test_errors_for_a_loss_of_ones_own_agree_with_statsmodels():
    counts = np.random.default_rng(4).poisson(np.exp(ETA))
    result = least_squares(linear, np.zeros(3), (0.0,), loss=lambda y: jnp.exp(y) - counts * y)
    exact = sm.Poisson(counts, X).fit(disp=0).cov_params()
    for absolute in (True, False):
        np.testing.assert_allclose(result.covariance(absolute), exact, rtol=1e-6)

    coupled = least_squares(linear, np.zeros(3), (counts,), loss=lambda y: y @ y + y.sum() ** 2)
    with pytest.warns(RuntimeWarning, match="absolute=True") as caught:
        assert np.isnan(coupled.covariance()).all()
    assert len(caught) == 1


def test_residuals_have_the_functions_shape(fit):
    np.testing.assert_allclose(fit.residuals, decay(fit.x), atol=1e-6)
    assert np.sum(fit.residuals**2) == pytest.approx(fit.objective, rel=1e-12)
    for _ in range(2):  # the second solve skips the final check, which gave the first its values
        result = least_squares(lambda x: {"a": x - 1, "b": (x + 1) * np.ones((1, 1))}, 3.0)
        assert result.residuals == {"a": pytest.approx(-1), "b": pytest.approx(np.ones((1, 1)))}


def test_the_summary_names_parameters_errors_and_correlations(fit):
    x, covariance = scipy.optimize.curve_fit(lambda t, a, b, s: a * np.exp(-t / s) + b, T, Y)
    errors, lines = np.sqrt(np.diag(covariance)), fit.summary().splitlines()
    for name, value, error in zip(("amp", "base", "tau"), x, errors, strict=True):
        (row,) = (line.split() for line in lines if line.startswith(f"{name} "))
        assert [float(row[1]), float(row[2])] == pytest.approx([value, error], rel=3e-3)
    (row,) = (line for line in lines if line.startswith("base, tau"))
    assert float(row.split()[-1]) == pytest.approx(
        covariance[1, 2] / errors[1] / errors[2], abs=1e-4
    )


def test_a_summary_without_errors_says_why():
    summary = least_squares(decay, START, regularizer=lmrun.regularizers.L1(1e-3)).summary()
    assert "No standard errors: covariance needs a fit with no regularizer" in summary


def test_plot(fit, tmp_path):
    history, residuals = fit.plot(tmp_path / "fit.png").axes
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    assert history.lines[0].get_ydata()[-1] == pytest.approx(fit.objective, rel=1e-12)
    np.testing.assert_array_equal(residuals.lines[-1].get_ydata(), fit.residuals)
    matplotlib.use("agg")
    from matplotlib import pyplot

    assert fit.plot() is pyplot.gcf()
    pyplot.close()


@pytest.mark.slow
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda r: pickle.loads(pickle.dumps(r))])
@pytest.mark.parametrize("jac", [None, "3-point"])
def test_a_result_survives_copying_and_pickling(duplicate, jac):
    result = least_squares(lambda p: decay(p), START, jac=jac)  # a lambda cannot be pickled
    twin = duplicate(duplicate(result))
    assert (twin.x, twin.status, twin.summary()) == (result.x, result.status, result.summary())
    assert twin.standard_errors(True) == result.standard_errors(True)
    np.testing.assert_array_equal(twin.residuals, result.residuals)
    assert twin.trace.equals(result.trace)


def test_a_large_result_pickles_without_forming_its_jacobian():
    twin = pickle.loads(pickle.dumps(least_squares(lambda x: [x - 1, x + 1], np.ones(200_000))))
    assert (twin.residuals[1].shape, "199,950 more" in twin.summary()) == ((200_000,), True)
    with pytest.raises(InputError, match=r"Call covariance\(\) first"):
        twin.covariance()
