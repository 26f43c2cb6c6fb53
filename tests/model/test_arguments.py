"""A value in `args` means what it means to the same function under NumPy."""

from collections import namedtuple
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from lmrun import InputError, least_squares

Pair = namedtuple("Pair", "t y")
INTEGERS = [np.int8, np.uint8, np.int16, np.uint16, np.int32, np.uint32, np.int64]
# Each takes the array module and an array, and gives real numbers.
ARITHMETIC = [
    lambda xp, t: t / 60 - t[0] / 60,
    lambda xp, t: t // 7 + t % 3 / 3,
    lambda xp, t: (t - t[::-1]) * 0.1,  # wraps around in an unsigned type
    lambda xp, t: t - t.mean(),
    lambda xp, t: (t > t[2]) / 3 + (t >> 1) * 1.1,
    lambda xp, t: t / t.std(),
    lambda xp, t: xp.sqrt(t.astype(np.promote_types(t.dtype, np.int32))),
    lambda xp, t: xp.asarray(t) / 7,
]


def assert_fits_the_mean(result, values):
    """The residual was x − values."""
    values = np.asarray(values)
    assert (result.status, result.warnings) == ("converged", [])
    assert result.x == pytest.approx(np.mean(values), rel=1e-12, abs=1e-13 * np.abs(values).max())
    assert result.objective == pytest.approx(np.sum((result.x - values) ** 2), rel=1e-12)


def test_a_time_stamp_in_int32():
    result = least_squares(lambda p, t: p - (t / 60 - 1.7e9 / 60), 0.0, (np.int32([1700000030]),))
    assert result.x == pytest.approx(0.5, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2 * len(ARITHMETIC)))
def test_integer_arithmetic(seed):
    random = np.random.default_rng(seed)
    dtype, formula = INTEGERS[seed % len(INTEGERS)], ARITHMETIC[seed % len(ARITHMETIC)]
    t = random.integers(1, min(np.iinfo(dtype).max, 2**31), 6).astype(dtype)
    result = least_squares(lambda x, t: x - formula(jnp, t), 0.0, (t,))
    assert_fits_the_mean(result, formula(np, t))


def test_short_integers_in_a_jitted_function_and_as_jax_arrays():
    t = np.int32([1_700_000_030, 1_800_000_100])
    for given in (t, jnp.asarray(t), pd.Series(t)):
        result = least_squares(jax.jit(lambda x, t: x - t / 60), 0.0, (given,))
        assert_fits_the_mean(result, t / 60)


def test_a_short_integer_on_its_own():
    result = least_squares(lambda x, n: x - jnp.sqrt(n), 0.0, (np.int32(2),))
    assert result.x == pytest.approx(2**0.5, rel=1e-15)


@pytest.mark.slow
@pytest.mark.parametrize("y", [[1, 4], ((1, 2.5), (3, 4)), np.array([1, 2.5], object)], ids=str)
def test_what_numpy_takes_for_an_array(y):
    assert_fits_the_mean(least_squares(lambda x, y: x - y, 0.0, (y,)), np.array(y, float))


def test_short_integers_that_are_closed_over_get_a_warning():
    t = np.int32([2, 3])
    assert "float32" in least_squares(lambda x: x - jnp.sqrt(t), 0.0).warnings[0]


def table():
    random = np.random.default_rng(0)
    columns = {
        "t": np.linspace(0, 2, 8, dtype=np.float32).round(),
        "y": random.normal(3, 1, 8),
        "gap": [1.0, np.nan, 2, 3, 5, 8, np.nan, 1],
        "n": random.integers(1, 2**30, 8).astype(np.int32),
        "group": list("abababab"),
        "day": pd.date_range("2020-01-01", periods=8),
    }
    return pd.DataFrame(columns, index=[7, 6, 5, 4, 3, 2, 1, 0])


@pytest.mark.slow
@pytest.mark.parametrize(
    "formula",
    [
        lambda xp, d: d["y"] * xp.exp(-d["y"]),
        lambda xp, d: d.y.values + d["t"].to_numpy() + d[["t", "y"]].values.sum(axis=1),
        lambda xp, d: (d.y - d.gap.mean()) / d.y.std(),
        lambda xp, d: d.y[0] + d.y.iloc[0] * d.y + d.loc[3, "y"],
        lambda xp, d: d.y - d.y.sort_index(),
        lambda xp, d: xp.sin(d[d.group == "a"].y) + d.groupby("group").y.mean()["b"],
        lambda xp, d: np.diff(d.y) + np.median(d.y) + np.std(d.y),
        lambda xp, d: xp.log(d.n) + d.n / 7,
        lambda xp, d: xp.dot(d[["t", "y"]], np.array([2.0, 3.0])) + len(d),
        lambda xp, d: (d.day - d.day.min()).dt.days * d.dropna().y.sum(),
        lambda xp, d: xp.where(d.gap.isna(), 0, d.gap) + d.index,
    ],
)
def test_a_data_frame_keeps_its_rules(formula):
    result = least_squares(lambda x, d: x - formula(jnp, d), 0.0, (table(),))
    assert_fits_the_mean(result, np.asarray(formula(np, table())))


def test_pandas_objects_still_serve_as_arrays():
    d = table()[["y", "n"]].astype(float)
    result = least_squares(lambda x, d, y: x - d[:, 0] * y[:, None][:, 0], 0.0, (d, d.y))
    assert_fits_the_mean(result, d.y.to_numpy() ** 2)
    result = least_squares(lambda x, y: x - y.at[0].set(0), 0.0, (d.y,))
    assert_fits_the_mean(result, np.append(0, d.y.to_numpy()[1:]))


Y = np.array([1.0, 3.0, 8.0])


def shifted_in_place(y):
    y -= np.median(y)
    return y


@pytest.mark.slow
@pytest.mark.parametrize(
    ("value", "formula"),
    [
        ({"b": Y, "a": 2 * Y}, lambda d: next(iter(d.values()))),
        ({1: Y, "a": 2.5}, lambda d: d[1] * d["a"]),
        (Pair(Y, [1.5, 2, 3]), lambda pair: pair.t * pair.y),
        (SimpleNamespace(y=Y), lambda holder: holder.y),
        (np.array([(1, 2.5), (3, 4.5)], "i4,f8"), lambda rows: rows["f0"] / 7 + rows["f1"]),
        (np.array([True, False, True]), lambda mask: Y[mask] + mask.mean()),
        (np.array([True, False, True]), lambda mask: ~mask * Y),
        (np.complex64([1 + 2j, 3j]), lambda z: abs(z.astype(complex))),
        (np.ma.masked_equal([1.0, 3, -99], -99), lambda y: y.compressed() / y.mean()),
        (np.ma.masked_equal(Y, -99), lambda y: y),
        (np.array(["2020-01-01", "2020-03-01"], "M8[D]"), lambda t: (t - t[0]).astype(float)),
        (Y, shifted_in_place),
    ],
    ids=lambda value: None if callable(value) else type(value).__name__,
)
def test_other_types(value, formula):
    before = repr(value)
    result = least_squares(lambda x, value: x - formula(value), 0.0, (value,))
    assert repr(value) == before
    assert_fits_the_mean(result, formula(value.copy() if hasattr(value, "copy") else value))


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_a_matrix_multiplies_as_a_matrix():
    a = np.matrix([[1.0, 2], [3, 4]])
    result = least_squares(lambda x, a: x - np.asarray(a * a), 0.0, (a,))
    assert_fits_the_mean(result, np.asarray(a @ a))


@pytest.mark.slow
@pytest.mark.parametrize("make", [jax.random.key, jax.random.PRNGKey])
def test_random_keys(x64, make):
    def residual(x, key, t):
        return x - jax.random.normal(key, (3,)) - t / 7

    for seed in (0, 1):
        key, t = make(seed), np.int32([1, 2, 2**30])
        assert_fits_the_mean(least_squares(residual, 0.0, (key, t)), -residual(0, key, t))


SERIES, DAYS = pd.Series(Y), np.array(["2020-01-01", "2020-03-01"], "M8[D]")
MASKED = np.ma.masked_equal([1.0, 3, -99], -99)


@pytest.mark.parametrize(
    ("residual", "args", "message"),
    [
        (lambda x, y: y - x, (MASKED,), "mask"),
        (lambda x, d: x - jnp.log(d["y"]), ({"y": MASKED},), "mask"),
        (lambda x: x - MASKED, (), "mask"),
        (lambda x: x - SERIES, (), r"pandas.*to_numpy"),
        (lambda x: SERIES * x, (), r"pandas.*to_numpy"),
        (lambda x: x - jnp.exp(SERIES), (), r"pandas.*to_numpy"),
        (lambda x, t: x * t, (DAYS,), "Convert them"),
        (lambda x, t: (t - t[0]) * x, (DAYS,), "Convert them"),
        (lambda x, d: jnp.exp(-x * d.day), (table(),), "Convert them"),
        (lambda x, t: x * t, (pd.DatetimeIndex(DAYS),), "Convert them"),
        (lambda x, t: x * t, (np.array(["a"]),), "JAX refuses"),
    ],
)
def test_what_jax_cannot_compute_with_is_refused_with_a_remedy(residual, args, message):
    with pytest.raises(InputError, match=message):
        least_squares(residual, 0.0, args)


@pytest.mark.slow
def test_a_mask_that_the_function_drops_gets_a_warning():
    assert (
        "drops its mask" in least_squares(lambda x, y: x - jnp.array(y), 0.0, (MASKED,)).warnings[0]
    )
    result = least_squares(lambda x, y: jnp.where(y.mask, 0, x - y.data), 0.0, (MASKED,))
    assert (result.x, result.warnings) == (2, [])


def test_a_solve_under_a_transformation_is_refused():
    for transformation in (jax.jit, jax.grad):
        with pytest.raises(InputError, match="under jit"):
            transformation(lambda y: least_squares(lambda x: x - y, 0.0).objective)(1.0)


def test_a_mistyped_column_is_the_users_own_error():
    with pytest.raises(KeyError, match="why"):
        least_squares(lambda x, d: x - d["why"], 0.0, (table(),))


def test_an_index_that_numpy_would_refuse_gets_a_warning():
    result = least_squares(lambda x, ids: x[ids] - Y, np.zeros(3), (np.array([1, 2, 3]),))
    assert any("indices start at 0" in warning for warning in result.warnings)
