"""Models that JAX cannot trace, with `jac=`."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import scipy.optimize
import scipy.sparse
import scipy.special
from scipy.sparse.linalg import aslinearoperator

from lmrun import InputError, Stop, least_squares

T = np.linspace(0, 3, 25)
Y = 2 * np.exp(-0.8 * T) + np.random.default_rng(0).normal(0, 0.05, 25)
EXACT, COVARIANCE = scipy.optimize.curve_fit(
    lambda t, a, k: a * np.exp(-k * t), T, Y, xtol=1e-14, ftol=1e-14
)


def decay(x, t, y):
    assert type(x) is np.ndarray
    return x[0] * np.exp(-x[1] * t) - y


def jacobian(x, t, y):
    return np.column_stack([np.exp(-x[1] * t), -x[0] * t * np.exp(-x[1] * t)])


@pytest.mark.slow
@pytest.mark.parametrize(
    "jac",
    [
        "2-point",
        "3-point",
        "cs",
        jacobian,
        lambda *a: scipy.sparse.csr_matrix(jacobian(*a)),
        lambda *a: aslinearoperator(jacobian(*a)),
    ],
)
def test_every_kind_of_jac_agrees_with_scipy(jac):
    result = least_squares(decay, [1, 1], (T, Y), jac=jac)
    assert (result.status, result.warnings) == ("converged", [])
    np.testing.assert_allclose(result.x, EXACT, rtol=1e-7)
    np.testing.assert_allclose(result.covariance(), COVARIANCE, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["proposed", "pg", "abo"])
def test_other_solvers(solver):
    result = least_squares(decay, [1, 1], (T, Y), jac="2-point", solver=solver)
    assert result.success
    np.testing.assert_allclose(result.x, EXACT, rtol=1e-5)


@pytest.mark.parametrize("jac", ["2-point", "3-point"])
@pytest.mark.parametrize("unit", [1e-12, 1, 1e9])
def test_differences_follow_the_units_and_a_variable_near_zero(jac, unit):
    def residual(x):
        return 1000 + x[0] * np.exp(-x[1] / unit * T) + x[2] * T - (1000 + 2 * np.exp(-0.8 * T))

    result = least_squares(residual, [1, unit, 1e-14], jac=jac)
    assert result.success
    np.testing.assert_allclose(result.x / [1, unit, 1], [2, 0.8, 0], atol=1e-9)


@pytest.mark.parametrize("jac", ["2-point", "3-point"])
def test_the_model_is_never_called_outside_its_bounds(jac):
    def residual(p):
        assert p["c"] == 5
        return [math.sqrt(p["a"]) + p["a"] + 1, math.acos(p["b"]) + 1, p["d"] - p["c"]]

    start = {"a": 4.0, "b": 0.0, "c": 5.0, "d": -1.0}
    result = least_squares(residual, start, bounds={"a": (0, 9), "b": (-1, 1)}, fixed="c", jac=jac)
    assert result.success
    assert result.x == {"a": 0, "b": 1, "c": 5, "d": pytest.approx(5)}


def test_the_calls_are_few_and_new_models_need_no_compilation(compilations):
    least_squares(decay, [1, 1], (T, Y), jac="2-point")
    calls = []
    compilations.clear()
    result = least_squares(lambda x: calls.append(x) or decay(x, T, 3 * Y), [1, 1], jac="2-point")
    assert "jit(_advance)" not in compilations
    np.testing.assert_allclose(result.x, EXACT * [3, 1], rtol=1e-7)
    assert len(calls) <= 3 * (result.counts["c_evals"] + 2)


def test_an_adaptive_integrator_with_pandas_data():
    def residual(x, d):
        solution = scipy.integrate.solve_ivp(lambda t, u: -x[1] * u, (0, 3), x[:1], t_eval=d.t)
        return solution.y[0] - d.y

    result = least_squares(residual, [1, 1], (pd.DataFrame({"t": T, "y": Y}),), jac="3-point")
    assert result.success
    np.testing.assert_allclose(result.x, EXACT, rtol=2e-3)


def test_a_jax_model_with_its_own_jacobian():
    def residual(p):
        return p["a"] * jnp.exp(-p["k"] * T) - Y

    result = least_squares(residual, {"k": 1.0, "a": 1.0}, jac=jax.jacfwd(residual))
    np.testing.assert_allclose([result.x["a"], result.x["k"]], EXACT, rtol=1e-8)


def test_a_large_sparse_model():
    def jac(x):
        return scipy.sparse.diags([3 * x**2 + 2, -np.ones(len(x) - 1)], [0, 1])

    result = least_squares(
        lambda x: x**3 + 2 * x - np.append(x[1:], 1) - 2, np.zeros(5000), jac=jac
    )
    assert result.success
    np.testing.assert_allclose(result.x, 1)


@pytest.mark.parametrize("seconds", [3, 45])
def test_the_time_limit_holds_inside_a_jacobian(monkeypatch, seconds):
    """By a clock on which each call of the model takes a second, and nothing else any time."""
    calls = []
    monkeypatch.setattr("lmrun._driver.clock.perf_counter", lambda: len(calls) + 1e-9 * next(ticks))
    ticks = itertools.count()

    def residual(x):
        calls.append(x)
        return np.exp(x) - 2

    result = least_squares(residual, np.zeros(15), jac="2-point", stop=Stop(seconds))
    assert (result.status, result.iterations > 0) == ("time_limit", seconds > 3)
    assert len(calls) <= seconds + 4  # one call finds the shapes, and one checks the result
    assert result.objective == pytest.approx(np.sum((np.exp(result.x) - 2) ** 2))


def test_the_models_exception_reaches_the_caller(capfd):
    def residual(x):
        if x[0] > 1.5:
            raise ZeroDivisionError("mine")
        return x - 2

    with pytest.raises(ZeroDivisionError, match="mine"):
        least_squares(residual, [0.0], jac="2-point")
    assert "Traceback" not in capfd.readouterr().err


@pytest.mark.parametrize(
    ("residual", "jac", "message"),
    [
        (np.exp, None, "jac="),
        (scipy.special.erf, None, "jac="),
        (lambda x: x.__setitem__(0, 1), None, "jac="),
        (lambda x: x[x > 0], None, "jac="),
        (lambda x: scipy.sparse.eye(2).tocsr() @ x, None, "jac="),
        (np.exp, "4-point", "unknown jac.*3-point"),
        (np.exp, lambda x: np.ones((3, 2)), r"shape \(3, 2\).*\(2, 2\)"),
        (lambda x: abs(x) - 3, "cs", "keeps x complex"),
        (lambda x: x[x > 0.9] - [0, 2][: np.sum(x > 0.9)], "2-point", "shape"),
        (lambda x: np.ma.masked_less(x, 1.5), "2-point", "masked"),
        (lambda x: np.log(x - 2), "2-point", r"c\(x\)\[0\] is nan"),
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_errors_name_the_remedy(residual, jac, message):
    with pytest.raises(InputError, match=message):
        least_squares(residual, [1.0, 2.0], jac=jac)
