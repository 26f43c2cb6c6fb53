"""The compiler, the cache of compiled code and the final check never let a wrong answer out."""

from dataclasses import dataclass
from itertools import count

import jax
import jax.numpy as jnp
import numpy as np
import programs
import pytest
from jax import lax

import lmrun
from lmrun import Stop, least_squares
from lmrun._jaxpr.callbacks import with_wide_callbacks
from lmrun._jaxpr.execution import compiler_options
from lmrun._jaxpr.kernels import KERNEL_OPTIONS
from lmrun._support.shortcuts import is_plain
from lmrun.iterate import Iterate
from lmrun.losses import Loss, Smooth
from lmrun.regularizers import Custom, Regularizer

FIRST, SECOND = np.array([1.0, 2.0]), np.array([10.0, 20.0])


def nested_loops(k):
    def step(state, _):
        new = lax.fori_loop(0, 4, lambda j, y: y - 0.05 * k * y**2, state)
        dense = lax.fori_loop(
            0, 3, lambda j, o: o.at[j].set(state + j * (new - state)), jnp.zeros(3)
        )
        return jnp.where(new > 0, new, state), dense

    return lax.scan(step, k, length=12)[1]


@pytest.mark.parametrize(("solver", "route"), [("auto", "host"), ("proposed", "compiled")])
def test_nested_loops_are_compiled_correctly(x64, solver, route):
    def residual(k, data):
        return nested_loops(k) - data

    for rate in np.linspace(0.6, 0.9, 4):
        result = least_squares(residual, 0.5, (np.asarray(nested_loops(rate)),), solver=solver)
        assert result.success
        assert result.x == pytest.approx(rate, rel=1e-10)
    assert result.route == route


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_compiler_options_change_no_value_beyond_rounding(x64, seed):
    function, x = programs.generate(seed, 0).jax, np.array([0.3, -0.7, 1.1])

    def with_gradient(x):
        return function(x), jax.grad(lambda x: jnp.sum(function(x) ** 2))(x)

    lowered = jax.jit(with_wide_callbacks(with_gradient)).lower(x)
    ours, plain = lowered.compile(compiler_options() | KERNEL_OPTIONS)(x), lowered.compile()(x)
    np.testing.assert_allclose(ours, plain, rtol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_the_objective_of_a_generated_program_is_that_of_its_numpy_twin(seed):
    def residual(x):  # one function for both solves, as in a user's loop
        return program.jax(x) - target

    for constants in (0, 1):
        program = programs.generate(seed, constants, depth=2)
        target = program.numpy(np.array([0.4, -0.2, 0.9]))
        result = least_squares(residual, np.zeros(3), bounds=(None, [9, 9, 0.8]))
        assert result.success
        assert result.x[2] == 0.8
        direct = np.sum((program.numpy(result.x) - target) ** 2)
        assert result.objective == pytest.approx(direct, rel=1e-11)


def in_jit(y):
    return jax.jit(lambda x: x - y)


def in_jit_in_scan(y):
    return lambda x: lax.scan(lambda v, _: (jax.jit(lambda v: v - y / 2)(v), None), x, length=2)[0]


def in_long_constant(y):
    table = np.zeros(5000)
    table[2500:2502] = y  # beyond what is printed of an array
    return jax.jit(lambda x: x - jnp.asarray(table)[2500:2502])


def in_callback(y):
    shift = jax.custom_jvp(lambda x: jax.pure_callback(lambda v: np.asarray(v) - y, x, x))
    shift.defjvps(lambda u, *_: u)
    return shift


def in_derivative_rule(y):
    """The values are the same for every y, and only the rule differs."""
    identity = jax.custom_jvp(lambda x: x)
    identity.defjvps(lambda u, *_: u * y)
    return identity


@pytest.mark.parametrize("make", [in_jit, in_jit_in_scan, in_long_constant, in_callback])
def test_a_rebuilt_closure_is_never_served_old_data(make):
    def residual(x):
        return model(x)

    for y in (FIRST, SECOND):
        model = make(y)
        result = least_squares(residual, [0.0, 0.0])
        assert (result.success, result.route) == (True, "host")
        np.testing.assert_allclose(result.x, y)


@pytest.mark.slow
def test_a_changed_derivative_rule_is_used():
    def residual(x):
        return model(x)

    for y in (FIRST, SECOND):
        model = in_derivative_rule(y)
        result = least_squares(residual, [1.0, 1.0], stop=Stop(iterations=0))
        assert result.stationarity == pytest.approx(2 * np.linalg.norm(y))
        result = least_squares(
            lambda x: x, [1.0, 1.0], loss=lambda r: residual(r) ** 2, stop=Stop(iterations=0)
        )
        assert result.stationarity == pytest.approx(2 * np.linalg.norm(y))


@pytest.mark.slow
def test_equal_programs_with_rules_and_constants_share_their_code(compilations):
    def residual(x, y):
        return jax.nn.softplus(in_jit(FIRST.copy())(x)) - y

    least_squares(residual, [0.0, 0.0], (FIRST,))
    compilations.clear()
    result = least_squares(residual, [0.0, 0.0], (SECOND,))
    assert not compilations
    np.testing.assert_allclose(result.x, FIRST + np.log(np.expm1(SECOND)))


SETTING = {}


class DistanceLoss(Loss):
    def value(self, y):
        return jnp.sum((y - SETTING["y"]) ** 2)


class UpperLimit(Regularizer):
    def value(self, x):
        return jnp.where((x <= SETTING["y"]).all(), 0.0, jnp.inf)

    def prox(self, x, step):
        return jnp.minimum(x, SETTING["y"])


@dataclass(frozen=True)
class Jump(lmrun.Solver):
    def init(self, oracles, x0):
        return Iterate.start(oracles, x0)

    def step(self, oracles, state, budget):
        return state.settled(oracles, oracles.evaluate(jnp.asarray(SETTING["y"])), True)

    def info(self, oracles, state):
        return state.info(state.point.x)


def limit_in_jit(x, step):
    return jax.jit(lambda x: jnp.minimum(x, SETTING["y"]))(x)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shift", "options"),
    [
        (0.0, {"loss": DistanceLoss()}),
        (0.0, {"loss": Smooth(lambda r: in_jit(SETTING["y"])(r) ** 2, 0.0)}),
        (99.0, {"regularizer": UpperLimit()}),
        (99.0, {"regularizer": Custom(UpperLimit().value, limit_in_jit)}),
        (99.0, {"solver": Jump(), "stop": Stop(iterations=1)}),
    ],
    ids=["loss class", "loss function", "regularizer class", "prox function", "solver class"],
)
def test_a_users_own_parts_follow_the_globals_that_they_read(shift, options):
    for SETTING["y"] in (FIRST, SECOND):
        result = least_squares(jnp.subtract, [0.0, 0.0], (shift,), **options)
        np.testing.assert_allclose(result.x, SETTING["y"])


def test_data_that_changes_after_a_solve_does_not_change_its_result():
    def residual(x, t, y):
        return x * t - y

    memory = np.empty(16)
    for offset in range(8):  # JAX shares the memory of an array that is aligned to 64 bytes
        t, y = memory[offset : offset + 8], np.cos(np.arange(8.0))
        t[:] = np.arange(8)
        result, expected = least_squares(residual, 0.0, (t, y)), t * (t @ y) / (t @ t) - y
        t *= 5
        np.testing.assert_allclose(result.residuals, expected)


def counting():
    calls = count()
    return lambda x: jnp.stack([x - 1, x + next(calls)])


def noisy():
    random = np.random.default_rng(0)
    return lambda x: x - random.normal(1, 1e-4, 5)


def other_when_traced():
    return lambda x: x - (1.0 if isinstance(x, jax.core.Tracer) else 1.000001)


def rule_with_another_value():
    shift = jax.custom_jvp(lambda x: x - 2)
    shift.defjvp(lambda x, u: (x[0] - 3, u[0]))
    return shift


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", "pg"])
@pytest.mark.parametrize("make", [counting, noisy, other_when_traced, rule_with_another_value])
@pytest.mark.falls_back
def test_a_disagreement_with_a_direct_call_is_a_failure(make, solver):
    for _ in range(2):  # a failed check is not remembered as a passed one
        result = least_squares(make(), 5.0, solver=solver)
        assert (result.status, result.success) == ("non_finite", False)
        assert "a direct call" in result.message


@pytest.mark.slow
@pytest.mark.falls_back
def test_the_final_check_catches_a_miscompilation(x64, monkeypatch):
    faulty = {"xla_cpu_copy_insertion_use_region_analysis": True}
    data, code = np.asarray(nested_loops(0.9)), jax.jit(nested_loops).lower(0.9)
    try:
        is_faulty = not np.allclose(code.compile(faulty)(0.9), data)
    except jax.errors.JaxRuntimeError:
        is_faulty = False
    if not is_faulty:
        pytest.skip("this version of XLA does not have the fault")
    compile_ = jax.stages.Lowered.compile

    def miscompile(lowered, options=None):
        return compile_(lowered, options if is_plain() else faulty)

    monkeypatch.setattr(jax.stages.Lowered, "compile", miscompile)
    stop = Stop(iterations=20, seconds=60)
    result = least_squares(lambda k: 1 * (nested_loops(k) - data), 0.5, stop=stop)
    assert (result.success, result.route) == (True, "plain")
    assert result.x == pytest.approx(0.9)


T = np.linspace(0.1, 3, 40)


def chaotic(x):
    return lax.scan(lambda v, _: (3.9 * v * (1 - v),) * 2, x[0] / 4, length=30)[1] - 0.3 * x[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "residual",
    [
        lambda x: (1e9 + x[0] * T + x[1]) - (1e9 + 2.1 * T + 1e-6 * np.cos(9 * T)),
        jax.jit(lambda x: 1e7 * (x[0] * jnp.exp(-x[1] * T) / 3 + 0.1 - (0.7 * np.exp(-T) + 0.1))),
        lambda x: jnp.sin((x[0] * T + x[1]).astype("f4")).astype("f8") - np.sin(0.9 * T + 1.1),
        chaotic,
    ],
    ids=["a large offset", "large terms that cancel", "float32 inside", "a chaotic map"],
)
def test_rounding_is_no_disagreement(residual):
    assert "direct call" not in least_squares(residual, [1.0, 1.0]).message


@pytest.mark.slow
def test_a_float32_copy_from_an_earlier_jit_is_not_used():
    y = np.array([0.1, 1e8 + 0.3])
    for residual in (lambda x: x - y, lambda x: x - jnp.asarray(y)):
        earlier = jax.jit(residual)
        earlier(jnp.ones(2))
        for function in (residual, earlier):
            np.testing.assert_allclose(least_squares(function, [0.0, 0.0]).x, y, rtol=1e-15)


def test_a_solve_leaves_the_function_usable_in_float32():
    y = np.array([0.1, 0.3])

    def residual(x):
        return x - y

    result = least_squares(residual, [0.0, 0.0])
    np.testing.assert_allclose(jax.jit(residual)(jnp.asarray(result.x)), 0)


@pytest.mark.slow
def test_an_unknown_infimum_is_not_taken_for_zero():
    for start in (0.0, 2.0, 5.0):
        result = least_squares(lambda x: x, start, loss=lambda y: y**2 - 2 * y, solver="proposed")
        assert not result.success
        assert "lower_bound of at most inf g + inf h is needed" in result.message
    solver = lmrun.solvers.Proposed(lower_bound=-1)
    assert least_squares(lambda x: x, 0.0, loss=lambda y: y**2 - 2 * y, solver=solver).success
    assert least_squares(jnp.sin, 1.0, loss=lambda y: jnp.cosh(y) - 1, solver="proposed").success
