"""The state of JAX that a solve needs: its settings, no transformation around it, and no fork."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import jax
import jax.extend

from .._support.shortcuts import falling_back
from ..errors import InputError
from ..pytrees import has_tracers

LEAKED_TRACER = (
    "The function uses a JAX array that was stored during an earlier call, as by lru_cache or in "
    "a global, and that is no longer valid. Store NumPy arrays instead, and clear that cache."
)


@contextmanager
def standard_promotion() -> Iterator[None]:
    """A function that keeps to JAX's strict rules gives the same values under the usual ones."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@contextmanager
def host_settings() -> Iterator[None]:
    """Those of a solve on the host. They hold for this thread alone."""
    with jax.enable_x64(True), standard_promotion():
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
