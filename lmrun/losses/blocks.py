"""Residuals that form blocks along an axis, for the losses that act on each block's norm."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from jax import Array

from .. import checks
from ..errors import InputError
from ..pytrees import Layout, numpy_for, stop_gradient
from .base import Curvature

_integer = checks.number("an integer or a tuple of integers", lambda v: v == int(v), int)


def checked_axes(name: str, value: Any) -> tuple[int, ...]:
    return checks.several(_integer)(name, value)


@dataclass(frozen=True)
class Blocks:
    """A *factor* is an array with one number for each block, which broadcasts against `shape`."""

    shape: tuple[int, ...]
    axes: tuple[int, ...]

    @classmethod
    def of(cls, outputs: Layout, axes: tuple[int, ...]) -> Self:
        """For a single array. The two parts of a complex entry lie in the same block."""
        (shape,), (real_shape,) = outputs.shapes, outputs.real_shapes
        for axis in axes:
            if not -len(shape) <= axis < len(shape):
                raise InputError(f"residuals of shape {shape} have no axis {axis}.")
        parts = range(len(shape), len(real_shape))
        return cls(real_shape, tuple(sorted({*(axis % len(shape) for axis in axes), *parts})))

    @property
    def _factor_shape(self) -> tuple[int, ...]:
        return tuple(1 if axis in self.axes else n for axis, n in enumerate(self.shape))

    def factor(self, name: str, values: Any) -> Any:
        """From a number, or from a user's array that lacks the axes of a block."""
        shape = tuple(n for axis, n in enumerate(self.shape) if axis not in self.axes)
        if getattr(values, "shape", None) == self._factor_shape or isinstance(values, float):
            return values
        try:
            return numpy_for(values).broadcast_to(values, shape).reshape(self._factor_shape)
        except (TypeError, ValueError):
            raise InputError(
                f"{name} has shape {np.shape(values)}, and needs a number for each block: {shape}."
            ) from None

    def labels(self) -> np.ndarray:
        numbers = np.arange(math.prod(self._factor_shape)).reshape(self._factor_shape)
        return np.broadcast_to(numbers, self.shape).ravel()

    def spread(self, factor: Any) -> Array:
        return numpy_for(factor).broadcast_to(factor, self.shape).ravel()

    def sums(self, v: Array) -> Array:
        if numpy_for(v) is np and v.size and self.axes == (len(self.shape) - 1,):
            # NumPy's own sum along a short last axis takes ten times as long as this product.
            sums = v.reshape(-1, self.shape[-1]) @ np.ones(self.shape[-1])
            return sums.reshape(self._factor_shape)
        return v.reshape(self.shape).sum(self.axes, keepdims=True)

    def norms(self, y: Array) -> Array:
        numpy = numpy_for(y)
        size: Any = 1.0
        if y.dtype == np.float32:  # in which the square of a fill value overflows
            size = stop_gradient(numpy.maximum(self.sums(abs(y)), 1))
            y = y / self.spread(size)
        squares = self.sums(y**2)  # whose root has no derivative at 0
        roots = numpy.sqrt(numpy.where(squares == 0, 1, squares))
        return size * numpy.where(squares == 0, 0, roots)

    def curvature(self, y: Array, along: Array, across: Array) -> Curvature:
        """With these two factors along each block of y and across it."""
        numpy, norms = numpy_for(y), self.norms(y)
        direction = y / self.spread(numpy.where(norms > 0, norms, 1))

        def times(v: Array, along: Array, across: Array) -> Array:
            extra = (along - across) * self.sums(direction * v)
            return self.spread(across) * v + self.spread(extra) * direction

        return Curvature(
            lambda v: times(v, along, across),
            lambda v: times(v, numpy.sqrt(along), numpy.sqrt(across)),
        )
