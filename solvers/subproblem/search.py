"""A search along a step that costs one evaluation of c, and sometimes a second.

c is known at x_k with its slope along the step, and at the first trial. That fixes a parabola in
the space of c, exact for a bilinear model, along which h is cheap to minimise.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lmrun.oracles import Oracles, Point
from lmrun.solver import Scalar


class Found(NamedTuple):
    point: Point
    t: Array
    decrease_at_one: Array  # by the parabola
    retried: Array


def search(
    oracles: Oracles,
    center: Point,
    path: Callable[[Array], Array],
    slope: Array,
    guess: Array,
    gap: Scalar,
) -> Found:
    """Try `path(guess)`, and a better length if the parabola shows one. `slope` is Ju."""
    first = oracles.evaluate(path(guess))
    bend = (first.c - center.c - guess * slope) / guess**2
    g_slope, h_center = oracles.g.change(center.x, first.x) / guess, oracles.h.value(center.c)

    def decrease(t: Array) -> Array:
        value = h_center - oracles.h.value(center.c + t * slope + t**2 * bend) - t * g_slope
        return jnp.where(jnp.isfinite(value), value, -jnp.inf)

    at_one = decrease(jnp.ones(()))
    t, expected = _best_length(decrease, at_one)
    achieved = center.objective - first.objective
    # A second evaluation must promise a fifth of what the first one gained, or of what it left.
    retry = ~(expected - achieved <= 0.2 * jnp.minimum(achieved, gap - achieved))
    retry &= expected > 1e-10 * jnp.abs(center.objective)

    def better_of_two() -> tuple[Point, Array]:
        second = oracles.evaluate(path(t))
        keep = first.objective <= second.objective
        return lax.cond(keep, lambda: (first, guess), lambda: (second, t))

    point, length = lax.cond(retry, better_of_two, lambda: (first, guess))
    return Found(point, length, at_one, retry)


def _best_length(decrease: Callable[[Array], Array], at_one: Array) -> tuple[Array, Array]:
    """Walk from 1 along powers of √2, up to 4 or far down, while `decrease` grows."""
    upwards = (at_one > 0) & (decrease(jnp.sqrt(2.0)) > at_one)
    factor = jnp.where(upwards, jnp.sqrt(2.0), jnp.sqrt(0.5))

    def improves(carry: tuple[Array, Array, Array]) -> Array:
        t, value, following = carry
        return ((following > value) | (value <= 0)) & (t > 1e-4) & (t < 3.9)

    def walk(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        t, _, following = carry
        return t * factor, following, decrease(t * factor**2)

    return lax.while_loop(improves, walk, (jnp.ones(()), at_one, decrease(factor)))[:2]
