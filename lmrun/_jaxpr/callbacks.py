"""Callbacks from compiled code to Python: in double precision, and with failures as NaN.

`jax.enable_x64` holds for one thread, and XLA runs callbacks on threads of its own. There JAX
would round their arguments to float32 and refuse their float64 results. So 64-bit arrays cross as
pairs of 32-bit words, and the callback switches to double precision by itself.

A callback that raises, as diffrax's does when an integrator gives up, says that a trial point lies
outside the model's domain. Its results become NaN, so that the solver rejects the trial.
"""

import logging
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._support.cache import Kind, cached
from .._support.device import is_on_cpu
from .._support.shortcuts import falling_back
from ..floats import float_type
from .jaxprs import as_operation, with_rule

_HIDDEN_ERROR, _JAX_LOG = "EquinoxRuntimeError", logging.getLogger("jax._src.callback")


class _OwnFault(Exception):
    """One of lmrun's callbacks has failed, which says nothing about the model's domain."""


def with_wide_callbacks(function: Callable[..., Any], may_raise: bool = False) -> Any:
    """`function`, to be compiled. Its callbacks can no longer be differentiated."""
    return with_rule(function, partial(_widened, may_raise=may_raise))


def _widened(eqn: Any, may_raise: bool) -> Any:
    is_callback = eqn.primitive.name in ("pure_callback", "io_callback")
    return _through_words(eqn, may_raise) if is_callback else None


def _through_words(eqn: Any, may_raise: bool) -> Any:
    """An operation that takes the place of the callback `eqn`."""
    inputs, outputs = [v.aval for v in eqn.invars], [v.aval for v in eqn.outvars]
    callback, name = eqn.params["callback"], eqn.primitive.name
    is_double = float_type() == np.float64
    # equinox takes an error that has not ended the program for a TPU's, and waits for the keyboard.
    is_prompt = getattr(getattr(callback, "callback_func", None), "__name__", "") == "tpu_msg"

    def on_host(*words: Any) -> list[Any]:
        arrays = [_host_array(*pair) for pair in zip(words, inputs, strict=True)]
        with jax.enable_x64(is_double):
            try:
                results = _failed(outputs) if is_prompt else callback(*map(jnp.asarray, arrays))
            except Exception as error:
                if may_raise or isinstance(error, _OwnFault) or not any(map(_is_inexact, outputs)):
                    raise
                results = _failed(outputs)
            return [_host_words(*pair) for pair in zip(results, outputs, strict=True)]

    def call(*arrays: Array) -> list[Array]:
        shapes = jax.eval_shape(lambda *xs: list(map(_to_words, xs)), *outputs)
        params: dict[str, Any] = {
            "callback": on_host,
            "result_avals": tuple(map(jax.typeof, shapes)),
        }
        if "vmap_method" in eqn.params:  # `on_host` knows the shapes of a single call only
            params["vmap_method"] = "sequential"
        words = eqn.primitive.bind(*map(_to_words, arrays), **eqn.params | params)
        return [_from_words(*pair) for pair in zip(words, outputs, strict=True)]

    call.__name__ = name
    return as_operation(call, eqn)


def with_nan_for_hidden_errors(code: Callable[..., Any], outputs: Any) -> Callable[..., Any]:
    """For compiled code with a callback that no jaxpr shows, as in lineax's linear solver.

    Its error ends the whole call, and JAX logs it with a long traceback.
    """

    def call(*arguments: Any) -> Any:
        def is_other_error(record: logging.LogRecord) -> bool:
            return not (record.exc_info and _HIDDEN_ERROR in repr(record.exc_info[0]))

        _JAX_LOG.addFilter(is_other_error)
        try:
            return jax.block_until_ready(code(*arguments))
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if _HIDDEN_ERROR not in str(error):
                raise
            return jax.tree.map(lambda a: _failed([a])[0].astype(a.dtype), outputs)
        finally:
            _JAX_LOG.removeFilter(is_other_error)

    return call


def _failed(outputs: list[Any]) -> list[Any]:
    return [np.full(a.shape, np.nan if _is_inexact(a) else 0) for a in outputs]


def _is_inexact(like: Any) -> bool:
    return jnp.issubdtype(like.dtype, jnp.inexact)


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


def _host_words(result: Any, like: Any) -> np.ndarray:
    array = np.asarray(result, like.dtype)
    if array.shape != like.shape:
        raise ValueError(f"the callback returned the shape {array.shape}, not {like.shape}.")
    return np.ascontiguousarray(array).ravel().view(np.uint32) if _is_wide(like) else array


def call_on_host(fill: Callable[..., None], like: Any, *arguments: Any) -> Array:
    """From compiled code, have `fill(result, *arguments)` write a NumPy array shaped as `like`.

    On a CPU it works on XLA's own buffers, so nothing is copied. Pass the same function each time.
    """
    shape = jax.ShapeDtypeStruct(like.shape, like.dtype)
    if is_on_cpu():
        with falling_back("the callback on XLA's buffers"):
            from jax.experimental.buffer_callback import buffer_callback

            return buffer_callback(_on_buffers(fill), shape, vmap_method="sequential")(*arguments)
    inputs = tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in arguments)
    callback, words = _on_copies(fill, shape, inputs), map(_to_words, arguments)
    result = jax.eval_shape(_to_words, shape)
    return _from_words(jax.pure_callback(callback, result, *words, vmap_method="sequential"), shape)


@cached(Kind.NOTE)
def _on_buffers(fill: Callable[..., None]) -> Callable[..., None]:
    return lambda context, *buffers: fill(*map(np.asarray, buffers))


@cached(Kind.NOTE)
def _on_copies(fill: Callable[..., None], output: Any, inputs: Any) -> Callable[..., Any]:
    def filled(*words: Any) -> np.ndarray:
        result = np.empty(output.shape, output.dtype)
        try:
            fill(result, *map(np.array, map(_host_array, words, inputs)))
        except Exception as error:
            raise _OwnFault from error
        return _host_words(result, output)

    return filled
