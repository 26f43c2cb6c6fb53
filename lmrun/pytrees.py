"""For authors of solvers: dataclasses that pass through `jit`, and operations on whole states."""

from collections.abc import Callable
from dataclasses import field
from importlib import import_module
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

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


def branch(condition: Array | bool, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`lax.cond`, except that for a Python boolean only the chosen branch is traced."""
    if isinstance(condition, bool):
        return if_true() if condition else if_false()
    return jax.lax.cond(condition, if_true, if_false)


def strongly_typed(tree: T) -> T:
    """Python numbers as arrays. Their weak types would make a loop's state change type."""

    def typed(leaf: Any) -> Array:
        is_typed = isinstance(leaf, jax.Array) and not jax.typeof(leaf).weak_type
        return leaf if is_typed else jnp.asarray(leaf, jnp.result_type(leaf))

    return jax.tree.map(typed, tree)


def ravel(tree: Any) -> Array:
    """The leaves of `tree` in one vector."""
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def __getattr__(name: str) -> Any:
    """Two names that earlier releases had here."""
    if name in ("Layout", "as_float_tree"):
        return getattr(import_module("lmrun._model.layout"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
