"""Dataclasses that pass through `jit`, and operations on whole trees."""

from dataclasses import field
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from .._support.cache import Kind, cached
from .control import is_tracer


def static(**options: Any) -> Any:
    """Mark a field of a `Node` as part of the compiled code: a new value compiles again."""
    return field(metadata={"static": True}, **options)


def host_only() -> Any:
    """Mark a field of a `Node` that compiled code never sees: there it is None."""
    return field(default=None, repr=False, compare=False, metadata={"host_only": True})


class Node:
    """Base of pytree classes. Numbers and arrays are traced; text, flags and functions are not."""

    _STATIC_TYPES: ClassVar[tuple[type, ...]] = (str, bool)

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        marked_static, marked_host_only = _marked_fields(type(self))
        traced, fixed = {}, {}
        for name, value in sorted(vars(self).items()):
            is_function = callable(value) and not isinstance(value, Node)
            if name in marked_static or is_function or isinstance(value, self._STATIC_TYPES):
                fixed[name] = value
            elif name not in marked_host_only:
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


@cached(Kind.NOTE)
def _marked_fields(kind: type) -> list[set[str]]:
    declared = getattr(kind, "__dataclass_fields__", {}).values()
    return [{f.name for f in declared if mark in f.metadata} for mark in ("static", "host_only")]


def known_leaves(tree: Any) -> list[Any]:
    """The leaves that are no tracers, and whose values can therefore be checked."""
    return [leaf for leaf in jax.tree.leaves(tree) if not is_tracer(leaf)]


def is_random_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def ravel(tree: Any) -> Array:
    """The leaves of `tree` in one vector."""
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])
