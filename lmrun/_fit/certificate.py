"""The test of stationarity that a point must pass for `success`. It runs traced and on the host.

A solver's own test looks at one variable or one direction at a time, and so misses a long, flat
valley. `best_step` searches all directions of the Gauss–Newton model for a significant gain, and
`examine` then asks F itself whether that gain is real. `verification.py` and `saddles.py` have the
other two parts of the promise.
"""

from collections.abc import Iterator
from enum import IntEnum
from itertools import chain
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.curvature import weighted_noise
from ..floats import epsilon, tolerance
from ..oracles import Oracles
from ..pytrees import Vector, first_of, is_tracer, mapped, once_if, select
from ..solver import Scalar
from .derivatives import into_domain, objective_at
from .gauss_newton import GaussNewtonModel, Normal, Slope
from .hessian import second_order_term
from .search import Search, feasible_search, search

#: A decrease of F is significant from this share of its distance to the lower bound.
SIGNIFICANT = 1e-8
#: Residuals count as zero at this share of F(x₀),
_EXACT_FIT = 1e-20
#: if they are also below this multiple of what the last digits of x do to them.
_EXACT_FIT_ROUNDING = 1e6
#: F bears the model out if it falls by between these multiples of what was predicted.
_LEAST_RATIO, _MOST_RATIO = 0.5, 2.0
#: x is at the edge of the domain if F is not finite within this share of its size.
_NEAR_EDGE = 1e-6
#: A singular value of J is close to rounding within this factor of the errors of a product.
_NEAR_ROUNDING = 100
#: A system with at most this many more residuals than variables, as for its ends, counts as square.
_SPARE_RESIDUALS = 8
#: The least number of terms assumed when estimating a sum's rounding error, since short sums vary
#: too much. Not in float32, where ordinary data have true singular values of a few last digits.
_LEAST_NOISE_TERMS = 400
#: A restart tries these shares of the model's step, and so many second-order corrections of it.
_LENGTHS, _CORRECTIONS = (1, 0.3, 0.1, 1e-2, 1e-3, 1e-4), 3
#: For Newton steps, as shares of each variable's curvature.
_DAMPINGS = np.geomspace(1e-2, 1e-14, 13)


class Finding(IntEnum):
    STATIONARY = 0
    DESCENT = 1  # F is lower nearby
    KINK = 2  # the gradient of h jumps here, so that the model says nothing
    UNRESOLVED = 3  # the search did not settle
    HIDDEN = 4  # rounding may hide a gain from the search
    EDGE = 5  # F is not finite where the model expects the gain
    SADDLE = 6  # F curves downwards; `saddles.py` looks for that


class BestStep(NamedTuple):
    found: Search
    #: The least decrease of F that counts.
    threshold: Scalar
    #: The model is proved to have no step that gains so much.
    is_negligible: Scalar
    #: The matrix with which the step was found, and those with costlier preconditioners.
    normal: Normal
    untried: Iterator[Normal]


def best_step(model: GaussNewtonModel) -> BestStep:
    """With the cheapest preconditioner that finds a significant gain, or shows there to be none."""
    for normal in (normals := model.normals()):
        threshold = least_decrease(model, normal)
        is_at_the_bound = (model.gap <= threshold) & (model.oracles.lower_bound() is not None)
        enough = model.numpy.where(is_at_the_bound, 0, threshold)
        found = feasible_search(model, normal, model.slope, enough)
        is_negligible = is_at_the_bound | (found.is_settled & (found.gain < threshold))
        if is_tracer(is_negligible) or is_negligible or not found.gain < threshold:
            break
    return BestStep(found, threshold, is_negligible, normal, normals)


def least_decrease(model: GaussNewtonModel, normal: Normal) -> Scalar:
    """The least decrease of F that is significant, and that rounding errors cannot feign."""
    numpy, gap = model.numpy, model.gap
    effects = epsilon() * numpy.sqrt(normal.diagonal) * abs(model.x)  # on c, of each last digit
    in_c = numpy.linalg.norm(effects)
    rounding = 16 * (epsilon() * abs(model.objective) + model.oracles.h.resolution)
    rounding += 4 * effects.max() * numpy.sqrt(2 * gap) + in_c**2 / 4
    exact_fit = numpy.minimum(
        tolerance(_EXACT_FIT) * abs(model.first_objective),
        (tolerance(_EXACT_FIT_ROUNDING) * in_c) ** 2,
    )
    return tolerance(SIGNIFICANT) * gap + rounding + exact_fit


def examine(model: GaussNewtonModel, best: BestStep) -> Scalar:
    """The `Finding` on the model's point."""
    is_negligible = best.is_negligible | _is_from_rounding(model, best)
    finding = first_of([(is_negligible, Finding.STATIONARY)], Finding.UNRESOLVED)
    promises_gain = ~best.is_negligible & ~(best.found.gain < best.threshold)
    finding = once_if(promises_gain, lambda: _put_to_the_test(model, best), finding)
    is_in_doubt = (finding == Finding.STATIONARY) & (model.gap > best.threshold)
    is_hidden = once_if(is_in_doubt, lambda: _may_hide_a_gain(model, best), np.False_)
    return select(is_hidden, Finding.HIDDEN, finding)


def _is_from_rounding(model: GaussNewtonModel, best: BestStep) -> Scalar:
    """On an envelope with a singular J, rounding alone makes a long step and its gain."""
    if not model.oracles.h.is_piecewise:
        return np.False_
    length = _length(best.normal, best.found.step)
    return best.found.gain <= epsilon() * model.numpy.sqrt(2 * model.gap) * length


def _put_to_the_test(model: GaussNewtonModel, best: BestStep) -> Scalar:
    """The finding from the shortest part of the step whose gain is significant.

    If F does not fall there and h is smooth, the curvature of c is in the way: x is a minimum at
    which J is singular. Two lengths are tried, since the noise of a rough F could pass at one.
    """
    numpy, h, (step, gain, _) = model.numpy, model.oracles.h, best.found
    longest = numpy.minimum(best.threshold / gain, 1)
    near = tolerance(_NEAR_EDGE) * abs(model.x).max() / abs(step).max()
    lengths = numpy.stack([near, longest / 2, longest])
    objectives = _objectives_along(model, step, lengths)
    predicted = lengths * (gain + (1 - lengths) * (step @ best.normal.times(step)) / 2)
    ratios = (model.objective - objectives) / predicted
    is_real, has_kink = ((ratios > _LEAST_RATIO) & (ratios < _MOST_RATIO))[1:].all(), False
    if h.may_have_kinks:
        c, change = model.point.c, model.oracles.jvp(model.point, longest * step)
        jump = h.gradient(c + change) - h.gradient(c) - h.curvature(c, change)
        has_kink = jump @ change > (1 - _LEAST_RATIO) * predicted[-1]
    is_resolved = ~_is_from_rounding(model, best)
    is_real, has_kink = is_real & is_resolved, has_kink & is_resolved
    findings = [
        (is_real, Finding.DESCENT),
        (~numpy.isfinite(objectives[0]), Finding.EDGE),
        (has_kink, Finding.KINK),
    ]
    return first_of(findings, Finding.STATIONARY)


def _may_hide_a_gain(model: GaussNewtonModel, best: BestStep) -> Scalar:
    """Whether J is so ill-conditioned that the slope towards a lower F may be lost in rounding.

    A search for random residuals shows that: its step is about as long as the inverse of the least
    singular value that it can resolve. If that is close to rounding, others are likely to lie
    beyond it. A free gauge has a wide gap above its null space, and passes.
    """
    numpy, slope, residuals = model.numpy, model.slope, model.point.c.size
    is_unregularised = (slope.free * slope.gradient == slope.subgradient).all()
    # Nothing says which directions a g that is not separable leaves free.
    is_testable = is_unregularised | model.oracles.g.is_separable
    # Without a factorisation the search is long. It is made where F should have come down to 0.
    is_square = is_unregularised & (residuals <= slope.free.sum() + _SPARE_RESIDUALS)
    terms = max(residuals, 4 * model.x.size, _LEAST_NOISE_TERMS * (model.x.dtype == np.float64))
    for normal in chain([best.normal], best.untried):
        is_testable &= is_square | bool(normal.factorise)
        if not (is_tracer(is_testable) or is_testable):
            return is_testable
        random, noise = slope.free * model.random_slope(), model.accuracy * terms**0.5
        found = search(normal, random, noise, is_testable * 2 * terms)
        if is_tracer(found.is_settled) or found.is_settled:
            break
    rounding = _NEAR_ROUNDING * model.accuracy * numpy.sqrt(slope.free.sum())
    is_suspect = is_testable & ((rounding * _length(normal, found.step) > 1) | ~found.is_settled)

    def is_flat() -> Scalar:
        """If F rises by more than the model says, the curvature of c holds x in that direction."""
        step = numpy.sqrt(best.threshold / found.gain) * found.step
        ends = _objectives_along(model, step, numpy.array([1, -1], model.x.dtype))
        return ends.mean() - model.objective < _MOST_RATIO * best.threshold

    return once_if(is_suspect, is_flat, np.False_)


def _length(normal: Normal, step: Vector) -> Scalar:
    """In units in which each variable has the curvature 1."""
    return (normal.diagonal @ step**2) ** 0.5


def _objectives_along(model: GaussNewtonModel, step: Vector, lengths: Vector) -> Vector:
    oracles = model.oracles
    return mapped(
        lambda t: objective_at(oracles, into_domain(oracles, model.x + t * step)), lengths
    )


def lower_point(model: GaussNewtonModel, best: BestStep) -> np.ndarray:
    """On the host, after `Finding.DESCENT`: a point with a lower F, as far as the model holds."""
    oracles = model.oracles
    whole = feasible_search(model, best.normal, model.slope, np.inf).step
    tested = min(best.threshold / best.found.gain, 1) * best.found.step
    steps = [tested, *(length * whole for length in _LENGTHS)]
    points = [into_domain(oracles, model.x + step) for step in steps]
    bent = points[1]
    for _ in range(_CORRECTIONS * oracles.g.is_separable):
        points.append(bent := _corrected(model, best.normal, bent))
    return points[np.nanargmin([objective_at(oracles, point) for point in points])]


def _corrected(model: GaussNewtonModel, normal: Normal, end: np.ndarray) -> np.ndarray:
    """A second-order correction, which leads a step's end back into a narrow, curved valley."""
    oracles = model.oracles
    if not np.isfinite(objective := objective_at(oracles, end)):
        return end
    # A chord step has the residuals at `end`, and the Jacobian at x.
    gradient = oracles.vjp(model.point, oracles.h.gradient(oracles.evaluate(end).c))
    slope = Slope.at(oracles.g, end, gradient, objective)
    return into_domain(oracles, end + feasible_search(model, normal, slope, np.inf).step)


def lower_point_by_newton(model: GaussNewtonModel, best: BestStep) -> np.ndarray | None:
    """On the host, where F has not borne out the model's gain: a lower point all the same, or None.

    The curvature of c may block the model's step, and yet leave the way open along a curved valley.
    Damped Newton steps know that curvature.
    """
    oracles, dense, free = model.oracles, model.dense, model.slope.free
    if dense is None or not best.found.gain >= best.threshold or not oracles.g.is_separable:
        return None
    hessian = dense.gauss_newton + second_order_term(
        oracles, model.x, dense.slopes, dense.gauss_newton
    )
    hessian += np.eye(len(free)) * model.ridge
    units = free / np.sqrt(np.maximum(abs(hessian.diagonal()), best.normal.diagonal))
    values, vectors = np.linalg.eigh(
        np.nan_to_num(units[:, None] * hessian * units, False, 0, 0, 0)
    )
    slopes = units * model.slope.subgradient @ vectors
    steps = [-units * (vectors @ (slopes / (abs(values) + damping))) for damping in _DAMPINGS]
    points = [into_domain(oracles, model.x + step) for step in steps]
    gains = np.nan_to_num([model.objective - objective_at(oracles, point) for point in points])
    is_real = gains > best.threshold
    is_real &= gains < -_MOST_RATIO * np.array(steps) @ model.slope.subgradient  # and not noise
    return points[np.argmax(gains * is_real)] if is_real.any() else None


def has_underflowed(oracles: Oracles, x: Array, first_objective: Any) -> Array:
    """For float32: whether c or a column of J is so small that its square may count as 0."""
    least, point = np.finfo(x.dtype).tiny ** 0.5, oracles.evaluate(x)
    size = jnp.abs(point.c).max()
    is_lost = (size > 0) & (jnp.maximum(size**2, jnp.abs(first_objective)) < least**2 / epsilon())
    # A product with noise has about the lengths of the columns, here in units of `least`.
    lengths = jnp.abs(oracles.vjp(point, weighted_noise(oracles.h, point.c, 0) / least))
    return is_lost | ((lengths > 0) & (lengths < 10)).any()
