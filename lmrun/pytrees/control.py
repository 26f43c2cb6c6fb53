"""Control flow that is Python's on NumPy's values, and JAX's on tracers.

With these and `numpy_for`, one source runs on the host without any compilation, and is also traced
for `lmrun.functional` and for batches.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._support.deadline import check_deadline

T = TypeVar("T")
#: An array of NumPy's on the host, and of JAX's in traced code.
Vector = Any
_Tracer = jax.core.Tracer  # noqa: TID251  (it has no other name)
_ON_HOST = frozenset([np.ndarray, np.float64, np.int64, np.bool_, float, int, bool])


def is_tracer(value: Any) -> bool:
    return type(value) not in _ON_HOST and isinstance(value, _Tracer)


def has_tracers(tree: Any) -> bool:
    """Whether some value in `tree` is unknown, as it is under `jit`, `vmap` or `grad`."""
    return type(tree) not in _ON_HOST and any(map(is_tracer, jax.tree.leaves(tree)))


def numpy_for(tree: Any) -> Any:
    """`jax.numpy` for a JAX array or a tree with tracers, and else NumPy."""
    if type(tree) in _ON_HOST:
        return np
    return jnp if isinstance(tree, jax.Array) or has_tracers(tree) else np


def select(condition: Any, if_true: Any, if_false: Any) -> Any:
    """One of two trees of the same structure, by a single boolean."""
    if is_tracer(condition):
        return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)
    return if_true if condition else if_false


def first_of(rules: Sequence[tuple[Any, Any]], otherwise: Any) -> Any:
    """The value of the first pair (condition, value) whose condition holds."""
    for holds, value in reversed(rules):
        otherwise = select(holds, value, otherwise)
    return strongly_typed(otherwise) if is_tracer(otherwise) else otherwise


def branch(condition: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`lax.cond`. For a known condition only the chosen branch runs, or is traced."""
    if is_tracer(condition):
        return lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


def once_if(condition: Any, compute: Callable[[], T], otherwise: T) -> T:
    """Like `branch`, but `vmap` skips `compute` if the condition holds nowhere."""
    if not is_tracer(condition):
        return compute() if condition else otherwise

    def turn(_: Any) -> Any:
        return {"is_due": condition & False, "value": compute()}

    start: Any = {"is_due": condition, "value": otherwise}
    return lax.while_loop(lambda carry: carry["is_due"], turn, start)["value"]


def while_loop(goes_on: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
    """`lax.while_loop`. On the host the deadline of a run can end it."""
    if has_tracers(state):
        return lax.while_loop(goes_on, lambda s: strongly_typed(step(s)), strongly_typed(state))
    while goes_on(state):
        check_deadline()
        state = step(state)
    return state


def fori_loop(count: Any, step: Callable[[Any, T], T], state: T) -> T:
    """`lax.fori_loop`, from 0."""
    if has_tracers(state):
        return lax.fori_loop(0, count, step, state)
    for index in range(count):
        state = step(index, state)
    return state


def mapped(function: Callable[[Any], Any], rows: Any) -> Any:
    """`lax.map`, which traces the function once. It returns an array or a tuple of arrays."""
    if numpy_for(rows) is jnp:
        return lax.map(function, rows)
    results = [function(row) for row in rows]
    is_tuple = isinstance(results[0], tuple)
    return tuple(map(np.array, zip(*results, strict=True))) if is_tuple else np.array(results)


def vectorised(function: Callable[[Any], Any], rows: Any) -> Any:
    """Like `mapped`, by `jax.vmap`."""
    return jax.vmap(function)(rows) if numpy_for(rows) is jnp else mapped(function, rows)


def stop_gradient(array: T) -> T:
    return lax.stop_gradient(array) if is_tracer(array) else array


def strongly_typed(tree: T) -> T:
    """Python numbers as JAX arrays. Their weak types would make a loop's state change type."""

    def typed(leaf: Any) -> jax.Array:
        is_typed = isinstance(leaf, jax.Array) and not jax.typeof(leaf).weak_type
        return leaf if is_typed else jnp.asarray(leaf, jnp.result_type(leaf))

    return jax.tree.map(typed, tree)
