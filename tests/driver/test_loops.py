"""Fits in a loop compile once, and never serve an earlier function."""

import gc
import tracemalloc
import types
from dataclasses import dataclass
from functools import partial

import jax.numpy as jnp
import numpy as np
import pytest

import lmrun
from lmrun import least_squares
from lmrun._support.cache import CAPACITIES, Kind

T = np.linspace(0, 3, 20)
Y = 2 * np.exp(-0.8 * T) + 0.05 * np.random.default_rng(0).normal(size=(60, 20))


def decay(p, y):
    return p[0] * jnp.exp(-p[1] * T) + p[2] - y


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"bounds": (-9, 9), "sigma": 0.05, "loss": "soft_l1"},
        {"loss": lmrun.losses.Absolute(), "regularizer": lmrun.regularizers.L1(0.1)},
    ],
    ids=["plain", "robust", "kinks"],
)
def test_a_small_fit_compiles_its_model_and_nothing_else(compilations, options):
    lmrun.clear_cache()
    result = least_squares(decay, [1, 1, 0], (Y[0],), **options)
    assert (result.success, result.route) == (True, "host")
    if "regularizer" not in options:
        result.standard_errors(), result.intervals()
    assert compilations == ["jit(_value_and_matrix)"]


def test_equal_calls_give_equal_bits_whatever_went_before():
    def bits(index):
        result = least_squares(lambda p: decay(p, Y[index, 0] * Y[index]), [1, 1, 0])
        trace = result.trace.drop(columns="seconds").to_numpy(float)
        return result.x.tobytes(), trace.tobytes(), result.standard_errors().tobytes()

    lmrun.clear_cache()
    first = bits(0)
    assert first not in map(bits, range(1, 9))
    assert bits(0) == first


def test_what_is_computed_later_does_not_see_changed_data():
    y = Y[7].copy()
    result, expected = (least_squares(decay, [1, 1, 0], (data,)) for data in (y, Y[7]))
    y[:] = 0
    np.testing.assert_array_equal(result.standard_errors(), expected.standard_errors())


LOOPS = {
    "a lambda over a row": lambda i: least_squares(lambda p: decay(p, Y[i]), [1, 1, 0]),
    "an index in args": lambda i: least_squares(lambda p, y, i: decay(p, y[i]), [1, 1, 0], (Y, i)),
    "a lambda over a number": lambda i: least_squares(
        lambda p: decay(p, Y[i, 0] * jnp.exp(-T)), [1, 1, 0]
    ),
}


@pytest.mark.parametrize("loop", LOOPS)
def test_the_natural_loops_neither_compile_nor_grow(compilations, monkeypatch, loop):
    def memory_after(indices):
        for i in indices:
            data = Y[i, 0] * np.exp(-T) if "number" in loop else Y[i]
            result = LOOPS[loop](i)
            model = result.x[0] * np.exp(-result.x[1] * T) + result.x[2]
            assert result.objective == pytest.approx(np.sum((model - data) ** 2), 1e-12, 1e-20)
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    lmrun.clear_cache()
    monkeypatch.setitem(CAPACITIES, Kind.DERIVED_PROGRAM, 4)  # which is then full after a few fits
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


def test_a_loop_follows_every_change_that_a_function_can_see(monkeypatch):
    for function, set_level in changing_functions(monkeypatch):
        for level in [1.0, 1.0, 2.0, 3.0]:
            set_level(level)
            assert least_squares(function, 0.0).x == pytest.approx(level)
