"""The library as a user's program meets it."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import curve_fit

import lmrun
from lmrun import least_squares

T = np.linspace(0, 3, 25)
Y = 2 * np.exp(-0.8 * T) + np.random.default_rng(0).normal(0, 0.05, 25)


def decay(x, t, y):
    return x[0] * jnp.exp(-x[1] * t) - y


def test_import_is_light_and_solving_changes_no_setting():
    script = (
        "import sys, lmrun; assert 'jax' not in sys.modules\n"
        "import jax; before = dict(jax.config.values)\n"
        "assert lmrun.least_squares(lambda x: x - 0.1, [0.0]).x[0] == 0.1\n"
        "assert all(jax.config.values[key] == value for key, value in before.items())\n"
        "assert not {'hydra', 'typer', 'matplotlib', 'tensorflow'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-P", "-c", script], check=True)


def test_building_a_problem_from_a_config_imports_no_driver():
    """The benchmark's peers get their problems so, and must not pay for the rest of lmrun."""
    script = (
        "import sys, lmrun.experiments.compose, lmrun.experiments.instantiation\n"
        "assert not {'pandas', 'matplotlib', 'lmrun._driver.run'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-P", "-c", script], check=True)


def test_pytrees_keep_their_shape_and_take_bounds_by_leaf():
    start = {"w": jnp.ones((2, 2), jnp.float32), "b": (0.0, np.zeros(3))}
    upper = {"w": [0.25, 9], "b": (None, 1.5)}
    result = least_squares(lambda p: jax.tree.map(lambda a: a - 2, p), start, bounds=(None, upper))
    assert jax.tree.structure(result.x) == jax.tree.structure(start)
    np.testing.assert_allclose(result.x["w"], [[0.25, 2]] * 2)
    np.testing.assert_allclose(np.append(*result.x["b"]), [2, 1.5, 1.5, 1.5])
    assert "converged" in repr(result)


def test_new_data_does_not_recompile(compilations):
    first = least_squares(decay, [1, 1], (T, Y))
    compilations.clear()
    second = least_squares(decay, [1, 0.5], (list(T), pd.Series(3 * Y)))
    assert not compilations
    np.testing.assert_allclose(second.x, first.x * [3, 1])


@pytest.mark.slow
@pytest.mark.parametrize("values", [(1.0, 2.0), (1, 2), (np.ones(1), np.full(1, 2.0))])
def test_a_changed_closure_is_never_served_stale_code(values):
    def residual(x, unused):
        return x - target

    for target in values:
        assert least_squares(residual, [0.0], (T,)).x == pytest.approx(target)


def test_arguments_may_be_static_or_need_their_values():
    def residual(x, kind, degree, t):
        assert kind == "power"
        return x * np.power(t[t > 1], degree) - 3 * t[t > 1] ** 2

    assert least_squares(residual, 1.0, ("power", 2, T)).x == pytest.approx(3)


def test_a_callback_sees_every_iterate_and_can_stop():
    seen = []

    def callback(progress):
        seen.append(progress)
        return progress.iteration == 2

    result = least_squares(decay, [1, 1], (T, Y), callback=callback)
    assert (result.status, result.success, result.iterations) == ("interrupted", False, 2)
    assert [progress.iteration for progress in seen] == [1, 2]
    np.testing.assert_array_equal(seen[-1].x, result.x)


@pytest.mark.parametrize("absolute", [False, True])
def test_weighted_covariance_agrees_with_scipy(absolute):
    sigma = 0.05 * (1 + T)
    result = least_squares(decay, [1, 1], (T, Y), loss=lmrun.losses.Squares(sigma**-2))
    x, covariance = curve_fit(
        lambda t, a, b: a * np.exp(-b * t), T, Y, sigma=sigma, absolute_sigma=absolute
    )
    np.testing.assert_allclose(result.x, x, rtol=1e-6)
    np.testing.assert_allclose(result.covariance(absolute), covariance, rtol=1e-4)


@pytest.mark.slow
def test_covariance_reports_active_bounds_and_refuses_a_penalty():
    result = least_squares(decay, [1, 0.2], (T, Y), bounds=(0, [9, 0.5]))
    with pytest.warns(RuntimeWarning, match=r"active at x\[1\]"):
        errors = result.standard_errors()
    assert errors[0] == pytest.approx(np.sqrt(result.objective / 24 / np.exp(-T).sum()))
    assert np.isnan(errors[1])
    with pytest.raises(ValueError, match="no regularizer"):
        least_squares(decay, [1, 1], (T, Y), regularizer=lmrun.regularizers.L1(0.1)).covariance()
