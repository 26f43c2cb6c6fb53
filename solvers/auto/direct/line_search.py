"""The best length of a Newton step for an envelope, whose Hessian holds only up to the next kink.

The search is on h(c + t·Ju), and so needs no evaluation of c. It ends inside the narrow zone around
the kink that stops it, where the next Hessian then holds that residual.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from lmrun.floats import tolerance
from lmrun.iterate import Iterate
from lmrun.oracles import Oracles
from lmrun.pytrees import numpy_for, select, while_loop

#: The range of the length. It exceeds 1 only where g is zero.
_SHORTEST, _LONGEST = 1e-12, 100.0
#: The search ends where the slope has fallen to this share, or after so many bisections.
_FLAT, _BISECTIONS = 1e-3, 40


class _End(NamedTuple):
    length: Array
    slope: Array


def best_on_the_line(
    oracles: Oracles, iterate: Iterate, x: Array, curvature: Array
) -> tuple[Array, Array]:
    """The model's minimum on the line from the iterate through x, and its decrease there.

    `curvature` is what the model has along that step beside the envelope's own.
    """
    numpy, center, h, g = numpy_for(x), iterate.point, oracles.h, oracles.g
    step = x - center.x
    image, first_slope = oracles.jvp(center, step), iterate.gradient @ step + g.change(center.x, x)
    at_center = h.gradient(center.c)

    def end_at(length: Array) -> _End:
        rise = (h.gradient(center.c + length * image) - at_center) @ image
        return _End(length, first_slope + rise + length * curvature)

    def narrowed(search: tuple[_End, _End, _End, Any]) -> tuple[_End, _End, _End, Any]:
        """By turns at the middle on a logarithmic scale, and where a straight slope would be 0."""
        low, high, last, turn = search
        low, high = select(last.slope < 0, (last, high), (low, last))
        middle = numpy.sqrt(numpy.maximum(low.length, tolerance(_SHORTEST)) * high.length)
        secant = low.length + (high.length - low.length) * low.slope / (low.slope - high.slope)
        is_secant = (turn % 2 == 0) & (secant > low.length) & (secant < high.length)
        return low, high, end_at(select(is_secant, secant, middle)), turn + 1

    def is_open(search: tuple[_End, _End, _End, Any]) -> Array:
        _, high, last, turn = search
        is_at_the_end = (last.length >= high.length) & (last.slope < 0)
        is_steep = ~(abs(last.slope) <= -_FLAT * first_slope)
        return (first_slope < 0) & is_steep & ~is_at_the_end & (turn < _BISECTIONS)

    one = numpy.ones(())[()]
    beyond = _End(one * (_LONGEST if g.is_zero else 1), one * np.inf)  # type: ignore[attr-defined]
    start = _End(0 * one, first_slope), beyond, end_at(one), 0
    *_, (length, _), _ = while_loop(is_open, narrowed, start)
    x = select(length == 1, x, g.nearest_feasible(center.x + length * step))
    linear = length * (iterate.gradient @ step) + g.change(center.x, x)
    return x, -linear - h.divergence(center.c, length * image)
