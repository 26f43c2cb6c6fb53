"""Conversions of `args` that keep the meaning which they have for the function under NumPy."""

from collections.abc import Callable, Sequence
from numbers import Number
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._support.argument_trees import Arguments, is_float_list, is_pandas, map_arguments
from ..floats import float_type
from ..pytrees.layout import is_number_list
from .labelled import Labelled, labelled
from .sparse_operand import sparse_operand


def in_precision(args: Sequence[Any], dtype: Any, keeps_masks: bool = False) -> Arguments:
    """With real and complex arrays in the precision of `dtype`. Lists of floats become arrays.

    A masked array with nothing masked becomes a plain one, which JAX can compute with.
    """
    dtype = np.dtype(dtype)
    types = {"f": dtype, "c": np.promote_types(dtype, np.complex64)}

    def new_type(old: Any) -> Any:
        is_swapped = not getattr(old, "isnative", True)  # as FITS files and network data are
        return types.get(getattr(old, "kind", ""), old.newbyteorder("=") if is_swapped else None)

    def cast(leaf: Any) -> Any:
        if type(leaf) is np.ndarray and leaf.dtype == dtype and leaf.ndim:
            return leaf
        if is_float_list(leaf) or isinstance(leaf, np.memmap):
            leaf = np.asarray(leaf)
        if np.ma.isMaskedArray(leaf) and not (keeps_masks or np.ma.is_masked(leaf)):
            leaf = leaf.data
        if isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jnp.floating):
            return leaf if leaf.dtype == dtype else leaf.astype(dtype)  # bfloat16 too
        leaf = _retyped(leaf, new_type)
        return leaf[()] if type(leaf) is np.ndarray and not leaf.ndim else leaf

    return map_arguments(cast, args)


def with_long_integers(args: Sequence[Any]) -> Arguments:
    """JAX takes the quotient or the root of a shorter integer in float32, and NumPy in float64."""

    def longer(old: Any) -> Any:
        return np.int64 if getattr(old, "kind", "") in ("i", "u") and old.itemsize < 8 else None

    return map_arguments(lambda leaf: _retyped(leaf, longer), args)


def with_floats_for_integers(args: Sequence[Any]) -> Arguments:
    """Some of JAX's derivative rules, such as that of `xlogy`, fail on integer counts."""

    def real(old: Any) -> Any:
        return float_type() if getattr(old, "kind", "") in ("i", "u") else None

    return map_arguments(lambda leaf: _retyped(leaf, real), args)


def with_labelled_arrays(args: Sequence[Any]) -> Arguments:
    """With stand-ins for the objects of pandas and SciPy that JAX would refuse."""
    return map_arguments(lambda leaf: sparse_operand(labelled(leaf)), args)


def with_plain_arrays(args: Sequence[Any]) -> Arguments:
    """Whatever converts to an array, as an array. A mask is never dropped."""

    def plain(leaf: Any) -> Any:
        keep = isinstance(leaf, jax.Array | np.generic | type) or np.ma.isMaskedArray(leaf)
        if keep or not (hasattr(leaf, "__array__") or is_number_list(leaf)):
            return leaf
        array = np.asarray(leaf)
        holds_numbers = array.dtype == object and all(isinstance(v, Number) for v in array.flat)
        return np.array(array.tolist()) if holds_numbers else array

    return in_precision(map_arguments(plain, args, is_number_list), float_type(), True)


def with_other_masked_values(args: Sequence[Any]) -> Arguments:
    """For finding out whether a function reads what a mask hides."""

    def changed(leaf: Any) -> Any:
        if not np.ma.is_masked(leaf):
            return leaf
        other = leaf.copy()
        other.data[leaf.mask] = leaf.data[leaf.mask] == 0  # 1 for 0, and 0 for all else
        return other

    return map_arguments(changed, args)


def _retyped(leaf: Any, new_type: Callable[[Any], Any]) -> Any:
    """An array or a table whose types are replaced where `new_type` gives one."""
    if isinstance(leaf, Labelled):
        return labelled(_retyped(leaf.original, new_type))
    if is_pandas(leaf) and getattr(leaf, "ndim", 0) == 2:
        types = {name: new for name, old in leaf.dtypes.items() if (new := new_type(old))}
        return leaf.astype(types)
    is_array = isinstance(leaf, np.ndarray | np.generic | jax.Array) or is_pandas(leaf)
    new = new_type(getattr(leaf, "dtype", None)) if is_array else None
    return leaf if new is None or new == leaf.dtype else leaf.astype(new)


def cast_arguments(args: Any, dtype: Any) -> tuple[Any, ...]:
    """`args` with real arrays in `dtype`, for a function that calls c by itself."""
    return in_precision(with_labelled_arrays(args), dtype)
