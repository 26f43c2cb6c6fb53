"""`least_squares_many` gives what a loop of single solves gives."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import lmrun
from lmrun import InputError, Stop, least_squares, least_squares_many
from lmrun.regularizers import L1, Ball

RANDOM = np.random.default_rng(0)
T = np.linspace(0, 3, 20)
RATES = RANDOM.uniform(0.5, 1.5, (600, 1))
Y = 2 * np.exp(-RATES * T) + 0.3 + 0.03 * RANDOM.normal(size=(600, 20))
START = np.array([1.0, 1.0, 0.0])

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def decay(p, y):
    return p[0] * jnp.exp(-p[1] * T) + p[2] - y


def assert_agrees(fits, index, result, errors=True):
    assert fits.status[index] == result.status
    assert fits.objective[index] == pytest.approx(result.objective, rel=1e-10, abs=1e-25)
    np.testing.assert_allclose(fits.x[index], result.x, rtol=1e-7, atol=1e-9)
    for absolute in (False, True) if errors else ():
        expected = result.standard_errors(absolute)
        np.testing.assert_allclose(fits.standard_errors(absolute)[index], expected, rtol=1e-6)


def test_many_fits_agree_with_scipy_and_bad_rows_spoil_no_other(compilations, capsys):
    rows = Y.copy()
    rows[0, 3], rows[300], rows[599, 0] = np.nan, np.inf, 1e200
    fits = least_squares_many(decay, START, (rows,), verbose=True)
    assert "600 of 600 fits" in capsys.readouterr().err
    assert np.flatnonzero(~fits.success).tolist() == [0, 300, 599]
    assert repr(fits) == "600 fits: 597 converged, 3 non_finite"
    assert np.isnan([fits.x[0], fits.standard_errors()[0]]).all()
    assert set(fits.route) == {"batch"}
    assert "NaN in this fit's data" in fits.message[0]
    rows[:] = 0  # the errors must not read the data again

    for index in (1, 255, 256, 598):
        x, covariance = optimize.curve_fit(
            lambda t, a, k, b: a * np.exp(-k * t) + b, T, Y[index], START, xtol=1e-14, ftol=1e-14
        )
        np.testing.assert_allclose(fits.x[index], x, rtol=1e-6)
        np.testing.assert_allclose(fits.standard_errors()[index], np.diag(covariance) ** 0.5, 1e-4)

    table = pickle.loads(pickle.dumps(fits)).to_frame()
    assert list(table)[2:5] == ["x[2]", "x[0] error", "x[1] error"]
    np.testing.assert_array_equal(table["x[1]"], fits.x[:, 1])

    compilations.clear()
    others = least_squares_many(decay, START, (pd.DataFrame(Y[1:8]),))
    assert not compilations
    np.testing.assert_array_equal(others.x, fits.x[1:8])
    assert set(least_squares_many(decay, START, (Y,), stop=Stop(iterations=1)).iterations) == {1}
    assert set(least_squares_many(decay, START, (Y,), stop=Stop(seconds=0)).status) == {
        "time_limit"
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "has_errors"),
    [
        ({"bounds": (None, [9, 1.0, 9]), "loss": "huber", "f_scale": 0.03}, True),
        ({"loss": lambda r: jnp.cosh(r) - 1}, True),
        ({"regularizer": L1(0.5)}, False),
        ({"regularizer": Ball(2.0)}, False),
        ({"jac": "3-point"}, True),
    ],
    ids=["bounds and a robust loss", "a loss of one's own", "ℓ1", "a ball", "a black box"],
)
def test_each_fit_is_that_of_a_single_solve(options, has_errors):
    def in_numpy(p, y):
        return p[0] * np.exp(-p[1] * T) + p[2] - y

    residual = in_numpy if "jac" in options else decay
    fits = least_squares_many(residual, START, (Y[:9],), **options)
    assert set(fits.route) == {"host" if "jac" in options else "batch"}
    for index in np.argsort(RATES[:9, 0])[[0, -1]]:
        assert_agrees(
            fits, index, least_squares(residual, START, (Y[index],), **options), has_errors
        )
    if not has_errors:
        with pytest.raises(InputError, match="no regularizer but bounds"):
            fits.standard_errors()
        assert "x[0] error" not in fits.to_frame()


@pytest.mark.slow
def test_a_bootstrap_with_starts_of_its_own_in_a_tree():
    def residual(p, drawn, t, y):
        return p["a"] * jnp.exp(-p["k"] * t[drawn]) + p["b"] - y[drawn]

    draws = RANDOM.integers(20, size=(20, 5))
    starts = {"a": 1.0, "k": np.linspace(-1, 2, 5), "b": np.array([0.3, 0.2, np.nan, 0.4, 0.1])}
    axes, options = ({"a": None, "k": 0, "b": 0}, 1, None, None), {"fixed": "b", "bounds": (0, 9)}
    fits = least_squares_many(residual, starts, (draws, T, Y[0]), axes, **options)
    assert fits.success.tolist() == [True, True, False, True, True]
    assert set(fits.route) == {"batch"}
    for k in (0, 4):
        start = {"a": 1.0, "k": starts["k"][k], "b": starts["b"][k]}
        result = least_squares(residual, start, (draws[:, k], T, Y[0]), **options)
        for name in start:
            assert fits.x[name][k] == pytest.approx(result.x[name], rel=1e-8)
            assert fits.standard_errors()[name][k] == pytest.approx(result.standard_errors()[name])


@pytest.mark.slow
def test_a_multistart_leaves_saddles_and_knows_what_is_undetermined():
    def residual(p):
        return jnp.array([p[0] * p[1] - 2, p[2] - 1, p[2] - 2, p[2] - 4])

    starts = np.array([[0.0, 0, 0], [1, 1, 1]])
    fits = least_squares_many(residual, starts, in_axes=0)
    for index, start in enumerate(starts):
        result = least_squares(residual, start)
        assert fits.objective[index] == pytest.approx(14 / 3) == result.objective
        np.testing.assert_allclose(fits.standard_errors()[index], result.standard_errors())
    assert np.isinf(fits.standard_errors()[:, :2]).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "residual",
    [
        lambda p, y, t: p[0] * jnp.exp(-p[1] * np.sqrt(t**2)) + p[2] - y,
        lambda p, y, t: (p[0] * jnp.exp(-p[1] * t) + p[2] - y)[y < 2.1],
        lambda p, y, t: p[0] * jnp.exp(-((p[1] * t) ** (1 + p[2]))) + 0.3 - y,
    ],
    ids=["NumPy on shared data", "a mask from the row", "0·∞ in the chain rule"],
)
def test_ordinary_models_that_need_more_than_tracing(residual):
    fits = least_squares_many(residual, START, (Y[:3], T), (None, 0, None))
    assert_agrees(fits, 2, least_squares(residual, START, (Y[2], T)))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((lambda p, t, y: p, START, (T, Y)), r"args\[0\] has 20, args\[1\] has 600.*in_axes"),
        ((decay, START, (Y,), (0,)), "in_axes needs 2 entries"),
        ((decay, START, (Y,), (None, 2)), "no axis 2"),
        ((decay, START, (Y,), (None, "rows")), "integers and None"),
        ((decay, START, (Y,), (None, None)), "nothing differs"),
        ((decay, START, (Y[:0],)), "no fits"),
        ((decay, START, ([[1.0, 2.0], [1.0]],)), "one shape"),
        ((decay, START, Y), "args must be a tuple"),
        ((decay, START, (Y, Y)), "does not take"),
        ((decay, [np.nan, 1, 1], (Y,)), r"x0\[0\] is nan"),
        ((lambda p, y: np.exp(p) - y[:3], START, (Y,)), "jax.numpy"),
    ],
)
def test_input_that_is_bad_for_all_fits_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        lmrun.least_squares_many(*arguments)


def test_the_time_limit_holds_where_each_fit_is_solved_alone():
    fits = least_squares_many(
        lambda p, y: p - y[:3], START, (Y[:20],), jac="2-point", stop=Stop(seconds=1e-3)
    )
    assert np.isfinite(fits.objective).sum() <= 1
    assert set(fits.status[1:]) == {"time_limit"}


@pytest.mark.slow
def test_the_final_check_warns_as_it_does_in_a_single_solve():
    with pytest.warns(RuntimeWarning, match="indices start at 0"):
        least_squares_many(lambda p, y: p[np.arange(1, 4)] - y[:3], START, (Y[:3],))
