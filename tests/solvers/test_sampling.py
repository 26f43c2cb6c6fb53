"""The solvers that take mini-batches, and the heuristics for networks."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import result_of, trials_and_pauses

import lmrun
from lmrun import Examples, InputError, Problem, Stop, losses
from lmrun._driver.prepare import prepare
from lmrun.problems.pinn import EQUATIONS, Pinn
from lmrun.regularizers import Box, Simplex
from lmrun.solvers import Adam, Auto, Stochastic
from lmrun.solvers.auto import Tuning
from lmrun.solvers.sampling import Sampler

RANDOM = np.random.default_rng(0)
ROWS = RANDOM.normal(size=(2000, 4))
TRUTH = np.array([0.5, -0.3, 0.2, 0.8])
NOISE = 0.05 * RANDOM.normal(size=2000)


def regression(noise=NOISE, **options):
    c = Examples(lambda w, row, y: jnp.sinh(w @ row) - y, ROWS, np.sinh(ROWS @ TRUTH) + noise)
    return Problem(c=c, x0=np.zeros(4), **options)


def tuned(group, **numbers):
    return Auto(tuning=Tuning(**{group: replace(getattr(Tuning(), group), **numbers)}))


def test_samples_estimate_the_whole_loss_without_bias(x64):
    c = {"many": regression().c, "few": Examples(lambda w, t: w[0] - t, np.arange(40.0))}
    oracles, x0, _ = prepare(Problem(c=c, x0=TRUTH / 2, h={"few": losses.Huber(2.0)}))
    sampler = Sampler.of(oracles.examples(), 64, 0)
    estimate = sampler.estimate(lambda batch: batch.value(x0), oracles.h, 0, 20_000)
    assert float(estimate) == pytest.approx(float(oracles.evaluate(x0).objective), rel=5e-3)


@pytest.mark.parametrize(
    ("problem", "solver", "message"),
    [
        (Problem(c=jnp.exp, x0=1.0), Stochastic(), "stochastic needs a c that is made of"),
        (Problem(c=jnp.exp, x0=1.0), Adam(batch_size=4), "batch_size needs a c that is made of"),
        (regression(h=jnp.cosh), Stochastic(), "a term for each example"),
        (regression(h=losses.Huber(axis=0)), Stochastic(), "a term for each example"),
        (regression(h=losses.Absolute()), Stochastic(), "smooth|kinks"),
        (regression(g=Simplex()), Stochastic(), "separable g"),
        (regression(h=losses.Absolute()), Auto("gram"), "gram needs a smooth loss"),
    ],
)
def test_a_problem_that_cannot_be_sampled_is_refused(problem, solver, message):
    with pytest.raises(InputError, match=message):
        lmrun.solve(problem, solver)


@pytest.mark.slow
def test_stochastic_claims_success_only_at_the_minimum_for_all_the_data():
    exact = lmrun.solve(regression(0.0), Stochastic(32))
    assert exact.success and np.allclose(exact.x, TRUTH, atol=1e-10)
    least = lmrun.solve(regression()).objective
    near = lmrun.solve(regression(), Stochastic(32))
    residuals = np.sinh(ROWS @ near.x) - np.sinh(ROWS @ TRUTH) - NOISE
    assert near.objective == pytest.approx(residuals @ residuals, rel=1e-12)
    assert near.objective < 1.02 * least
    assert near.status == "stalled" or near.objective == pytest.approx(least, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver", [Stochastic(64, growth=2), Adam(0.02, patience=2, batch_size=64)]
)
def test_mini_batches_keep_to_bounds_and_come_close(solver):
    problem = regression(g=Box(-0.2, 0.7))
    result = lmrun.solve(problem, solver, Stop(iterations=40))
    assert result.x.min() >= -0.2 and result.x.max() <= 0.7
    assert result.objective == pytest.approx(lmrun.solve(problem).objective, rel=0.01)


@pytest.mark.slow
def test_adam_on_one_batch_of_all_examples_is_adam():
    whole, batched = (
        lmrun.solve(regression(), Adam(0.1, batch_size=size), Stop(iterations=5))
        for size in (None, 5000)
    )
    np.testing.assert_allclose(batched.x, whole.x, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [Stochastic(200, 2.0), Adam(batch_size=64), Auto("gram")])
def test_pauses_change_no_iterate(x64, solver):
    problem = Pinn(hidden=(6,), points=700).build()
    problem = replace(problem, track=None)
    whole, _ = trials_and_pauses(problem, solver, 4, 10**6)
    paused, pauses = trials_and_pauses(problem, solver, 4, 1)
    assert pauses
    for a, b in zip(whole, paused, strict=True):
        np.testing.assert_array_equal(a.x, b.x)
        assert a.counts == b.counts


@pytest.mark.slow
@pytest.mark.parametrize(
    "words",
    [
        "solver=stochastic solver.batch_size=50",
        "solver=adam solver.batch_size=50",
        "solver=auto problem.points=60",
    ],
)
def test_a_run_follows_its_seed_and_resumes_exactly(cli, tmp_path, words):
    job = "problem=pinn", "problem.hidden=[8,8]", "problem.points=400", *words.split()

    def trace(name, *more):
        assert cli("solve", *job, "pictures=false", "seed=3", f"out={name}", *more).status == 0
        return pd.read_csv(tmp_path / name / "trace.csv").drop(columns="seconds")

    whole = trace("whole", "stop.iterations=4")
    trace("part", "stop.iterations=2")
    assert cli("resume", "part", "stop.iterations=4").status == 0
    resumed = pd.read_csv(tmp_path / "part/trace.csv").drop(columns="seconds")
    pd.testing.assert_frame_equal(resumed, whole, check_exact=True)
    assert result_of(tmp_path / "part")["metrics"]["relative_error"] == pytest.approx(
        whole["relative_error"].iloc[-1]
    )
    if "auto" not in words:
        assert trace("same", "stop.iterations=4", "solver.seed=3").equals(whole)
        assert not trace("other", "stop.iterations=4", "solver.seed=4").equals(whole)


@pytest.mark.parametrize("name", EQUATIONS)
def test_each_known_solution_solves_its_equation(x64, name):
    equation = EQUATIONS[name]
    points = np.random.default_rng(0).uniform(size=(50, equation.dim))

    @jax.jit
    @jax.vmap
    def residuals(point, scale):
        return equation.residual(lambda p: scale * equation.solution(p, jnp), point)

    assert np.abs(residuals(points, np.ones(50))).max() < 1e-11
    assert np.abs(residuals(points, np.full(50, 1.1))).max() > 1e-2


@pytest.mark.slow
def test_repeated_corrections_and_a_slow_fall_of_the_damping_pay_on_a_network():
    problem, stop = Pinn(hidden=(16, 16), points=200).build(1), Stop(iterations=50)
    usual, once, fast = (
        lmrun.solve(problem, tuned("gram", corrections=np.array(n), rho_shrink=np.array(f)), stop)
        for n, f in ((Tuning().gram.corrections, Tuning().gram.rho_shrink), (1, 0.5), (4, 0.25))
    )
    assert problem.metrics(usual.x)["relative_error"] < 1e-4
    assert usual.objective < once.objective / 30
    assert len(usual.trace) < len(fast.trace) - 8


@pytest.mark.slow
def test_steps_on_samples_gain_from_corrections():
    problem = Pinn(hidden=(12, 12), points=40_000).build(1)
    usual, uncorrected = (
        lmrun.solve(problem, tuned("sampled", corrections=np.array(count)), Stop(iterations=1))
        for count in (Tuning().sampled.corrections, 0)
    )
    assert usual.trace["examples"].iloc[-1] < 10_000
    assert usual.objective < uncorrected.objective / 10
