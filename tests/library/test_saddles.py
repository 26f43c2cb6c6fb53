"""No route reports success at a saddle, at a maximum or at the edge of the model's domain."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

import lmrun
from lmrun import functional, least_squares, least_squares_many
from lmrun.losses import Absolute, Cauchy, Poisson
from lmrun.problems.pose_graph import PoseGraph
from lmrun.regularizers import Ball, Simplex

BELOW_PARABOLA = NonlinearConstraint(lambda x: x[1] - x[0] ** 2, -np.inf, 0)
ELLIPSE = NonlinearConstraint(lambda x: x[0] ** 2 + 4 * x[1] ** 2, 4, 4)
#: A residual of x and of the number 1, a symmetric start, the options and the least F.
SADDLES = {
    "J is 0": (lambda x, one: x**2 - 4 * one, [0.0], {}, 0),
    "J has full rank": (lambda x, one: jnp.append(x, x**2 - 4 * one), [0.0], {}, 3.75),
    "third order": (lambda x, one: x.prod() - one, [0.0, 0, 0], {}, 0),
    "on a bound": (lambda x, one: x**2 - 4 * one, [0.0], {"bounds": (0, None)}, 0),
    "in a ball": (lambda x, one: x**2 - 4 * one, [0.0], {"regularizer": Ball(1)}, 9),
    "on a simplex": (lambda x, one: one - x @ x, [0.5, 0.5], {"regularizer": Simplex()}, 0),
    "between two clusters": (
        lambda x, one: x - jnp.array([-3, 3]) * one,
        [0.0],
        {"loss": Cauchy(1)},
        np.log(36),
    ),
    "at kinks": (
        lambda x, one: jnp.array([0.5, 1]) * x**2 - np.array([0, 4]),
        0,
        {"loss": Absolute()},
        2,
    ),
    "along an inequality": (
        lambda x, one: x - jnp.array([0, 3]) * one,
        [0.0, 0],
        {"constraints": BELOW_PARABOLA},
        2.75,
    ),
    "along an equality": (lambda x, one: x * one, [2.0, 0], {"constraints": ELLIPSE}, 1),
}
_SLOW = pytest.mark.slow


def cases(quick, slow):
    return [*quick, *(pytest.param(name, marks=_SLOW) for name in slow)]


@pytest.mark.parametrize("name", SADDLES)
def test_a_single_solve_goes_on_to_the_minimum(name):
    residual, x0, options, least = SADDLES[name]
    result = least_squares(residual, x0, (1.0,), **options)
    assert (result.status, result.objective) == ("converged", pytest.approx(least, abs=1e-8))


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_units_do_not_hide_a_saddle(unit):
    result = least_squares(
        lambda x, unit: jnp.append(x / unit, (x / unit) ** 2 - 4) / unit, [0.0], (unit,)
    )
    assert result.objective * unit**2 == pytest.approx(3.75)


@pytest.mark.parametrize(
    "name", cases(["J has full rank"], ["between two clusters", "along an equality"])
)
def test_a_batch_goes_on_to_the_minimum(name):
    residual, x0, options, least = SADDLES[name]
    fits = least_squares_many(residual, x0, (np.ones(3),), **options)
    assert fits.success.all()
    np.testing.assert_allclose(fits.objective, least)


@pytest.mark.parametrize(
    "name", cases(["J is 0"], ["J has full rank", "third order", "along an inequality"])
)
def test_a_pure_solve_has_no_success_there(name):
    residual, x0, options, least = SADDLES[name]
    stuck, moved = (
        functional.least_squares(residual, np.add(x0, offset), (1.0,), **options)
        for offset in (0, 0.5)
    )
    assert not stuck.success and "symmetric" in stuck.message
    assert moved.success and moved.objective == pytest.approx(least, abs=1e-5)


@_SLOW
def test_a_solver_that_cannot_leave_has_no_success_there():
    residual, x0, _, _ = SADDLES["J has full rank"]
    result = least_squares(residual, x0, (1.0,), solver="proposed")
    assert result.status == "stalled" and "saddle" in result.message


@pytest.mark.parametrize("knots", cases([30], [400]))
def test_a_straight_path_does_not_stay_in_the_middle_of_an_obstacle(knots):
    start = np.c_[np.linspace(0, 1, knots), np.zeros(knots)]
    clear = NonlinearConstraint(lambda x: ((x - np.array([0.5, 0])) ** 2).sum(1), 0.04, np.inf)
    result = least_squares(
        lambda x: jnp.diff(x, axis=0), start, fixed=["x[0]", f"x[{knots - 1}]"], constraints=clear
    )
    # Two tangents and an arc, in steps of equal length
    length = 2 * np.sqrt(0.21) + 0.2 * (np.pi - 2 * np.arccos(0.4))
    assert not result.success or result.objective * (knots - 1) == pytest.approx(length**2, 1e-2)
    assert result.success or knots > 30


def test_a_constraint_keeps_the_warnings_about_the_solution():
    t = np.linspace(0, 5, 40)

    def fit(**options):
        y = 3 * np.exp(-0.7 * t)
        return least_squares(lambda p: p[0] * jnp.exp(-p[1] * t) - y, [1.0, 4000], **options)

    assert fit(constraints=LinearConstraint([1, 0], lb=0)).warnings == fit().warnings != []


T = np.linspace(0, 1, 30)
ROOT_DATA = np.sqrt(np.maximum(1 - 1.15 * T, 0)) + np.random.default_rng(2).normal(0, 0.02, 30)
POSITIVE = LinearConstraint([[1, 0], [1, 1]], 1e-9, np.inf)


@pytest.mark.parametrize("constraints", [(), POSITIVE])
def test_the_edge_of_a_square_root_is_no_success(constraints):
    """The least F, 0.349, comes from the roots at both ends as the variables."""
    result = least_squares(
        lambda p: jnp.sqrt(p[0] + p[1] * T) - ROOT_DATA, [1, 0], constraints=constraints
    )
    assert result.objective < 0.3491 or result.status == "stalled"


def test_the_edge_of_a_poisson_mean_is_no_false_success():
    counts = np.random.default_rng(0).poisson(8 * T**2)
    result = least_squares(lambda p: p[0] + p[1] * T, [1.0, 1], loss=Poisson(counts))
    assert not result.success or np.allclose(result.x, [0, counts.sum() / T.sum()], atol=1e-6)


@_SLOW
def test_a_narrow_curved_valley_is_followed_to_its_end(tmp_path):
    """An independent Gauss–Newton method finds 16.429379269 for this ring with stiff edges."""
    random, count, lines = np.random.default_rng(0), 1000, []
    for k in range(count - 1):
        step = random.normal([0.3, 0, 4 * np.pi / count], [0.03, 0.03, 0.005])
        stiff = 1e6 * (k % 10 == 0) * np.array([np.cos(k), np.sin(k), 0])
        information = (np.diag([11, 400, 2500]) + np.outer(stiff, stiff))[np.triu_indices(3)]
        lines.append(" ".join(map(str, ["EDGE_SE2", k, k + 1, *step, *information])))
    lines += [f"EDGE_SE2 {k} {k + 500} 0 0 0 11 0 0 400 0 2500" for k in range(0, 500, 10)]
    (path := tmp_path / "ring.g2o").write_text("\n".join(lines))
    result = lmrun.solve(PoseGraph(path=str(path)).build(0))
    assert (result.status, result.objective) == ("converged", pytest.approx(16.429379269, 1e-6))


_LINE = np.linspace(0, 1, 20)
#: A residual of p and of `_LINE`, a start, and whether F has a minimum.
VALLEYS = {
    "a circle on a line": (lambda p, t: jnp.hypot(t - p[0], t / 2 + 1 - p[1]) - p[2], [0, 0, 1], 0),
    "growth on a line": (lambda p, t: p[0] * jnp.exp(p[1] * t) + p[2] - 1 - 2 * t, [1, 1, 0], 0),
    "a cosine on a quartic": (
        lambda p, t: p[0] * jnp.cos(p[1] * t) + p[2] - t**2 - 0.3 * t**4,
        [-1, 1, 1],
        0,
    ),
    "two decays on a wave, with a rate that starts near 0": (
        lambda p, t: (
            p[0] * jnp.exp(-4 * (p[1] + 0.5) * t)
            + p[2] * jnp.exp(-4 * p[3] * t)
            - jnp.sin(4 * t) * jnp.exp(-4 * t)
        ),
        [1, 1e-4, -1, 2],
        0,
    ),
    "a trend in years": (
        lambda p, t: p[0] + p[1] * (2000 + 19 * t) - 3e4 * t - 10 * jnp.cos(40 * t),
        [0, 0],
        1,
    ),
    "terms that merge": (
        lambda p, t: p[::2] @ jnp.exp(-p[1::2, None] * t) - 1e5 * jnp.exp(-t) - jnp.cos(40 * t),
        [1, 0.5, 1, 2],
        1,
    ),
}


@_SLOW
@pytest.mark.parametrize("is_wide", [True, False], ids=["float64", "float32"])
@pytest.mark.parametrize("name", VALLEYS)
def test_a_pure_solve_tells_an_open_valley_from_large_terms_that_cancel(name, is_wide):
    residual, start, has_minimum = VALLEYS[name]
    with jax.enable_x64(is_wide):
        solution = functional.least_squares(residual, 1.0 * np.array(start), (_LINE.copy(),))
    assert solution.success == has_minimum


@pytest.mark.parametrize("name", VALLEYS)
def test_a_single_solve_tells_an_open_valley_from_large_terms_that_cancel(name):
    residual, start, has_minimum = VALLEYS[name]
    assert lmrun.least_squares(residual, start, (_LINE,)).success == has_minimum


def test_a_pure_solve_in_float32_is_right_or_fails_in_any_units():
    def solve(unit, size):
        def residual(p):
            return unit * (p[0] / size * jnp.exp(-p[1] * t) - 2 * jnp.exp(-t))

        t = jnp.linspace(0, 3, 30)
        solution = functional.least_squares(residual, jnp.array([size, 2.0]))
        return solution.success, solution.x / jnp.array([size, 1])

    units, sizes = np.meshgrid(10.0 ** np.arange(-30, 20, 1.5), 10.0 ** np.arange(-24, 25, 6))
    with jax.enable_x64(False):
        success, x = jax.device_get(jax.vmap(solve)(units.ravel(), sizes.ravel()))
    np.testing.assert_allclose(x[success] - [2, 1], 0, atol=1e-3)
    assert success[((abs(np.log10(units)) < 7) & (abs(np.log10(sizes)) < 7)).ravel()].all()


@_SLOW
def test_a_large_factorisation_from_zero_has_no_success_in_a_pure_solve():
    random = np.random.default_rng(0)
    target = random.normal(size=(600, 2)) @ random.normal(size=(2, 500))
    start = np.zeros((600, 2)), np.zeros((2, 500))
    assert not functional.least_squares(lambda x: x[0] @ x[1] - target, start).success
