"""The search for a step by which the Gauss–Newton model of F would still gain something.

Conjugate gradients solve Bu = −slope, until the gain is significant or the slope that is left is
lost in the gradient's own rounding. All of this runs traced and on the host.
"""

from typing import Any, NamedTuple

import numpy as np

from ..floats import epsilon
from ..linalg import CgState, conjugate_gradients
from ..pytrees import Vector, numpy_for, while_loop
from ..solver import Scalar
from .gauss_newton import GaussNewtonModel, Normal, Slope

_MAX_FACES = 50


class Search(NamedTuple):
    step: Vector
    #: The decrease of the model by that step.
    gain: Scalar
    #: The step is the model's minimiser, as far as rounding lets anyone tell.
    is_settled: Scalar


def search(normal: Normal, slope: Vector, noise: Scalar, enough: Scalar) -> Search:
    """On the free variables, until the gain is `enough`. `noise` is the error of the slope."""
    numpy, free, diagonal = numpy_for(slope), normal.free, normal.diagonal

    def length(gradient: Vector) -> Scalar:
        """In units in which each variable has the curvature 1."""
        return numpy.linalg.norm(gradient / numpy.sqrt(diagonal))

    def is_noise(direction: Vector, descent: Scalar) -> Scalar:
        """Whether rounding explains the rate at which the model falls along the direction."""
        return descent < floor * length(diagonal * direction)

    def curvature(direction: Vector, image: Vector, descent: Scalar) -> Scalar:
        least = (epsilon() / 10 * length(diagonal * direction)) ** 2
        # A preconditioner magnifies the noise along a free gauge, where nothing else limits the
        # step. CG would leap along the gauge and diverge, so such a step has at most the length 1.
        least = numpy.where(is_noise(direction, descent), numpy.maximum(descent, least), least)
        return numpy.maximum(direction @ image, least)

    def is_settled(last: CgState) -> Scalar:
        return (length(last.residual) <= floor) | is_noise(last.direction, last.alignment)

    def goes_on(last: CgState) -> Scalar:
        return ~is_settled(last) & (last.gain < enough) & (last.iterations < normal.max_iterations)

    floor = numpy.maximum(noise, epsilon() * length(slope))
    operators = (lambda v: free * normal.times(v)), lambda r: free * normal.precondition(r)
    last = conjugate_gradients(-slope, goes_on, *operators, curvature)
    return Search(last.solution, last.gain, is_settled(last))


class _Walk(NamedTuple):
    """The model's point, with the gradient of its smooth part there."""

    x: Vector
    gradient: Vector
    #: The variables that have run into a bound since a face was last solved.
    blocked: Vector
    found: Search
    faces: Scalar
    is_open: Scalar


def feasible_search(
    model: GaussNewtonModel, normal: Normal, slope: Slope, enough: Scalar
) -> Search:
    """Like `search`, with a step that bounds and ℓ1 terms allow, by an active-set method.

    A search on the free variables alone proves nothing on an ill-conditioned problem. A bound may
    cut its step off, and a step that gains next to nothing can turn the slope of a held variable.
    So this goes from face to face, until the gain is enough or no variable wants to move.
    """
    g: Any = model.oracles.g
    numpy, noise = model.numpy, model.accuracy * model.numpy.sqrt(2 * model.gap)
    if not g.has_faces:
        return search(normal, slope.subgradient, noise, enough)

    def on_next_face(last: _Walk) -> _Walk:
        face = g.face(last.x, last.gradient)
        free = face.free & ~last.blocked
        found = search(normal.on(free), free * face.slope, noise, enough - last.found.gain)
        end, moves = numpy.where(found.step > 0, face.upper, face.lower), found.step != 0
        room = numpy.where(moves, (end - last.x) / numpy.where(moves, found.step, 1), np.inf)
        share = numpy.minimum(room.min(), 1)
        step, is_blocked, is_whole = share * found.step, room <= share, share == 1
        x = numpy.where(is_blocked, end, last.x + step)
        gradient = last.gradient + normal.times(step) - model.ridge * step
        gain = last.found.gain + found.gain * share * (2 - share)
        is_released = (~free & (g.residual(x, gradient) != 0)).any()
        is_settled = is_whole & found.is_settled & ~is_released
        is_open = ~is_settled & (found.is_settled | ~is_whole)
        is_open &= (gain < enough) & (last.faces < _MAX_FACES)
        blocked = (last.blocked | is_blocked) & ~is_whole
        total = Search(last.found.step + step, gain, is_settled)
        return _Walk(x, gradient, blocked, total, last.faces + 1, is_open)

    zero = 0 * slope.subgradient
    start = _Walk(slope.x, slope.gradient, zero > 0, Search(zero, 0.0, False), 1, enough > 0)
    return while_loop(lambda walk: walk.is_open, on_next_face, start).found
