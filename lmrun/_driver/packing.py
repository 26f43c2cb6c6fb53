"""Many small arrays as one, since each argument of compiled code costs as much as a small step."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..pytrees import is_tracer


class Packed(NamedTuple):
    vector: Any
    others: list[Any]


class _Slot(NamedTuple):
    entries: slice
    shape: tuple[int, ...]
    dtype: Any


class Packing:
    """For trees like one. The leaves that pass `is_packed` lie in one vector of floats."""

    def __init__(self, like: Any, is_packed: Callable[[Any], bool] = lambda leaf: True) -> None:
        leaves, self._structure = jax.tree.flatten(like)
        self._slots: dict[int, _Slot] = {}
        end = 0
        for place, leaf in enumerate(leaves):
            if is_packed(leaf):
                start, end = end, end + math.prod(np.shape(leaf))
                self._slots[place] = _Slot(slice(start, end), np.shape(leaf), jnp.result_type(leaf))
        self._others = [place for place in range(len(leaves)) if place not in self._slots]

    def pack(self, tree: Any) -> Packed:
        """Copies, which later changes of the arrays in `tree` do not reach."""
        leaves = jax.tree.leaves(tree)
        packed, others = ([leaves[at] for at in places] for places in (self._slots, self._others))
        vector = (jnp if any(map(is_tracer, packed)) else np).concatenate(
            packed, axis=None, dtype=float
        )
        return Packed(vector, [a.copy() if isinstance(a, np.ndarray) else a for a in others])

    def unpack(self, vector: Any, others: Sequence[Any] = ()) -> Any:
        """If `vector` is a stack of vectors, each leaf gets that first axis."""
        leaves, stack = dict(zip(self._others, others, strict=True)), vector.shape[:-1]
        is_on_host = isinstance(vector, np.ndarray)
        for place, (entries, shape, dtype) in self._slots.items():
            if is_on_host and not (stack or shape):
                leaves[place] = dtype.type(vector[entries.start])
            else:
                leaves[place] = vector[..., entries].reshape(stack + shape).astype(dtype)
        return jax.tree.unflatten(self._structure, [leaves[place] for place in range(len(leaves))])


def is_scalar(leaf: Any) -> bool:
    return not np.shape(leaf)


def is_double(leaf: Any) -> bool:
    return isinstance(leaf, float) or leaf.dtype == np.float64
