"""A whole solve is a pure function, which agrees with the driver under `jit` and `vmap`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lmrun
from lmrun._driver.pure_loop import Goals, run_to_end
from lmrun._model.prepare import prepare
from lmrun.regularizers import Box
from lmrun.solver import Verdict
from lmrun.solvers import Auto, Proposed

TARGET = np.linspace(0.5, 3, 8)


def smoothed(x):
    return [jnp.exp(x) - TARGET, jnp.diff(x, 2)]


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver",
    [*map(Auto, ["dense", "banded", "cg", "apg"]), Proposed()],
    ids=lambda s: getattr(s, "subproblem", "proposed"),
)
def test_a_batch_of_pure_solves_equals_the_drivers(x64, solver):
    problems = [lmrun.Problem(c=smoothed, g=Box(-2, 1), x0=np.full(8, x)) for x in (-1.0, 0.5)]
    oracles, x0, _ = prepare(problems[0])
    configured = solver.configure(oracles, x0)
    solve = jax.jit(
        jax.vmap(lambda x0, goals: run_to_end(configured, oracles, x0, goals), (0, None))
    )
    starts = np.array([problem.x0 for problem in problems])

    early, last = solve(starts, Goals(2)), solve(starts, Goals(1000))
    for k, problem in enumerate(problems):
        after_two = lmrun.solve(problem, solver, lmrun.Stop(iterations=2))
        np.testing.assert_allclose(early.x[k], after_two.x, rtol=1e-9)
        assert early.counts.jvps[k] == after_two.counts["jvps"]
        np.testing.assert_allclose(last.x[k], lmrun.solve(problem, solver).x, atol=1e-7)
        assert last.verdict[k] in (Verdict.STATIONARY, Verdict.STALLED)
