"""A line search that costs one evaluation of c, and sometimes a second.

c is known at x_k with its derivative along the step, and at the first trial. That fixes a parabola
in the space of c, exact for a bilinear model, along which h is cheap to minimise.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lmrun.floats import tolerance
from lmrun.oracles import Oracles, Point
from lmrun.solver import Scalar

from ..tuning import SIGNIFICANT_DECREASE, CgTuning


class Found(NamedTuple):
    point: Point
    t: Array  # the multiple of the step that leads to `point`
    decrease_at_one: Array  # of the step itself, by the parabola
    retried: Array  # c was evaluated twice


def line_search(
    oracles: Oracles,
    center: Point,
    path: Callable[[Array], Array],
    image: Array,
    gap: Scalar,
    tuning: CgTuning,
) -> Found:
    """Try `path(1)`, and a better length if the parabola shows one. `image` is Ju."""
    one = jnp.ones(())
    first = oracles.evaluate(path(one))
    curvature = first.c - center.c - image
    g_slope, h_center = oracles.g.change(center.x, first.x), oracles.h.value(center.c)

    def decrease(t: Array) -> Array:
        value = h_center - oracles.h.value(center.c + t * image + t**2 * curvature) - t * g_slope
        return jnp.where(jnp.isfinite(value), value, -jnp.inf)

    at_one = decrease(one)
    t, expected = _best_length(decrease, at_one, tuning)
    achieved = center.objective - first.objective
    worthwhile = tuning.retry_gain * jnp.minimum(achieved, gap - achieved)
    retry = ~(expected - achieved <= worthwhile)  # also if the first point is not finite
    retry &= expected > tolerance(SIGNIFICANT_DECREASE) * jnp.abs(center.objective)

    def better_of_two() -> tuple[Point, Array]:
        second = oracles.evaluate(path(t))
        keep = first.objective <= second.objective
        return lax.cond(keep, lambda: (first, one), lambda: (second, t))

    point, length = lax.cond(retry, better_of_two, lambda: (first, one))
    return Found(point, length, at_one, retry)


def _best_length(
    decrease: Callable[[Array], Array], at_one: Array, tuning: CgTuning
) -> tuple[Array, Array]:
    """Go up or down from t = 1 in powers of √2 while `decrease` grows. Return t and its value."""
    upwards = (at_one > 0) & (decrease(jnp.sqrt(2.0)) > at_one)
    factor = jnp.where(upwards, jnp.sqrt(2.0), jnp.sqrt(0.5))

    def improves(carry: tuple[Array, Array, Array]) -> Array:
        t, value, following = carry
        is_within_limits = (t > tuning.min_step_length) & (t < tuning.max_step_length)
        return ((following > value) | (value <= 0)) & is_within_limits

    def walk(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        t, _, following = carry
        return t * factor, following, decrease(t * factor**2)

    t, value, _ = lax.while_loop(improves, walk, (jnp.ones(()), at_one, decrease(factor)))
    return t, value
