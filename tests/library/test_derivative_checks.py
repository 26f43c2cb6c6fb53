"""The derivative of a solution is right, or it is NaN."""

import crossed_models
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

import lmrun
from lmrun import Stop, functional
from lmrun.losses import Absolute
from lmrun.regularizers import Ball

pure = lmrun.functional.least_squares


@pytest.mark.parametrize(
    ("is_double", "first", "options"),
    [
        (False, 2015, {}),
        pytest.param(True, 2e9, {}, marks=pytest.mark.slow),
        pytest.param(True, 100, {"regularizer": Ball(1e9)}, marks=pytest.mark.slow),
    ],
)
def test_a_line_far_from_the_origin_loses_no_direction(is_double, first, options):
    t = first + np.arange(6.0)

    def slope(y):
        # In float64 the solve begins at the solution, since only the derivative is on trial.
        start = np.array([34.7 / 35, 0.8 / 21 - 34.7 / 35 * first]) * is_double
        stop = Stop(iterations=500)
        return pure(lambda p: p[0] * t + p[1] - y, start, stop=stop, **options).x[0]

    with jax.enable_x64(is_double):
        y = jnp.array([0.0, 1.1, 1.9, 3.2, 3.9, 5])
        for mode in (jax.grad, jax.jacfwd):
            np.testing.assert_allclose(jax.jit(mode(slope))(y), (t - t.mean()) / 17.5, rtol=1e-2)


def test_a_direction_that_float32_barely_resolves_is_not_dropped():
    """For a parabola through 20 calendar years, the scaled J has a singular value of 25 ulp."""

    def curvature(y, t):
        return pure(lambda p: p[0] * t**2 + p[1] * t + p[2] - y, np.zeros(3)).x[0]

    gradient, centred = jax.jit(jax.grad(curvature)), np.arange(20.0) - 9.5
    exact = np.linalg.pinv(np.vander(centred, 3))[0]
    for middle in np.arange(1900.5, 2100):
        found = gradient(centred + 0.3 * centred**2, middle + centred)
        assert np.isnan(found).all() or np.linalg.norm(found - exact) < 0.2 * np.linalg.norm(exact)


@pytest.mark.slow
def test_a_curvature_that_the_rounding_of_a_prox_hides_gives_nan(x64):
    t = 2e5 + np.arange(6.0)

    def slope(y):
        options = {"regularizer": Ball(1e9), "stop": Stop(iterations=5)}
        return pure(lambda p: p[0] * t + p[1] - y, np.array([1.0, -2e5]), **options).x[0]

    assert np.isnan(jax.jit(jax.grad(slope))(jnp.arange(6.0))).all()


@pytest.mark.parametrize("size", [501, pytest.param(3000, marks=pytest.mark.slow)])
def test_many_variables_in_mixed_units(x64, size):
    unit = np.logspace(-3, 3, size)

    def total(y):
        return unit @ pure(lambda x: unit * x - y, np.zeros(size)).x

    np.testing.assert_allclose(jax.jit(jax.grad(total))(jnp.ones(size)), 1, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "is_double"), [(50, True), (600, True), (600, False), (2600, True)]
)
def test_a_free_gauge(size, is_double):
    def ends(y):
        x = pure(lambda x: jnp.diff(x) - y, np.zeros(size), stop=Stop(iterations=50)).x
        return x[np.array([0, -1])]

    with jax.enable_x64(is_double):
        first, last = jax.jit(jax.jacrev(ends))(
            jnp.ones(size - 1)
        )  # neither is determined by itself
    np.testing.assert_allclose(last - first, 1, rtol=1e-5 if is_double else 2e-2)


@pytest.mark.slow
def test_a_linear_solve_that_fails_gives_nan(x64):
    def first(y):  # the condition of its Hessian is beyond an iteration in float64
        residual = lambda x: jnp.diff(jnp.pad(x, (3, 0)), 3) - y  # noqa: E731
        return pure(residual, np.zeros(2600)).x[-1]

    assert np.isnan(jax.jit(jax.grad(first))(jnp.zeros(2600))).all()


def test_a_failed_fit_spoils_no_other_gradient():
    t = np.linspace(1, 2, 5)
    rows = np.array([[1.0], [np.nan], [3.0]]) * t

    def total(gain, masks):
        fits = jax.vmap(lambda y: pure(lambda x: x * t - gain * y, 0.0))(rows)
        return jnp.where(fits.success | ~masks, fits.x + fits.objective, 0).sum()

    gradient = jax.jit(jax.grad(total))
    assert gradient(2.0, True) == pytest.approx(4, rel=1e-4)
    assert np.isnan(gradient(2.0, False))


@pytest.mark.slow
def test_the_derivative_of_a_projection_onto_many_constraints(x64):
    """The second differences of 60 points leave only straight lines, and are ill-conditioned."""
    lines = np.vander(np.linspace(0, 1, 60), 2)
    straight = LinearConstraint(np.diff(np.eye(60), 2, axis=0), 0, 0)

    def middle(y):
        return functional.least_squares(lambda x: x - y, np.zeros(60), constraints=straight).x[30]

    expected = (lines @ np.linalg.pinv(lines))[30]
    np.testing.assert_allclose(jax.jit(jax.grad(middle))(lines.sum(axis=1)), expected, 1e-6)


@pytest.mark.slow
def test_a_solve_without_success_has_no_derivative():
    """In float32, where a conflict of ½ beside 2,000 is still a thousand last digits."""

    def fit(lower, offset, iterations):
        gap = NonlinearConstraint(lambda x: x[1] - x[0] - jnp.array([lower, 0]), [0, -9], [9, 1])
        solution = functional.least_squares(
            lambda x: x - offset,
            offset + jnp.zeros(2),
            constraints=gap,
            stop=Stop(iterations=iterations),
        )
        return solution.x[1], solution.success

    derivative = jax.jit(jax.grad(fit, has_aux=True))
    assert derivative(0.5, 0.0, 1000) == (pytest.approx(0.5, 1e-4), True)
    for arguments in ((1.5, 0.0, 1000), (1.5, 2000.0, 1000), (0.5, 0.0, 1)):
        slope, success = derivative(*arguments)
        assert np.isnan(slope) and not success


@pytest.mark.slow
def test_medians_in_float32_are_right_to_its_precision():
    rows = np.random.default_rng(2).normal(size=(50, 101)).astype(np.float32)
    medians = jax.vmap(lambda y: functional.least_squares(lambda x: x - y, 0.0, loss=Absolute()))
    found = medians(rows)
    assert found.success.all()
    np.testing.assert_allclose(found.x, np.median(rows, axis=1), atol=1e-5)


@pytest.mark.slow
def test_a_weak_multiplier_in_float32_keeps_its_constraint_active():
    """Beside a kink, whose slow multipliers make the penalties grow."""
    family = crossed_models.Family(29)
    y, dy = family.data(2), np.random.default_rng(2).normal(size=crossed_models.POINTS)
    solution, change, _ = family.pure(family.start(2), y, dy)
    assert solution.success and (solution.multipliers[0] > 0).all()
    along_constraints = family.rows[1:] @ (np.cosh(solution.x) * change)
    np.testing.assert_allclose(along_constraints, 0, atol=2e-3)
