"""`lmrun.functional` under JAX's transformations, and its derivatives against whole solves."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import lmrun
from lmrun import InputError, Status, Stop, functional
from lmrun.losses import Huber, Squares
from lmrun.regularizers import L1, Ball, ElasticNet, GroupLasso
from lmrun.solvers import Auto, Proposed

RANDOM = np.random.default_rng(0)
T = np.linspace(0, 3, 20)
#: No decay fits these well, so the Gauss–Newton matrix is far from the Hessian.
Y = 2 * np.exp(-0.8 * T) + 0.5 * np.sin(3 * T) + 0.1 * RANDOM.normal(size=(4, 20))
A = RANDOM.normal(size=(20, 6))
START = np.array([1.0, 1.0, 0.0])


def decay(p, y):
    return p[0] * jnp.exp(-p[1] * T) + p[2] - y


def link(x, y):
    return jnp.tanh(A @ x / 3) - y / 4


def fit(y, **options):
    return functional.least_squares(decay, START, (y,), **options)


def test_it_is_the_drivers_solver(x64):
    solution, result = fit(Y[0]), lmrun.least_squares(decay, START, (Y[0],))
    np.testing.assert_allclose(solution.x, result.x, rtol=1e-11)
    assert solution.objective == pytest.approx(result.objective, rel=1e-13)
    assert (functional.STATUSES[solution.status], solution.success) == (result.status, True)

    for stop in (Stop(iterations=2), Stop(objective=3.0), Stop(stationarity=1e-3)):
        solution, result = (
            fit(Y[0], stop=stop),
            lmrun.least_squares(decay, START, (Y[0],), stop=stop),
        )
        np.testing.assert_allclose(solution.x, result.x, rtol=1e-11)
        assert functional.STATUSES[solution.status] == result.status
        assert (solution.iterations, solution.success) == (result.iterations, result.success)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "precision"),
    [(Auto("cg"), np.float32), (Auto("apg"), np.float64), (Proposed(), np.float32)],
    ids=["cg", "apg", "proposed"],
)
def test_every_method_runs_in_a_batch(solver, precision):
    with jax.enable_x64(precision == np.float64):
        solutions = jax.vmap(lambda y: fit(y, bounds=(None, [9, 9, -0.2]), solver=solver))(Y)
    expected = [lmrun.least_squares(decay, START, (y,), (None, [9, 9, -0.2])).x for y in Y]
    assert (solutions.x.dtype, np.all(solutions.success)) == (precision, True)
    np.testing.assert_allclose(
        solutions.x, expected, rtol=3e-3 if precision == np.float32 else 1e-6
    )


@pytest.mark.slow
def test_a_bad_lane_spoils_no_other_in_float32():
    rows = np.where(np.arange(4)[:, None] == 1, np.nan, Y)
    solutions = jax.jit(jax.vmap(fit))(rows)
    assert [functional.STATUSES[code] for code in solutions.status].count(Status.NON_FINITE) == 1
    assert solutions.success.tolist() == [True, False, True, True]
    assert solutions.x.dtype == np.float32
    np.testing.assert_allclose(solutions.x[3], lmrun.least_squares(decay, START, (Y[3],)).x, 1e-4)


@pytest.mark.slow
def test_no_unit_of_the_residuals_gives_a_false_success_in_float32():
    def in_units(unit):
        return functional.least_squares(lambda p: unit * decay(p, Y[0]), START)

    solutions = jax.vmap(in_units)(np.float32([1e-13, 1e-10, 1e-4, 1e7, 1e11, 1e14]))
    expected = lmrun.least_squares(decay, START, (Y[0],)).x
    assert solutions.success[:4].all()
    for x in solutions.x[solutions.success]:
        np.testing.assert_allclose(x, expected, rtol=1e-3)


@pytest.mark.slow
def test_a_scan_of_warm_starts_over_a_tree_that_closes_over_its_data():
    def refit(start, y):
        solution = functional.least_squares(
            lambda p: decay([p["a"], p["k"], 0.1], y), start, bounds={"k": (0, 5)}
        )
        return solution.x, solution.success

    last, successes = lax.scan(refit, {"a": jnp.ones(()), "k": jnp.ones(())}, Y)
    expected = lmrun.least_squares(decay, [1, 1, 0.1], (Y[-1],), fixed=[2]).x
    assert successes.all()
    np.testing.assert_allclose([last["a"], last["k"]], expected[:2], rtol=1e-4)


#: Each makes the arguments of a solve from a vector θ of three numbers near 1.
CASES = {
    "data and weights": lambda t: dict(
        residual=decay,
        x0=START,
        args=(t[0] * Y[0] + t[1] * np.cos(T) / 5,),
        loss=Squares(1 + t[2] * T),
    ),
    "an active bound and a fixed start": lambda t: dict(
        residual=lambda p: decay(p, t[0] * Y[0]),
        x0=[1.0, 0.5, 0.1 * t[2]],
        bounds=(None, [9.0, 0.6 * t[1], 9.0]),
        fixed=[2],
    ),
    "the support of an ℓ1 solution": lambda t: dict(
        residual=link, x0=np.zeros(6), args=(t[0] * Y[0],), regularizer=ElasticNet(0.8 * t[1], t[2])
    ),
    "a robust loss": lambda t: dict(
        residual=decay, x0=START, args=(Y[0] + t[0] * T**2 * t[2] / 9,), loss=Huber(0.3 * t[1])
    ),
    "groups": lambda t: dict(
        residual=link,
        x0=np.zeros(6),
        args=(t[0] * Y[0] + t[2],),
        regularizer=GroupLasso(0.9 * t[1], [[0, 1], [2, 3], [4]]),
    ),
    "a ball": lambda t: dict(
        residual=link, x0=np.zeros(6), args=(t[0] * Y[0],), regularizer=Ball(0.2 * t[1], t[2] / 50)
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_derivatives_equal_differences_of_whole_solves(x64, case):
    def solved(t):
        solution = functional.least_squares(**CASES[case](t))
        return jnp.append(solution.x, solution.objective)

    def by_the_driver(t):
        result = lmrun.least_squares(**CASES[case](t))
        return np.append(result.x, result.objective)

    theta, steps = np.array([1.1, 0.9, 1.0]), 1e-4 * np.eye(3)
    expected = np.transpose([by_the_driver(theta + s) - by_the_driver(theta - s) for s in steps])
    forward, reverse = jax.jit(lambda t: (jax.jacfwd(solved)(t), jax.jacrev(solved)(t)))(theta)
    np.testing.assert_allclose(forward, expected / 2e-4, rtol=1e-4, atol=2e-5)
    np.testing.assert_allclose(reverse, forward, rtol=1e-9, atol=1e-12)
    if case.startswith("the support"):
        assert 0 < np.count_nonzero(by_the_driver(theta)[:-1]) < 6


@pytest.mark.slow
def test_second_derivatives_and_a_large_system(x64):
    def total(weight):  # x solves x + weight·x³ = 2 in every entry
        solution = functional.least_squares(lambda x: x + weight * x**3 - 2, jnp.ones(600) / 2)
        return solution.x.mean()

    first, second = jax.jit(lambda w: jax.jvp(jax.grad(total), (w,), (1.0,)))(1.0)
    assert (first, second) == pytest.approx((-1 / 4, 9 / 32), rel=1e-8)


@pytest.mark.slow
def test_a_variable_without_influence_has_the_derivative_zero(x64):
    slopes = jax.jacrev(lambda y: functional.least_squares(lambda x: x[:1] - y, jnp.ones(2)).x)(3.0)
    np.testing.assert_allclose(slopes, [1, 0], atol=1e-12)


SHARDED = """
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec as P
from lmrun import functional
from lmrun.regularizers import Ridge

t = np.linspace(0, 3, 20)
rows = 2 * np.exp(-0.8 * t) + 0.1 * np.random.default_rng(0).normal(size=(4, 20))

def fits(rows, weight):
    def fit(y):
        residual = lambda p, w: p[0] * jnp.exp(-p[1] * t) + w - y
        return functional.least_squares(residual, [1, 1], (weight,), (0, 9), None, Ridge(weight)).x
    return jax.vmap(fit)(rows)

def with_gradients(function):
    total = lambda *inputs: jnp.sum(function(*inputs) ** 2 * np.arange(8).reshape(4, 2))
    return jax.tree.leaves(jax.jit(jax.value_and_grad(total, (0, 1)))(rows, 0.1))

mesh = Mesh(np.reshape(jax.devices(), (2, 2)), ("fits", "unused"))
sharded = jax.shard_map(fits, mesh=mesh, in_specs=(P("fits"), P()), out_specs=P("fits"))
for ours, plain in zip(with_gradients(sharded), with_gradients(fits), strict=True):
    np.testing.assert_allclose(ours, plain, rtol=1e-9)
"""


@pytest.mark.slow
def test_solves_and_their_gradients_on_several_devices():
    subprocess.run([sys.executable, "-P", "-c", SHARDED], check=True)


@pytest.mark.parametrize(
    "solve",
    [
        lambda v: lmrun.least_squares(decay, START, (v * Y[0],)).objective,
        lambda v: lmrun.least_squares(decay, [v, 1, 0], (Y[0],)).objective,
        lambda v: lmrun.least_squares(lambda p: decay(p, v * Y[0]), START).objective,
        lambda v: lmrun.least_squares(decay, START, (Y[0],), regularizer=L1(v)).objective,
        lambda v: lmrun.least_squares(decay, START, (Y[0],), bounds=(-v, 9)).objective,
        lambda v: lmrun.least_squares(lambda p: p - v, START, jac="2-point").objective,
        lambda v: lmrun.least_squares_many(decay, START, (v * Y,)).objective[0],
    ],
)
def test_the_driver_under_a_transformation_points_here(solve):
    for transformed in (jax.jit(solve), jax.grad(solve), lambda v: jax.vmap(solve)(v[None])):
        with pytest.raises(InputError, match=r"lmrun\.functional"):
            transformed(jnp.ones(()))


def test_what_a_pure_solve_cannot_have_is_refused():
    with pytest.raises(InputError, match="no clock"):
        fit(Y[0], stop=Stop(seconds=1))
    with pytest.raises(InputError, match="takes no jac"):
        functional.solve(lmrun.Problem(c=np.exp, x0=START, jac="2-point"))
    with pytest.raises(InputError, match="no room"):
        jax.jit(lambda y: fit(y, bounds=(1, 0)))(Y[0])
