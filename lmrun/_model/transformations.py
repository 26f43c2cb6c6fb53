"""Refusing `jit`, `vmap` and `grad` around a solve that needs values."""

from functools import cache
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

from ..errors import InputError
from ..pytrees import has_tracers


def refuse_tracers(tree: Any) -> None:
    if has_tracers(tree):
        raise InputError(
            "this solve cannot run under jit, vmap or grad. Use lmrun.functional.least_squares or "
            "lmrun.functional.solve there, or lmrun.least_squares_many for many data sets."
        )


def refuse_staging() -> None:
    """Under `jit` even operations on known values give tracers."""
    if get_opaque_trace_state() != _untransformed():
        refuse_tracers(jax.lax.iota("int32", 1))


@cache
def _untransformed() -> Any:
    with jax.core.eval_context():
        return get_opaque_trace_state()
