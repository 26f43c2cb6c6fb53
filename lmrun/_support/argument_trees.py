"""Walking a user's `args`, and telling the data in them from the settings."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

Arguments = tuple[Any, ...]


def is_float_list(value: Any) -> bool:
    numbers = isinstance(value, list) and all(isinstance(v, int | float) for v in value)
    return numbers and any(isinstance(entry, float) for entry in value)


def map_arguments(
    function: Callable[[Any], Any],
    args: Sequence[Any],
    is_array: Callable[[Any], bool] = is_float_list,
) -> Arguments:
    """Like `jax.tree.map`, but a dict keeps its order, and a list that `is_array` is a leaf."""

    def visit(node: Any) -> Any:
        if type(node) is not dict:
            return function(node)
        return dict(zip(node, map_arguments(function, [*node.values()], is_array), strict=True))

    def is_leaf(node: Any) -> bool:
        return type(node) is dict or is_array(node)

    return tuple(
        function(a) if type(a) is np.ndarray else jax.tree.map(visit, a, is_leaf=is_leaf)
        for a in args
    )


def is_data(leaf: Any) -> bool:
    """Whether a tracer can stand for it. A subclass of `ndarray` may have rules of its own."""
    if type(leaf) is np.ndarray:
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array | float | complex) or type(leaf).__name__ == "TypedNdArray"


def copied(args: Sequence[Any]) -> Arguments:
    """For a function that may change its arguments in place."""

    def copy(leaf: Any) -> Any:
        is_mutable = isinstance(leaf, np.ndarray) or is_pandas(leaf)
        return leaf.copy() if is_mutable else leaf

    return map_arguments(copy, args)


def leaves_of(args: Sequence[Any]) -> list[Any]:
    leaves: list[Any] = []
    map_arguments(leaves.append, args)
    return leaves


def data_of(args: Sequence[Any]) -> list[Any]:
    """The leaves that tracers stand for, in the order in which `Program.sources` counts them."""
    return list(filter(is_data, leaves_of(args)))


def is_pandas(value: Any) -> bool:
    return any(kind.__module__.partition(".")[0] == "pandas" for kind in type(value).__mro__)
