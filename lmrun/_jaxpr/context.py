"""The state of JAX that a solve needs: its settings, no transformation around it, and no fork."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cache
from typing import Any

import jax
import jax.extend

from .._support.device import is_on_cpu
from .._support.shortcuts import falling_back
from ..errors import InputError
from ..pytrees import has_tracers

LEAKED_TRACER = (
    "The function uses a JAX array that was stored during an earlier call, as by lru_cache or in "
    "a global, and that is no longer valid. Store NumPy arrays instead, and clear that cache."
)


@contextmanager
def standard_arithmetic() -> Iterator[None]:
    """JAX's usual rules of promotion, and matrix products in the full precision of their type.

    A function that keeps to the strict rules gives the same values under the usual ones. A GPU
    would round the factors of a float32 product to 10 bits, unless the user has set a precision.
    """
    precision = jax.default_matmul_precision.value or (None if is_on_cpu() else "highest")
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.default_matmul_precision(precision),
    ):
        yield


@contextmanager
def host_settings(device: Any) -> Iterator[None]:
    """Those of a solve that the host drives, with its model on `device`, for this thread alone.

    A mesh that the user has set would spread every array that the solver makes.
    """
    has_mesh = not jax.sharding.get_abstract_mesh().empty and trace_state() == _untransformed()
    mesh = jax.set_mesh(None) if has_mesh else nullcontext()
    with mesh, jax.default_device(device), jax.enable_x64(True), standard_arithmetic():
        yield


def trace_state() -> Any:
    """Equal in two places only if the same transformations are around them."""
    with falling_back("the state of tracing"):
        return jax.extend.core.get_opaque_trace_state()
    return None


def refuse_tracers(tree: Any) -> None:
    if has_tracers(tree) and trace_state() == _untransformed():
        raise InputError(LEAKED_TRACER)
    if has_tracers(tree):
        raise InputError(
            "this solve cannot run under jit, vmap or grad. Use lmrun.functional.least_squares or "
            "lmrun.functional.solve there, or lmrun.least_squares_many for many data sets."
        )


def refuse_staging() -> None:
    """Under `jit` even operations on known values give tracers."""
    if trace_state() != _untransformed():
        refuse_tracers(jax.lax.iota("int32", 1))


def untransformed() -> Any:
    """A context in which known values stay known, even under `jit`."""
    return jax.core.eval_context()


@cache
def _untransformed() -> Any:
    with untransformed():
        return trace_state()


def refuse_fork() -> None:
    """A forked process has none of XLA's threads, and would wait for them for ever."""
    if _first_process() != os.getpid():
        raise InputError(
            "this process was forked from one that had already solved, and JAX would hang in it. "
            'Start workers by spawn: multiprocessing.get_context("spawn").Pool().'
        )


_first_process = cache(os.getpid)
