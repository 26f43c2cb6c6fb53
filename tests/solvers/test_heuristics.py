"""Each heuristic of `auto` has a test that fails without it.

Most are shown on a case from the ablation that needs them. The rest change a run so little, or so
unpredictably, that their rule is tested directly.
"""

from dataclasses import replace
from itertools import pairwise
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
from ablation_cases import cases
from helpers import states
from heuristics import HEURISTICS, Ablation, oracle_calls

import lmrun
from lmrun._model.prepare import prepare
from lmrun.problems.rosenbrock import Rosenbrock
from lmrun.solver import Event
from lmrun.solvers import Auto
from lmrun.solvers.auto.acceptance import Outcome
from lmrun.solvers.auto.method import Feedback

NEEDED_BY = {
    "mgh/Brown and Dennis": ["BFGS for large residuals", "damping by magnitude"],
    "mgh/integral equation, 16": ["reuse of the Jacobian", "damping of relative changes"],
    "mgh/penalty I, 16": ["decay of that maximum"],
    "mgh/extended Rosenbrock, 600": ["running maximum of the diagonal", "second-order correction"],
    "large/regression, 20": ["no damping for a linear model"],
    "large/Huber regression, 20": ["reweighting of robust losses"],
    "large/Bratu, by CG": ["adaptive iteration limit", "secant updates"],
    "large/Bratu with a hook": ["early end of CG", "less damping with a preconditioner"],
    "large/regression, 600": ["Jacobi scaling when progress is slow"],
    "large/narrow valley, 510": [
        "refinement by gradients",
        "undamped step before the end",
        "long CG solves before the end",
        "few refinements where they are costly",
    ],
    "paper/small MNIST, no hook, seed 3": ["uniform scaling first", "line search"],
    "large/network 1-40-1, seed 101": ["uniform scaling for weights"],
    "sparse/pose graph in 2-D, seed 102": ["less damping for a sparse problem"],
    "cutest/POROUS2": ["fast fall of damping that is in the way"],
    "coupled/nuclear norm": ["adaptive restarts", "allowance for the rounding of a prox"],
}
TESTED_BY_RULE = {
    "more damping after a poor step",
    "slower fall of the damping",
    "slower growth of the limit with secants",
    "fallback to quasi-Newton steps",
    "reset of the secant pairs",
    "detection of mixed units",
    "late decay of that damping",
    "no running maximum for a sparse problem",
}


def test_no_heuristic_is_left_out():
    assert TESTED_BY_RULE.union(*NEEDED_BY.values()) == set(HEURISTICS)


@pytest.mark.slow
@pytest.mark.parametrize("name", NEEDED_BY)
def test_without_the_heuristic_a_case_is_lost_or_costs_a_tenth_more(x64, name):
    if name not in cases():
        pytest.skip("needs the extra cutest")
    case = cases()[name]()
    ablation = Ablation(case)

    def cost(result):
        is_solved = result.success and not case.error(result.x) > 1e-9
        return oracle_calls(result.counts) if is_solved else np.inf

    usual = [cost(result) for result in ablation.results()]
    assert np.isfinite(usual).all()
    for heuristic in NEEDED_BY[name]:
        results = ablation.results([2 * calls for calls in usual], **HEURISTICS[heuristic].off)
        assert sum(map(cost, results)) > 1.1 * sum(usual), heuristic


def configured(method, size=30):
    oracles, x0, _ = prepare(Rosenbrock(size).build())
    return Auto(method).configure(oracles, x0)


@pytest.mark.parametrize(("method", "shrink"), [("dense", 0.25), ("cg", 0.5)])
def test_each_update_of_rho(x64, method, shrink):
    solver = configured(method)
    state = SimpleNamespace(feedback=Feedback(mu=1.0, gap=1.0), refinements=0)

    def factor(gain_ratio, event=Event.ACCEPTED):
        outcome = Outcome(SimpleNamespace(event=event), jnp.array(gain_ratio), False, False)
        return solver._rho_factor(state, outcome, Feedback(1.0, 1.0, outcome.gain_ratio))

    assert factor(-1.0, Event.REJECTED) == 4
    assert [factor(ratio) for ratio in (0.1, 0.5, 0.9, 1.0)] == [2, 1, shrink, 1e-4]


@pytest.mark.parametrize(
    ("pairs", "expected"), [(0, [3, 3, 4.5, 4.5]), (10, [2, 3, 3, 4.5])], ids=["plain", "secants"]
)
def test_each_update_of_the_iteration_limit(x64, pairs, expected):
    method = replace(configured("cg").method, secant_pairs=pairs)
    truncated = SimpleNamespace(solved=jnp.array(False), steps=3)
    state = SimpleNamespace(krylov=truncated, iteration_limit=jnp.array(3.0))
    feedbacks = [Feedback(1.0, 1.0, jnp.array(ratio)) for ratio in (0.3, 0.7, 0.95, 0.99)]
    limits = [float(method._next_iteration_limit(state, feedback)) for feedback in feedbacks]
    assert limits == pytest.approx(expected)


def test_secant_pairs_are_dropped_after_a_poor_step(x64):
    def pairs(state):
        return np.count_nonzero(np.diag(state.inner.secants.core))

    dropped = 0
    for before, after in pairwise(states(Rosenbrock(30, -1).build(), Auto("cg"), 60)):
        if before.feedback.gain_ratio < 0.25:
            assert pairs(after) <= 1
            dropped += pairs(before) > 1
    assert dropped


def test_a_start_in_mixed_units_gets_steps_that_do_not_depend_on_them():
    def residual(x, units):
        return Rosenbrock(8).build().c(x / units)

    def objectives(units):
        stop = lmrun.Stop(iterations=2)
        result = lmrun.least_squares(residual, 0.5 * units, (units,), solver=Auto("cg"), stop=stop)
        return result.trace["objective"]

    units = 10.0 ** np.array([-9, 6, 0, 3, -4, 9, -7, 1])
    np.testing.assert_allclose(objectives(units), objectives(units[::-1]), rtol=1e-9)


def test_long_vectors_with_cheap_products_get_no_secant_updates(x64):
    assert "secant" in configured("cg", 10_000).describe()
    assert "secant" not in configured("cg", 30_000).describe()


def test_the_sparse_damping_follows_the_gap_only_late(x64):
    decays = [configured("sparse").method.damping_decay(share) for share in (1, 1e-3, 1e-5)]
    assert decays == pytest.approx([1, 1, 0.1])


def test_the_sparse_method_forgets_a_curvature_that_has_gone():
    """The curvature of exp(−x) falls by e² in each step. Its first value would damp all others."""
    problem = lmrun.Problem(c=lambda x: jnp.exp(-x), x0=np.zeros(3))
    result = lmrun.solve(problem, Auto("sparse", lower_bound=-1), lmrun.Stop(iterations=14))
    np.testing.assert_allclose(result.x, 14, rtol=1e-3)
