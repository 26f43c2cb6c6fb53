"""Every route has the same stopping rules, and the same cache."""

import gc
import weakref
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lmrun
from lmrun import Stop, functional, least_squares, least_squares_many
from lmrun._support.cache import CAPACITIES, Kind
from lmrun.iterate import Iterate
from lmrun.pytrees import select
from lmrun.solver import Event, Solver, Verdict
from lmrun.solvers import Auto

T = np.linspace(0, 3, 20)
Y = 2 * np.exp(-0.8 * T) + 0.05 * np.random.default_rng(0).normal(size=(8, 20))


def decay(p, y):
    return p[0] * jnp.exp(-p[1] * T) - y


def singular(p, y):
    return y * p[0] ** 2 + T * p[1] ** 2


ENDINGS = {
    "a target": (decay, Auto(), Stop(objective=0.1), "reached 0.1"),
    "stationarity": (decay, Auto(), Stop(stationarity=1e-3), "Stationarity reached"),
    "a limit": (decay, Auto(), Stop(iterations=2), "limit of 2 iterations"),
    "no iteration": (decay, Auto(), Stop(iterations=0), "limit of 0 iterations"),
    "a singular root": (singular, Auto(), None, "zero to far more digits"),
    "a wrong bound": (decay, Auto(lower_bound=1.0), None, "below lower_bound"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ENDINGS)
def test_each_route_ends_by_the_same_rule_at_the_same_iterate(x64, name):
    residual, solver, stop, words = ENDINGS[name]
    options = {"solver": solver, "stop": stop}
    driven = least_squares(residual, [1, 1], (Y[-1],), **options)
    planned = lmrun.prepare(residual, [1, 1], (Y[0],), **options).solve(args=(Y[-1],))
    fits = least_squares_many(residual, [1, 1], (Y,), **options)
    pure = functional.least_squares(residual, [1.0, 1.0], (Y[-1],), **options)

    assert words in driven.message
    assert planned.message == fits.message[-1] == driven.message
    assert functional.STATUSES[pure.status] == driven.status
    assert planned.iterations == fits.iterations[-1] == pure.iterations == driven.iterations
    for x in planned.x, fits.x[-1], pure.x:
        np.testing.assert_allclose(x, driven.x, rtol=1e-6)
    if driven.status != "non_finite":  # which a batch leaves to the driver
        assert fits.route[-1] == "batch"


@pytest.mark.parametrize(("solver", "start"), [("adam", [1, 1]), ("auto", [9, 30])])
def test_a_thinned_trace_still_ends_at_the_first_iterate_that_meets_the_target(
    monkeypatch, solver, start
):
    def solve():
        return least_squares(decay, start, (Y[0],), solver=solver, stop=Stop(objective=0.05))

    whole = solve()
    monkeypatch.setattr("lmrun._driver.pacing.DENSE_ROWS", 1)
    thinned = solve()
    assert len(thinned.trace) < len(whole.trace)
    assert (thinned.status, thinned.iterations) == ("target_reached", whole.iterations)


@dataclass(frozen=True)
class Scripted(Solver):
    """Visits the points in turn, each with its event, and stalls at the last."""

    points: np.ndarray
    events: np.ndarray
    trials_per_sample = 1

    def init(self, oracles, x0):
        return Iterate.start(oracles, x0), x0

    def step(self, oracles, state, budget):
        iterate, turn = state[0], state[0].counts.inner_iterations
        x = self.points[turn][None]
        verdict = jnp.where(turn == len(self.points) - 1, Verdict.STALLED, Verdict.CONTINUE)
        moved = iterate.moved_to(oracles, oracles.evaluate(x))
        iterate = select(self.events[turn] == Event.ACCEPTED, moved, iterate)
        iterate = iterate._replace(event=self.events[turn], verdict=verdict)
        return iterate.spent(inner_iterations=1), x

    def info(self, oracles, state):
        return state[0].info(state[1])


@pytest.mark.parametrize("dense_rows", [1, 1000])
@pytest.mark.parametrize("later", [Event.REJECTED, Event.PAUSED])
def test_the_best_sample_outlasts_steps_that_accept_nothing(monkeypatch, dense_rows, later):
    monkeypatch.setattr("lmrun._driver.pacing.DENSE_ROWS", dense_rows)
    events = np.array([Event.ACCEPTED, Event.PAUSED, Event.REJECTED, later, Event.REJECTED])
    solver = Scripted(np.array([3.0, 1, 7, 6, 5]), events)
    result = least_squares(lambda x: x, [4.0], solver=solver)
    assert (result.x[0], result.objective, result.success) == (1, 1, False)


def test_after_clear_cache_a_solve_is_a_first_one_and_its_data_are_freed(compilations):
    data = jax.device_put(np.linspace(1, 2, 7, dtype=np.float32))
    alive = weakref.ref(data)

    def compiles(data):
        compilations.clear()
        least_squares(lambda p, y: p * data - y, 0.0, (T[1],))
        return bool(compilations)

    assert [compiles(data), compiles(data)] == [True, False]
    lmrun.clear_cache()
    assert compiles(data)
    del data
    lmrun.clear_cache()
    jax.clear_caches()
    gc.collect()
    assert alive() is None


def test_the_cache_forgets_the_solver_that_has_waited_longest(monkeypatch, compilations):
    def compiles(size):
        compilations.clear()
        least_squares(jnp.sin, np.ones(size), solver="gd", stop=Stop(iterations=1))
        return "jit(_advance)" in compilations

    lmrun.clear_cache()
    monkeypatch.setitem(CAPACITIES, Kind.SOLVER, 2)
    assert [*map(compiles, (1, 2, 1, 3, 1, 2))] == [True, True, False, True, False, True]
