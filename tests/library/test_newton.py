"""The interior-point method and warm starts, against closed forms, NNLS and IPOPT."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from helpers import result_of
from kinked_problems import misfit
from scipy.optimize import LinearConstraint, NonlinearConstraint, brentq, nnls
from trajectory_problems import TRAJECTORIES

import lmrun
from lmrun import Constraint, InputError, Stop, functional, least_squares, least_squares_many
from lmrun.losses import Absolute, Poisson
from lmrun.regularizers import L1, Ridge
from lmrun.solvers import Auto
from lmrun.solvers.auto.tuning import NewtonTuning, Tuning

POINT = np.array([3.0, 4.0])


def distance(x, point, radius):
    return x - point


DISC = Constraint(lambda x, point, radius: x @ x - radius**2, upper=0)


def is_by_newton(result):
    return "interior-point" in result.method and "rounds" not in result.method


@pytest.mark.slow
@pytest.mark.parametrize("name", TRAJECTORIES)
def test_a_trajectory_is_a_minimum_by_ipopt_and_a_warm_start_for_itself(name):
    import constrained

    case = TRAJECTORIES[name]
    plan = lmrun.prepare(case.problem())
    result = plan.solve()
    assert result.success and is_by_newton(result) and "sparse" in result.method
    assert result.iterations < 40 and result.violation < 1e-11
    near = np.clip([result.x - 1e-3, result.x + 1e-3], case.lower, case.upper)
    x = constrained.ipopt(case._replace(lower=near[0], upper=near[1]), result.x).x
    assert result.objective == pytest.approx(np.sum(np.hstack(case.parts(np, x)[0]) ** 2), 1e-7)
    gaps = np.minimum(result.x - case.lower, case.upper - result.x)
    assert ((gaps == 0) | (gaps > 1e-9)).all()
    again = plan.solve(result.x, multipliers=result.multipliers)
    assert again.success and again.iterations <= 2
    np.testing.assert_allclose(again.x, result.x, atol=1e-8)


@pytest.mark.parametrize(("size", "seed"), [(60, 0), (1500, 4), (1500, 1)])
def test_convex_regression_on_uneven_points(size, seed):
    random = np.random.default_rng(seed)
    t = np.sort(random.random(size))
    y = 4 * (t - 0.4) ** 2 + random.normal(0, 0.1, size)
    slopes = np.diff(np.eye(size), axis=0) / np.diff(t)[:, None]
    bends = LinearConstraint(scipy.sparse.csr_array(np.diff(slopes, axis=0)), lb=0)
    hinges = np.c_[np.ones(size), -np.ones(size), t, -t, np.maximum(t[:, None] - t[1:-1], 0)]
    result = least_squares(lambda x: x - y, y, constraints=bends)
    assert result.success and result.iterations < 35
    assert result.objective == pytest.approx(nnls(hinges, y, maxiter=10**5)[1] ** 2, 1e-8)


def test_one_dense_row_and_one_dense_column_keep_the_sparsity():
    seen = np.random.default_rng(0).normal(size=2000)
    total = LinearConstraint(np.r_[np.ones(2000), 0], 100, 100)
    result = least_squares(
        lambda x: (x[:-1] + x[-1] - seen, x[-1]), np.ones(2001), bounds=(0, None), constraints=total
    )
    level = brentq(lambda level: np.maximum(seen - level, 0).sum() - 100, 0, 9)
    assert result.success and is_by_newton(result) and "sparse" in result.method
    np.testing.assert_allclose(result.x, np.r_[np.maximum(seen - level, 0), 0], atol=1e-10)
    assert result.counts["jvps"] < 5 * result.iterations


def test_multipliers_are_the_rates_at_which_the_objective_falls():
    for seed in range(5):
        random = np.random.default_rng(seed)
        matrix, rows, limits = (random.normal(size=shape) for shape in ((6, 4), (5, 4), 5))
        plan = lmrun.prepare(
            lambda x, matrix, rows, limits: matrix @ jnp.sinh(x) - 3,
            np.zeros(4),
            (matrix, rows, limits),
            regularizer=Ridge(0.1),
            constraints=Constraint(
                lambda x, _, rows, limits: rows @ x + x @ x / 9 - limits, None, 2
            ),
        )
        result, change = plan.solve(), 1e-6 * random.normal(size=5)
        warm = {"x0": result.x, "multipliers": result.multipliers}
        up, down = (plan.solve(args=(matrix, rows, limits + s * change), **warm) for s in (1, -1))
        assert result.success and is_by_newton(result) and up.iterations <= 3
        expected = (down.objective - up.objective) / 2
        assert result.multipliers[0] @ change == pytest.approx(expected, rel=1e-5, abs=1e-13)


def test_a_poor_warm_start_costs_only_time():
    plan, random = (
        lmrun.prepare(distance, [1, 0], (POINT, 1.0), constraints=DISC),
        np.random.default_rng(0),
    )
    for _ in range(20):
        x0, multiplier = 10 * random.normal(size=2), random.normal() * 10 ** random.uniform(-3, 6)
        result = plan.solve(x0, (POINT, radius := random.uniform(1, 9)), multipliers=[multiplier])
        assert result.success
        np.testing.assert_allclose(result.x, POINT * min(radius / 5, 1), 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("route", ["functional", "kinks", "proposed"])
def test_the_rounds_take_a_warm_start_too(x64, route):
    solve = functional.least_squares if route == "functional" else least_squares
    options = {"kinks": {"regularizer": L1(0.1)}, "proposed": {"solver": route}}.get(route, {})
    cold = solve(distance, [1.0, 0], (POINT, 1.0), constraints=DISC, **options)
    options |= {"x0": cold.x, "args": (POINT, 1.0), "constraints": DISC}
    unknown, warm = (solve(distance, multipliers=m, **options) for m in (None, cold.multipliers))
    assert warm.success and warm.iterations < 0.8 * unknown.iterations
    np.testing.assert_allclose(warm.x, cold.x, 1e-7)


@pytest.mark.parametrize(
    ("multipliers", "message"),
    [
        (4.0, "a list with an array"),
        ([], "each of the 1"),
        ([[1, 2]], "has 2"),
        ([np.nan], "finite"),
    ],
)
def test_bad_multipliers_are_named(multipliers, message):
    with pytest.raises(InputError, match=message):
        least_squares(distance, [1, 0], (POINT, 1.0), constraints=DISC, multipliers=multipliers)


@pytest.mark.parametrize("options", [{"sigma": np.array([2.0, 2])}, {"jac": "3-point"}])
def test_a_batch_whose_constraints_read_its_rows_and_have_limits_for_each_fit(options):
    points, radii = np.outer([1, 2, -1], POINT), np.array([1.0, 2, 9])
    lowest = np.array([[-9.0], [-9], [-1]])
    constraints = DISC, Constraint(lambda x, *_: x[0], lower=lowest)
    fits = least_squares_many(distance, [0, 0], (points, radii), constraints=constraints, **options)
    assert fits.success.all() and ("jac" in options or (fits.route == "batch").all())
    np.testing.assert_allclose(fits.x, [[0.6, 0.8], [1.2, 1.6], [-1, -4]], 1e-6)


@pytest.mark.slow
def test_a_constraint_that_reads_args_can_be_differentiated_by_them(x64):
    def nearest(radius):
        return functional.least_squares(distance, [1.0, 0], (POINT, radius), constraints=DISC).x

    np.testing.assert_allclose(jax.jacfwd(nearest)(2.0), POINT / 5, 1e-6)


def test_a_plan_whose_data_change_the_pattern():
    def ties(x, weights):
        return x[1:] - weights * x[:-1] ** 2

    constraint, start = Constraint(ties, 0, 0), np.full(80, 0.5)
    plan = lmrun.prepare(lambda x, _: x - 1, start, (np.zeros(79),), constraints=constraint)
    result = plan.solve(args=(np.ones(79),))
    assert result.success and is_by_newton(result)
    np.testing.assert_allclose(result.x, 1, 1e-8)


@pytest.mark.parametrize("is_black_box", [False, True])
@pytest.mark.parametrize("kind", ["linear", "kept"])
@pytest.mark.parametrize("x0", [[0.1, 0.2], [0, 1.0]], ids=["inside", "on the edge"])
def test_the_model_is_called_only_inside(x0, kind, is_black_box):
    points = []

    def watched(x):
        if is_black_box:
            points.append(x)
        else:
            jax.debug.callback(lambda x: points.append(np.array(x)), x)
        return x - POINT

    limit, answer = {
        "linear": (LinearConstraint([1, 1], ub=1), [0, 1]),
        "kept": (NonlinearConstraint(lambda x: x @ x, -1, 1, keep_feasible=True), [0.6, 0.8]),
    }[kind]
    jac = (lambda x: np.eye(2)) if is_black_box else None
    result = least_squares(watched, x0, bounds=(-0.5, 2), constraints=limit, jac=jac)
    assert result.success and is_by_newton(result)
    np.testing.assert_allclose(result.x, answer, atol=1e-5 if is_black_box else 1e-10)
    if is_black_box and kind == "linear":  # the search for a saddle takes differences
        points = points[: [(x == result.x).all() for x in points].index(True)]
    values = [x.sum() if kind == "linear" else x @ x for x in points]
    assert len(points) > 3 and np.min(points) >= -0.5 and max(values) <= 1 + 1e-15


def test_a_model_that_exists_only_within_a_curved_constraint():
    inside = Constraint(lambda x, y: 1 - x @ x, lower=1e-6, keep_feasible=True)

    def residual(x, y):
        return x - y, 1e-6 * jnp.log(1 - x @ x)

    fits = least_squares_many(
        residual, [0, 0], (np.outer([1, -3, 0.1], POINT),), constraints=inside
    )
    assert fits.success.all()
    np.testing.assert_allclose(fits.x, np.outer([0.2, -0.2, 0.1], POINT), 1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x0": [2, 2]}, "x0 violates"),
        ({"x0": [2, 2], "jac": lambda x: np.eye(2)}, "x0 violates"),
        ({"jac": "2-point"}, "either side"),
        ({"loss": Absolute()}, "smooth loss"),
        ({"solver": "proposed"}, "interior-point"),
    ],
)
def test_keep_feasible_is_refused_where_it_cannot_hold(options, message):
    kept = LinearConstraint([1, 1], ub=1, keep_feasible=True)
    with pytest.raises(InputError, match=message):
        least_squares(lambda x: x - POINT, constraints=kept, **{"x0": [0, 0]} | options)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("extra", ["nothing", "a constraint", "a bin left out"])
def test_a_poisson_mean_of_zero_in_an_empty_bin(seed, extra):
    t = np.linspace(0, 1, 30)
    counts, sigma = np.random.default_rng(seed).poisson(8 * t**2), np.ones(30)
    sigma[20] = np.inf if extra == "a bin left out" else 1
    options = {"nothing": {}, "a constraint": {"constraints": LinearConstraint([0, 1], ub=50)}}
    options = options.get(extra, {"sigma": sigma})
    result = least_squares(lambda p: p[0] + p[1] * t, [1.0, 1], loss=Poisson(counts), **options)
    assert result.success
    slope = (counts / sigma).sum() / (t / sigma).sum()
    np.testing.assert_allclose(result.x, [0, slope], atol=1e-7)


def test_a_model_without_second_derivatives_gets_gauss_newton_steps():
    @jax.custom_jvp
    def growth(x):
        return jnp.exp(x)

    @growth.defjvp
    def _(primals, tangents):
        slope = jax.pure_callback(np.exp, primals[0], primals[0], vmap_method="expand_dims")
        return jnp.exp(primals[0]), slope * tangents[0]

    result = least_squares(
        lambda x: growth(x) - 5, [0.0, -1], constraints=LinearConstraint([1, 1], ub=2)
    )
    assert result.success and "Gauss–Newton steps" in result.method
    assert result.objective == pytest.approx(2 * (np.e - 5) ** 2, 1e-9)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_no_curvature_at_the_start_is_no_minimum(scale):
    """Problem 9 of Hock and Schittkowski, whose objective is not convex either."""

    def waves(x):
        return scale * jnp.sin(np.pi * x[0] / 12) * jnp.cos(np.pi * x[1] / 16)

    result = least_squares(
        lambda x: x, [0, 0], loss=waves, constraints=LinearConstraint([4, -3], 0, 0)
    )
    assert not result.success or result.objective == pytest.approx(-scale / 2)


@pytest.mark.parametrize("start", [-70, -30, -10])
def test_a_variable_without_curvature_at_the_start_loosens_no_tolerance(start):
    circle = Constraint(lambda x: (x[0] - start) ** 2 + x[1] ** 2, 1, 1)
    result = least_squares(lambda x: [jnp.exp(x[0]), x[1] - 3], [start + 2, 2], constraints=circle)
    assert result.success and result.violation < 1e-10
    np.testing.assert_allclose(result.x, [start, 1], atol=1e-7)


def test_the_restoration_phase_gets_out_of_a_jam():
    """The example of Wächter and Biegler (2000), on which Newton steps alone cannot arrive."""
    equalities = Constraint(lambda x: [x[0] ** 2 - x[1] - 1, x[0] - x[2] - 0.5], 0, 0)
    options = {"bounds": ([-np.inf, 0, 0], None), "constraints": equalities, "loss": jnp.sum}
    with_it, without = (
        least_squares(lambda x: x[:1], [-2, 1, 1], solver=Auto(tuning=tuning), **options)
        for tuning in (Tuning(), Tuning(newton=NewtonTuning(restarts=0)))
    )
    assert with_it.success and is_by_newton(with_it) and not is_by_newton(without)
    np.testing.assert_allclose(with_it.x, [1, 0, 0.5], atol=1e-9)


def test_a_minimum_that_is_not_strict_has_its_warning_and_its_errors():
    def residual(x):
        return x[0] + x[1] - POINT, x[2] - POINT

    result = least_squares(residual, np.zeros(3), constraints=LinearConstraint([0, 0, 1], ub=9))
    assert result.success and is_by_newton(result)
    with pytest.warns(RuntimeWarning):
        np.testing.assert_allclose(result.standard_errors(True), [np.inf, np.inf, 0.5**0.5])


def test_an_ill_conditioned_fit_is_as_accurate_with_an_idle_constraint():
    t = np.linspace(0, 1, 60)
    for degree in (8, 11, 13):
        powers, y = np.vander(t, degree), np.sin(40 * t)
        idle = LinearConstraint(np.eye(degree)[-1], ub=1e3)
        result = least_squares(misfit, np.zeros(degree), (powers, y), constraints=idle)
        least = np.sum((powers @ np.linalg.lstsq(powers, y, rcond=1e-18)[0] - y) ** 2)
        assert result.success and result.objective == pytest.approx(least, 1e-7)


_MODELS = {
    "to the rounds": "c=lambda x: x - 3, x0=[0.0, 0], "
    "constraints=lmrun.Constraint(lambda x: x @ x, upper=-1)",
    "to Newton steps": "c=lambda p: p[0] + p[1] * np.arange(6), x0=[1.0, 1], "
    "h=lmrun.losses.Poisson([0, 0, 0, 1, 4, 9])",
    "warm": "c=lambda x: x - 3, x0=[-1.0, 0.1], multipliers=[50.0], "
    "constraints=lmrun.Constraint(lambda x: x @ x, upper=1)",
}


@pytest.mark.parametrize("kind", _MODELS)
def test_a_run_resumes_exactly_before_and_after_it_changes_its_method(cli, kind):
    source = f"import numpy as np, lmrun\ndef build():\n    return lmrun.Problem({_MODELS[kind]})"
    Path("model.py").write_text(source)
    run = "solve", "problem=custom", "problem.source=model.py:build", "solver=auto"
    cli(*run, "out=whole")
    count = result_of("whole")["iterations"]
    cli(*run, "stop.iterations=2", "out=pieces")
    for iterations in (count // 2, count - 2, 1000):
        cli("resume", "pieces", f"stop.iterations={iterations}")
    whole, pieces = (
        pd.read_csv(f"{f}/trace.csv").drop(columns="seconds") for f in ("whole", "pieces")
    )
    pd.testing.assert_frame_equal(pieces, whole, check_exact=True)
    assert result_of("pieces")["status"] == ("infeasible" if "rounds" in kind else "converged")
    assert ("and then" in result_of("pieces")["method"]) == (kind != "warm")


def test_limits_on_iterations_and_on_time_end_at_an_iterate():
    plan = lmrun.prepare(distance, [9, -9], (POINT, 1.0), bounds=(-10, 10), constraints=DISC)
    whole, seen = plan.solve(), []
    plan.solve(callback=lambda progress: seen.append(progress.x))
    for count in range(1, whole.iterations):
        early = plan.solve(stop=Stop(iterations=count))
        assert (early.status, early.iterations) == ("iteration_limit", count)
        np.testing.assert_array_equal(early.x, seen[count - 1])
    assert plan.solve(stop=Stop(seconds=0)).status == "time_limit"


def test_a_poisson_mean_of_zero_counts_as_an_active_inequality():
    t = np.linspace(0, 1, 30)
    counts = np.random.default_rng(0).poisson(8 * t**2)
    free, bounded = (
        least_squares(lambda p: p[0] + p[1] * t, [1.0, 1], loss=Poisson(counts), bounds=bounds)
        for bounds in (None, (0, None))
    )
    with pytest.warns(RuntimeWarning):
        np.testing.assert_allclose(free.standard_errors(), [np.nan, (free.x[1] / t.sum()) ** 0.5])
        np.testing.assert_allclose(free.intervals(), bounded.intervals(), rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_a_huber_fit_that_starts_without_any_curvature(seed):
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(200, 5))
    args = matrix, matrix @ np.arange(5) + 30 * random.standard_t(1, 200)
    options = {"loss": "huber", "f_scale": 0.5, "constraints": LinearConstraint(np.ones(5), ub=3)}
    result, by_rounds = (
        least_squares(misfit, np.zeros(5), args, solver=solver, **options)
        for solver in ("auto", Auto("dense"))
    )
    assert result.success and is_by_newton(result)
    assert result.objective == pytest.approx(by_rounds.objective, 1e-10)


def test_a_start_without_a_derivative():
    ball = Constraint(jnp.linalg.norm, upper=1)
    result = least_squares(lambda x: x - POINT, [0, 0], constraints=ball)
    assert result.success
    np.testing.assert_allclose(result.x, POINT / 5, 1e-7)


def test_an_equality_that_is_written_as_two_inequalities():
    limits = LinearConstraint([[1, -1], [1, -1], [1, 1]], [0, -np.inf, -np.inf], [np.inf, 0, 1])
    result = least_squares(lambda x: x - POINT, [0, 0], constraints=limits)
    assert result.success
    np.testing.assert_allclose(result.x, 0.5, 1e-9)
    np.testing.assert_allclose(result.multipliers[0] @ limits.A, 2 * (POINT - 0.5), 1e-6)


@pytest.mark.parametrize("sides", [4, 12, 200])
def test_a_linear_program_whose_minimum_is_a_whole_edge(sides):
    angles = 2 * np.pi * np.arange(sides) / sides
    polygon = LinearConstraint(np.c_[np.cos(angles), np.sin(angles)], lb=-1)
    result = least_squares(lambda x: x, [0.3, 0.5], loss=lambda x: x[1], constraints=polygon)
    assert result.success and result.objective == pytest.approx(-1)


def test_constraints_whose_linearisations_are_in_conflict():
    both = Constraint(lambda x: [x[0] ** 2, x[0] ** 3], 0, 0)
    result = least_squares(lambda x: x[1] - 1, [1, 0], constraints=both)
    assert result.success
    np.testing.assert_allclose(result.x, [0, 1], atol=1e-6)


@pytest.mark.slow
def test_compiled_rounds_take_over_with_the_same_columns():
    rows = scipy.sparse.csr_array(np.ones((2, 800)))
    conflict = LinearConstraint(rows, [1, 2], [1, 2])
    result = least_squares(lambda x: x - 1, np.zeros(800), constraints=conflict)
    assert (result.status, result.route) == ("infeasible", "compiled")
    assert result.method.startswith("auto: an interior-point")
    assert result.trace.columns[-1] == "mu" and result.trace["iteration"].is_monotonic_increasing
