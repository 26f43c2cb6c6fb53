"""The entries that XLA's gather reads and that its scatter writes, in NumPy."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from jax.lax import GatherScatterMode

OUTSIDE = -1


class Windows(NamedTuple):
    """Both operations pair the entries of an operand with those of an array of windows."""

    operand_shape: Sequence[int]
    shape: Sequence[int]  # of the gather's result, or of the scatter's updates
    window_axes: Sequence[int]  # among the axes of that shape; the others count the windows
    collapsed_axes: Sequence[int]  # the operand's axes along which a window has one entry
    indexed_axes: Sequence[int]  # those for which the indices give a start
    batch_axes: Sequence[int]  # those that go along with an axis of the indices,
    index_batch_axes: Sequence[int]  # which is this one
    is_clipped: bool

    @classmethod
    def of(cls, eqn: Any) -> Self:
        is_gather, mode = eqn.primitive.name == "gather", eqn.params["mode"]
        shape = (eqn.outvars[0] if is_gather else eqn.invars[2]).aval.shape
        is_clipped = mode == GatherScatterMode.CLIP or (
            is_gather and mode != GatherScatterMode.FILL_OR_DROP
        )
        window, collapsed, indexed, batch, index_batch = eqn.params["dimension_numbers"]
        operand = eqn.invars[0].aval.shape
        return cls(operand, shape, window, collapsed, indexed, batch, index_batch, is_clipped)

    def places(self, indices: np.ndarray) -> np.ndarray:
        """For each entry of the windows, its place in the flattened operand, or `OUTSIDE`."""
        counting = np.indices(self.shape, sparse=True)
        count_axes = [a for a in range(len(self.shape)) if a not in self.window_axes]
        single = (*self.collapsed_axes, *self.batch_axes)
        spanned = [a for a in range(len(self.operand_shape)) if a not in single]
        window_axis = dict(zip(spanned, self.window_axes, strict=True))

        place, is_inside = np.zeros((), int), np.ones((), bool)
        for axis, length in enumerate(self.operand_shape):
            position = counting[window_axis[axis]] if axis in window_axis else np.zeros((), int)
            if axis in self.indexed_axes:
                given = indices[..., self.indexed_axes.index(axis)].astype(int)
                given = np.expand_dims(given, tuple(self.window_axes))
                start = np.clip(given, 0, length - position.size)
                position, is_inside = position + start, is_inside & (start == given)
            elif axis in self.batch_axes:
                position = counting[count_axes[self.index_batch_axes[self.batch_axes.index(axis)]]]
            place = place * length + position
        return np.broadcast_to(np.where(is_inside | self.is_clipped, place, OUTSIDE), self.shape)
