"""A stationary point that is no minimum. All of this runs traced and on the host.

A symmetric start, such as a straight path through the middle of an obstacle or two equal terms, has
a gradient that never breaks the symmetry. The run can then end where F curves downwards, which the
Gauss–Newton matrix B cannot show. Conjugate gradients on the exact Hessian look for such a
direction, and F itself says whether it leads to a lower point.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._model.curvature import weighted
from ..floats import tolerance
from ..linalg import CgState, conjugate_gradients
from ..oracles import Operator
from ..pytrees import Vector, branch, is_tracer, numpy_for, once_if, while_loop
from ..solver import Scalar
from .certificate import least_decrease
from .derivatives import into_domain, objective_at, values_at
from .gauss_newton import GaussNewtonModel, Normal
from .hessian import hessian_product, large_moves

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


def saddle_at(model: GaussNewtonModel) -> Saddle:
    """Whether F is lower near the model's point, which is stationary."""
    oracles, normal, none = model.oracles, next(model.normals()), Saddle(np.False_, model.x)
    margin = 10 * least_decrease(model, normal)
    if oracles.jacobian.is_inexact or not oracles.h.is_piecewise:  # a penalty leaves little to gain
        margin += tolerance(_SADDLE_GAIN) * model.gap
    if not (is_tracer(model.gap) or model.gap > margin or oracles.lower_bound() is None):
        return none
    if oracles.g.has_faces:  # a bound does not hold a variable that has no slope
        lower, upper = oracles.g.enclosing_box()
        normal = normal.on(normal.free | ((model.slope.gradient == 0) & (lower < upper)))
    units, flat = large_moves(model.x, model.gap, normal.diagonal), tolerance(_FLAT)
    hessian = hessian_product(oracles, model.point, units)

    def times(v: Vector) -> Vector:
        return normal.free * (hessian(v) + (model.ridge + flat * normal.diagonal) * v)

    def precondition(residual: Vector) -> Vector:
        return normal.free * normal.precondition(residual, flat)

    right, flattest, is_flat = _starts(model, normal, precondition)
    direction, is_concave = negative_curvature(times, precondition, right)

    def tried() -> Saddle:
        """The flat direction serves where F falls only in the third order, as a·b·c does from 0."""
        sharp = _sharpened(times, units, direction, is_concave * _SHARPENINGS)
        moves = model.numpy.stack([sharp, flattest])
        moves /= abs(moves / units).max(axis=1, keepdims=True)
        trials = _CURVED_TRIALS * (1 - is_concave), _CURVED_TRIALS + is_flat * _LENGTHS.size
        point, objective = _lowest(model, normal, moves, trials)
        return Saddle(objective < model.objective - margin, point)

    return once_if(is_concave | is_flat, tried, none)


def _starts(
    model: GaussNewtonModel, normal: Normal, precondition: Operator
) -> tuple[Vector, Vector, Scalar]:
    """A random right side, a direction in which B may be flat, and whether B is flat there."""
    numpy, flat = model.numpy, tolerance(_FLAT)
    noise = normal.free * numpy.sqrt(normal.diagonal) * random_vector(model.x)
    if not normal.factorise:  # then only a variable without any slope is known to be flat
        is_idle = normal.free & (model.slope.gradient == 0)
        right = noise * numpy.where(is_idle, 1, flat**0.5)
        return right, precondition(right), is_idle.any()
    flattest = precondition(noise)
    is_flat = 2 * flat * (normal.diagonal @ flattest**2) > noise @ flattest
    return normal.free * model.random_slope() + flat**0.5 * noise, flattest, is_flat


def random_vector(like: Any) -> np.ndarray:
    return np.random.default_rng(1).normal(size=like.size).astype(like.dtype)


def negative_curvature(times: Operator, precondition: Operator, right: Vector) -> tuple[Any, Any]:
    """The last direction of conjugate gradients, and whether its curvature is negative."""
    target = _CHANCE**2 / right.size * (right @ precondition(right))

    def goes_on(last: CgState) -> Scalar:
        is_open = (last.residual @ precondition(last.residual) > target) & (last.curvature >= 0)
        return is_open & (last.iterations < min(_MAX_ITERATIONS, right.size))

    last = conjugate_gradients(right, goes_on, times, precondition)
    return last.direction, last.curvature < 0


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
    model: GaussNewtonModel, normal: Normal, moves: Vector, trials: tuple[Scalar, Scalar]
) -> tuple[Vector, Scalar]:
    """The best point of this range of `_TRIALS`, and F there."""
    numpy, x, oracles = model.numpy, model.x, model.oracles
    table = numpy.asarray(_TRIALS, x.dtype)

    def step(last: tuple[Any, Any, Any, Any]) -> tuple[Any, Any, Any, Any]:
        trial, previous, best, lowest = last
        straight = x + table[trial, :2] @ numpy.nan_to_num(moves)
        correct = partial(_corrected, model, normal, straight, previous)
        point = into_domain(oracles, branch(table[trial, 2] > 0, correct, lambda: straight))
        objective = objective_at(oracles, point)
        best = numpy.where(objective < lowest, point, best)
        return trial + 1, point, best, numpy.fmin(objective, lowest)

    start = trials[0], x, x, model.objective
    return while_loop(lambda last: last[0] < trials[1], step, start)[2:]


def _corrected(model: GaussNewtonModel, normal: Normal, straight: Vector, point: Vector) -> Vector:
    """`point`, moved so that c there comes closer to its linear model at `straight`."""
    oracles, center = model.oracles, model.point
    try:
        error = values_at(oracles, point).c - center.c - oracles.jvp(center, straight - model.x)
    except Exception:  # a black box may refuse a point to which the run never went
        return straight
    pull = oracles.vjp(center, weighted(oracles.h, center.c, error))
    return point - normal.free * normal.precondition(normal.free * pull, _DAMPING)
