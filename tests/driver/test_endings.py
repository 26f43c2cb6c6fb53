"""A run ends when it should, and says what it is worth."""

import itertools
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax

import lmrun
from lmrun import Problem, Stop, least_squares
from lmrun.regularizers import L1
from lmrun.solvers import Auto

RANDOM = np.random.default_rng(0)
A, B = RANDOM.normal(size=(40, 80)), RANDOM.normal(size=40)


def simulation(x):
    """Each column of its Jacobian takes thousands of steps."""
    end, _ = lax.scan(lambda v, _: (v + 1e-5 * jnp.sin(jnp.roll(v, 1)), None), x, length=30_000)
    return end - np.linspace(0, 1, 45)


LONG_STEPS = {
    "an active set": (lambda x: A @ x - B, np.zeros(80), L1(0.01), Auto("dense", 1e-9)),
    "a working set": (lambda x: A @ x - B, np.zeros(80), L1(0.01), Auto("working_set", 1e-9)),
    "a Jacobian": (simulation, np.ones(45), None, Auto()),
}


@pytest.mark.parametrize("name", LONG_STEPS)
def test_a_time_limit_holds_inside_a_step_of_a_direct_method(monkeypatch, name):
    """By a clock that gains 0.15 s at each reading. Such a step is dropped."""
    residual, x0, g, solver = LONG_STEPS[name]
    first = least_squares(residual, x0, regularizer=g, solver=solver, stop=Stop(iterations=1))
    ticks = itertools.count()
    monkeypatch.setattr("lmrun._driver.clock.perf_counter", lambda: 0.15 * next(ticks))
    result = least_squares(residual, x0, regularizer=g, solver=solver, stop=Stop(0.2))
    assert (first.iterations, result.status, result.iterations) == (1, "time_limit", 0)
    np.testing.assert_array_equal(result.x, x0)


def test_work_for_the_trace_counts_against_the_time_limit(monkeypatch):
    """By a clock on which each row of the trace takes 0.3 s, and the solver next to nothing."""
    now = [0.0]

    def advance(seconds):
        now[0] += seconds
        return now[0]

    monkeypatch.setattr("lmrun._driver.clock.perf_counter", lambda: advance(1e-2))
    problem = Problem(
        c=lambda x: [x[0] - 1, 30 * (x[1] - x[0] ** 2)],
        x0=[0, 0],
        track=lambda x: {"t": advance(0.3)},
    )
    result = lmrun.solve(problem, "gd", Stop(seconds=2))
    assert result.status == "time_limit"
    assert 2 <= np.ptp(result.trace["t"]) + 0.3 <= 3


@pytest.mark.slow
def test_counts_and_work_do_not_depend_on_the_pauses(monkeypatch):
    a = RANDOM.normal(size=(700, 200)) * np.logspace(0, -1, 200)
    calls = Counter()

    def hook(site, a):
        jax.debug.callback(lambda: calls.update(["hook"]))
        return lambda v: v

    def solve(budget):
        monkeypatch.setattr(
            "lmrun._driver.pacing.Pacer.budget",
            lambda self: min(budget, self.sample_gap - self.since_row),
        )
        calls.clear()
        result = least_squares(
            lambda x, a: jnp.tanh(a @ x) - 0.1,
            np.zeros(200),
            (a,),
            preconditioner=hook,
            stop=Stop(iterations=3),
        )
        assert "float32" in result.method
        return result.trace.drop(columns="seconds"), calls["hook"]

    (whole, hooks), (pieces, hooks_in_pieces) = solve(10**6), solve(1)
    pd.testing.assert_frame_equal(pieces, whole, check_exact=True)
    assert hooks == hooks_in_pieces >= 3
    assert whole["inner_iterations"].diff().max() > 1  # so a budget of 1 has paused


def powell_singular(x):
    return [x[0] + 10 * x[1], x[2] - x[3], (x[1] - 2 * x[2]) ** 2, (x[0] - x[3]) ** 2]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("residual", "start"),
    [
        (lambda x: x @ x, [1, 2, 3]),
        (lambda x: x[0] * x[1] * x[2], [1, 1, 1]),
        (lambda x: [x[0] - 1, x[1] ** 3], [3, 2]),
        (lambda x: (A @ x) ** 2, RANDOM.normal(size=80)),
        (lambda x: x + 0.3 * jnp.roll(x, 300), np.linspace(1, 2, 600)),
        (powell_singular, [3, -1, 0, 1]),
        (lambda x: powell_singular(x.reshape(-1, 4).T), np.tile([3, -1, 0, 1], 40)),  # banded
        (lambda x: x**2 - x * jnp.roll(x, 1) / 2, np.linspace(1, 2, 600)),
        (lambda x: x[1:] ** 2 + x[:-1] ** 2, np.linspace(1, 2, 300)),
    ],
)
def test_a_singular_root_ends_promptly(residual, start):
    result = least_squares(residual, start)
    assert (result.status, result.iterations < 100) == ("converged", True)
    assert 1e-150 < result.objective < 1e-30 or result.objective == 0
    assert not any("ran off" in warning or "signal" in warning for warning in result.warnings)


def test_a_tiny_answer_and_a_tiny_target_are_still_reached():
    assert least_squares(lambda x: x - 6.6e-34, 1.0).x == pytest.approx(6.6e-34, abs=1e-45)
    assert least_squares(lambda x: x**2, 1.0, stop=Stop(objective=1e-90)).objective <= 1e-90


T = np.linspace(0, 10, 60)
NOISE = RANDOM.normal(0, 0.02, 60)
PEAK = 3 * np.exp(-((T - 8) ** 2) / 0.5)


def gaussian(p, y):
    return p[0] * jnp.exp(-(((T - p[1]) / p[2]) ** 2)) + p[3:].sum() - y


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0, 1])
def test_a_peak_that_is_missed_gets_a_warning(noise):
    missed = []
    for start in [1, 7, 1], [1, 1, 0.5], [1, 2, 0.3], [1, -3, 1], [1, 30, 1], [1, 2, 0.05, 0]:
        result = least_squares(gaussian, start, (PEAK + noise * NOISE,))
        missed.append(result.objective > 1)
        assert bool(result.warnings) == missed[-1], start
    assert 3 <= sum(missed) < len(missed)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("residual", "start"),
    [
        (lambda p: p[0] * T / (p[1] + T) - (2 * T + 0.01 * T**2), [1, 1]),
        (lambda p: p[0] * T / (p[1] + T) - 2 * T, [1, 1]),
        (lambda p: [1 / p[0] - 0.5, p[1] - 1, 1 / p[0] + 0.5], [-1, 0]),
        (lambda p: jnp.arctan(p) + 2, [0]),
        (lambda p: p[0] * (1 - jnp.exp(-p[1] * T[1:])) - (5 - 0.01 * T[1:]), [1, 1]),
        (lambda p: jnp.exp(p), [-1]),
    ],
)
def test_a_parameter_that_runs_off_gets_a_warning(residual, start):
    assert any("ran off" in warning for warning in least_squares(residual, start).warnings)


def circle(p, x, y):
    return jnp.hypot(x - p[0], y - p[1]) - p[2]


@pytest.mark.slow
def test_no_success_is_claimed_in_a_valley_without_a_minimum():
    """The points bend away from the circle, which therefore grows towards a line."""
    x = np.linspace(-1, 1, 9)
    bent_up, bent_down = 0.2 * x**2, -0.2 * x**2
    results = [least_squares(circle, [0.1, 3, 3], args=(x, bent_down)) for _ in range(6)]
    assert {(r.status, "no minimum" in r.message) for r in results} == {("stalled", True)}
    data = np.array([bent_up, bent_down])
    fits = lmrun.least_squares_many(lambda p, y: circle(p, x, y), [0.1, 3, 3], args=(data,))
    assert list(fits.status) == ["converged", "stalled"]
    assert least_squares(lambda p: jnp.exp(p), [-1]).success  # its infimum, 0, has been reached


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_large_terms_that_merge_are_no_open_valley(seed):
    t = np.linspace(0, 5, 60)
    y = 1e5 * np.exp(-t) + 1e3 * np.random.default_rng(seed).normal(size=60)

    def two_decays(p, y):
        return p[0] * jnp.exp(-p[1] * t) + p[2] * jnp.exp(-p[3] * t) - y

    assert least_squares(two_decays, [1, 0.5, 1, 2], (y,)).success


@pytest.mark.slow
@pytest.mark.parametrize(
    ("residual", "start"),
    [
        (lambda p: p[0] * jnp.exp(5 * p[1] * T) - 100 * np.exp(0.25 * T) - 50 * NOISE, [1, 1]),
        (lambda p: jnp.polyval(p, 1990 + T) - 1e4 * NOISE, [0, 0, 0]),
        (lambda p: (p[0] + p[1]) * T - 1e5 * T - NOISE, [0, 0]),
        (lambda p: p[0] * jnp.cos(p[1] * T + p[2]) + p[3] - np.cos(T) - NOISE, [2, 1.1, 0.1, 1]),
        (lambda p: gaussian(p, 0.05 * PEAK + NOISE), [1, 7.5, 1, 0]),
    ],
    ids=["a far start", "large and uncertain", "redundant", "two are 0", "a weak peak"],
)
def test_a_sound_fit_gets_no_warning(residual, start):
    result = least_squares(residual, start)
    assert (result.status, result.warnings) == ("converged", [])


ANCHORS = np.array([[0.0, 0, 0], [4, 0, 0], [0, 3, 0], [5, 5, 0]])
TILT = np.array([[1, 0, 0], [0, 0.6, 0.8], [0, -0.8, 0.6]])
RANGES = np.linalg.norm(ANCHORS - [1, 2, 1.5], axis=1)
LOW_RANK = RANDOM.normal(size=(200, 2)) @ RANDOM.normal(size=(2, 150))
SADDLES = {
    "a plane": (lambda x: jnp.linalg.norm(x - ANCHORS, axis=1) - RANGES, [2, 1, 0], None),
    "on a bound": (lambda x: jnp.linalg.norm(x - ANCHORS, axis=1) - RANGES, [2, 1, 0], (0, None)),
    "tilted": (
        lambda x: jnp.linalg.norm(x - ANCHORS @ TILT, axis=1) - RANGES,
        [2, 1, 0] @ TILT,
        None,
    ),
    "a product": (lambda x: x[0] * x[1] * T + 3 * T, [0, 0], None),
    "third order": (lambda x: x[0] * x[1] * x[2] - 1, [0, 0, 0], None),
    "equal terms": (
        lambda x: jnp.exp(-x[0] * T) + jnp.exp(-x[1] * T) - np.exp(-T) - np.exp(-T / 4),
        [1, 1],
        None,
    ),
    "large": (lambda x: x[0] @ x[1] - LOW_RANK, (np.zeros((200, 2)), np.zeros((2, 150))), None),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SADDLES)
def test_auto_leaves_a_saddle(name):
    residual, start, bounds = SADDLES[name]
    result = least_squares(residual, start, bounds=bounds)
    assert (result.status, result.warnings, result.objective < 1e-18) == ("converged", [], True)
    accepted = result.trace[result.trace["accepted"]]
    assert list(accepted["iteration"]) == [*range(result.iterations + 1)]
    assert accepted["c_evals"].is_monotonic_increasing


def test_the_papers_method_stays_at_a_saddle_and_says_so():
    result = least_squares(*SADDLES["a plane"][:2], solver="proposed")
    assert (result.x[2], "saddle" in result.warnings[0]) == (0, True)


def test_verbose_shows_progress_on_stderr(capsys):
    least_squares(jnp.sin, [1.0])
    assert capsys.readouterr() == ("", "")
    least_squares(jnp.sin, [1.0], verbose=True)
    out, err = capsys.readouterr()
    assert (out, "k 0  inner 0  F 7.0807e-01" in err, "converged" in err) == ("", True, True)
