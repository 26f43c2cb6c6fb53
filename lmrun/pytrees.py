"""Pytree helpers: dataclasses that pass through `jit`, and users' trees as flat vectors."""

import math
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .errors import InputError

T = TypeVar("T")


def static(**options: Any) -> Any:
    """Mark a field of a `Node` as part of the compiled code: a new value compiles again."""
    return field(metadata={"static": True}, **options)


def host_only() -> Any:
    """Mark a field of a `Node` that compiled code never sees: there it is None."""
    return field(default=None, repr=False, compare=False, metadata={"host_only": True})


class Node:
    """Base of pytree classes. Numbers and arrays are traced; text, flags and functions are not."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        declared = getattr(self, "__dataclass_fields__", {})
        traced, fixed = {}, {}
        for name, value in sorted(vars(self).items()):
            marks = declared[name].metadata if name in declared else {}
            is_function = callable(value) and not isinstance(value, Node)
            if "static" in marks or is_function or isinstance(value, str | bool):
                fixed[name] = value
            elif "host_only" not in marks:
                traced[name] = value
        return list(traced.values()), (tuple(traced), tuple(fixed.items()))

    @classmethod
    def _unflatten(cls, structure: tuple[Any, ...], leaves: Any) -> Self:
        # Bypasses __init__, whose validation cannot look at tracers.
        node = object.__new__(cls)
        names, fixed = structure
        vars(node).update(fixed, **dict(zip(names, leaves, strict=True)))
        return node

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed, without validation."""
        node = object.__new__(type(self))
        vars(node).update(vars(self), **changes)
        return node


def select(condition: Array | bool, if_true: T, if_false: T) -> T:
    """`jnp.where` over two trees of the same structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def strongly_typed(tree: T) -> T:
    """Python numbers as arrays. Their weak types would make a loop's state change type."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), tree)


def _is_number_list(value: Any) -> bool:
    return (
        isinstance(value, list | tuple)
        and not hasattr(value, "_fields")
        and len(value) > 0
        and all(np.isscalar(entry) or _is_number_list(entry) for entry in value)
    )


def as_float_tree(name: str, tree: Any) -> Any:
    """A user's tree with float64 arrays for leaves. A list of numbers is one array."""

    def convert(leaf: Any) -> np.ndarray:
        try:
            return np.asarray(leaf).astype(np.float64, casting="same_kind", copy=False)
        except (TypeError, ValueError):
            raise InputError(f"{name} must hold real numbers, not {leaf!r:.60}.") from None

    return jax.tree.map(convert, tree, is_leaf=_is_number_list)


@dataclass(frozen=True)
class Layout:
    """How a tree of arrays lies in one vector."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, tree: Any) -> Self:
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(np.shape(leaf) for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def unravel(self, vector: Any) -> Any:
        ends = accumulate(map(math.prod, self.shapes))
        return self.structure.unflatten(
            vector[end - math.prod(shape) : end].reshape(shape)
            for end, shape in zip(ends, self.shapes, strict=True)
        )

    def spread(self, name: str, values: Any) -> Any:
        """`values` as a scalar or a vector: it is a number, or a tree that broadcasts to ours."""
        if values is None or getattr(values, "shape", None) == ():
            return values
        if getattr(values, "shape", None) == (self.size,):
            return values
        try:
            parts = _cut(values, self.structure)
            return np.concatenate(
                [np.broadcast_to(*pair).ravel() for pair in zip(parts, self.shapes, strict=True)]
            )
        except (TypeError, ValueError):
            expected = self.structure.unflatten(self.shapes)
            raise InputError(
                f"{name} has shape {jax.tree.map(np.shape, values)}, which does not fit {expected}."
            ) from None

    def name(self, chosen: Any) -> str:
        """The first few entries of x that the mask `chosen` selects, for a message."""
        indices = np.flatnonzero(chosen)
        more = f" and {len(indices) - 5} more" if len(indices) > 5 else ""
        return ", ".join(f"x{self.locate(index)}" for index in indices[:5]) + more

    def locate(self, index: int) -> str:
        """The subscripts, such as `['w'][0, 2]`, of an entry of the vector."""
        tree = self.structure.unflatten(range(len(self.shapes)))
        for path, leaf in jax.tree.leaves_with_path(tree):
            shape = self.shapes[leaf]
            if index < math.prod(shape):
                position = [int(i) for i in np.unravel_index(index, shape)]
                return jax.tree_util.keystr(path) + (str(position) if shape else "")
            index -= math.prod(shape)
        raise IndexError(index)


def _cut(values: Any, structure: Any) -> list[Any]:
    """One part of `values` for each leaf of `structure`. A number serves a whole branch."""
    children = structure.children()
    if not children or getattr(values, "shape", None) == ():
        return [values] * structure.num_leaves
    if not isinstance(values, np.ndarray):  # an array was a list of numbers, one a branch
        node = values
        level: Any
        values, level = jax.tree.flatten(node, is_leaf=lambda inner: inner is not node)
        if level.node_data()[1] != structure.node_data()[1]:
            raise ValueError("the keys differ")
    return [part for pair in zip(values, children, strict=True) for part in _cut(*pair)]


def ravel(tree: Any) -> Array:
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])
