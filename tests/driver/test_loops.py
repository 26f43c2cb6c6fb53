"""Fits in a loop: the quick ways give the driver's answer, and never an earlier function's."""

import gc
import tracemalloc
import types
from dataclasses import dataclass
from functools import partial
from itertools import count

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lmrun
from lmrun import Stop, least_squares

T = np.linspace(0, 3, 20)
Y = 2 * np.exp(-0.8 * T) + 0.05 * np.random.default_rng(0).normal(size=(60, 20))


def decay(p, y):
    return p[0] * jnp.exp(-p[1] * T) + p[2] - y


def by_the_driver(*arguments, **options):
    return least_squares(*arguments, callback=lambda progress: False, **options)


def test_a_single_call_gives_all_that_the_driver_gives(compilations):
    def fit(solve, y, start=(1, 9, 0), **options):
        return solve(decay, list(start), (y,), bounds=([0, 0, -1], 99), **options)

    for y in Y[:6]:
        fit(least_squares, y)
    compilations.clear()
    y = Y[7].copy()
    quick = fit(least_squares, y)
    assert not compilations
    assert quick.route == "single call"
    y[:] = 0  # what is computed on demand must not see this

    slow = fit(by_the_driver, Y[7])
    assert (quick.status, quick.message, quick.method) == (slow.status, slow.message, slow.method)
    np.testing.assert_allclose(quick.x, slow.x, rtol=1e-11)
    np.testing.assert_allclose(quick.residuals, slow.residuals, atol=1e-11)
    np.testing.assert_allclose(quick.standard_errors(), slow.standard_errors(), rtol=1e-9)
    assert quick.trace.dtypes.equals(slow.trace.dtypes)
    assert quick.trace.iloc[-1][list(quick.counts)].to_dict() == quick.counts
    early = [result.trace.drop(columns="seconds").head(9).astype(float) for result in (quick, slow)]
    assert not early[0]["accepted"].all()
    np.testing.assert_allclose(*early, rtol=1e-6)

    unusual = [
        (Y[8], (1, 9, 0), Stop(iterations=2)),
        (Y[8], (1, 9, 0), Stop(objective=1.0)),
        (Y[8], (-1, 1, 0), None),  # a start outside the bounds
        (Y[8] - 2 * np.exp(-0.8 * T), (0.01, 1, 0), None),  # no signal
        (np.exp(-T), (2, 2, 0), None),  # an exact fit
    ]
    for y, start, stop in unusual:
        quick, slow = (fit(solve, y, start, stop=stop) for solve in (least_squares, by_the_driver))
        assert (quick.status, len(quick.warnings)) == (slow.status, len(slow.warnings))
        assert quick.objective == pytest.approx(slow.objective, rel=1e-9, abs=1e-28)
    with pytest.raises(lmrun.InputError, match=r"c\(x\)\[0\] is nan"):
        fit(least_squares, np.nan * Y[0])


@pytest.mark.slow
def test_a_single_call_leaves_a_saddle_to_the_driver():
    def residual(p, y):
        return jnp.array([p[0] * p[1] - y, 0.1 * (p[0] - p[1]) ** 2])

    for y in np.arange(1.0, 6):
        ordinary = least_squares(residual, [1.0, 2.0], (y,))
    assert ordinary.route == "single call"
    at_a_saddle = least_squares(residual, [0.0, 0.0], (y,))
    assert at_a_saddle.route != "single call"
    assert at_a_saddle.objective < 1e-20


LOOPS = {
    "a lambda over a row": lambda i: least_squares(lambda p: decay(p, Y[i]), [1, 1, 0]),
    "an index in args": lambda i: least_squares(lambda p, y, i: decay(p, y[i]), [1, 1, 0], (Y, i)),
    "a lambda over a number": lambda i: least_squares(
        lambda p: decay(p, Y[i, 0] * jnp.exp(-T)), [1, 1, 0]
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("loop", LOOPS)
def test_the_natural_loops_neither_compile_nor_grow(compilations, loop):
    def memory_after(indices):
        for i in indices:
            data = Y[i, 0] * np.exp(-T) if "number" in loop else Y[i]
            result = LOOPS[loop](i)
            model = result.x[0] * np.exp(-result.x[1] * T) + result.x[2]
            assert result.objective == pytest.approx(np.sum((model - data) ** 2), 1e-12, 1e-20)
            assert i < 6 or result.route == "single call"
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    memory_after(range(6))
    compilations.clear()
    tracemalloc.start()
    try:
        before, after = memory_after(range(6, 45)), memory_after(range(45, 60))
    finally:
        tracemalloc.stop()
    assert not compilations
    assert after - before < 15 * 10_000


LEVEL = 1.0
settings = types.ModuleType("settings")


def helper():
    return LEVEL


@dataclass
class Model:
    level: float
    table: np.ndarray
    shared = 0.0

    def __call__(self, x):
        return x - self.level - self.table[0] - self.shared


def changing_functions(monkeypatch):
    """Pairs of a function whose root is the level, and of what sets the level."""
    cell, array, options, model = [0.0], np.zeros(3), {"k": [0.0]}, Model(0.0, np.zeros(1))

    def with_default(x, level=0.0):
        return x - level

    def with_attribute(x):
        return x - with_attribute.level

    def in_a_comprehension(x):
        return sum([x - cell[0] for _ in range(1)])

    yield (lambda x: x - helper()), lambda v: monkeypatch.setitem(globals(), "LEVEL", v)
    yield (lambda x: x - settings.level), lambda v: setattr(settings, "level", v)
    yield (lambda x: x - array[1:2]), array.fill
    yield partial(lambda x, k: x - k[0], **options), lambda v: options["k"].__setitem__(0, v)
    yield in_a_comprehension, lambda v: cell.__setitem__(0, v)
    yield with_default, lambda v: setattr(with_default, "__defaults__", (v,))
    yield with_attribute, lambda v: setattr(with_attribute, "level", v)
    yield model, model.table.fill
    yield Model(0.0, np.zeros(1)).__call__, lambda v: monkeypatch.setattr(Model, "shared", v)


def test_a_guard_shows_every_change_that_a_function_can_see(monkeypatch):
    for function, set_level in changing_functions(monkeypatch):
        set_level(1.0)
        first = guard_of(function)
        assert first is not None
        assert guard_of(function) == first
        set_level(2.0)
        assert guard_of(function) != first


@pytest.mark.slow
def test_a_loop_follows_those_changes(monkeypatch):
    routes = []
    for place, (function, set_level) in enumerate(changing_functions(monkeypatch)):
        for level in [1.0] * 9 * (place == 0) + [1.0, 1.0, 2.0, 3.0]:  # 9 reach the single call
            set_level(level)
            result = least_squares(function, 0.0)
            assert result.x == pytest.approx(level)
            routes.append(result.route)
    assert routes[10] == "single call"  # just before the first change


def test_what_cannot_be_vouched_for_has_no_guard(tmp_path):
    counter, generator, rule = count(), np.random.default_rng(0), jax.custom_jvp(jnp.exp)
    large, masked = np.zeros(10**6), np.ma.zeros(3)

    def importing(x):
        import math

        return x - math.pi

    for function in (
        lambda x: x - next(counter),
        lambda x: x - generator.normal(),
        lambda x: x - np.random.normal(),
        lambda x: x - np.loadtxt(str(tmp_path)),
        lambda x: x - float(open("level").read()),  # noqa: PTH123, SIM115
        lambda x: x - getattr(settings, x),
        lambda x: x - helper.__globals__["LEVEL"],
        lambda x: x - Model(LEVEL, T).level,
        lambda x: x - large,
        lambda x: x - masked,
        lambda x: rule(x),
        importing,
    ):
        assert guard_of(function) is None


@pytest.mark.slow
def test_a_long_first_solve_changes_to_compiled_code_on_its_way(monkeypatch, compilations):
    def valley(x):
        return [10 * (x[1] - x[0] ** 2), 1 - x[0]]

    interpreted = least_squares(valley, [-1.2, 1])
    assert "jit(_advance)" not in compilations
    monkeypatch.setattr(setup, "INTERPRETED_TRIALS", 5)
    mixed = least_squares(lambda x: valley(x), [-1.2, 1])
    assert (interpreted.route, mixed.route) == ("interpreted", "compiled")
    np.testing.assert_allclose(mixed.x, 1, rtol=1e-14)
    np.testing.assert_allclose(*(r.trace["objective"][:9] for r in (mixed, interpreted)), rtol=1e-7)
