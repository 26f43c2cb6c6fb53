"""Kinds of input on which least-squares solvers are known to fail. All use the defaults."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hard_problems import HARD, INF, T5, T8

from lmrun import least_squares
from lmrun.losses import Huber


@pytest.mark.parametrize("row", HARD)
def test_the_answer_at_any_scale_of_the_residual(row):
    residual, start, bounds, answer = HARD[row]

    def scaled(x, factor):
        return factor * residual(x)

    for factor in (1.0, 1e-12, 1e12):
        result = least_squares(scaled, start, (factor,), bounds)
        assert (result.status, result.warnings) == ("converged", [])
        np.testing.assert_allclose(result.x, answer, rtol=1e-9)


def test_a_start_outside_the_bounds_is_projected():
    result = least_squares(lambda x: x - 5, [9], bounds=(0, 2))
    assert result.x == [2]
    assert "projected" in result.warnings[0]


@pytest.mark.slow
def test_a_flat_start_is_solved_or_named():
    t = np.linspace(50, 3000, 120)
    result = least_squares(
        lambda x: x[2] + x[0] * jnp.exp(-t / x[1]) - (25 + 70 * np.exp(-t / 450)), [1, 1, 1]
    )
    solved = np.allclose(result.x, [70, 450, 25])
    assert solved or "x[0], x[1] here (no influence)" in result.warnings[0]


def test_a_parameter_without_influence_is_named():
    result = least_squares(lambda p: p["a"] - T5, {"a": 0.0, "unused": 1.0})
    assert result.x == {"a": pytest.approx(2), "unused": 1}
    assert "x['unused']" in result.warnings[0]


@pytest.mark.parametrize(
    ("residual", "start", "options", "message"),
    [
        (jnp.sin, [2.0], {"bounds": (3, 1)}, r"bounds leave no room for x\[0\]"),
        (jnp.sin, [1, 2], {"bounds": ([0, 0, 0], 5)}, "bounds: lower has shape"),
        (jnp.sin, [1, 2], {"bounds": [(0, 1)] * 3}, "bounds must be a pair"),
        (jnp.sin, [1, INF], {}, r"x0\[1\] is inf"),
        (jnp.sin, {"w": np.array([[0, np.nan]])}, {}, r"x0\['w'\]\[0, 1\] is nan"),
        (jnp.sin, "one", {}, "x0 must hold real numbers"),
        (jnp.sin, [], {}, "x0 is empty"),
        (jnp.subtract, [0.0], {"args": (np.array([1, 2, np.nan]),)}, r"c\(x\)\[2\] is nan"),
        (jnp.subtract, [0.0], {"args": np.ones(2)}, "args must be a tuple"),
        (lambda x: np.exp(x), [1.0], {}, "jax.numpy"),
        (lambda x: math.exp(x[0]), [1.0], {}, "jax.numpy"),
        (lambda x: x if x[0] > 0 else -x, [1.0], {}, "jax.numpy.where"),
        (lambda x, t: x, [1.0], {}, "the 0 values of args"),
        (lambda x: None, [1.0], {}, "must return at least one value"),
        (lambda x: "x", [1.0], {}, "must return numbers"),
        (jnp.sin, [1.0], {"solver": "newton"}, "unknown solver 'newton'.*auto"),
        (jnp.sin, [1.0], {"loss": 1}, "the loss"),
        (jnp.sin, [1.0], {"stop": 10}, "stop must be"),
    ],
)
def test_bad_input_names_its_cause(residual, start, options, message):
    with pytest.raises(ValueError, match=message):
        least_squares(residual, start, **options)


@pytest.mark.slow
def test_a_nan_derivative_is_named():
    result = least_squares(lambda x: jnp.linalg.norm(x) - 1, [0, 0])
    assert result.status == "non_finite"
    assert "derivative" in result.message


def test_integers_and_float32():
    t = np.arange(50, dtype=np.float32)
    result = least_squares(lambda x, t, y: x[0] + x[1] * t - y, [1, 1], (t, (3 * t).astype("i4")))
    assert result.success
    assert result.x.dtype == np.float64
    np.testing.assert_allclose(result.x, [0, 3], atol=1e-12)


def test_rank_deficiency():
    result = least_squares(lambda x: (x[0] + x[1] - 4) * (T5 + 1), [0, 0])
    assert result.success
    assert result.x.sum() == pytest.approx(4, abs=1e-12)
    with pytest.warns(RuntimeWarning, match="rank deficient"):
        assert np.isinf(result.standard_errors()).all()


def test_fewer_residuals_than_unknowns():
    result = least_squares(lambda x: x @ x - 1, [1, 1, 1])
    assert result.success
    assert result.objective < 1e-20


@pytest.mark.parametrize("start", [0, 5])
def test_a_nonzero_minimum(start):
    result = least_squares(lambda x: [x - 1, x + 1], start)
    assert (result.status, result.objective) == ("converged", pytest.approx(2))
    assert abs(result.x) < 1e-12
    assert result.iterations <= 8


def test_outliers():
    t = np.arange(20)
    y = 2 * t + 1 + 40 * (t == 3) - 60 * (t == 11)
    result = least_squares(lambda x: x[0] * t + x[1] - y, [0, 0], loss=Huber(1))
    assert result.success
    np.testing.assert_allclose(result.x, [1.987078, 1.126346], atol=1e-6)


def test_covariance_with_a_zero_parameter():
    t = np.linspace(-1, 1, 15)
    result = least_squares(lambda x: x[0] + x[1] * t**2 - (2 + 0.05 * t**3), [1, 1])
    np.testing.assert_allclose(result.x, [2, 0], atol=1e-13)
    jacobian = np.column_stack([t**0, t**2])
    expected = result.objective / 13 * np.linalg.inv(jacobian.T @ jacobian)
    np.testing.assert_allclose(result.covariance(), expected, rtol=1e-10)
    assert not result.warnings


@pytest.mark.parametrize("solver", ["auto", "proposed"])
def test_reverse_mode_only(solver):
    exp = jax.custom_vjp(lambda x: jnp.exp(x))
    exp.defvjp(lambda x: (jnp.exp(x), jnp.exp(x)), lambda value, v: (value * v,))
    result = least_squares(lambda x: exp(x) - jnp.array([2, 5]), [0, 0], solver=solver)
    np.testing.assert_allclose(result.x, np.log([2, 5]), rtol=1e-10)


def test_a_jacobian_that_vanishes_at_a_nonzero_minimum():
    result = least_squares(lambda x: x**2 + 1, [3.0])
    assert result.success
    assert abs(result.x[0]) < 1e-6


def test_an_offset_that_swamps_the_residuals_rounding():
    y = 1e8 + 2 * T8 + np.cos(T8)
    result = least_squares(lambda x, y: (1e8 + x[0] * T8) - y, [0.0], (y,))
    assert result.success
    assert result.x[0] == pytest.approx(2 + T8 @ np.cos(T8) / (T8 @ T8), rel=1e-7)
