"""A plan gives what `least_squares` gives, and does nothing twice."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import LinearConstraint

import lmrun
from lmrun import InputError, Stop, least_squares, prepare
from lmrun._sparse.normal_equations import Analysis
from lmrun.losses import Absolute
from lmrun.regularizers import Ball

T = np.linspace(0, 3, 20)
Y = 2 * np.exp(-0.8 * T) + 0.05 * np.random.default_rng(0).normal(size=(8, 20))
START = {"a": 1.0, "k": 1.0}


def decay(p, y):
    return p["a"] * jnp.exp(-p["k"] * T) - y


OPTIONS = {
    "plain": {},
    "bounds and sigma": {"bounds": {"k": (0.9, 2)}, "sigma": 0.1 + T},
    "fixed": {"fixed": "a", "loss": "huber", "f_scale": 0.05},
    "kinks and a constraint": {"loss": Absolute(), "constraints": LinearConstraint([1, 1], ub=2.5)},
    "a black box": {"jac": "3-point"},
    "a ball": {"regularizer": Ball(2.0)},
    "proposed": {"solver": "proposed"},
}


@pytest.mark.parametrize("name", OPTIONS)
def test_a_plan_agrees_with_single_solves_and_compiles_once(compilations, name):
    plan, other = prepare(decay, START, (Y[0],), **OPTIONS[name]), {"a": 1.5, "k": 0.5}
    calls = [(None, None), (other, None), (None, (Y[1],)), (other, (Y[2],))]
    first = plan.solve()
    compilations.clear()
    results = [plan.solve(*call) for call in calls]
    assert not compilations
    assert results[0].x == first.x
    for (x0, args), result in zip(calls, results, strict=True):
        expected = least_squares(decay, x0 or START, args or (Y[0],), **OPTIONS[name])
        assert (result.status, result.warnings) == ("converged", expected.warnings)
        np.testing.assert_allclose([*result.x.values()], [*expected.x.values()], 1e-7)
        np.testing.assert_allclose(result.residuals, expected.residuals, atol=1e-7)


def test_only_the_first_solve_calls_the_function():
    calls = []

    def counted(p, y):
        calls.append(1)
        return decay(p, y)

    plan, counts = prepare(counted, START, (Y[0],)), []
    for y in Y[:3]:
        calls.clear()
        result = plan.solve(args=(y,))
        counts.append(len(calls))
    assert counts == [1, 0, 0]
    expected = least_squares(decay, START, (y,))
    np.testing.assert_allclose(result.covariance(), expected.covariance())
    np.testing.assert_allclose(*([end["k"] for end in r.intervals()] for r in (result, expected)))


def test_a_plan_fixes_its_closure_and_its_first_arguments():
    level, shift = np.ones(1), np.zeros(1)
    plan = prepare(lambda x, shift: x - level - shift, np.zeros(1), (shift,))
    level[:], shift[:] = 5, 7
    for args, expected in ((None, 1), ((shift,), 8), (None, 1)):
        result = plan.solve(args=args)
        assert (result.success, result.x[0]) == (True, pytest.approx(expected))


@pytest.mark.falls_back
def test_a_function_that_tracing_gets_wrong_is_found_out_by_the_first_solve():
    def residual(p, y, sigma):
        return (p - y) / sigma if isinstance(sigma, np.ndarray) else p - y

    plan = prepare(residual, 0.0, (T, 1 + T))
    for y in (T, T**2):
        result = plan.solve(args=(y, 1 + T))
        assert result.x == pytest.approx(np.average(y, weights=(1 + T) ** -2.0))


@pytest.mark.parametrize(
    ("residual", "first", "second", "expected"),
    [
        (lambda x, y: x - y[y > 1], [T], [2 * T], np.mean(2 * T[2 * T > 1])),
        (lambda x, y, k: x - y[k], [T, 1], [T, 19], 3),
        (lambda x, s: x - s.to_numpy(), [pd.Series(T)], [pd.Series(2 * T)], 3),
        (lambda x, d: x - d["y"] * d["k"], [{"y": T, "k": 1.0}], [{"k": 2.0, "y": T}], 3),
        (lambda x, y: x - y / 2, [np.arange(4)], [np.arange(4) + 0.5], 1),
        (lambda x, y: x - y, [T], [jax.device_put(np.full(20, 2, np.float32))], 2),
    ],
    ids=["a mask", "an index", "pandas", "a dict in another order", "another type", "JAX's array"],
)
def test_arguments_that_are_more_than_data(residual, first, second, expected):
    plan = prepare(residual, 0.0, first)
    assert plan.solve().success
    assert plan.solve(args=second).x == pytest.approx(expected)


def test_a_sparse_plan_analyses_again_only_for_another_pattern(monkeypatch):
    def edges(x, i, j, weights, y):
        return jnp.append(weights * (x[i] - x[j] - y), x[0])

    analyses, analyse = [], Analysis._analyse
    monkeypatch.setattr(Analysis, "_analyse", lambda *given: analyses.append(analyse(*given)))
    random, size = np.random.default_rng(0), 600
    i, j = np.tile(np.arange(size), 2), np.r_[np.roll(np.arange(size), 1), random.permutation(size)]
    ones, truth = np.ones(2 * size), np.r_[0, random.normal(size=size - 1)]
    plan = prepare(edges, np.zeros(size), (i, j, ones, 0 * ones + 1))
    other = np.r_[j[:size], random.permutation(size)]
    for ends, count in ((j, 1), (j, 1), (other, 2), (j, 2)):
        args = i, ends, 2 * ones, truth[i] - truth[ends]
        result = plan.solve(args=args)
        assert ("sparse" in result.method, len(analyses)) == (True, count)
        np.testing.assert_allclose(result.x, truth, atol=1e-9)


def test_a_plan_for_a_problem_takes_a_stop_and_a_callback():
    seen = []
    plan = prepare(lmrun.Problem(c=decay, x0=START, args=(Y[0],)), stop=Stop(iterations=2))
    assert plan.solve(callback=lambda progress: seen.append(progress.iteration)).iterations == 2
    assert seen == [1, 2]
    assert plan.solve(stop=Stop(iterations=99)).success


def test_threads_may_share_a_plan():
    plan, found = prepare(decay, START, (Y[0],)), {}

    def fit(index):
        found[index] = plan.solve(args=(Y[index],)).x

    threads = [threading.Thread(target=fit, args=(index,)) for index in range(len(Y))]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert found == {index: plan.solve(args=(y,)).x for index, y in enumerate(Y)}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda plan: plan.solve(args=(Y[0, :5],)), r"args\[0\] has the shape \(5,\).*\(20,\)"),
        (lambda plan: plan.solve(args=(Y[0], 1.0)), "args has 2 values"),
        (lambda plan: plan.solve(args=Y[0]), "args must be a tuple"),
        (lambda plan: plan.solve([1.0, 1.0]), "x0 has the shape"),
        (lambda plan: plan.solve({"a": np.nan, "k": 1.0}), r"x0\['a'\] is nan"),
        (lambda plan: plan.solve(args=(np.nan * T,)), r"c\(x\)\[0\] is nan"),
        (lambda plan: jax.vmap(lambda y: plan.solve(args=(y,)).x)(Y), "lmrun.functional"),
        (lambda plan: prepare(decay, START, (T,), bound=(0, 1)), "bounds"),
    ],
)
def test_bad_input_is_named_and_leaves_the_plan_whole(call, message):
    plan = prepare(decay, START, (Y[0],))
    with pytest.raises(InputError, match=message):
        call(plan)
    assert plan.solve().success
