"""Smooth losses that discount outliers, which are single residuals or blocks of them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import checks
from ..errors import InputError, unknown
from ..pytrees import Layout, as_float_tree, known_leaves, numpy_for, static, stop_gradient
from .base import Curvature, Loss, Segment
from .blocks import Blocks, checked_axes
from .branches import on_each_array
from .smooth import Squares


def _checked_scales(name: str, value: Any) -> Any:
    if np.isscalar(value) and value != np.inf:
        return checks.positive(name, value)
    scales = as_float_tree(name, value)
    if not all((scale > 0).all() for scale in known_leaves(scales)):
        raise InputError(f"{name} must be positive.")
    return scales


@dataclass(frozen=True)
class Huber(Loss):
    """Σ of y² where |y| ≤ delta, and of 2·delta·|y| − delta² beyond.

    Attributes:
        delta: The size of a residual at which outliers begin. Well below it the loss is y². An
            array has one for each residual or block, and inf stands for plain squares.
        axis: The loss acts on the norm of each block along this axis, and not on each entry.
    """

    delta: Any = 1.0
    axis: Any = static(default=None)
    elementwise = True
    is_robust = True
    runs_on_numpy = True
    has_linear_tails = property(lambda self: self.convex)

    def __post_init__(self) -> None:
        checks.validate(self, delta=_checked_scales, axis=checks.optional(checked_axes))

    def bind(self, outputs: Layout) -> Loss:
        if self.axis is None:
            is_number = isinstance(self.delta, float)
            return self if is_number else self.replace(delta=outputs.spread("delta", self.delta))

        def on_array(delta: Any, array: Layout) -> Loss:
            blocks = Blocks.of(array, self.axis)
            return OnNorms(self.replace(delta=blocks.factor("delta", delta), axis=None), blocks)

        return on_each_array(on_array, "delta", self.delta, outputs)

    def value(self, y: Array) -> Array:
        inner = numpy_for(y).clip(y, -self.delta, self.delta)
        return (inner * (2 * y - inner)).sum()

    def majorant(self, y: Array) -> Array:
        return 2 / numpy_for(y).maximum(abs(y) / self.delta, 1)

    def gradient(self, y: Array) -> Array:
        return 2 * numpy_for(y).clip(y, -self.delta, self.delta)

    def curvature(self, y: Array, v: Array) -> Array:
        return 2 * self._half_curvature(self.majorant(y) / 2) * v

    def _half_curvature(self, weight: Array) -> Array:
        """As a function of a residual's weight, which is half the majorant."""
        return weight == 1

    def on_examples(self, segment: Segment, examples: Array) -> Loss:
        return self.replace(delta=segment.taken(self.delta, examples))

    def _sum_of(self, shape: Callable[[Array], Array], y: Array) -> Array:
        """Σ delta²·shape((y/delta)²), which tends to Σ y² as delta grows."""
        numpy = numpy_for(y)
        is_plain = numpy.isinf(self.delta)
        delta = numpy.where(is_plain, 1, self.delta)
        return numpy.where(is_plain, y**2, delta**2 * shape((y / delta) ** 2)).sum()


class PseudoHuber(Huber):
    """Σ 2·delta²·(√(1 + (y/delta)²) − 1): like Huber's loss, and infinitely smooth.

    Attributes:
        delta, axis: As for `Huber`.
    """

    def value(self, y: Array) -> Array:
        unit, root = self._scaled_root(y)
        return (2 * y * (unit * y / (unit + root))).sum()  # no cancellation

    def majorant(self, y: Array) -> Array:
        unit, root = self._scaled_root(y)
        return 2 * unit / root

    def gradient(self, y: Array) -> Array:
        unit, root = self._scaled_root(y)
        return 2 * (unit * y) / root

    def _half_curvature(self, weight: Array) -> Array:
        return weight**3

    def _scaled_root(self, y: Array) -> tuple[Array, Array]:
        """A factor, and √(1 + (y/delta)²) times that, so that no square overflows in float32."""
        numpy = numpy_for(y)
        unit = stop_gradient(1 / numpy.maximum(abs(y), 1))
        return unit, numpy.sqrt(unit**2 + (unit * y / self.delta) ** 2)


class Cauchy(Huber):
    """Σ delta²·log(1 + (y/delta)²). It is not convex: an outlier's pull falls with its size.

    Attributes:
        delta, axis: As for `Huber`.
    """

    convex = False

    def value(self, y: Array) -> Array:
        return self._sum_of(numpy_for(y).log1p, y)

    def majorant(self, y: Array) -> Array:
        return 2 / (1 + (y / self.delta) ** 2)

    def gradient(self, y: Array) -> Array:
        return self.majorant(y) * y

    def _half_curvature(self, weight: Array) -> Array:
        return weight * (2 * weight - 1)


class Arctan(Huber):
    """Σ delta²·arctan((y/delta)²). It is not convex, and no outlier adds more than delta²·π/2.

    Attributes:
        delta, axis: As for `Huber`.
    """

    convex = False

    def value(self, y: Array) -> Array:
        return self._sum_of(numpy_for(y).arctan, y)

    def majorant(self, y: Array) -> Array:
        return 2 / (1 + (y / self.delta) ** 4)

    def gradient(self, y: Array) -> Array:
        return self.majorant(y) * y

    def _half_curvature(self, weight: Array) -> Array:
        return weight * (4 * weight - 3)


@dataclass(frozen=True)
class OnNorms(Loss):
    """A robust loss of each block's norm."""

    scalar: Huber
    layout: Blocks = static()

    runs_on_numpy = True
    has_linear_tails = property(lambda self: self.convex)

    @property
    def convex(self) -> bool:  # type: ignore[override]
        return self.scalar.convex

    @property
    def has_root(self) -> bool:
        return True

    def hessian_blocks(self, size: int) -> np.ndarray:
        return self.layout.labels()

    def value(self, y: Array) -> Array:
        return self.scalar.value(self.layout.norms(y))

    def majorant(self, y: Array) -> Array:
        return self.layout.spread(self.scalar.majorant(self.layout.norms(y)))

    def gradient(self, y: Array) -> Array:
        return self.majorant(y) * y

    def curvature(self, y: Array, v: Array) -> Array:
        norms = self.layout.norms(y)
        along = self.scalar.curvature(norms, numpy_for(y).ones_like(norms))
        return self.layout.curvature(y, along, self.scalar.majorant(norms)).times(v)

    def gauss_newton_curvature(self, y: Array, share: Any) -> Curvature:
        norms = self.layout.norms(y)
        along = self.scalar.gauss_newton_curvature(norms, share).times(
            numpy_for(y).ones_like(norms)
        )
        return self.layout.curvature(y, along, self.scalar.majorant(norms))

    def on_examples(self, segment: Segment, examples: Array) -> Loss | None:
        if segment.rows == 1:
            return self
        if 0 in self.layout.axes:
            return None
        delta = self.scalar.delta
        scalar = self.scalar.replace(
            delta=jnp.asarray(delta)[examples] if np.ndim(delta) else delta
        )
        return OnNorms(scalar, Blocks((len(examples), *self.layout.shape[1:]), self.layout.axes))


def named_loss(name: str, f_scale: float = 1.0, axis: Any = None) -> Loss:
    """The loss that `scipy.optimize.least_squares` knows by this name. Its value is twice the cost.

    Args:
        name: "linear", "soft_l1", "huber", "cauchy" or "arctan".
        f_scale: The size of a residual at which outliers begin.
        axis: As for `Huber`.
    """
    robust = {"soft_l1": PseudoHuber, "huber": Huber, "cauchy": Cauchy, "arctan": Arctan}
    if name != "linear" and name not in robust:
        raise unknown("loss", name, ["linear", *robust])
    f_scale = checks.positive("f_scale", f_scale)
    return robust[name](f_scale, axis) if name in robust else Squares()
