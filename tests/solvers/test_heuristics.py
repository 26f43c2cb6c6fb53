"""Each heuristic of `auto` has a test that fails without it.

Most are shown on a case from the ablation that needs them. The rest change a run so little, or so
unpredictably, that their rule is tested directly.
"""

from itertools import pairwise

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
from ablation_cases import cases
from far_start_problems import MODELS
from helpers import states
from heuristics import HEURISTICS, Ablation, oracle_calls, tuning_with
from kinked_problems import misfit

import lmrun
from lmrun._driver.prepare import prepare
from lmrun.losses import Absolute
from lmrun.problems.rosenbrock import Rosenbrock
from lmrun.solvers import Auto
from lmrun.solvers.auto.tuning import DenseTuning, SelectionTuning, Tuning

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
    "rounds/hanging_chain, 12": ["curvature of c in an envelope", "damping kept between rounds"],
    "rounds/ℓ1 regression": ["line search on an envelope", "majorant near a kink"],
    "newton/convex_curve, 600": ["wide start of a quadratic program"],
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
    "no fall of negligible damping",
    "steps short of the bounds",
    "no damping by magnitude in a box",
    "more damping at a start in a box",
    "noise floor of an integrator",
}


def test_no_heuristic_is_left_out():
    assert TESTED_BY_RULE.union(*NEEDED_BY.values()) == set(HEURISTICS)


@pytest.mark.slow
@pytest.mark.parametrize("name", NEEDED_BY)
def test_without_the_heuristic_a_case_is_lost_or_costs_a_tenth_more(x64, name):
    case = cases()[name]()
    ablation = Ablation(case)

    def cost(result):
        is_solved = result.success and not case.error(result.x) > 1e-9
        return oracle_calls(result.counts) if is_solved else np.inf

    usual = [cost(result) for result in ablation.results()]
    assert np.isfinite(usual).all()
    for heuristic in NEEDED_BY[name]:
        results = ablation.results([2 * calls for calls in usual], HEURISTICS[heuristic].off)
        assert sum(map(cost, results)) > 1.1 * sum(usual), heuristic


def configured(method, size=30):
    oracles, x0, _ = prepare(Rosenbrock(size).build())
    return Auto(method).configure(oracles, x0)


def test_rho_follows_the_gain_ratio(x64):
    """For c(x) = x² − 1 the gain ratio of a Gauss–Newton step has a closed form."""
    tuning = Tuning(dense=DenseTuning(correction_shortfall=np.inf))
    solver, seen = Auto(rho=1e-9, tuning=tuning), set()
    for start in 0.2, 0.46, 0.5, 2.0:
        ratio = 1 - ((start**2 - 1) / (4 * start**2)) ** 2
        expected = 4 if ratio < 0 else 2 if ratio < 0.25 else 1 if ratio < 0.75 else 0.25
        result = lmrun.least_squares(lambda x: x**2 - 1, start, solver=solver)
        assert result.trace["next_rho"][1] == pytest.approx(expected * 1e-9, abs=0, rel=1e-9)
        seen.add(expected)
    assert len(seen) == 4


def test_rho_falls_more_slowly_under_cg():
    result = lmrun.least_squares(lambda x: x**2 - 1, 2.0, solver=Auto("cg", rho=1e-9))
    assert result.trace["next_rho"][1] == pytest.approx(0.5e-9, abs=0, rel=1e-9)


@pytest.mark.parametrize("secant_pairs", [0, 10])
def test_the_iteration_limit_follows_the_gain_ratio(x64, secant_pairs):
    tolerance, least = (0.02, 1) if secant_pairs else (0.1, 3)
    solver = Auto("cg", tuning=Tuning(selection=SelectionTuning(secant_pairs=secant_pairs)))
    limits, has_waited = [], False
    for before, after in pairwise(states(Rosenbrock(30, -1).build(), solver, 150)):
        limit, error = float(before.inner.iteration_limit), abs(before.feedback.gain_ratio - 1)
        is_truncated = before.inner.krylov.steps > 0 and not before.inner.krylov.solved
        if before.feedback.is_refining or limit < 3:
            continue
        factor = 1.5 if is_truncated and error < tolerance else 1
        factor = 1 / 1.5 if before.feedback.gain_ratio < 0.5 else factor
        assert after.inner.iteration_limit == pytest.approx(max(factor * limit, least))
        limits.append(after.inner.iteration_limit)
        has_waited |= is_truncated and 0.02 < error < 0.1
    assert (min(limits) < 3, max(limits) > 3, has_waited) == (secant_pairs > 0, True, True)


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


@pytest.mark.slow
def test_damping_that_no_longer_falls_keeps_x_from_drifting_along_a_null_space(x64):
    random = np.random.default_rng(0)
    matrix, data = random.normal(size=(40, 4))[:, [0, 1, 2, 3, 3]], random.normal(size=(5, 40))
    matrix *= random.uniform(1, 2, 5)

    def largest(off):
        options = {"loss": Absolute(), "solver": Auto(tuning=tuning_with(off))}
        fits = [lmrun.least_squares(misfit, np.zeros(5), (matrix, y), **options) for y in data]
        return np.abs([fit.x for fit in fits]).max()

    assert largest({}) < 10 < 1e3 < largest(HEURISTICS["no fall of negligible damping"].off)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("heuristic", "name"),
    [
        ("steps short of the bounds", "three Gaussians"),
        ("more damping at a start in a box", "three Gaussians"),
        ("no damping by magnitude in a box", "dose response"),
    ],
)
def test_more_far_starts_reach_the_best_minimum(x64, heuristic, name):
    model = MODELS[name]
    residual, data = model.fit()

    def arrivals(off):
        options = {"bounds": model.bounds, "solver": Auto(tuning=tuning_with(off))}
        minima = lmrun.multistart(residual, model.truth, (data,), starts=200, **options)
        return np.sum(minima.objectives < minima.objectives[0] + 0.1)

    assert arrivals({}) > 1.1 * arrivals(HEURISTICS[heuristic].off)


@pytest.mark.slow
def test_a_run_ends_at_the_noise_of_an_integrator(x64):
    times, truth = np.linspace(0, 10, 25), np.array([1.5, 1, 1, 3])

    def populations(rates, tolerance):
        def field(t, y, k):
            return y * jnp.array([k[0] - k[1] * y[1], k[2] * y[0] - k[3]])

        return diffrax.diffeqsolve(
            *(diffrax.ODETerm(field), diffrax.Tsit5(), 0.0, 10.0, None, jnp.ones(2), rates),
            saveat=diffrax.SaveAt(ts=times),
            stepsize_controller=diffrax.PIDController(rtol=tolerance, atol=tolerance),
            adjoint=diffrax.ForwardMode(),
        ).ys

    def fits(off):
        solver = Auto(tuning=tuning_with(off))
        plan = lmrun.prepare(lambda k, y: populations(k, 1e-3) - y, truth, (exact,), solver=solver)
        noises = np.random.default_rng(0).normal(0, 0.1, (6, *exact.shape))
        return [plan.solve(1.05 * truth, (exact + noise,)) for noise in noises]

    exact = np.asarray(populations(truth, 1e-10))
    usual, without = fits({}), fits(HEURISTICS["noise floor of an integrator"].off)
    assert 2 * sum(len(fit.trace) for fit in usual) < sum(len(fit.trace) for fit in without)
    for fit in usual:
        np.testing.assert_allclose(fit.x, truth, rtol=0.1)
