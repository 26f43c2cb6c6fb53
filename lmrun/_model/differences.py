"""Derivatives by differences, for where exact ones are not to be had."""

from collections.abc import Callable
from typing import Any

from jax import Array

from ..floats import tolerance
from ..pytrees import mapped, numpy_for, select

#: The relative step that balances the truncation and rounding errors of a central difference.
CENTRAL_STEP = 2.0 ** (-52 / 3)


def typical_sizes(x0: Any) -> Any:
    """The least size that a variable is taken to have, so that one near 0 still gets a step."""
    numpy = numpy_for(x0)
    return 1e-3 * numpy.where(x0 == 0, 1, numpy.minimum(abs(x0), 1))


def directional_difference(c: Callable[[Array], Array], x: Array, u: Array, typical: Any) -> Array:
    """Ju by a central difference, or by a one-sided one for an entry at the edge of its domain."""
    numpy = numpy_for(x)
    longest = (abs(u) / numpy.maximum(abs(x), typical)).max()
    step = tolerance(CENTRAL_STEP) / select(longest > 0, longest, 1)
    behind, here, ahead = mapped(lambda side: c(x + side * step * u), numpy.arange(-1.0, 2))
    one_sided = numpy.where(numpy.isfinite(ahead), ahead - here, here - behind)
    return numpy.where(numpy.isfinite(ahead - behind), (ahead - behind) / 2, one_sided) / step
