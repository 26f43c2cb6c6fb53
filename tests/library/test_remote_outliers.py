"""A robust fit depends on the side on which an outlier lies, and not on how far away it is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from lmrun import functional, least_squares, least_squares_many
from lmrun.losses import Absolute, Huber, Norms, PseudoHuber, Quantile
from lmrun.solvers import Auto

T = np.linspace(0, 3, 40)
Y = 2 * np.exp(-T) + 0.3 + 0.05 * np.random.default_rng(0).normal(size=40)
FILL_VALUES = -9999.0, 1e9, 1e15, 1e20, -1e30, 9.96921e36


def decay(p, y):
    return (p[0] * jnp.exp(-p[1] * T) + p[2] - y).reshape(-1, 2)


def filled(value):
    return np.where(np.isin(np.arange(40), [5, 12, 31]), value, Y)


def by_scipy(sign):
    options = {"loss": "huber", "f_scale": 0.05, "ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}
    y = filled(20 * sign)
    return scipy.optimize.least_squares(
        lambda p: p[0] * np.exp(-p[1] * T) + p[2] - y, [1, 1, 0], **options
    ).x


@pytest.mark.parametrize(
    "loss",
    [
        Huber(0.05),
        PseudoHuber(0.05),
        Huber(0.05, axis=-1),
        Absolute(),
        pytest.param(Quantile(0.3), marks=pytest.mark.slow),
        pytest.param(Norms(), marks=pytest.mark.slow),
        lambda r: jnp.logaddexp(20 * r, -20 * r),
    ],
    ids="huber soft_l1 blocks absolute quantile norms own".split(),
)
def test_every_fill_value_gives_the_fit_of_a_moderate_outlier(loss):
    def fit(value):
        return least_squares(decay, [1, 1, 0], (filled(value),), loss=loss)

    moderate = {sign: fit(sign * 1e3) for sign in (-1, 1)}
    for value in FILL_VALUES:
        result = fit(value)
        assert result.success, value
        np.testing.assert_allclose(result.x, moderate[np.sign(value)].x, 1e-4)
        assert result.objective > abs(value) / 10


@pytest.mark.slow
def test_the_errors_and_the_intervals_are_those_of_a_moderate_outlier():
    far, near = (
        least_squares(decay, [1, 1, 0], (filled(value),), loss=Huber(0.05)) for value in (1e20, 20)
    )
    np.testing.assert_allclose(far.x, by_scipy(1), 1e-6)
    np.testing.assert_allclose(far.standard_errors(), near.standard_errors(), 1e-6)
    lower, upper = far.intervals(of=1)
    assert (upper - lower)[1] == pytest.approx(2 * 2.026 * near.standard_errors()[1], 0.1)


@pytest.mark.slow
def test_a_batch_and_a_pure_solve_in_float32_agree_with_scipy():
    rows, options = np.array([*map(filled, FILL_VALUES)]), {"loss": Huber(0.05)}
    expected = [by_scipy(np.sign(value)) for value in FILL_VALUES]
    fits = least_squares_many(decay, [1, 1, 0], (rows,), **options)
    pure = jax.vmap(lambda y: functional.least_squares(decay, [1, 1, 0], (y,), **options))(rows)
    assert fits.success.all() and pure.success.all()
    np.testing.assert_allclose(fits.x, expected, 1e-6)
    np.testing.assert_allclose(pure.x, expected, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [Auto("cg"), Auto("apg"), "proposed", "lbfgs"], ids=str)
def test_other_methods_are_right_or_have_no_success(solver):
    result = least_squares(decay, [1, 1, 0], (filled(1e20),), loss=Huber(0.05), solver=solver)
    assert result.success == np.allclose(result.x, by_scipy(1), 1e-4)
    assert result.success or isinstance(solver, str)


@pytest.mark.parametrize("loss", [Huber(1e-3), Absolute()], ids=["huber", "absolute"])
def test_large_values_that_the_model_can_reach_are_fitted(loss):
    y = np.r_[0.01 * np.cos(np.arange(21)), 1e12]
    result = least_squares(lambda x: jnp.append(jnp.full(21, x[0]), x[1]) - y, [0, 0], loss=loss)
    assert (result.success, result.x[1]) == (True, pytest.approx(1e12))


def test_the_median_of_mostly_zeros_is_zero():
    y = np.r_[np.zeros(20), 1, 3, -2, 1e20]
    result = least_squares(lambda x: x - y, 1.0, loss=Absolute())
    assert (result.success, result.x) == (True, pytest.approx(0, abs=1e-10))


@pytest.mark.slow
@pytest.mark.parametrize("loss", [PseudoHuber(0.05), Huber(0.05, axis=-1)], ids=str)
def test_no_square_of_a_fill_value_overflows_in_float32(loss):
    def fit(y):
        return functional.least_squares(decay, [1, 1, 0], (y,), loss=loss)

    pure = jax.vmap(fit)(np.array([*map(filled, [1e4, 1e20, 1e30, 9.96921e36])]))
    assert pure.success.all()
    np.testing.assert_allclose(pure.x - pure.x[0], 0, atol=2e-4)
