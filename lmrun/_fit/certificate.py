"""What `success` promises, and the tests that every route makes before it says so.

1. The user's function gives the reported objective: `Verifier`, from `verification.py`.
2. The point is stationary: `examine`. A solver's own test looks at one variable or one direction at
   a time, and so misses a long, flat valley. This one searches all directions of the Gauss–Newton
   model for a significant gain, and then asks F itself whether that gain is real.

Compiled solves first ask `is_plainly_stationary`, which spares most of them the search.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.executables import on_demand
from .._model.signatures import is_users_own
from ..floats import epsilon, tolerance
from ..losses import Loss, Smooth
from ..oracles import Oracles
from ..pytrees import has_tracers, numpy_for
from .descent import Search, Slope, System, model_if_small, search, slope_at, systems
from .local_model import Derivatives, on_host, product_at, value_of_c
from .verification import Verifier as Verifier

#: A decrease of F is significant from this share of its distance to the lower bound.
SIGNIFICANT = 1e-8
#: Residuals count as zero at this share of F(x₀), if they are also below the second number's
#: multiple of what the last digits of x do to them.
_EXACT_FIT, _EXACT_FIT_ROUNDING = 1e-20, 1e6
#: F bears the model out if it falls by between these multiples of what was predicted.
_LEAST_RATIO, _MOST_RATIO = 0.5, 2.0
_LENGTHS = 1, 0.3, 0.1, 1e-2, 1e-3, 1e-4


class Finding(IntEnum):
    STATIONARY = 0
    DESCENT = 1  # F is lower nearby
    KINK = 2  # the gradient of h jumps here, so that the model says nothing
    UNRESOLVED = 3  # the search did not settle


class Examination(NamedTuple):
    finding: Any
    #: After `DESCENT`, on the host: computes a point with a lower F, as far on as the model holds.
    lower_point: Callable[[], np.ndarray] | None = None


def examine(
    oracles: Oracles,
    x: Any,
    first_objective: Any,
    products: Any,
    model: Derivatives | None = None,
    may_go_on: Callable[[], bool] = lambda: True,
) -> Examination:
    """Whether x is stationary. This runs traced, and on the host.

    The run has made these `products` with J. `model` is that at x, if the caller has it.
    """
    is_traced, accuracy = has_tracers(x), oracles.jacobian.accuracy
    accuracy = epsilon() if is_traced else float(accuracy)
    model = model or model_if_small(oracles, x)
    slope = slope_at(oracles, x, model)
    for system in systems(oracles, slope, model, products):
        threshold = _threshold(oracles.h, slope.objective, slope.gap, x, system, first_objective)
        is_at_the_bound = (slope.gap <= threshold) & (oracles.lower_bound() is not None)
        enough = numpy_for(x).where(is_at_the_bound, 0, threshold)
        found = search(slope, system, accuracy, enough, may_go_on)
        is_closed = is_at_the_bound | (found.is_settled & (found.gain < threshold))
        if is_traced or is_closed or not found.gain < threshold:
            break
    if not is_traced and (is_closed or found.gain < threshold):
        return Examination(Finding.STATIONARY if is_closed else Finding.UNRESOLVED)

    finding, nearby = _put_to_the_test(oracles, slope, found, threshold)
    if is_traced:
        finding = jnp.where(found.gain < threshold, Finding.UNRESOLVED, finding)
        return Examination(jnp.where(is_closed, Finding.STATIONARY, finding))

    def lower_point() -> np.ndarray:
        step = search(slope, system, accuracy, np.inf, may_go_on).step
        points = [nearby, *(_feasible(oracles, x + length * step) for length in _LENGTHS)]
        return points[np.nanargmin([_objective(oracles, point) for point in points])]

    return Examination(Finding(int(finding)), lower_point if finding == Finding.DESCENT else None)


def is_plainly_stationary(oracles: Oracles, model: Derivatives, gain: Array) -> Array:
    """For traced code that has factorised a J of full rank, and so knows the model's whole gain."""
    bound = oracles.lower_bound()
    gap = jnp.abs(model.objective if bound is None else model.objective - bound)
    return gain <= tolerance(SIGNIFICANT) * gap


def may_have_kinks(h: Loss) -> bool:
    return isinstance(h, Smooth) or is_users_own(h)


def _threshold(h: Loss, objective: Any, gap: Any, x: Any, system: System, first: Any) -> Any:
    """The least decrease of F that is significant, and that rounding errors cannot feign."""
    numpy = numpy_for(x)
    effects = epsilon() * numpy.sqrt(system.diagonal) * abs(x)  # on c, of each last digit
    in_c = numpy.linalg.norm(effects)
    rounding = 16 * (epsilon() * abs(objective) + h.resolution)
    rounding += 4 * effects.max() * numpy.sqrt(2 * gap) + in_c**2 / 4
    exact_fit = numpy.minimum(
        tolerance(_EXACT_FIT) * abs(first), (tolerance(_EXACT_FIT_ROUNDING) * in_c) ** 2
    )
    return tolerance(SIGNIFICANT) * gap + rounding + exact_fit


def _put_to_the_test(oracles: Oracles, slope: Slope, found: Search, threshold: Any) -> Any:
    """The finding from the shortest part of the step whose gain is significant, and its end.

    If F does not fall there and h is smooth, the curvature of c is in the way: x is a minimum at
    which J is singular. Two lengths are tried, since the noise of a rough F could pass at one.
    """
    numpy = numpy_for(slope)
    longest = numpy.minimum(threshold / found.gain, 1)
    is_real = True
    for length in (longest / 2, longest):
        predicted = found.gain * length * (2 - length)
        point = _feasible(oracles, slope.x + length * found.step)
        ratio = (slope.objective - _objective(oracles, point)) / predicted
        is_real &= (ratio > _LEAST_RATIO) & (ratio < _MOST_RATIO)
    has_kink = False
    if may_have_kinks(oracles.h):
        change = on_host(oracles, product_at, slope.x, longest * found.step)
        has_kink = _jump(oracles, slope.c, change) > (1 - _LEAST_RATIO) * predicted
    unless_real = numpy.where(has_kink, Finding.KINK, Finding.STATIONARY)
    return numpy.where(is_real, Finding.DESCENT, unless_real), point


def _objective(oracles: Oracles, x: Any) -> Any:
    try:
        return on_host(oracles, value_of_c, x)[1]
    except Exception:  # a black box may refuse a point to which the run never went
        return np.nan


@on_demand
def _feasible(oracles: Oracles, x: Array) -> Array:
    return jnp.where(jnp.isfinite(oracles.g.value(x)), x, oracles.g.prox(x, 0.0))


@on_demand
def _jump(oracles: Oracles, c: Array, change: Array) -> Array:
    """How much more the slope of h rises along `change` than its curvature accounts for."""
    h = oracles.h
    return (h.gradient(c + change) - h.gradient(c) - h.curvature(c, change)) @ change
