"""What `success` promises, and the tests that every route makes before it says so.

1. The user's function gives the reported objective: `Verifier`, from `verification.py`.
2. The point is stationary: `examine`. A solver's own test looks at one variable or one direction at
   a time, and so misses a long, flat valley. This one searches all directions of the Gauss–Newton
   model for a significant gain, and then asks F itself whether that gain is real.

Compiled solves first ask `is_plainly_stationary`, which spares most of them the search.
"""

from collections.abc import Callable, Iterable
from enum import IntEnum
from itertools import chain
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.curvature import weighted_noise
from ..floats import epsilon, tolerance
from ..losses import Loss
from ..oracles import Oracles
from ..pytrees import Vector, has_tracers, mapped, numpy_for, select
from .descent import Search, Slope, System, model_if_small, random_slope, search, slope_at, systems
from .faces import feasible_search
from .local_model import Derivatives, product_at, values_at

#: A decrease of F is significant from this share of its distance to the lower bound.
SIGNIFICANT = 1e-8
#: Residuals count as zero at this share of F(x₀),
_EXACT_FIT = 1e-20
#: if they are also below this multiple of what the last digits of x do to them.
_EXACT_FIT_ROUNDING = 1e6
#: F bears the model out if it falls by between these multiples of what was predicted.
_LEAST_RATIO, _MOST_RATIO = 0.5, 2.0
_LENGTHS = 1, 0.3, 0.1, 1e-2, 1e-3, 1e-4
_CORRECTIONS = 3
#: x is at the edge of the domain if F is not finite within this share of its size.
_NEAR_EDGE = 1e-6
#: A singular value of J is close to rounding within this factor of the errors of a product.
_NEAR_ROUNDING = 100
#: A system with at most this many more residuals than variables, as for its ends, counts as square.
_SPARE_RESIDUALS = 8
#: The slopes of an envelope are of full size at every residual, and so are their rounding errors.
_ENVELOPE_ERRORS = 16


class Finding(IntEnum):
    STATIONARY = 0
    DESCENT = 1  # F is lower nearby
    KINK = 2  # the gradient of h jumps here, so that the model says nothing
    UNRESOLVED = 3  # the search did not settle
    HIDDEN = 4  # rounding may hide a gain from it
    EDGE = 5  # F is not finite where the model expects the gain
    SADDLE = 6  # F curves downwards; `saddles.py` looks for that


class Examination(NamedTuple):
    finding: Any
    #: After `DESCENT`, on the host: computes a point with a lower F, as far on as the model holds.
    lower_point: Callable[[], np.ndarray] | None = None
    #: In traced code: the model's system, and the step that the search has found.
    searched: tuple[Slope, System, Array] | None = None


class _Point(NamedTuple):
    oracles: Oracles
    slope: Slope
    model: Derivatives | None
    #: The relative error of a product with J.
    accuracy: Any
    #: The least decrease of F that counts.
    threshold: Any


def examine(
    oracles: Oracles,
    x: Any,
    first_objective: Any,
    products: Any,
    model: Derivatives | None = None,
) -> Examination:
    """Whether x is stationary. This runs traced, and on the host.

    The run has made these `products` with J. `model` is that at x, if the caller has it.
    """
    is_traced, accuracy = has_tracers(x), oracles.jacobian.accuracy
    accuracy = epsilon() if is_traced else float(accuracy)
    accuracy *= _ENVELOPE_ERRORS if oracles.h.is_piecewise else 1
    numpy, model = numpy_for(x), model or model_if_small(oracles, x)
    slope = slope_at(oracles, x, model)
    remaining = systems(oracles, slope, model, products)
    for system in remaining:
        threshold = least_decrease(oracles.h, slope, system, first_objective)
        is_at_the_bound = (slope.gap <= threshold) & (oracles.lower_bound() is not None)
        enough = numpy.where(is_at_the_bound, 0, threshold)
        found = feasible_search(oracles.g, slope, system, accuracy, enough)
        is_closed = is_at_the_bound | (found.is_settled & (found.gain < threshold))
        if is_traced or is_closed or not found.gain < threshold:
            break

    finding: Any = numpy.where(is_closed, Finding.STATIONARY, Finding.UNRESOLVED)
    is_contested = ~is_closed & ~(found.gain < threshold)
    if is_traced or is_contested:
        tested, nearby = _put_to_the_test(oracles, slope, system, found, threshold)
        finding = numpy.where(is_contested, tested, finding)
    point = _Point(oracles, slope, model, accuracy, threshold)
    if is_traced or finding == Finding.STATIONARY:
        is_hidden = _may_hide_a_gain(point, chain([system], remaining))
        finding = numpy.where(is_hidden, Finding.HIDDEN, finding)
    if is_traced:
        return Examination(finding, searched=(slope, system, found.step))

    def lower_point() -> np.ndarray:
        step = feasible_search(oracles.g, slope, system, accuracy, np.inf).step
        points = [nearby, *(feasible_point(oracles, x + length * step) for length in _LENGTHS)]
        bent = points[1]
        for _ in range(_CORRECTIONS * oracles.g.is_separable):
            points.append(bent := _corrected(point, system, bent))
        return points[np.nanargmin([objective_at(oracles, point) for point in points])]

    return Examination(Finding(int(finding)), lower_point if finding == Finding.DESCENT else None)


def is_plainly_stationary(oracles: Oracles, model: Derivatives, gain: Array) -> Array:
    """For traced code that has factorised a J of full rank, and so knows the model's whole gain."""
    bound = oracles.lower_bound()
    gap = jnp.abs(model.objective if bound is None else model.objective - bound)
    return gain <= tolerance(SIGNIFICANT) * gap


def has_underflowed(oracles: Oracles, x: Array, first_objective: Array) -> Array:
    """Whether the residuals or a column of J are so small that their squares may count as 0."""
    least, point = np.finfo(x.dtype).tiny ** 0.5, oracles.evaluate(x)
    size = jnp.abs(point.c).max()
    is_lost = (size > 0) & (jnp.maximum(size**2, jnp.abs(first_objective)) < least**2 / epsilon())
    # A product with noise has about the lengths of the columns, here in units of `least`.
    lengths = jnp.abs(oracles.vjp(point, weighted_noise(oracles.h, point.c, 0) / least))
    return is_lost | ((lengths > 0) & (lengths < 10)).any()


def least_decrease(h: Loss, slope: Slope, system: System, first: Any) -> Any:
    """The least decrease of F that is significant, and that rounding errors cannot feign."""
    numpy, x, objective, gap = numpy_for(slope), slope.x, slope.objective, slope.gap
    effects = epsilon() * numpy.sqrt(system.diagonal) * abs(x)  # on c, of each last digit
    in_c = numpy.linalg.norm(effects)
    rounding = 16 * (epsilon() * abs(objective) + h.resolution)
    rounding += 4 * effects.max() * numpy.sqrt(2 * gap) + in_c**2 / 4
    exact_fit = numpy.minimum(
        tolerance(_EXACT_FIT) * abs(first), (tolerance(_EXACT_FIT_ROUNDING) * in_c) ** 2
    )
    return tolerance(SIGNIFICANT) * gap + rounding + exact_fit


def _corrected(point: _Point, system: System, end: np.ndarray) -> np.ndarray:
    """A second-order correction, which leads a step's end back into a narrow, curved valley."""
    if not np.isfinite(objective_at(oracles := point.oracles, end)):
        return end
    g: Any = oracles.g
    gradient = _chord_gradient(oracles, point.slope.x, end)
    vector = g.residual(end, gradient)
    free = g.is_smooth_at(end) | (vector != 0)
    slope = point.slope._replace(x=end, gradient=gradient, vector=vector, free=free)
    found = feasible_search(g, slope, system, point.accuracy, np.inf)
    return feasible_point(oracles, end + found.step)


def _chord_gradient(oracles: Oracles, x: Vector, end: Vector) -> Vector:
    """With the residuals at `end`, and the Jacobian at x."""
    return oracles.vjp(oracles.evaluate(x), oracles.h.gradient(oracles.evaluate(end).c))


def _put_to_the_test(
    oracles: Oracles, slope: Slope, system: System, found: Search, threshold: Any
) -> Any:
    """The finding from the shortest part of the step whose gain is significant, and its end.

    If F does not fall there and h is smooth, the curvature of c is in the way: x is a minimum at
    which J is singular. Two lengths are tried, since the noise of a rough F could pass at one.
    """
    numpy = numpy_for(slope)
    longest = numpy.minimum(threshold / found.gain, 1)
    near = tolerance(_NEAR_EDGE) * abs(slope.x).max() / abs(found.step).max()
    lengths = numpy.stack([near, longest / 2, longest])
    ends, objectives = _along(oracles, slope.x, found.step, lengths)
    gains = lengths * (found.gain + (1 - lengths) * (found.step @ system.times(found.step)) / 2)
    ratios, point, predicted = (slope.objective - objectives) / gains, ends[-1], gains[-1]
    is_real = ((ratios > _LEAST_RATIO) & (ratios < _MOST_RATIO))[1:].all()
    has_kink = False
    if oracles.h.may_have_kinks:
        change = product_at(oracles, slope.x, longest * found.step)
        has_kink = _jump(oracles, slope.c, change) > (1 - _LEAST_RATIO) * predicted
    if oracles.h.is_piecewise:  # where J is singular, rounding alone makes a long step and its gain
        reach = numpy.linalg.norm(numpy.sqrt(system.diagonal) * found.step)
        is_resolved = found.gain > epsilon() * numpy.sqrt(2 * slope.gap) * reach
        is_real, has_kink = is_real & is_resolved, has_kink & is_resolved
    unless_real = numpy.where(has_kink, Finding.KINK, Finding.STATIONARY)
    unless_real = numpy.where(numpy.isfinite(objectives[0]), unless_real, Finding.EDGE)
    return numpy.where(is_real, Finding.DESCENT, unless_real), point


def _may_hide_a_gain(point: _Point, candidates: Iterable[System]) -> Any:
    """Whether J is so ill-conditioned that the slope towards a lower F may be lost in rounding.

    A search for random residuals shows that: its step is about as long as the inverse of the least
    singular value that it can resolve. If that is close to rounding, others are likely to lie
    beyond it. A free gauge has a wide gap above its null space, and passes.
    """
    oracles, slope = point.oracles, point.slope
    numpy, free = numpy_for(slope), slope.free.sum()
    is_asked = slope.gap > point.threshold
    is_unregularised = (slope.free * slope.gradient == slope.vector).all()
    if not oracles.g.is_separable:  # nothing says which directions such a g leaves free
        is_asked &= is_unregularised
    # Without a factorisation the search is long. It is made where F should have come down to 0.
    is_square = is_unregularised & (slope.c.size <= free + _SPARE_RESIDUALS)
    random = None
    for system in candidates:
        is_asked &= is_square | system.is_factorised
        if not (has_tracers(slope) or is_asked):
            return False
        random = random or random_slope(oracles, slope, point.model)
        found = search(random, system, point.accuracy, is_asked * 4 * random.gap)
        if has_tracers(slope) or found.is_settled:
            break
    length = numpy.linalg.norm(numpy.sqrt(system.diagonal) * found.step)
    is_near_rounding = _NEAR_ROUNDING * point.accuracy * numpy.sqrt(free) * length > 1
    is_suspect = is_asked & (is_near_rounding | ~found.is_settled)
    if not (has_tracers(slope) or is_suspect):
        return False
    # If F rises by more than the model says, the curvature of c holds x in that direction.
    step = numpy.sqrt(point.threshold / found.gain) * found.step
    _, ends = _along(oracles, slope.x, step, np.array([1, -1], slope.x.dtype))
    return is_suspect & (ends.mean() - slope.objective < _MOST_RATIO * point.threshold)


def _along(oracles: Oracles, x: Any, step: Any, lengths: Any) -> tuple[Any, Any]:
    """The feasible points at these multiples of the step, and F there."""

    def at(length: Any) -> tuple[Any, Any]:
        point = feasible_point(oracles, x + length * step)
        return point, objective_at(oracles, point)

    return mapped(at, numpy_for(x).asarray(lengths))


def objective_at(oracles: Oracles, x: Any) -> Any:
    try:
        return values_at(oracles, x).objective
    except Exception:  # a black box may refuse a point to which the run never went
        return np.nan


def feasible_point(oracles: Oracles, x: Vector) -> Vector:
    return select(numpy_for(x).isfinite(oracles.g.value(x)), x, oracles.g.prox(x, 0.0))


def _jump(oracles: Oracles, c: Array, change: Array) -> Array:
    """How much more the slope of h rises along `change` than its curvature accounts for."""
    h = oracles.h
    return (h.gradient(c + change) - h.gradient(c) - h.curvature(c, change)) @ change
