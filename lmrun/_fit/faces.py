"""The search for a gain where bounds or an ℓ1 term restrict the step, by an active-set method.

A search on the free variables alone proves nothing on an ill-conditioned problem. Its step may be
cut off by a bound, and a step that gains next to nothing can turn the slope of a held variable.
So this goes from face to face in the model, until the gain is enough or no variable wants to move.
"""

from typing import Any, NamedTuple

import numpy as np

from ..pytrees import numpy_for, while_loop
from .descent import Search, Slope, System, search

_MAX_FACES = 50


class _Walk(NamedTuple):
    """The model's point, with the gradient of its smooth part there."""

    x: Any
    gradient: Any
    #: The variables that have run into a bound since a face was last solved.
    blocked: Any
    step: Any
    gain: Any
    faces: Any
    is_settled: Any
    is_open: Any


def feasible_search(
    g: Any,
    slope: Slope,
    system: System,
    accuracy: Any,
    enough: Any,
) -> Search:
    """Like `search`, with a step that a separable g allows."""
    if not g.has_faces:
        return search(slope, system, accuracy, enough)
    numpy = numpy_for(slope)

    def on_next_face(last: _Walk) -> _Walk:
        face = g.face(last.x, last.gradient)
        free = face.free & ~last.blocked
        on_face = slope._replace(vector=free * face.slope, free=free)
        found = search(on_face, system, accuracy, enough - last.gain)

        end = numpy.where(found.step > 0, face.upper, face.lower)
        moves = found.step != 0
        room = numpy.where(moves, (end - last.x) / numpy.where(moves, found.step, 1), np.inf)
        share = numpy.minimum(room.min(), 1)
        step, is_blocked, is_whole = share * found.step, room <= share, share == 1
        x = numpy.where(is_blocked, end, last.x + step)
        gradient = last.gradient + system.times(step) - slope.ridge * step
        gain = last.gain + found.gain * share * (2 - share)

        is_released = (~free & (g.residual(x, gradient) != 0)).any()
        is_settled = is_whole & found.is_settled & ~is_released
        is_open = ~is_settled & (found.is_settled | ~is_whole)
        is_open &= (gain < enough) & (last.faces < _MAX_FACES)
        blocked = (last.blocked | is_blocked) & ~is_whole
        return _Walk(
            x, gradient, blocked, last.step + step, gain, last.faces + 1, is_settled, is_open
        )

    zero = 0 * slope.vector
    start = _Walk(slope.x, slope.gradient, zero > 0, zero, 0.0, 1, False, enough > 0)
    last = while_loop(lambda walk: walk.is_open, on_next_face, start)
    return Search.at(slope)._replace(step=last.step, gain=last.gain, is_settled=last.is_settled)
