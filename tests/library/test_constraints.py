"""Constraints on every route, against closed forms and published minima."""

import pickle
from pathlib import Path

import applied_problems
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from constrained_problems import CASES, HOCK_SCHITTKOWSKI
from helpers import result_of
from kinked_problems import misfit
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, brentq, linprog

import lmrun
from lmrun import InputError, Stop, functional, least_squares, least_squares_many
from lmrun.losses import Absolute
from lmrun.regularizers import Simplex
from lmrun.runs.ranking import ranked
from lmrun.runs.records import read_run
from lmrun.solvers.auto.tuning import SelectionTuning, Tuning

POINT = np.array([3.0, 4.0])
CIRCLE = NonlinearConstraint(lambda x: x @ x, 1, 1)
IN_ROUNDS = lmrun.solvers.Auto(tuning=Tuning(SelectionTuning(takes_newton_steps=False)))


def distance(x, point=POINT):
    return x - point


@pytest.mark.parametrize("x0", [[0.0, 0], POINT, [-50.0, 1e4]])
@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_the_nearest_point_of_a_circle_in_any_unit(x0, unit):
    circle = NonlinearConstraint(lambda x: unit * (x @ x), unit, unit)
    result = least_squares(distance, x0, constraints=circle)
    assert result.success
    assert result.violation == pytest.approx(unit * abs(result.x @ result.x - 1), abs=1e-15 * unit)
    np.testing.assert_allclose(result.x, POINT / 5, 1e-9)
    np.testing.assert_allclose(result.multipliers, [[4 / unit]], 1e-7)
    np.testing.assert_allclose(result.residuals, result.x - POINT)


@pytest.mark.parametrize("solver", ["auto", IN_ROUNDS])
def test_quadratic_programs_whose_solution_is_built_in(solver):
    """With repeated rows, variables that only constraints hold, and a weakly active inequality."""
    for seed in range(30):
        random, kind = np.random.default_rng(seed), seed % 5
        matrix, rows, solution = (random.normal(size=shape) for shape in ((10, 6), (8, 6), 6))
        multipliers = np.r_[random.normal(size=2), random.uniform(size=2), np.zeros(4)]
        if kind == 1:
            rows[1], rows[3] = rows[0], 2 * rows[2]
        elif kind == 2:
            matrix[:, 3:], along = 0, multipliers / np.linalg.norm(multipliers)
            rows[:, 3:] -= np.outer(along, along @ rows[:, 3:])
        elif kind == 3:
            solution[:] = 0
        values, misfits = rows @ solution, np.linalg.lstsq(matrix.T, multipliers @ rows / 2)[0]
        lower, upper = np.r_[values[:2], [-np.inf] * 6], values + np.r_[np.zeros(5), 1, 2, np.inf]
        units, row_units = 10 ** random.uniform(-4, 4, 6), 10 ** random.uniform(-8, 8, 8)
        result = least_squares(
            misfit,
            1e5 / units * (kind > 2),
            (matrix * units, matrix @ solution + misfits),
            constraints=LinearConstraint(
                row_units[:, None] * rows * units, row_units * lower, row_units * upper
            ),
            solver=solver,
        )
        found = rows @ (result.x * units)
        assert result.success, seed
        assert result.objective == pytest.approx(misfits @ misfits, 1e-9)
        np.testing.assert_allclose(found, np.clip(found, lower, upper), atol=1e-9)
        if kind in (0, 3, 4):
            np.testing.assert_allclose(result.multipliers[0] * row_units, multipliers, atol=1e-6)


#: From their published starts these lead to another strict local minimum.
LOCAL_MINIMA = {"HS16": 23.14466094, "HS20": 83.5 - 25 * 3**0.5}


@pytest.mark.slow
@pytest.mark.parametrize("name", HOCK_SCHITTKOWSKI)
def test_the_problems_of_hock_and_schittkowski(name):
    minima = CASES[name].least, LOCAL_MINIMA.get(name, np.nan)
    for solver in ("auto", IN_ROUNDS):
        result = lmrun.solve(CASES[name].problem(), solver)
        assert result.success
        assert result.violation < 1e-9
        assert np.isclose(result.objective, minima, 1e-8, 1e-18).any()


@pytest.mark.slow
def test_a_large_chain_is_sparse_and_needs_the_curvature_of_its_constraints():
    """Without an estimate of that it is not solved in 1,500 iterations. The minimum is IPOPT's."""
    result = lmrun.solve(CASES["LV18"].problem(), IN_ROUNDS, stop=Stop(iterations=150))
    assert result.success
    assert "sparse" in result.method
    assert result.objective == pytest.approx(2399.472276, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", IN_ROUNDS])
def test_a_hanging_chain_is_in_equilibrium_although_its_objective_is_flat_across_the_links(solver):
    result = lmrun.solve(applied_problems.hanging_chain(20), solver, stop=Stop(iterations=400))
    links = np.diff(result.x, axis=0, prepend=[[0, 0]], append=[[1, 0.2]])
    tensions = 2 * result.multipliers[0][:, None] * links
    assert result.success
    np.testing.assert_allclose(np.hypot(*links.T), 0.08, 1e-9)
    np.testing.assert_allclose(tensions[:, 0], tensions[0, 0], 1e-6)
    np.testing.assert_allclose(np.diff(tensions[:, 1]), 2 * (result.x[:, 1] + 2), 1e-6)


@pytest.mark.slow
def test_in_rounds_a_dense_constraint_on_thousands_of_variables_gets_conjugate_gradients():
    seen = np.random.default_rng(0).normal(size=3000)
    total = LinearConstraint(np.ones(3000), 100, 100)
    result = least_squares(
        distance, seen, (seen,), bounds=(0, None), constraints=total, solver=IN_ROUNDS
    )
    level = brentq(lambda level: np.maximum(seen - level, 0).sum() - 100, 0, 9)
    assert result.success
    assert "CG" in result.method
    np.testing.assert_allclose(result.x, np.maximum(seen - level, 0), atol=1e-8)


@pytest.mark.slow
def test_a_time_limit_ends_the_rounds_with_the_true_objective():
    problem = applied_problems.hanging_chain(400)
    result = lmrun.solve(problem, IN_ROUNDS, Stop(seconds=0.2))
    assert result.status == "time_limit"
    assert result.objective == pytest.approx(np.sum(problem.c(result.x) ** 2))
    assert result.violation > 0


def test_inequalities_in_conflict_are_infeasible_however_slightly():
    for seed in range(10):
        random = np.random.default_rng(seed)
        rows, units = random.normal(size=(3, 6)), 10 ** random.uniform(-8, 8, 3)
        rows[2], upper = -rows[0] - rows[1], np.array([1, 1, -2 - 10.0 ** (3 - seed)])
        args = random.normal(size=(10, 6)), random.normal(size=10)
        constraint = LinearConstraint(units[:, None] * rows, ub=units * upper)
        result = least_squares(misfit, np.zeros(6), args, constraints=constraint)
        assert (result.status, result.success) == ("infeasible", False), seed
        assert result.violation > 0


@pytest.mark.parametrize(
    "options",
    [
        {"constraints": NonlinearConstraint(lambda x: x @ x, -np.inf, -1)},
        {"constraints": NonlinearConstraint(lambda x: [x @ x, (x - 3) @ (x - 3)], 0, 1)},
        {"constraints": NonlinearConstraint(lambda x: 0 * x[0], 1, 1)},
        {"constraints": LinearConstraint([1, 1], 3, 4), "bounds": (0, 1)},
        {"constraints": LinearConstraint([1, 0], 3, 4), "fixed": [0]},
        {"constraints": LinearConstraint([[1, -1]] * 2, [1, 2], [1, 2]), "args": (1e6,)},
    ],
)
def test_other_infeasible_constraints(options):
    assert least_squares(distance, [1.0, 1], **options).status == "infeasible"


def test_a_start_at_the_top_of_the_violation_is_not_infeasible():
    result = least_squares(lambda x: POINT * x, [0.0, 0], constraints=CIRCLE)
    assert result.success
    np.testing.assert_allclose([*abs(result.x), result.objective], [1, 0, 9], atol=1e-9)


def test_a_target_counts_only_at_a_feasible_point():
    result = least_squares(distance, POINT, constraints=CIRCLE, stop=Stop(objective=16.1))
    assert (result.status, result.trace["objective"][0]) == ("target_reached", 0)
    assert result.violation < 1e-7
    early = least_squares(distance, POINT, constraints=CIRCLE, stop=Stop(iterations=1))
    assert (early.status, early.violation > 1) == ("iteration_limit", True)


def test_the_certificate_refuses_rounds_that_end_too_soon():
    """This solver never leaves its start, which is feasible, so the rounds see nothing wrong."""

    class Lazy(lmrun.solvers.Proposed):
        def step(self, oracles, state, budget):
            return state._replace(iterate=state.iterate._replace(verdict=3))

    result = least_squares(distance, [1.0, 0], constraints=CIRCLE, solver=Lazy())
    assert (result.violation, result.status) == (0, "stalled")


def test_several_constraints_on_a_tree_with_bounds_and_a_kinked_loss():
    random = np.random.default_rng(0)
    matrix, data = random.normal(size=(30, 4)), random.normal(size=30)
    constraints = [
        LinearConstraint(scipy.sparse.csr_array(np.ones((1, 4))), 1, 1),
        NonlinearConstraint(lambda x: (x["a"] - x["b"])[:, None], -0.01, 0.01),
    ]
    result = least_squares(
        lambda x: data - matrix[:, :2] @ x["a"] - matrix[:, 2:] @ x["b"],
        {"a": np.zeros(2), "b": np.zeros(2)},
        bounds=(0, None),
        loss=Absolute(),
        constraints=constraints,
    )
    apart = np.pad(np.c_[np.eye(2), -np.eye(2)], ((0, 0), (0, 60)))
    equalities = np.r_[np.c_[matrix, np.eye(30), -np.eye(30)], [np.arange(64) < 4]]
    expected = linprog(np.arange(64) >= 4, [*apart, *-apart], [0.01] * 4, equalities, [*data, 1])
    assert result.success
    assert result.objective == pytest.approx(expected.fun, 1e-9)
    assert [m.shape for m in result.multipliers] == [(1,), (2, 1)]
    assert result.multipliers[0] == pytest.approx(-expected.eqlin.marginals[-1], 1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"jac": "3-point"},
        {"jac": lambda x: np.eye(2)},
        {"jac": "2-point", "sparsity": np.eye(2)},
        {"jvp": lambda x, u: u, "vjp": lambda x, v: v},
        {"solver": "proposed"},
    ],
    ids=lambda options: " ".join(options),
)
@pytest.mark.slow
def test_other_derivatives_and_the_papers_method(options):
    hooks = {name: value for name, value in options.items() if name != "solver"}
    problem = lmrun.Problem(c=distance, x0=[1.0, 0], constraints=CIRCLE, **hooks)
    result = lmrun.solve(problem, options.get("solver", "auto"))
    assert result.success
    np.testing.assert_allclose(result.x, POINT / 5, 1e-6)


@pytest.mark.slow
def test_a_constraint_beside_a_regularizer_that_is_not_separable():
    options = {"regularizer": Simplex(), "constraints": LinearConstraint([0, 0, 1], ub=0.5)}
    result = least_squares(distance, np.ones(3) / 3, (np.arange(3.0),), **options)
    assert result.success
    np.testing.assert_allclose(result.x, [0, 0.5, 0.5], atol=1e-8)


@pytest.mark.parametrize("loss", ["linear", "huber"])
def test_standard_errors_are_those_of_the_fit_with_the_constraint_eliminated(loss):
    random = np.random.default_rng(0)
    args = random.normal(size=(50, 3)) * [1, 1e3, 0.1], random.normal(size=50)
    rows = LinearConstraint([[1, 1, 1], [1, 0, 0]], [5, -100], [5, 100])
    spread = np.array([[1.0, 0], [0, 1], [-1, -1]])
    result = least_squares(misfit, np.zeros(3), args, loss=loss, constraints=rows)
    free = least_squares(
        lambda z: misfit(spread @ z + np.array([0, 0, 5]), *args),
        np.zeros(2),
        loss=loss,
    )
    assert result.multipliers[0][0] < 0 == result.multipliers[0][1]
    expected = spread @ free.covariance() @ spread.T
    np.testing.assert_allclose(result.covariance(), expected, 1e-6, equal_nan=False)
    copy = pickle.loads(pickle.dumps(result))
    np.testing.assert_allclose(copy.standard_errors(), np.diag(expected) ** 0.5, 1e-6)
    assert "50 residuals" in copy.summary()
    assert "violation" in copy.summary()


@pytest.mark.slow
def test_a_batch_and_a_loop():
    points, disc = (
        np.random.default_rng(0).normal(size=(20, 2)),
        NonlinearConstraint(CIRCLE.fun, 0, 1),
    )
    norms = np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1)
    fits = least_squares_many(distance, [0.5, 0], (points,), constraints=disc)
    assert fits.success.all()
    assert set(fits.route) == {"batch"}
    assert fits.violation.max() < 1e-10
    np.testing.assert_allclose(fits.x, points / norms, atol=1e-9)
    np.testing.assert_allclose(fits.multipliers[0], norms - 1, atol=1e-7)

    loop = [least_squares(distance, [0.5, 0], (point,), constraints=disc) for point in points]
    np.testing.assert_allclose([result.multipliers[0] for result in loop], norms - 1, atol=1e-7)
    errors = [result.standard_errors(absolute=True) for result in loop]
    np.testing.assert_allclose(fits.standard_errors(absolute=True), errors, atol=1e-7)

    disc.ub = 0.25  # which no cache may miss
    assert least_squares(distance, [0.5, 0], (POINT,), constraints=disc).objective == pytest.approx(
        20.25
    )


@pytest.mark.slow
def test_one_infeasible_fit_of_a_batch():
    starts, rows = np.array([[0.0, 0], [0, 5]]), LinearConstraint([[1, 1]], 1, 1)
    options = {"constraints": rows, "fixed": [1], "bounds": ([-1, -9], 9)}
    fits = least_squares_many(distance, starts, (), (0,), **options)
    assert [*fits.status] == ["converged", "infeasible"]
    np.testing.assert_allclose(fits.to_frame()["violation"], [0, 3], atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_derivatives_by_the_data_and_by_a_bound(x64, mode):
    def solved(given):
        disc = NonlinearConstraint(CIRCLE.fun, -np.inf, given[2] ** 2)
        found = functional.least_squares(distance, jnp.ones(2), (given[:2],), constraints=disc)
        return jnp.hstack([found.x, found.objective, *found.multipliers]), found

    def exact(given):
        norm = jnp.maximum(jnp.linalg.norm(given[:2]), given[2])
        excess = norm - given[2]
        return jnp.hstack([given[:2] * given[2] / norm, excess**2, excess / given[2]])

    given = jnp.array([[3.0, 4, 1], [0.1, 0.2, 2], [300, -400, 0.5]])
    jacobians, found = jax.jit(jax.vmap(mode(solved, has_aux=True)))(given)
    assert found.success.all()
    assert found.violation.max() < 1e-10
    np.testing.assert_allclose(jacobians, jax.vmap(mode(exact))(given), 1e-6, 1e-8)


@pytest.mark.slow
def test_a_pure_solve_reports_infeasibility():
    rows = LinearConstraint([[1, 1]] * 2, [0, 1], [0, 1])
    found = functional.least_squares(distance, jnp.zeros(2), constraints=rows)
    assert (functional.STATUSES[found.status], found.success) == ("infeasible", False)


def test_the_runner_resumes_exactly_and_ranks_an_infeasible_run_last(cli):
    Path("model.py").write_text(
        "import numpy as np, lmrun\n"
        "from scipy.optimize import NonlinearConstraint\n"
        "def build():\n"
        "    circle = NonlinearConstraint(lambda x: x @ x, 1, 1)\n"
        "    return lmrun.Problem(c=lambda x: x - np.array([3, 4]), x0=[2, 3], constraints=circle)"
    )
    run = "solve", "problem=custom", "problem.source=model.py:build", "solver=auto"
    assert cli(*run, "out=whole").status == 0
    cli(*run, "stop.iterations=2", "out=pieces")
    assert ranked([read_run(Path("pieces")), read_run(Path("whole"))])[0].folder.name == "whole"
    for iterations in (5, 9, 1000):
        assert cli("resume", "pieces", f"stop.iterations={iterations}").status == 0
    whole, pieces = (
        pd.read_csv(f"{f}/trace.csv").drop(columns="seconds") for f in ("whole", "pieces")
    )
    pd.testing.assert_frame_equal(pieces, whole, check_exact=True)
    assert result_of("pieces")["status"] == "converged"
    assert result_of("pieces")["violation"] == whole["violation"].iloc[-1] < 1e-10


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        ({"type": "equal", "fun": sum}, '"eq" or "ineq"'),
        (sum, "LinearConstraint and NonlinearConstraint"),
        (Bounds(0, 1), "belong in bounds"),
        (LinearConstraint([1, 1, 1], 0, 1), "each of the 2 variables"),
        (
            [CIRCLE, LinearConstraint(np.eye(2), [0, 2], 1)],
            r"constraints\[1\] leaves no room in row 1",
        ),
        (LinearConstraint([1, 1], np.nan, 1), "leaves no room"),
        (LinearConstraint([1, np.nan], 0, 1), "constraints"),
        (LinearConstraint([1, 1], 0, 1, keep_feasible=True), "keep_feasible"),
        (NonlinearConstraint(lambda x: x, [0, 0, 0], 1), r"constraints\[0\].lb has shape"),
        (NonlinearConstraint(lambda x, y: x, 0, 1), r"constraints\[0\].fun does not take"),
        (NonlinearConstraint(lambda x: jnp.log(-x), 0, 1), r"constraints\[0\]\[0\] is nan"),
        (NonlinearConstraint(lambda x: np.sin(x), 0, 1), "jax.numpy"),
    ],
)
def test_bad_constraints_are_named(constraints, message):
    with pytest.raises(InputError, match=message):
        least_squares(distance, [1.0, 1], constraints=constraints)


@pytest.mark.falls_back
def test_the_final_check_calls_the_constraints_too():
    def two_faced(x):
        return x.sum() + isinstance(x, np.ndarray)

    result = least_squares(distance, [1.0, 1], constraints=NonlinearConstraint(two_faced, 0, 0))
    assert result.status == "non_finite"
    assert "violates a constraint" in result.message


def test_a_linear_constraint_counts_only_the_fitted_leaves():
    import equinox

    class Model(equinox.Module):
        index: np.ndarray
        weights: np.ndarray

    start, row = Model(np.array([7]), np.zeros(3)), np.array([[0, 1.0, 0]])
    for matrix in (row, scipy.sparse.csr_array(row)):
        constraint = LinearConstraint(matrix, 0, 0)
        result = least_squares(lambda m: m.weights - np.arange(1, 4), start, constraints=constraint)
        np.testing.assert_allclose(result.x.weights, [1, 0, 3], atol=1e-10)


def _in_numpy(x):
    return np.array([float(x[0]) ** 2 + float(x[1]) ** 2])


@pytest.mark.parametrize(
    "options",
    [
        {"constraints": {"type": "eq", "fun": lambda x, r: x @ x - r, "args": (1,)}},
        {"constraints": [{"type": "ineq", "fun": lambda x: 1 - x @ x}]},
        {"constraints": NonlinearConstraint(lambda x: x @ x, 1, 1, keep_feasible=True)},
        {"constraints": [LinearConstraint(np.empty((0, 2))), CIRCLE]},
        {
            "constraints": NonlinearConstraint(_in_numpy, 1, 1, jac=lambda x: 2 * x),
            "jac": lambda x: np.eye(2),
        },
        {"constraints": NonlinearConstraint(_in_numpy, 1, 1), "jac": lambda x: np.eye(2)},
    ],
    ids=["dict", "dicts", "keep_feasible", "no rows", "numpy with jac", "numpy"],
)
def test_constraints_in_the_forms_that_scipy_takes(options):
    result = least_squares(lambda x: x - np.array([3, 4]), [1.0, 1], **options)
    assert result.success
    np.testing.assert_allclose(result.x, [0.6, 0.8], 1e-7)
    assert np.abs(np.hstack(result.multipliers)) == pytest.approx([4])


def test_a_lone_constraint_without_rows_changes_nothing():
    fits = (
        least_squares(misfit, np.zeros(1), (np.ones((4, 1)), np.arange(4.0)), constraints=c)
        for c in ((), LinearConstraint(np.empty((0, 1))))
    )
    plain, empty = fits
    assert empty.success and empty.multipliers[0].shape == (0,)
    np.testing.assert_allclose(
        [empty.x, empty.standard_errors()], [plain.x, plain.standard_errors()]
    )


@pytest.mark.parametrize("start", [0.0, 3.0], ids=["feasible", "outside"])
def test_a_constraint_with_a_kink_is_not_called_infeasible(start):
    cap = NonlinearConstraint(jnp.max, -np.inf, 1)
    options = {"constraints": cap, "stop": lmrun.Stop(iterations=2000)}
    result = least_squares(lambda x: x - np.array([3, 2, -0.2]), np.full(3, start), **options)
    assert result.status != "infeasible"
    assert not result.success or result.objective == pytest.approx(5)


def test_a_run_that_has_been_feasible_is_not_called_infeasible():
    """The objective drags x from the one feasible dip into another, which is not deep enough."""
    dips = NonlinearConstraint(lambda x: 0.9 * jnp.exp(-((x - 9) ** 2)) + jnp.exp(-(x**2)), 0.95, 2)
    inside, outside = (least_squares(lambda x: x - 9, x0, constraints=dips) for x0 in (0.0, 8.0))
    assert outside.status == "infeasible"
    assert inside.status == "stalled" or (inside.success and abs(inside.x) < 1)
