"""The data of `Examples`, from which compiled code takes a chunk at a time.

An array lies in JAX's memory, spread over several devices, or on the host. One on the host is never
copied as a whole, so it may be a `numpy.memmap` that is larger than memory.
"""

from dataclasses import dataclass
from itertools import count
from typing import Any, Self
from weakref import WeakValueDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jaxpr.callbacks import call_on_host
from .._jaxpr.sharding import shard_count, spread_by_rows
from .._support.device import accelerator_bytes
from ..errors import InputError
from ..pytrees import Node, static
from ..pytrees.layout import is_number_list

#: A NumPy array stays on the host if it has more bytes than this, or this share of an accelerator.
_LARGEST_COPY, _ACCELERATOR_SHARE = 32 * 2**20, 0.125
#: The arrays on the host, by numbers that are data to a program. So it keeps none of them alive.
_ON_HOST: WeakValueDictionary[int, np.ndarray] = WeakValueDictionary()
_NUMBERS = count()


@dataclass(frozen=True)
class Streamed(Node):
    """An array on the host, which its `Examples` keeps alive."""

    number: Any
    row_shape: tuple[int, ...] = static()
    dtype: np.dtype[Any] = static()

    @classmethod
    def of(cls, array: np.ndarray) -> Self:
        _ON_HOST[number := next(_NUMBERS)] = array
        dtype = array.dtype.newbyteorder("=")
        return cls(np.array([number], np.int32), array.shape[1:], dtype)

    def take(self, indices: Array) -> Array:
        dtype = jax.dtypes.canonicalize_dtype(self.dtype)
        like = jax.ShapeDtypeStruct((len(indices), *self.row_shape), dtype)
        return call_on_host(_copy_rows, like, self.number, indices)


def _copy_rows(rows: np.ndarray, number: np.ndarray, indices: np.ndarray) -> None:
    if (array := _ON_HOST.get(int(number[0]))) is None:
        raise InputError("the data of an Examples are gone. Keep it for as long as its code runs.")
    rows[...] = array[indices]


@dataclass(frozen=True)
class Source(Node):
    """Each shard holds `length` consecutive examples. An *index* counts within a shard."""

    arrays: tuple[Any, ...]
    shards: int = static()
    length: int = static()
    #: A CPU would leave some array on the host. An accelerator then takes chunks even of its own
    #: copy, so that `auto` chooses the same method on every device.
    is_large: bool = static()

    @classmethod
    def of(cls, data: tuple[Any, ...]) -> Self:
        """For what `checked_data` has returned."""
        arrays = jax.tree.map(spread_by_rows, data)
        shards = max(map(shard_count, jax.tree.leaves(arrays)))

        def placed(array: Any) -> Any:
            if isinstance(array, jax.Array):
                return array
            if shards == 1 and _stays_on_host(array):
                return Streamed.of(array)
            return np.asarray(array, array.dtype.newbyteorder("="))

        leaves = jax.tree.leaves(data)
        is_large = any(_is_large(array) for array in leaves if not isinstance(array, jax.Array))
        return cls(jax.tree.map(placed, arrays), shards, len(leaves[0]) // shards, is_large)

    @property
    def count(self) -> int:
        return self.shards * self.length

    @property
    def is_local(self) -> bool:
        """All arrays lie in the memory of one device, and may be taken at once."""
        leaves = jax.tree.leaves(self.arrays, _is_streamed)
        return self.shards == 1 and not (self.is_large or any(map(_is_streamed, leaves)))

    def whole(self, dtype: Any) -> tuple[Any, ...]:
        """Of a local source."""
        return jax.tree.map(lambda array: _in_precision(jnp.asarray(array), dtype), self.arrays)

    def take(self, indices: Array, dtype: Any) -> tuple[Any, ...]:
        """The rows with these indices, from one shard after another."""

        def rows(array: Any) -> Array:
            if _is_streamed(array):
                return _in_precision(array.take(indices), dtype)
            by_shard = jnp.asarray(array).reshape(self.shards, self.length, *array.shape[1:])
            taken = by_shard.at[:, indices].get(mode="promise_in_bounds")
            return _in_precision(jax.lax.collapse(taken, 0, 2), dtype)

        return jax.tree.map(rows, self.arrays, is_leaf=_is_streamed)

    def examples(self, indices: Array) -> Array:
        """The places of those rows among all examples."""
        return (self.length * jnp.arange(self.shards)[:, None] + indices).ravel()

    def chunks(self, size: int) -> int:
        """How many chunks of `size` indices cover a shard."""
        return -(-self.length // size)

    def chunk(self, number: Array, size: int) -> tuple[Array, Array]:
        """Its indices, and a mask of its rows without the repeats that fill up the last chunk."""
        indices = number * size + jnp.arange(size)
        return jnp.minimum(indices, self.length - 1), jnp.tile(indices < self.length, self.shards)

    def joined(self, chunks: Array) -> Array:
        """One array in the order of the examples, from a stack with the rows of every chunk."""
        by_shard = chunks.reshape(
            len(chunks), self.shards, chunks.shape[1] // self.shards, *chunks.shape[2:]
        )
        rows = jax.lax.collapse(by_shard.swapaxes(0, 1), 1, 3)[:, : self.length]
        return jax.lax.collapse(rows, 0, 2)


def _stays_on_host(array: np.ndarray) -> bool:
    """An accelerator gets what fits, since it would have to wait for the host at every chunk."""
    if room := accelerator_bytes():
        return array.nbytes > _ACCELERATOR_SHARE * room
    return _is_large(array)


def _is_large(array: np.ndarray) -> bool:
    return array.nbytes > _LARGEST_COPY or isinstance(array, np.memmap)


def _is_streamed(node: Any) -> bool:
    return isinstance(node, Streamed)


def _in_precision(rows: Array, dtype: Any) -> Array:
    """Integers become long, since JAX would take the quotient of short ones in float32."""
    if jnp.issubdtype(rows.dtype, jnp.floating):
        return rows.astype(dtype)
    if jnp.issubdtype(rows.dtype, jnp.complexfloating):
        return rows.astype(np.promote_types(dtype, np.complex64))
    is_short = jnp.issubdtype(rows.dtype, jnp.integer) and rows.dtype.itemsize < 8
    # Raw random keys and bit patterns are of the type uint32, and must stay so.
    return rows.astype(int) if is_short and rows.dtype != np.uint32 else rows


def checked_data(data: tuple[Any, ...]) -> tuple[Any, ...]:
    """With arrays of numbers for leaves, whose first axes agree. No array is copied."""
    lengths = {}

    def checked(path: Any, leaf: Any) -> Any:
        name = f"data{jax.tree_util.keystr(path)}"
        if np.ma.is_masked(leaf):
            raise InputError(f"{name} of Examples has masked entries. Leave those examples out.")
        try:
            array = leaf if isinstance(leaf, jax.Array | np.memmap) else np.asarray(leaf)
        except ValueError:
            raise InputError(f"{name} of Examples has rows of different lengths.") from None
        if not (isinstance(array, jax.Array) or array.dtype.kind in "biufc"):
            raise InputError(f"{name} of Examples must hold numbers, not {leaf!r:.60}.")
        if not array.ndim:
            raise InputError(
                f"{name} of Examples is a single number, and needs a row for each example. "
                "What all examples share belongs in args."
            )
        lengths[name] = len(array)
        return array

    arrays = jax.tree.map_with_path(
        checked, data, is_leaf=lambda n: n is not data and is_number_list(n)
    )
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise InputError(f"the first axes of the data count the examples, but {listed} rows.")
    if not any(lengths.values()):
        raise InputError("Examples needs data: at least one array with at least one row.")
    return arrays
