"""Seeded random programs, each with a twin in plain NumPy that computes the same values."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

SIZE = 3


class Twin(NamedTuple):
    """A map from vectors of `SIZE` numbers to such vectors."""

    jax: object
    numpy: object


def generate(shape_seed, value_seed, depth=3):
    """`shape_seed` picks the operations and `value_seed` the constants that they close over."""
    return _program(np.random.default_rng(shape_seed), np.random.default_rng(value_seed), depth)


def _program(shapes, values, depth):
    k = values.uniform(0.5, 1.5, SIZE)
    if depth == 0:
        return _LEAVES[shapes.integers(len(_LEAVES))](k)
    combine = _COMBINATIONS[shapes.integers(len(_COMBINATIONS))]
    first = _program(shapes, values, depth - 1)
    return combine(first, _program(shapes, values, shapes.integers(depth)), k)


def _smooth(k):
    return Twin(lambda v: v + 0.2 * jnp.sin(k * v), lambda v: v + 0.2 * np.sin(k * v))


def _custom_jvp(k):
    function = jax.custom_jvp(lambda v: k * jnp.arcsinh(v))
    function.defjvps(lambda u, _, v: k * u / jnp.sqrt(1 + v**2))
    return Twin(function, lambda v: k * np.arcsinh(v))


def _custom_vjp(k):
    function = jax.custom_vjp(lambda v: v + k * jnp.tanh(v))
    function.defvjp(lambda v: (function(v), 1 + k / jnp.cosh(v) ** 2), lambda s, u: (s * u,))
    return Twin(function, lambda v: v + k * np.tanh(v))


def _callback(k):
    def on_host(v):
        return np.asarray(v) + np.arctan(k * np.asarray(v))

    @jax.custom_jvp
    def function(v):
        return jax.pure_callback(on_host, v, v, vmap_method="sequential")

    function.defjvps(lambda u, _, v: u + k * u / (1 + (k * v) ** 2))
    return Twin(function, on_host)


def _jit(f, g, k):
    return Twin(jax.jit(lambda v: f.jax(g.jax(v) - k)), lambda v: f.numpy(g.numpy(v) - k))


def _cond(f, g, k):
    return Twin(
        lambda v: lax.cond(v[0] < 10 * k[0], f.jax, g.jax, v),
        lambda v: (f if v[0] < 10 * k[0] else g).numpy(v),
    )


def _loops(f, g, k):
    """A loop that updates the carry beside one that fills an output, as an ODE solver has."""

    def step(state, _):
        new = lax.fori_loop(0, 2, lambda j, v: 0.8 * v + 0.1 * f.jax(v), state)
        dense = lax.fori_loop(
            0, SIZE, lambda j, out: out.at[j].set((state + j * (new - state))[0]), 0 * state
        )
        return jnp.where(new > -99, new, state), dense

    def in_numpy(state):
        total = 0
        for _ in range(3):
            new = state
            for _ in range(2):
                new = 0.8 * new + 0.1 * f.numpy(new)
            total, state = total + state[0] + np.arange(SIZE) * (new - state)[0], new
        return k * state + total / 9

    def in_jax(v):
        last, dense = lax.scan(step, v, length=3)
        return k * last + dense.sum(axis=0) / 9

    return Twin(in_jax, in_numpy)


def _checkpoint(f, g, k):
    return Twin(
        lambda v: jax.checkpoint(f.jax)(v) + k * g.jax(v), lambda v: f.numpy(v) + k * g.numpy(v)
    )


_LEAVES = _smooth, _smooth, _custom_jvp, _custom_vjp, _callback
_COMBINATIONS = _jit, _jit, _cond, _loops, _checkpoint
