"""NumPy computes what XLA computes from the same operations, and so do XLA's single kernels."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import programs
import pytest
from jax import lax

from lmrun import linalg
from lmrun._jaxpr import numpy_rules
from lmrun._jaxpr.execution import Computation
from lmrun._jaxpr.interpreter import run_once
from lmrun._jaxpr.kernels import KERNEL_OPTIONS, as_one_kernel

SPECIAL = np.array([0.0, -0.0, 1, -1, 0.3, -2.5, 700, np.inf, -np.inf, np.nan])
M = np.random.default_rng(0).normal(size=(2, 3, 4))


def interpreted(function, *arguments):
    return run_once(lambda: jax.jit(function)(*arguments))


def assert_same(function, *arguments, rtol=1e-13):
    computation = Computation(function, *arguments)
    ours, xlas = (
        jax.tree.leaves(f(*arguments)) for f in (partial(interpreted, function), jax.jit(function))
    )
    for value, expected in zip(ours, xlas, strict=True):
        assert (value.dtype, value.shape) == (expected.dtype, expected.shape)
        np.testing.assert_allclose(value, expected, rtol=rtol, atol=1e-300)
    return computation.summary.primitives


def elementwise(x, y):
    unary = [getattr(lax, name) for name in numpy_rules._SAME_NAME.split()[:-7]]
    unary += [lax.atan, lax.atanh, lax.asin, lax.asinh, lax.rsqrt, lax.logistic, lax.is_finite]
    binary = [getattr(lax, name) for name in "add sub mul div rem max min atan2 pow".split()]
    tests = [x == y, x != y, x < y, x <= y, x > y, x >= y]
    logic = tests[0] & tests[2], tests[0] | ~tests[4], tests[1] ^ tests[3]
    others = -x, x**3, x**-2, lax.clamp(-y, x, y), jnp.where(x < y, x, y)
    return [f(x) for f in unary], [f(x, y) for f in binary], tests, logic, others


def test_elementwise_operations_at_special_values(x64):
    assert_same(elementwise, *np.meshgrid(SPECIAL, SPECIAL))


@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_floats_become_integers_as_in_xla_and_without_compiling(x64, compilations, kind):
    def integers(x):
        return [x.astype(t) for t in (np.int8, np.int32, np.int64, np.uint8, np.uint64)]

    values = np.r_[SPECIAL, 2.0**31, 2.0**63, -(2.0**63), 2.0**64, -1e30, 127.9].astype(kind)
    interpreted(integers, values)
    assert not compilations
    assert_same(integers, values, rtol=0)


def test_operations_on_shapes_integers_and_control_flow(x64):
    def function(m, k, special):
        z = m[0] + 1j * m[1]
        return (
            jnp.einsum("bij,bkj->bik", m, m), m[0].T @ m[1], m[0, 0] @ m[1, 0], m[0] @ m[1, 0],
            lax.pad(m, 7.0, [(0, 0, 0), (-1, 2, 1), (1, -2, 0)]),
            m[::-1, 1:, ::2], m.transpose(2, 0, 1),
            lax.dynamic_slice(m, (k, -k, k), (1, 2, 2)),
            lax.dynamic_update_slice(m, -m[:1, :2], (k, k, k)),
            jnp.concatenate(jnp.split(m, [1], 2)[::-1], 2), jnp.stack(jnp.unstack(m, axis=1), 2),
            m.sum((0, 2)), m.prod(1), m.min(), (m > 0).all(0), (m > 0).any(1), m.argmin(2),
            special.max(), special.argmax(), special[:0].max(initial=1.0),
            special.astype(jnp.int32),
            -k // 2, -k % 3, lax.div(-k, 2), jnp.arange(12).reshape(3, 4) * k, (m > 0).sum(),
            jnp.exp(z).imag, jnp.abs(z), z.real.astype(jnp.float32) * 2, m[:, jnp.array([2, 0])],
            lax.select_n(jnp.arange(4) % 3, *m[0]), jnp.abs(jnp.linalg.qr(m[0].T, mode="r")),
            lax.switch(k, [jnp.sin, jnp.cos], m),
            lax.while_loop(lambda v: v < k, lambda v: 2 * v, 0.3),
            lax.scan(lambda c, row: (c * k + row, c), m[0, 0], m[1], reverse=True),
        )  # fmt: skip

    used = assert_same(function, M, np.int64(5), SPECIAL)
    assert set(numpy_rules._RULES) - used <= {"device_put", "integer_pow", "stack", "unstack"}


def with_gradient(seed):
    function = programs.generate(seed, 0).jax
    return lambda x: (function(x), jax.grad(lambda x: jnp.sum(function(x) ** 2))(x))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_generated_programs_equal_their_numpy_twins(x64, seed):
    x = np.array([0.3, -0.7, 1.1])
    computation = Computation(with_gradient(seed), x)
    value, gradient = interpreted(with_gradient(seed), x)
    np.testing.assert_allclose(value, programs.generate(seed, 0).numpy(x), rtol=1e-13)
    np.testing.assert_allclose(gradient, computation.executable()(x)[1], rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 4))  # the program of seed 0 has a scatter
def test_a_long_loop_as_one_kernel_changes_no_value(x64, monkeypatch, seed):
    monkeypatch.setattr(programs, "_LEAVES", programs._LEAVES[:-1])  # a kernel makes no callbacks
    step = programs.generate(seed, 0, depth=2).jax

    def total(x):
        return jnp.sum(lax.scan(lambda v, _: (jnp.sin(step(v)) / 2 + x, v), x, length=20)[1] ** 2)

    computation = Computation(jax.value_and_grad(total), x := np.array([0.3, -0.7, 1.1]))
    code = computation.executable()
    assert 'inlineable="false"' in code.as_text()
    for value, expected in zip(code(x), jax.jit(jax.value_and_grad(total))(x), strict=True):
        np.testing.assert_allclose(value, expected, rtol=1e-12)


def test_a_kernel_may_have_operands_that_are_constant_empty_or_unread(x64):
    def loop(y, factor, unread, empty):
        return lax.fori_loop(0, 9, lambda _, y: factor * y + 0 * unread[0] + empty.sum(), y)

    def call(y, unread):
        return as_one_kernel(loop)(y, 0.5, unread, y[:0])

    arguments = np.ones(900), np.arange(3)
    np.testing.assert_array_equal(
        jax.jit(call, compiler_options=KERNEL_OPTIONS)(*arguments), 2.0**-9
    )


@pytest.mark.parametrize("shape", [(3, 50), (5, 2), (17, 40)])
def test_the_roots_of_a_matrix_are_as_accurate_as_lapacks(x64, shape):
    random = np.random.default_rng(0)
    left = np.linalg.qr(random.normal(size=shape[:1] * 2))[0]
    columns = left * np.logspace(0, -9, shape[0]) @ random.normal(size=shape)
    root = np.asarray(jax.jit(linalg.triangular_root)(columns))
    expected = np.linalg.svd(columns, compute_uv=False)
    np.testing.assert_array_equal(root, np.triu(root))
    found = np.linalg.svd(root, compute_uv=False)
    np.testing.assert_allclose(found[: len(expected)], expected, rtol=1e-5)
    np.testing.assert_allclose(root.T @ root, columns @ columns.T, atol=1e-13)
    if shape[0] < shape[1]:
        np.testing.assert_allclose(
            root @ jax.jit(linalg.inverse_root)(columns), np.eye(shape[0]), atol=1e-6
        )
