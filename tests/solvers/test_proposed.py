"""The paper's method against reference values and against the paper's own claims."""

from itertools import pairwise

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import states
from scipy.optimize import rosen
from scipy.special import softmax

import lmrun
from lmrun import Problem, Stop
from lmrun.losses import Smooth, SoftmaxCrossEntropy, Squares
from lmrun.problems.rosenbrock import Rosenbrock
from lmrun.regularizers import L1, Box
from lmrun.solver import Event
from lmrun.solvers import Proposed

# From the authors' published code, with ρ never decreased.
REFERENCES = {
    (10_000, 1.0): (
        [
            64993.5,
            64935.0464526782,
            64837.4580866246,
            64660.3999402469,
            64330.9795750445,
            63718.1558822261,
        ],
        [0, 10, 20, 30, 40, 50],
    ),
    (50, 0.3): (
        [
            318.5,
            300.545058151258,
            69.6311610931334,
            8.73160519503332,
            7.08829324074675,
            6.49372656861111,
        ],
        [0, 50, 80, 110, 230, 280],
    ),
}


def iterates(result):
    return result.trace[result.trace["accepted"]]


@pytest.mark.parametrize("h", [Squares(), Smooth(jnp.square, infimum=0)], ids=["quadratic", "any"])
@pytest.mark.parametrize(("dim", "rho_min"), REFERENCES)
def test_reference_values(dim, rho_min, h):
    built = Rosenbrock(dim).build()
    problem = Problem(c=built.c, x0=built.x0, h=h)
    trace = iterates(lmrun.solve(problem, Proposed(rho_min=rho_min), Stop(iterations=5)))
    objectives, inner = REFERENCES[dim, rho_min]
    np.testing.assert_allclose(trace["objective"], objectives, rtol=1e-10)
    assert list(trace["inner_iterations"]) == inner


def quadratic_map(x, a, b):
    """∇c = a + diag(x) on top of a, so L_c = 1."""
    return (a @ x - b).at[: len(x)].add(x**2 / 2)


def instance(seed, **parts):
    random = np.random.default_rng(seed)
    a, b = random.normal(size=(12, 5)), 3 * random.normal(size=12)
    return Problem(c=quadratic_map, args=(a, b), x0=random.uniform(-1, 1, 5), **parts)


@pytest.mark.parametrize("check_every", [1, 10])
@pytest.mark.parametrize("loss", ["squares", "entropy"])
@pytest.mark.parametrize("seed", range(4))
def test_inner_output_is_in_s_and_accepted_steps_descend(x64, seed, loss, check_every):
    labels, weight, theta = np.array([0, 2, 1, 1]), 0.05, 0.3
    problem = instance(seed, g=L1(weight, -1.5, 1.5))
    a, b = problem.args
    if loss == "entropy":
        problem = Problem(
            c=lambda x: quadratic_map(x, a, b).reshape(4, 3),
            x0=problem.x0,
            h=SoftmaxCrossEntropy(labels),
            g=problem.g,
        )

    def loss_gradient(y):
        if loss == "squares":
            return 2 * y
        return (softmax(y.reshape(4, 3), axis=1) - np.eye(3)[labels]).ravel() / 4

    solver = Proposed(rho_min=1e-2, theta=theta, check_every=check_every)
    accepted = 0
    for before, after in pairwise(states(problem, solver, 8)):
        x_k, x, mu = np.array(before.iterate.point.x), np.array(after.inner.x), float(after.mu)
        if np.linalg.norm(x - x_k) < 1e-6:
            break
        jacobian = a + np.eye(12, 5) * x_k
        image = np.array(quadratic_map(jnp.array(x_k), a, b)) + jacobian @ (x - x_k)
        smooth = jacobian.T @ loss_gradient(image) + mu * (x - x_k)
        low = np.where(x <= -1.5, -np.inf, np.where(x > 0, weight, -weight))
        high = np.where(x >= 1.5, np.inf, np.where(x < 0, -weight, weight))
        omega = np.linalg.norm(smooth + np.clip(-smooth, low, high))
        assert omega <= theta * mu * np.linalg.norm(x - x_k)

        assert mu == pytest.approx(after.rho * np.sqrt(before.iterate.point.objective))
        if after.iterate.event == Event.ACCEPTED:
            decrease = before.iterate.point.objective - after.iterate.point.objective
            assert decrease >= (1 - theta) / 2 * mu * np.sum((x - x_k) ** 2)
            accepted += 1
    assert accepted >= 1


def test_rho_grows_by_alpha_exactly_when_the_decrease_is_not_sufficient(x64):
    problem, solver, outcomes = Rosenbrock(4, -1).build(), Proposed(1e-4, alpha=3, theta=0.2), []
    for before, after in pairwise(states(problem, solver, 19)):  # until just before rounding
        x_k, x = np.array(before.iterate.point.x), np.array(after.inner.x)
        holds = rosen(x) <= rosen(x_k) - 0.4 * after.mu * np.sum((x - x_k) ** 2)
        np.testing.assert_array_equal(after.iterate.point.x, x if holds else x_k)
        assert (after.rho, after.next_rho) == (before.next_rho, after.rho * (1 if holds else 3))
        outcomes.append(bool(holds))
    assert set(outcomes) == {True, False}


def test_an_older_state_gets_the_rho_that_the_next_step_would_have_had(x64):
    solver, events = Proposed(1e-4, alpha=3, rho_decrease=0.5), set()
    for state in states(Rosenbrock(4, -1).build(), solver, 200, budget=30):
        event, iteration = state.iterate.event, state.iterate.counts.iteration
        saved = {"rho": state.rho, "iterate.event": event, "iterate.counts.iteration": iteration}
        assert solver.migrate(2, saved, {}).arrays["next_rho"] == state.next_rho
        events.add(int(event))
    assert events == set(Event)


@pytest.mark.parametrize("rho_min", [1e-4, 10.0])
def test_rho_stays_below_rho_max(rho_min):
    threshold = 1 * np.sqrt(2 * 2) / (1 - 0.5)  # L_c·√(2·L_h) / (1 − θ)
    solver, stop = Proposed(rho_min=rho_min), Stop(stationarity=1e-4)
    results = [lmrun.solve(instance(seed), solver, stop) for seed in range(8)]
    assert all(result.success for result in results)
    rhos = np.concatenate([result.trace["rho"] for result in results])
    assert rho_min <= rhos.min() <= rhos.max() <= max(rho_min, 2 * threshold)
    assert (rhos.max() > rho_min) == (rho_min < threshold)  # a small ρ did have to grow


def test_convergence_is_quadratic_with_zero_residual():
    def c(x):
        return jnp.array([x[0] ** 2 + x[1] ** 2 - 2, jnp.exp(x[0] - 1) - x[1]])

    result = lmrun.solve(Problem(c=c, x0=[1.8, 0.4]), Proposed(rho_min=1.0), Stop(objective=1e-26))
    gaps = iterates(result)["objective"].to_numpy()
    tail = gaps[(gaps < 1e-1) & (gaps > 1e-26)]
    assert len(tail) >= 3
    assert np.all(tail[1:] <= 10 * tail[:-1] ** 2)


def test_convergence_is_finite_under_sharp_growth():
    problem = Problem(c=lambda x: x**2 - 2, g=Box(-1, 1), x0=[0.5])
    result = lmrun.solve(problem, Proposed(rho_min=1.0))
    assert (result.x[0], result.objective, result.status) == (1.0, 1.0, "converged")
    assert result.iterations < 10


def test_rosenbrock_reaches_1e_20_within_4500_inner_steps():
    result = lmrun.solve(Rosenbrock().build(), Proposed(rho_min=0.1), Stop(objective=1e-20))
    assert result.status == "target_reached"
    assert result.counts["inner_iterations"] <= 4500


def test_a_target_is_met_inside_a_subproblem():
    solver = Proposed(rho_min=1e-9, check_every=10**6)
    result = lmrun.solve(Problem(c=lambda x: x - 3, x0=[0.0]), solver, Stop(objective=1e-10))
    assert (result.status, result.iterations) == ("target_reached", 0)
    assert (result.x[0] - 3) ** 2 == pytest.approx(result.objective)
    assert not result.trace["accepted"].iloc[-1]


@pytest.mark.parametrize("beta_bar", [0.05, 0.95])
def test_a_long_flat_subproblem_overflows_nothing(x64, beta_bar):
    """With μ far above the curvature, η falls to μ and b grows as fast as it can."""
    solver = Proposed(rho_min=1e3, check_every=5000, beta_bar=beta_bar)
    start, end = states(Problem(c=lambda x: 1e-6 * x - 1, x0=[0.0]), solver, 1)
    assert end.inner.t == 5000
    assert end.inner.x[0] == pytest.approx(2e-6 / (float(start.mu) + 2e-12), rel=1e-9)


def test_options_change_rho_and_eta_as_described():
    problem, stop = Rosenbrock(50).build(), Stop(iterations=3)
    decreasing = iterates(lmrun.solve(problem, Proposed(rho_min=8, rho_decrease=0.5), stop))
    assert list(decreasing["rho"]) == [8, 8, 4, 2]
    warm, cold = (lmrun.solve(problem, Proposed(warm_start=w), stop).counts for w in (True, False))
    assert warm["proxes"] - warm["inner_iterations"] < cold["proxes"] - cold["inner_iterations"]


def test_the_lower_bound():
    problem = Problem(c=lambda x: x - 1, x0=[3.0])
    with pytest.raises(ValueError, match="lower_bound is wrong"):
        lmrun.solve(problem, Proposed(lower_bound=5))
    crossed = lmrun.solve(problem, Proposed(lower_bound=1))
    assert not crossed.success
    assert "below lower_bound" in crossed.message
    assert lmrun.solve(problem, Proposed(lower_bound=4)).status == "converged"
    assert lmrun.solve(problem, Proposed(lower_bound=-1)).x == pytest.approx(1)
