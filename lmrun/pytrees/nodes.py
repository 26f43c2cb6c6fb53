"""Dataclasses that pass through `jit`, and operations on whole trees."""

from collections.abc import Callable, Sequence
from dataclasses import field
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._support.cache import Kind, cached

T = TypeVar("T")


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


def is_tracer(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)  # noqa: TID251  (it has no other name)


def has_tracers(tree: Any) -> bool:
    """Whether some value in `tree` is unknown, as it is under `jit`, `vmap` or `grad`."""
    return any(map(is_tracer, jax.tree.leaves(tree)))


def known_leaves(tree: Any) -> list[Any]:
    """The leaves that are no tracers, and whose values can therefore be checked."""
    return [leaf for leaf in jax.tree.leaves(tree) if not is_tracer(leaf)]


def numpy_for(tree: Any) -> Any:
    """NumPy, which needs no compilation, or `jax.numpy` if `tree` has tracers."""
    return jnp if has_tracers(tree) else np


def first_of(rules: Sequence[tuple[Any, Any]], otherwise: Any) -> Array:
    """The value of the first pair (condition, value) whose condition holds."""
    for holds, value in reversed(rules):
        otherwise = jnp.where(holds, value, otherwise)
    return strongly_typed(otherwise)


def is_random_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def select(condition: Array | bool, if_true: T, if_false: T) -> T:
    """`jnp.where` over two trees of the same structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def branch(condition: Array | bool, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`lax.cond`, except that for a Python boolean only the chosen branch is traced."""
    if isinstance(condition, bool):
        return if_true() if condition else if_false()
    return jax.lax.cond(condition, if_true, if_false)


def once_if(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    """Like `lax.cond`, but `vmap` skips `compute` if the condition holds nowhere."""

    def turn(_: Any) -> Any:
        return {"is_due": condition & False, "value": compute()}

    start: Any = {"is_due": condition, "value": otherwise}
    return jax.lax.while_loop(lambda carry: carry["is_due"], turn, start)["value"]


def strongly_typed(tree: T) -> T:
    """Python numbers as arrays. Their weak types would make a loop's state change type."""

    def typed(leaf: Any) -> Array:
        is_typed = isinstance(leaf, jax.Array) and not jax.typeof(leaf).weak_type
        return leaf if is_typed else jnp.asarray(leaf, jnp.result_type(leaf))

    return jax.tree.map(typed, tree)


def ravel(tree: Any) -> Array:
    """The leaves of `tree` in one vector."""
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])
