"""Callbacks from compiled code to Python, in double precision.

`jax.enable_x64` holds for one thread, and XLA runs callbacks on threads of its own. There JAX
would round their arguments to float32 and refuse their float64 results. So 64-bit arrays cross as
pairs of 32-bit words, and the callback switches to double precision by itself.
"""

from collections.abc import Callable, Sequence
from functools import partial, wraps
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .rewriting import as_operation, rewritten

Function = TypeVar("Function", bound=Callable[..., Any])
#: Returns the shapes of the results too.
make_jaxpr: Any = partial(jax.make_jaxpr, return_shape=True)


def with_wide_callbacks(function: Function) -> Function:
    """`function`, to be compiled. Its callbacks can no longer be differentiated."""

    @wraps(function)
    def widened(*arguments: Any) -> Any:
        # A new function each time, or JAX would serve the jaxpr of an earlier call.
        closed, shapes = make_jaxpr(lambda *xs: function(*xs))(*arguments)
        leaves = jax.tree.leaves(arguments)
        values = jax.core.eval_jaxpr(rewritten(closed.jaxpr, _widened), closed.consts, *leaves)
        return jax.tree.unflatten(jax.tree.structure(shapes), values)

    return widened  # type: ignore[return-value]


def _widened(eqn: Any) -> Any:
    is_callback = eqn.primitive.name in ("pure_callback", "io_callback")
    is_wide = is_callback and any(_is_wide(v.aval) for v in (*eqn.invars, *eqn.outvars))
    return _through_words(eqn) if is_wide else None


def _through_words(eqn: Any) -> Any:
    """An operation that takes the place of the callback `eqn`."""
    inputs, outputs = [v.aval for v in eqn.invars], [v.aval for v in eqn.outvars]
    callback, name = eqn.params["callback"], eqn.primitive.name

    def on_host(*words: Any) -> list[Any]:
        arrays = [_host_array(*pair) for pair in zip(words, inputs, strict=True)]
        with jax.enable_x64(True):
            results = callback(*map(jnp.asarray, arrays))
            return [_host_words(*pair) for pair in zip(results, outputs, strict=True)]

    def call(*arrays: Array) -> list[Array]:
        shapes = jax.eval_shape(lambda *xs: list(map(_to_words, xs)), *outputs)
        params = {"callback": on_host, "result_avals": tuple(map(jax.typeof, shapes))}
        words = eqn.primitive.bind(*map(_to_words, arrays), **eqn.params | params)
        return [_from_words(*pair) for pair in zip(words, outputs, strict=True)]

    call.__name__ = name
    return as_operation(call, eqn)


def _is_wide(like: Any) -> bool:
    kind = getattr(like.dtype, "kind", "")
    return kind in ("i", "u", "f", "c") and like.dtype.itemsize == (16 if kind == "c" else 8)


def _to_words(array: Array) -> Array:
    if not _is_wide(array):
        return array
    parts = jnp.stack([array.real, array.imag], axis=-1) if jnp.iscomplexobj(array) else array
    return lax.bitcast_convert_type(parts, jnp.uint32).ravel()


def _from_words(words: Array, like: Any) -> Array:
    if not _is_wide(like):
        return words
    if like.dtype.kind != "c":
        return lax.bitcast_convert_type(words.reshape(*like.shape, 2), like.dtype)
    parts = lax.bitcast_convert_type(words.reshape(*like.shape, 2, 2), jnp.float64)
    return lax.complex(parts[..., 0], parts[..., 1])


def _host_array(words: Any, like: Any) -> np.ndarray:
    array = np.asarray(words)
    return array.view(like.dtype).reshape(like.shape) if _is_wide(like) else array


def _host_words(result: Sequence[Any], like: Any) -> np.ndarray:
    array = np.asarray(result, like.dtype)
    if array.shape != like.shape:
        raise ValueError(f"the callback returned the shape {array.shape}, not {like.shape}.")
    return np.ascontiguousarray(array).ravel().view(np.uint32) if _is_wide(like) else array
