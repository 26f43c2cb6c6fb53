"""The parts of the baselines, each against an independent computation."""

from itertools import pairwise

import jax
import numpy as np
import pytest
from helpers import states
from scipy.optimize import lsq_linear

import lmrun
from lmrun import Problem, Stop
from lmrun._support.catalog import default_solver
from lmrun.problems.rosenbrock import Rosenbrock
from lmrun.regularizers import L1, Box
from lmrun.solver import Event
from lmrun.solvers import GradientDescent, ProximalGradient, ProxLinear, TrustRegion
from lmrun.solvers.subproblem.lbfgs import Lbfgs


def linear(x, a, b):
    return a @ x - b


def boxed_least_squares(seed):
    random = np.random.default_rng(seed)
    a, b = random.normal(size=(9, 5)), random.normal(size=9)
    problem = Problem(c=linear, args=(a, b), g=Box(-0.2, 0.3), x0=np.full(5, 0.1))
    return problem, a, b, 2 * np.linalg.norm(a, 2) ** 2


@pytest.mark.parametrize("seed", range(3))
def test_dp_inner_method_finds_the_exact_subproblem_solution(seed):
    problem, a, b, lipschitz = boxed_least_squares(seed)
    mu = 1e-3
    result = lmrun.solve(problem, ProxLinear(mu, lipschitz), Stop(iterations=1))
    root = np.sqrt(mu / 2)
    exact = lsq_linear(
        np.vstack([a, root * np.eye(5)]), np.append(b, root * problem.x0), (-0.2, 0.3), "bvls"
    )
    np.testing.assert_allclose(result.x, exact.x, atol=1e-8)
    planned = np.ceil(1 + np.sqrt(lipschitz / (2 * mu)) * np.log(lipschitz / mu))
    assert result.counts["inner_iterations"] == planned


def test_dp_follows_the_plain_recurrence(x64):
    problem, a, b, lipschitz = boxed_least_squares(0)
    mu, x_k = 0.5, problem.x0
    x, total, gradients = x_k, 0.0, 0.0
    for state in list(states(problem, ProxLinear(mu, lipschitz), 5, budget=1))[1:]:
        q = 1 + mu * total
        weight = (q + np.sqrt(q * q + 2 * lipschitz * q * total)) / lipschitz
        y = (total * x + weight * np.clip(x_k - gradients / q, -0.2, 0.3)) / (total + weight)
        x = np.clip(
            (lipschitz * y + mu * x_k - 2 * a.T @ (a @ y - b)) / (lipschitz + mu), -0.2, 0.3
        )
        gradients, total = gradients + weight * 2 * a.T @ (a @ x - b), total + weight
        np.testing.assert_allclose(state.inner.x, x, atol=1e-14)


@pytest.mark.parametrize(("mu", "lipschitz"), [(1, 0.1), (1e-4, 10), (1, 300)])
def test_a_diverging_dp_run_keeps_its_best_finite_point(mu, lipschitz):
    problem = Rosenbrock(20).build()
    result = lmrun.solve(problem, ProxLinear(mu, lipschitz))
    assert result.status == "diverged"
    assert not result.trace["objective"].iloc[-1] <= 1e5 * result.trace["objective"][0]
    assert result.objective <= result.trace["objective"][0]
    assert np.sum(np.square(problem.c(result.x))) == pytest.approx(result.objective, rel=1e-5)


def test_the_time_limit_ends_a_subproblem_that_would_never_finish():
    result = lmrun.solve(Rosenbrock(20).build(), ProxLinear(1e-12, 1e12), Stop(seconds=0.05))
    assert (result.status, result.iterations) == ("time_limit", 0)
    assert len(result.trace) > 1


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 12])
@pytest.mark.parametrize("seed", range(3))
def test_compact_lbfgs_equals_the_dense_recursion(x64, seed, size):
    random, kept = np.random.default_rng(seed), []
    compact, updated = Lbfgs.identity(size, 5), jax.jit(Lbfgs.updated)
    for k in range(9):
        s = random.normal(size=size) * 10.0**-k
        y = -s if k == 3 else s * random.uniform(1, 50, size)  # negative curvature is skipped
        compact = updated(compact, s, y)
        kept = kept if k == 3 else [*kept, (s, y)][-5:]

        dense = np.eye(size) * (kept[-1][1] @ kept[-1][1]) / (kept[-1][0] @ kept[-1][1])
        for s, y in kept:
            dense += np.outer(y, y) / (s @ y) - np.outer(dense @ s, dense @ s) / (s @ dense @ s)
        v = random.normal(size=size)
        np.testing.assert_allclose(compact.times(v), dense @ v, rtol=1e-8)
        assert compact.norm == pytest.approx(np.linalg.norm(dense, 2), rel=1e-7)


def regularized_rosenbrock():
    return Problem(c=Rosenbrock(6).build().c, g=L1(0.1, -0.5, 0.8), x0=np.linspace(-0.5, 0.5, 6))


def test_abo_steps_stay_in_the_region_and_lower_the_model(x64):
    events = set()
    for before, after in pairwise(states(regularized_rosenbrock(), TrustRegion(), 25)):
        x, trial = np.array(before.iterate.point.x), np.array(after.inner.x)
        s = trial - x
        assert np.abs(s).max() <= before.delta * (1 + 1e-12)
        assert np.all((trial >= -0.5) & (trial <= 0.8))
        model = before.iterate.gradient @ s + s @ before.hessian.times(s) / 2
        predicted = 0.1 * (np.abs(x).sum() - np.abs(trial).sum()) - model
        assert predicted > 0
        events.add(int(after.iterate.event))
        if after.iterate.event == Event.ACCEPTED:
            ratio = (before.iterate.point.objective - after.iterate.point.objective) / predicted
            assert ratio >= 0.25
            assert after.delta == before.delta * (2 if ratio >= 0.75 else 1)
        else:
            assert after.delta == before.delta / 2
    assert events == {Event.ACCEPTED, Event.REJECTED}


@pytest.mark.parametrize("decrease", [1.0, 0.5])
def test_pg_descends_by_its_bound(x64, decrease):
    run = list(states(regularized_rosenbrock(), ProximalGradient(lipschitz_decrease=decrease), 60))
    for before, after in pairwise(run):
        step = after.iterate.point.x - before.iterate.point.x
        gain = before.iterate.point.objective - after.iterate.point.objective
        assert gain >= after.lipschitz / 2 * (step @ step)
    assert run[-1].iterate.counts.iteration > 10
    assert (np.diff([state.lipschitz for state in run]).min() < 0) == (decrease < 1)


def test_gd_takes_the_longest_step_that_satisfies_armijo(x64):
    problem, accepted = Rosenbrock(2, 0).build(), 0
    for before, after in pairwise(states(problem, GradientDescent(armijo=0.3), 80)):
        x, gradient, size = before.iterate.point.x, before.iterate.gradient, after.step_size
        gain = np.sum(problem.c(x) ** 2) - np.sum(problem.c(x - size * gradient) ** 2)
        assert (gain >= 0.3 * size * (gradient @ gradient)) == (
            after.iterate.event == Event.ACCEPTED
        )
        assert size == (1 if before.iterate.event == Event.ACCEPTED else before.step_size / 2)
        accepted += after.iterate.event == Event.ACCEPTED
    assert accepted > 5


@pytest.mark.slow
def test_a_long_trace_thins_out_but_the_iteration_limit_is_exact():
    solver = ProximalGradient(lipschitz_min=1e6)
    result = lmrun.solve(Rosenbrock(2, 0).build(), solver, Stop(iterations=54_321))
    assert result.iterations == 54_321
    assert list(result.trace["iteration"][:10_000]) == list(range(10_000))
    assert len(result.trace) < 15_000


def test_the_authors_settings_have_names():
    assert default_solver("proposed-authors") == lmrun.solvers.Proposed(rho_decrease=0.95)
    assert default_solver("pg-authors") == lmrun.solvers.ProximalGradient(lipschitz_decrease=0.95)
