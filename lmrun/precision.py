"""Tests for the limit of float64, where backtracking would otherwise go on for ever."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from .oracles import Oracles, Point
from .regularizers import Separable
from .solver import EPSILON


def lost_in_rounding(oracles: Oracles, point: Point, gradient: Array, trial: Array) -> Array:
    """Whether the step to `trial` is too short for F or for x to register it.

    By convexity no model of F gains more than the first-order estimate used here, and a shorter
    step gains less, so a solver whose step was rejected has nothing left to try.
    """
    step = trial - point.x
    gain = oracles.g.value(point.x) - oracles.g.value(trial) - jnp.vdot(gradient, step)
    unmoved = jnp.all(jnp.abs(step) <= 2 * EPSILON * jnp.abs(point.x))
    return unmoved | (jnp.abs(gain) <= 2 * EPSILON * jnp.abs(point.objective))


@jax.jit
def is_stationary(oracles: Oracles, x: Array) -> Array:
    """Whether F turns upwards again within a step so short that F or x can hardly register it.

    This tells a solver that rounding has stopped at a solution from one that is stuck elsewhere,
    and it does not depend on the unit of F or on a common unit of x.
    """
    point = oracles.evaluate(x)
    gradient = oracles.gradient(point)
    slope = _slope(oracles, point, gradient)
    longest = jnp.maximum(
        1e-10 * jnp.abs(point.objective) / slope**2, 1e4 * EPSILON * jnp.linalg.norm(x) / slope
    )

    def turns_upwards(step: Array) -> Array:
        probe = oracles.g.prox(x - step * gradient, step)
        move, change = probe - x, oracles.gradient(oracles.evaluate(probe)) - gradient
        blocked = (step == longest) & (move @ move / step <= 1e-12 * jnp.abs(point.objective))
        return blocked | (step * (change @ move) > move @ move)

    # Where the slope is tiny the longest step leaves the neighbourhood: try shorter ones too.
    return (slope == 0) | lax.map(turns_upwards, longest * 1e-3 ** jnp.arange(5)).any()


def _slope(oracles: Oracles, point: Point, gradient: Array) -> Array:
    """ω(x), or the gradient mapping for a step that is short in the problem's own units."""
    if isinstance(oracles.g, Separable):
        return oracles.stationarity(point.x, gradient)
    x, steepness = point.x, jnp.linalg.norm(gradient)
    reach = jnp.maximum(jnp.linalg.norm(x), jnp.abs(point.objective) / steepness)
    step = jnp.where((steepness > 0) & (reach > 0), 1e-6 * reach / steepness, 1.0)
    mapping = jnp.linalg.norm(x - oracles.g.prox(x - step * gradient, step)) / step
    return jnp.maximum(mapping, 1e-9 * steepness)
