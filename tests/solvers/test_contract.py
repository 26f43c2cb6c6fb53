"""What every solver that conf lists must do."""

from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import SOLVERS, has_bursts, infos, trials_and_pauses

import lmrun
from lmrun import Problem, Stop
from lmrun._support.catalog import default_solver
from lmrun.losses import SoftmaxCrossEntropy, Squares
from lmrun.problems.rosenbrock import Rosenbrock
from lmrun.regularizers import L1, Box
from lmrun.solvers import Auto

pytestmark = pytest.mark.parametrize("name", SOLVERS)
OTHER_METHODS = {"auto": [Auto("cg"), Auto("apg")]}
TARGET = np.array([2.0, 0.5, 1.25])


def solver_for(name, lipschitz=100.0):
    """The defaults, except for a method that must be told the problem's curvature."""
    solver = default_solver(name)
    return solver.replace(lipschitz=lipschitz) if hasattr(solver, "lipschitz") else solver


def exponential(x):
    return jnp.exp(x) - TARGET


def logits(x):
    return jnp.tile(jnp.append(jnp.sinh(x), 0), (6, 1))


# Each with its minimiser in closed form.
CASES = {
    "unconstrained": (Problem(c=exponential, x0=np.zeros(3)), np.log(TARGET)),
    "box": (Problem(c=exponential, g=Box(-0.3, 0.4), x0=np.zeros(3)), [0.4, -0.3, np.log(1.25)]),
    "l1": (
        # 2eˣ(eˣ − t) = ∓0.75 where x ≠ 0; the slopes at 0 are −2, 1 and −0.5.
        Problem(c=exponential, g=L1(0.75), x0=np.full(3, 0.5)),
        np.log([1 + np.sqrt(1 - 0.375), 0.25 + np.sqrt(0.0625 + 0.375), 1]),
    ),
    "cross-entropy": (
        Problem(c=logits, h=SoftmaxCrossEntropy([0, 0, 0, 1, 1, 2]), x0=np.zeros(2)),
        np.arcsinh(np.log([3, 2])),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_finds_the_known_minimum(name, case):
    problem, minimiser = CASES[case]
    if name == "gd" and problem.g:
        with pytest.raises(ValueError, match="gd needs g = 0"):
            lmrun.solve(problem, name)
        return
    with jax.numpy_rank_promotion("raise"):
        result = lmrun.solve(problem, solver_for(name))
    assert result.status == "converged"
    np.testing.assert_allclose(result.x, minimiser, atol=2e-6)

    trace = result.trace
    counts = trace[
        ["iteration", "inner_iterations", "seconds", "c_evals", "jvps", "vjps", "proxes"]
    ]
    assert (counts.diff().dropna() >= 0).all(axis=None)
    assert list(trace["iteration"][trace["accepted"]]) == list(range(result.iterations + 1))
    assert result.objective == pytest.approx(trace["objective"].min(), rel=1e-12, abs=1e-28)


@pytest.mark.slow
def test_a_stationary_start_ends_at_once(name):
    problem = Problem(c=lambda x: jnp.stack([x - 1, x + 1]), x0=[0.0])
    result = lmrun.solve(problem, solver_for(name))
    assert (result.status, result.objective, result.iterations) == ("converged", 2, 0)


def test_a_trial_outside_the_domain_is_survived(name):
    result = lmrun.solve(Problem(c=lambda x: 3 * jnp.log(x), x0=[4.0]), solver_for(name))
    assert result.x == pytest.approx(1)


@pytest.mark.slow
def test_a_wrong_derivative_is_no_success(name):
    problem = Problem(c=lambda x: x - 1, jvp=lambda x, u: -u, vjp=lambda x, v: -v, x0=[3.0])
    result = lmrun.solve(problem, solver_for(name), Stop(iterations=200))
    assert not result.success
    assert result.objective == pytest.approx(4)


@pytest.mark.slow
def test_a_variable_hidden_by_its_unit_is_no_false_success(name):
    problem = Problem(c=lambda x: [x[0] - 1, x[0] + 1, 1e-14 * x[1] - 2], x0=[0.5, 1e14])
    result = lmrun.solve(problem, solver_for(name), Stop(iterations=2000))
    assert result.success == (result.objective == pytest.approx(2))


@pytest.mark.slow
@pytest.mark.parametrize("h", [Squares(), lambda y: jnp.sum(jnp.cosh(y))], ids=["squares", "cosh"])
def test_counts_are_the_real_calls(x64, name, h):
    calls = Counter()

    def counted(key, function):
        def call(*arguments):
            def on_host(*arrays):
                calls[key] += 1
                return np.asarray(function(*(a.view(np.float64) for a in arrays)), float).view("u4")

            # As raw bits: the thread that runs a callback does not inherit float64.
            bits = [jax.lax.bitcast_convert_type(a, jnp.uint32).ravel() for a in arguments]
            result = jax.pure_callback(
                lambda *bits: on_host(*map(np.array, bits)),
                jax.ShapeDtypeStruct((6,), jnp.uint32),
                *bits,
                vmap_method="sequential",
            )
            return jax.lax.bitcast_convert_type(result.reshape(3, 2), float)

        return call

    problem = Problem(
        c=counted("c_evals", lambda x: np.exp(x) - TARGET),
        jvp=counted("jvps", lambda x, u: np.exp(x) * u),
        vjp=counted("vjps", lambda x, v: np.exp(x) * v),
        h=h,
        x0=np.full(3, -1.0),
    )
    for solver in (solver_for(name), *OTHER_METHODS.get(name, [])):
        calls.clear()
        run = infos(problem, solver, 12, budget=7)
        first, before = next(run).counts, calls.copy()
        *_, last = run
        counts = last.counts
        assert counts.iteration > 0
        for key in ("c_evals", "jvps", "vjps"):
            assert calls[key] - before[key] == getattr(counts, key) - getattr(first, key)
            assert before[key] == getattr(first, key)


def test_pauses_do_not_change_the_iterates(x64, name):
    problem, budget = Rosenbrock(6).build(), 2
    for solver in (solver_for(name, lipschitz=1e3), *OTHER_METHODS.get(name, [])):
        whole, _ = trials_and_pauses(problem, solver, 8, budget=10**6)
        pieces, pauses = trials_and_pauses(problem, solver, 8, budget)
        np.testing.assert_array_equal([t.x for t in pieces], [t.x for t in whole])
        np.testing.assert_array_equal([t.counts for t in pieces], [t.counts for t in whole])

        longest = np.diff([trial.counts.inner_iterations for trial in whole]).max()
        assert pauses or longest <= budget  # only a solver without an inner loop never pauses


@pytest.mark.parametrize("dim", [4, 3000])
def test_bursts_change_nothing_but_the_seconds(name, dim, monkeypatch):
    def solve(stop, burst_seconds):
        monkeypatch.setattr("lmrun._driver.run.BURST_SECONDS", burst_seconds)
        result = lmrun.solve(problem, solver_for(name, lipschitz=10.0), stop)
        assert result.trace["seconds"].is_monotonic_increasing
        assert result.trace["seconds"].iloc[-1] == result.seconds
        return result

    problem = Problem(c=lambda x: jnp.exp(x) - np.linspace(0.5, 2, dim), x0=np.full(dim, -1.0))
    third = solve(Stop(iterations=3), 0)
    goals = Stop(objective=third.objective), Stop(stationarity=third.stationarity)
    for stop in (Stop(iterations=3), Stop(iterations=70), *goals):
        singly = solve(stop, 0)
        in_bursts = solve(stop, 1e6)
        assert has_bursts(in_bursts.trace) or stop.iterations != 70 or singly.route == "host"
        assert in_bursts.status == singly.status
        np.testing.assert_array_equal(in_bursts.x, singly.x)
        traces = (result.trace.drop(columns="seconds") for result in (in_bursts, singly))
        pd.testing.assert_frame_equal(*traces, rtol=1e-14, atol=0)  # XLA may order a sum otherwise


def test_nothing_compiles_during_a_run_or_for_new_data(name, compilations):
    def solve(target):
        problem = Problem(c=shifted, args=(target,), x0=jnp.full(3, 0.5))
        return lmrun.solve(problem, solver_for(name), Stop(iterations=solve.iterations))

    def shifted(x, target):
        return jnp.exp(x) - target

    lmrun.clear_cache()
    solve.iterations = 0
    solve(TARGET)
    assert compilations
    compilations.clear()
    solve.iterations = 2
    assert solve(2 * TARGET).iterations == 2
    assert not compilations
