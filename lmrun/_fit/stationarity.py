"""Whether a solver that rounding errors have stopped is at a stationary point."""

from typing import Any

from jax import Array

from ..floats import tolerance
from ..oracles import Oracles, Point
from ..pytrees import Vector, mapped, numpy_for


def is_stationary(oracles: Oracles, x: Vector) -> Vector:
    """Whether F turns upwards again within a step so short that F or x can hardly register it.

    This tells a solver that rounding has stopped at a solution from one that is stuck elsewhere.
    The steepest descent sees only the variables with the smallest units, so for a separable g the
    steepest descent in relative changes is tried as well.
    """
    numpy, point = numpy_for(x), oracles.evaluate(x)
    gradient = oracles.gradient(point)
    if not oracles.g.is_separable:
        slope = _mapping_norm(oracles, point, gradient)
        return _turns_upwards(oracles, point, gradient, 1.0, slope)

    def along(units: Array) -> Array:
        slope = numpy.linalg.norm(units * oracles.g.residual(x, gradient))
        return _turns_upwards(oracles, point, gradient, units, slope)

    return mapped(along, numpy.stack([numpy.ones_like(x), abs(x)])).all()


def _turns_upwards(
    oracles: Oracles, point: Point, gradient: Array, units: Any, slope: Array
) -> Array:
    numpy, x, size = numpy_for(point.x), point.x, abs(point.objective)

    def length(v: Array) -> Array:
        return numpy.linalg.norm(numpy.where(units > 0, v / units, 0))

    longest = numpy.maximum(
        tolerance(1e-10) * size / slope**2, tolerance(1e4 * 2.0**-52) * length(x) / slope
    )

    def within(step: Array) -> Array:
        probe = oracles.g.prox(x - step * units**2 * gradient, step * units**2)
        move, change = probe - x, oracles.gradient(oracles.evaluate(probe)) - gradient
        descent = length(move) ** 2 / step
        return (change @ move > descent) | (
            (step == longest) & (descent <= tolerance(1e-12) * size)
        )

    # Where the slope is tiny the longest step leaves the neighbourhood: try shorter ones too.
    return (slope == 0) | mapped(within, longest * 1e-3 ** numpy.arange(7)).any()


def short_step(x: Array, objective: Array, steepness: Array) -> Array:
    """The length of a gradient step that is short in the problem's own units."""
    numpy = numpy_for(x)
    reach = numpy.maximum(numpy.linalg.norm(x), abs(objective) / steepness)
    return numpy.where((steepness > 0) & (reach > 0), tolerance(1e-6) * reach / steepness, 1.0)


def _mapping_norm(oracles: Oracles, point: Point, gradient: Array) -> Array:
    """The gradient mapping's norm, for a `short_step`."""
    numpy = numpy_for(gradient)
    x, steepness = point.x, numpy.linalg.norm(gradient)
    step = short_step(x, point.objective, steepness)
    mapping = numpy.linalg.norm(x - oracles.g.prox(x - step * gradient, step)) / step
    return numpy.maximum(mapping, tolerance(1e-9) * steepness)
