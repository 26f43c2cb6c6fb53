"""A stationary point that is no minimum. All of this runs traced and on the host.

A symmetric start, such as a straight path through the middle of an obstacle or two equal terms, has
a gradient that never breaks the symmetry. The run can then end where F curves downwards, which the
Gauss–Newton matrix B cannot show. Conjugate gradients on the exact Hessian look for such a
direction, and F itself says whether it leads to a lower point.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from .._model.curvature import weighted
from ..floats import tolerance
from ..oracles import Operator, Oracles
from ..pytrees import has_tracers, numpy_for, while_loop
from .certificate import feasible_point, least_decrease, objective_at
from .descent import Slope, System, model_if_small, random_slope, slope_at, systems
from .hessian import hessian_product, large_moves
from .local_model import Derivatives, values_at

#: A curvature counts as zero under this share of B's diagonal.
_FLAT = 1e-9
#: A direction of negative curvature escapes a converged search with about this probability.
_CHANCE = 1e-3
_MAX_ITERATIONS, _SHARPENINGS = 50, 8
#: The lengths that are tried along a direction, in units in which 1 is a large move.
_LENGTHS = np.outer(np.geomspace(1e-5, 10, 11), [1, -1]).ravel()
#: A straight line leaves a curved constraint or valley. So many second-order corrections lead back,
#: with this share of B's diagonal for their damping.
_CORRECTIONS, _DAMPING = 2, 1e-3
#: For each trial, its lengths along the two directions, and the corrections that it has.
_TRIALS: list[Any] = [
    (length, 0, count) for length in _LENGTHS for count in range(1 + _CORRECTIONS)
]
_CURVED_TRIALS = len(_TRIALS)
_TRIALS += [(0, length, 0) for length in _LENGTHS]
#: A lower point must gain this share of the distance to the lower bound, since c may be rough.
_SADDLE_GAIN = 1e-6


class Saddle(NamedTuple):
    is_found: Any
    lower_point: Any


def saddle_at(
    oracles: Oracles,
    x: Any,
    first_objective: Any,
    model: Derivatives | None = None,
) -> Saddle:
    """Whether F is lower near the stationary point x. A caller may have its `model` already."""
    model = model or model_if_small(oracles, x)
    slope, (lower, upper) = slope_at(oracles, x, model), oracles.g.enclosing_box()
    # A bound does not hold a variable that has no slope.
    slope = slope._replace(free=slope.free | ((slope.gradient == 0) & (lower < upper)))
    system = next(systems(oracles, slope, model, 0))
    units = large_moves(x, slope.gap, system.diagonal)
    margin = 10 * least_decrease(oracles.h, slope, system, first_objective)
    if oracles.jacobian.is_inexact or not oracles.h.is_piecewise:  # a penalty leaves little to gain
        margin += tolerance(_SADDLE_GAIN) * slope.gap
    if not (has_tracers(x) or slope.gap > margin or oracles.lower_bound() is None):
        return Saddle(False, x)

    flat = tolerance(_FLAT)
    hessian, solve = hessian_product(oracles, x, units), system.preconditioner(slope.free)

    def times(v: Any) -> Any:
        return slope.free * (hessian(v) + (slope.ridge + flat * system.diagonal) * v)

    def precondition(residual: Any) -> Any:
        return slope.free * solve(residual, flat)

    right, flattest, is_flat = _starts(oracles, slope, system, model, precondition)
    direction, is_concave = negative_curvature(times, precondition, right)
    direction = _sharpened(times, units, direction, is_concave * _SHARPENINGS)

    def corrected(straight: Any, point: Any) -> Any:
        try:
            pull = _pull_of_bend(oracles, x, straight, point)
        except Exception:  # a black box may refuse a point to which the run never went
            return straight
        return point - slope.free * solve(slope.free * pull, _DAMPING)

    # The flat direction serves where F falls only in the third order, as a·b·c does from 0.
    moves = numpy_for(x).stack([direction, flattest])
    moves /= abs(moves / units).max(axis=1, keepdims=True)
    trials = _CURVED_TRIALS * (1 - is_concave), _CURVED_TRIALS + is_flat * _LENGTHS.size
    point, objective = _lowest(oracles, slope, moves, corrected, trials)
    return Saddle(objective < slope.objective - margin, point)


def _pull_of_bend(oracles: Oracles, x: Array, straight: Array, point: Array) -> Array:
    """JᵀH times the difference between c at `point` and its linear model at `straight`."""
    center = oracles.evaluate(x)
    error = values_at(oracles, point).c - center.c - oracles.jvp(center, straight - x)
    return oracles.vjp(center, weighted(oracles.h, center.c, error))


def _starts(
    oracles: Oracles, slope: Slope, system: System, model: Any, precondition: Operator
) -> tuple[Any, Any, Any]:
    """A random right side, a direction in which B may be flat, and whether B is flat there."""
    numpy, flat = numpy_for(slope), tolerance(_FLAT)
    noise = slope.free * numpy.sqrt(system.diagonal) * random_vector(slope.x)
    if not system.is_factorised:  # then only a variable without any slope is known to be flat
        is_idle = slope.free & (slope.gradient == 0)
        right = noise * numpy.where(is_idle, 1, flat**0.5)
        return right, precondition(right), is_idle.any()
    flattest = precondition(noise)
    is_flat = 2 * flat * (system.diagonal @ flattest**2) > noise @ flattest
    return random_slope(oracles, slope, model).vector + flat**0.5 * noise, flattest, is_flat


def random_vector(like: Any) -> np.ndarray:
    return np.random.default_rng(1).normal(size=like.size).astype(like.dtype)


class _Krylov(NamedTuple):
    residual: Any
    direction: Any
    alignment: Any  # of the residual with its preconditioned self
    iterations: Any = 0
    is_concave: Any = False


def negative_curvature(
    times: Operator,
    precondition: Operator,
    right: Any,
) -> tuple[Any, Any]:
    """The last direction of conjugate gradients, and whether its curvature is negative."""
    numpy, first = numpy_for(right), precondition(right)
    target = _CHANCE**2 / right.size * (right @ first)

    def step(last: _Krylov) -> _Krylov:
        image = times(last.direction)
        curvature = last.direction @ image
        residual = last.residual - last.alignment / curvature * image
        preconditioned = precondition(residual)
        alignment = residual @ preconditioned
        following = preconditioned + alignment / last.alignment * last.direction
        direction = numpy.where(curvature < 0, last.direction, following)
        return _Krylov(residual, direction, alignment, last.iterations + 1, curvature < 0)

    def is_open(last: _Krylov) -> Any:
        has_time = last.iterations < min(_MAX_ITERATIONS, right.size)
        return numpy.logical_not(last.is_concave) & (last.alignment > target) & has_time

    last = while_loop(is_open, step, _Krylov(right, first, right @ first))
    return last.direction, last.is_concave


def _sharpened(times: Operator, units: Any, direction: Any, steps: Any) -> Any:
    """A direction of lower curvature, by steepest descent on the Rayleigh quotient.

    Among many flat directions, the first that curves downwards is mostly noise, and gains little.
    """
    numpy = numpy_for(direction)

    def step(last: tuple[Any, Any, Any, Any]) -> tuple[Any, Any, Any, Any]:
        count, best, image, other = last
        other = other / numpy.linalg.norm(other)
        other_image = units * times(units * other)
        angle = numpy.arctan2(-2 * other @ image, other @ other_image - best @ image) / 2
        best = numpy.cos(angle) * best + numpy.sin(angle) * other
        image = numpy.cos(angle) * image + numpy.sin(angle) * other_image
        return count + 1, best, image, image - (best @ image) * best

    def is_open(last: tuple[Any, Any, Any, Any]) -> Any:
        count, _, image, other = last
        return (count < steps) & (other @ other > 1e-4 * image @ image)

    zero = 0 * direction
    _, best, image, _ = while_loop(is_open, step, (0, zero, zero, direction / units))
    return numpy.where(best @ image < 0, units * best, direction)


def _lowest(
    oracles: Oracles,
    slope: Slope,
    moves: Any,
    corrected: Callable[[Any, Any], Any],
    trials: tuple[Any, Any],
) -> tuple[Any, Any]:
    """The best point of this range of `_TRIALS`, and F there."""
    numpy, x = numpy_for(slope), slope.x
    table = numpy.asarray(_TRIALS, x.dtype)

    def step(last: tuple[Any, Any, Any, Any]) -> tuple[Any, Any, Any, Any]:
        trial, previous, best, lowest = last
        point, is_correction = x + table[trial, :2] @ numpy.nan_to_num(moves), table[trial, 2] > 0
        if has_tracers(x) or is_correction:
            point = numpy.where(is_correction, corrected(point, previous), point)
        objective = objective_at(oracles, point := feasible_point(oracles, point))
        best = numpy.where(objective < lowest, point, best)
        return trial + 1, point, best, numpy.fmin(objective, lowest)

    start = trials[0], x, x, slope.objective
    return while_loop(lambda last: last[0] < trials[1], step, start)[2:]
