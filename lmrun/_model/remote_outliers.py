"""Outliers so large, such as a fill value of 1e20, that F no longer shows what the others do.

Where a loss is linear, only the slope of an outlier matters and not its size. So around one point,
the *anchor*, such a value of c is *drawn in* to a moderate size with the same slope. That changes F
by a constant, and lets every tolerance that follows F follow the other residuals.
"""

from typing import NamedTuple, Self

import jax
import numpy as np
from jax import Array

from .._jaxpr.tracing import Tape
from ..floats import epsilon, tolerance
from ..losses import Loss
from ..pytrees import fori_loop, numpy_for, once_if, select
from .jacobian import Jacobian

#: A value is remote beyond these multiples of a typical residual and of the model's own size Jx.
_REMOTE = 1e3, 1e2
#: The same for an estimate of the size of the residuals, which no outlier should decide.
_TIGHT = 30, 3
#: If the loss is not yet linear there, limits of up to this many further factors are tried.
_FACTOR, _FURTHER_LIMITS = 30.0, 8
#: The loss counts as linear where its slope changes by less than this share over one such factor.
_SAME_SLOPE = 2e-6


class Anchor(NamedTuple):
    x: Array
    c: Array
    drawn_in: Array
    #: A JVP was needed to tell whether any value is remote.
    has_probed: Array

    @classmethod
    def at(
        cls, jacobian: Jacobian, h: Loss, x: Array, c: Array, tape: Tape, is_tight: bool
    ) -> Self:
        times_typical, times_model = _TIGHT if is_tight else map(tolerance, _REMOTE)
        sizes = _sizes(h, c)
        least_limit = times_typical * _typical(sizes)

        def draw_in() -> Array:
            model_size = abs(jacobian.jvp(x, tape, x)).mean()
            limit = numpy_for(c).maximum(least_limit, times_model * model_size)
            return once_if(sizes.max() > limit, lambda: _drawn_in(h, c, sizes, limit), c)

        is_suspect = sizes.max() > least_limit
        return cls(x, c, once_if(is_suspect, draw_in, c), is_suspect)

    @property
    def is_remote(self) -> Array:
        return abs(self.drawn_in) < abs(self.c)

    def nearby(self, jacobian: Jacobian, x: Array, c: Array) -> Array:
        """c(x) with the remote values drawn in. Rounding has lost their change, which J gives."""

        def shifted() -> Array:
            middle = (self.x + x) / 2
            by_midpoint = jacobian.jvp(middle, jacobian.linearize(middle)[1], x - self.x)
            seen, rounding = c - self.c, 16 * epsilon() * abs(self.c)
            numpy = numpy_for(c)
            change = numpy.clip(by_midpoint, seen - rounding, seen + rounding)
            return numpy.where(self.is_remote, self.drawn_in + change, c)

        return once_if(self.is_remote.any(), shifted, c)

    def restored(self, nearby: Array) -> Array:
        """The inverse of `nearby`."""
        return numpy_for(nearby).where(self.is_remote, self.c + (nearby - self.drawn_in), nearby)


def _sizes(h: Loss, values: Array) -> Array:
    """The largest of each block, which is drawn in as a whole and so keeps its direction."""
    if h.elementwise or (labels := h.hessian_blocks(values.size)) is None:
        return abs(values)
    if numpy_for(values) is not np:
        return jax.ops.segment_max(abs(values), labels, values.size)[labels]
    np.maximum.at(largest := np.zeros(values.size), labels, abs(values))
    return largest[labels]


def _typical(sizes: Array) -> Array:
    """The geometric mean of the smaller positive sizes, which unlike a median needs no sort."""
    numpy, is_positive = numpy_for(sizes), sizes > 0
    logs = numpy.log(numpy.where(is_positive, sizes, 1))
    is_small = is_positive & (logs <= logs.sum() / is_positive.sum() + 1)
    return numpy.exp((logs * is_small).sum() / is_small.sum())


def _drawn_in(h: Loss, c: Array, sizes: Array, limit: Array) -> Array:
    numpy = numpy_for(c)

    def within(limit: Array) -> Array:
        return numpy.where(sizes > limit, c / sizes * limit, c)

    def is_same(slopes: Array, others: Array) -> Array:
        return _sizes(h, slopes - others) <= _SAME_SLOPE * _sizes(h, others)

    def nearer(turn: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
        drawn_in, farther_slopes = last
        slopes = h.gradient(candidate := within(limit * _FACTOR ** (_FURTHER_LIMITS - turn)))
        is_sloped = _sizes(h, slopes) > 0  # unlike an idle constraint
        return numpy.where(is_same(slopes, farther_slopes) & is_sloped, candidate, drawn_in), slopes

    drawn_in, _ = fori_loop(_FURTHER_LIMITS + 1, nearer, (c, np.nan * c))
    if h.hessian_blocks(c.size) is not None:
        return drawn_in
    is_valid = is_same(h.gradient(drawn_in), h.gradient(c)).all()  # the entries may be coupled
    return select(is_valid, drawn_in, c)
