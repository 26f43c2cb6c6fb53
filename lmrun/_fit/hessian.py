"""The exact Hessian of h(c(x)), which is JᵀHJ plus the second-order term Σ ∇h(c)ᵢ·∇²cᵢ.

Differences of J can give the second-order term, so a model needs no second derivatives.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jaxpr.execution import compiled
from .._jaxpr.programs import Closure
from .._model.differences import typical_sizes
from .._model.jacobian import AutodiffJacobian, on_seeds
from ..floats import epsilon, tolerance
from ..losses import Loss
from ..oracles import Operator, Oracles, Point
from ..pytrees import mapped, numpy_for

#: A variable of next to no influence moves by at most this multiple of its size.
_LONGEST = 1e3


def large_moves(x: Any, rise: Any, curvatures: Any) -> Any:
    """For each variable, the move that raises F by about `rise`. Without curvature, its size."""
    numpy, is_curved = numpy_for(x), curvatures > 0
    moves = numpy.sqrt(rise / numpy.where(is_curved, curvatures, 1))
    least = numpy.min(moves, where=is_curved, initial=np.inf)
    sizes = numpy.maximum(abs(x), numpy.sqrt(numpy.mean(x**2)))
    is_zero = sizes <= numpy.where(is_curved.any(), epsilon() ** 0.5 * least, 0)
    longest = numpy.where(x.any(), tolerance(_LONGEST) * numpy.maximum(sizes, 1), np.inf)
    return numpy.where(is_curved, numpy.minimum(moves, longest), numpy.where(is_zero, 1, sizes))


def hessian_product(
    oracles: Oracles, point: Point, units: Any, is_central: bool = True
) -> Operator:
    """v ↦ ∇²(h∘c)·v. The differences are short beside `units`."""
    # For a black box each side costs a whole Jacobian.
    sides = [1.0, -1.0] if is_central and not oracles.jacobian.is_black_box else [1.0]
    x, numpy = point.x, numpy_for(point.x)
    slopes, box = oracles.h.gradient(point.c), oracles.g.enclosing_box()

    def times(v: Any) -> Any:
        length = oracles.accuracy ** (1 / 3) / abs(v / units).max()
        step = length * v

        def pulled_back(side: Any) -> Array:
            nearby = numpy.clip(x + side * step, *box)
            try:
                return side * oracles.vjp(oracles.evaluate(nearby), slopes)
            except Exception:  # a black box may refuse a point to which the run never went
                if not oracles.jacobian.is_black_box:
                    raise
                return np.nan * x

        curved = oracles.h.curvature(point.c, oracles.jvp(point, step))
        here = oracles.vjp(point, curved - sum(sides) / len(sides) * slopes)
        return (here + mapped(pulled_back, numpy.array(sides, x.dtype)).mean(0)) / length

    return times


def second_order_term(
    oracles: Oracles, x: np.ndarray, slopes: np.ndarray, gauss_newton: np.ndarray
) -> np.ndarray:
    """Σ slopesᵢ·∇²cᵢ as a matrix, on the host. It is exact if JAX can differentiate c twice."""
    with suppress(Exception):  # libraries refuse a derivative with errors of many types
        is_autodiff = type(oracles.jacobian) is AutodiffJacobian
        if is_autodiff and np.isfinite(matrix := _by_autodiff(oracles.jacobian.c, x, slopes)).all():
            return matrix
    linear, units = oracles.replace(h=_Linear(slopes)), np.maximum(abs(x), typical_sizes(x))
    for _ in range(2):  # the first pass finds the scale of each variable
        times: Any = hessian_product(linear, linear.evaluate(x), units)
        matrix = np.array([*map(times, np.eye(x.size))])
        units = large_moves(x, np.count_nonzero(slopes), np.diag(gauss_newton + matrix))
    return (matrix + matrix.T) / 2


@compiled
def _by_autodiff(c: Closure, x: Array, slopes: Array) -> Array:
    _, times = jax.linearize(jax.grad(lambda z: slopes @ c(z)), x)
    return on_seeds(times, jnp.arange(x.size), jnp.arange(x.size), slopes.size)


@dataclass(frozen=True)
class _Linear(Loss):
    slopes: Any

    def value(self, y: Array) -> Array:
        return self.slopes @ y

    def gradient(self, y: Array) -> Array:
        return self.slopes

    def curvature(self, y: Array, v: Array) -> Array:
        return 0 * v
