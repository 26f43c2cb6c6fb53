"""The final check: F at the returned point, by a path that shares nothing with the solver.

The user's own function is called on plain arrays, as they would call it, so NumPy does what it
would do for them. The interpreter runs JAX's operations in it, unless the arrays are large.
"""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jaxpr.callbacks import with_wide_callbacks
from .._jaxpr.execution import cached_jit
from .._jaxpr.interpreter import run_once
from .._jaxpr.programs import Closure, own_copy
from .._jaxpr.rounding import ERROR_UNITS, with_errors, with_rounding_errors
from .._jaxpr.sharding import mesh_of
from .._jaxpr.stale_traces import bypassing_caches
from .._jaxpr.tracing import trace, trace_concrete
from .._model import arguments
from .._model.outputs import checked_output
from .._support.argument_trees import copied, leaves_of
from ..floats import tolerance
from ..losses import Loss
from ..oracles import Oracles
from ..pytrees import Layout
from ..solver import Dual

#: Run one operation at a time, a c that makes larger arrays than this might not fit in memory.
_LARGEST_ARRAY = 20_000_000
#: A difference in F is rounding for certain up to this share of F,
_SHARE_OF_OBJECTIVE = 1e-9
#: and up to this share of F(x₀) or of 1, whichever is less.
_SHARE_OF_START = 1e-24


class Verification(NamedTuple):
    agrees: bool
    objective: float
    c: np.ndarray
    warnings: list[str]


@np.errstate(all="ignore")
def verify(
    oracles: Oracles, x: np.ndarray, claimed: float, first: float, dual: Dual | None
) -> Verification:
    """Compare the solver's F(x), `claimed`, with a direct evaluation. `first` is F(x₀)."""

    def objective_at(c: Any) -> float:
        return float(oracles.h.value(c) + oracles.g.value(x))

    warnings: list[str] = []
    c = _flat(direct_call(oracles, x, warnings))
    if c.size != oracles.outputs.size:
        return Verification(False, np.nan, np.full(oracles.outputs.size, np.nan), warnings)
    if _reads_masked_values(oracles, x, c):
        warnings.append(
            "c reads the masked entries of an array in args. Converting a masked array, as "
            "jnp.array does, drops its mask."
        )
    if dual and _violates(oracles.h, c, dual.allowed):
        return Verification(False, np.inf, c, warnings)
    objective, allowed = objective_at(c), _certain_rounding(oracles, claimed, first, np)
    if abs(objective - claimed) > allowed:
        allowed += _rounding_error(oracles, x, c, objective_at)
    return Verification(bool(abs(objective - claimed) <= allowed), objective, c, warnings)


def _violates(h: Loss, c: Any, allowed: Array) -> Array:
    """With room for rounding at a point that the solver has found to be exactly feasible."""
    return (abs(c - h.nearest_feasible(c)) > allowed + tolerance(1e-12) * abs(c)).any()


def agrees_when_traced(
    oracles: Oracles, x: Array, claimed: Array, first: Array, dual: Dual | None
) -> Array:
    """The same for a pure solve, in which the function gets `args` as they were given."""
    problem = oracles.problem

    def call(x: Array, *args: Any) -> Array:
        returned = checked_output("c", problem.c(oracles.variables.unravel(x), *args), jnp)
        return Layout.of(returned).ravel(returned)

    try:
        like = jax.ShapeDtypeStruct(x.shape, x.dtype)
        afresh = trace_concrete(call, [like], problem.c, oracles.given_args)
    except Exception:  # it needs JAX's arrays, which the solve has given it
        return jnp.array(True)
    if afresh.outputs.size != oracles.outputs.size:
        return jnp.array(False)
    afresh, x, oracles = jax.lax.stop_gradient((afresh, x, oracles))
    c = _compiled_call(afresh, x) if afresh.summary.has_bodies else afresh(x)
    is_close = _is_close(oracles, c, x, claimed, first)
    return is_close & ~_violates(oracles.h, c, dual.allowed) if dual else is_close


@cached_jit
@with_wide_callbacks
def _is_close(oracles: Oracles, c: Array, x: Array, claimed: Array, first: Array) -> Array:
    """Only what NumPy has computed from the data is rounded otherwise than in the solver."""

    def disturbed(seeds: Array) -> Array:
        function = jax.tree.map(lambda a: with_errors(a, seeds[0], 1), oracles.jacobian.c)
        return function(with_errors(x, seeds[1], 1))

    exact, in_all, in_x = jax.lax.map(disturbed, jnp.array([[0.0, 0], [1, 1], [0, 1]]))
    error = jnp.where(jnp.isfinite(in_all), in_all, in_x) - exact
    error = jnp.nan_to_num(error, posinf=0, neginf=0)
    if oracles.h.is_smooth:
        rounding = jnp.abs(oracles.h.gradient(c)) @ jnp.abs(error)
        rounding += jnp.abs(error @ oracles.h.curvature(c, error))
    else:  # at a kink the slope is unknown, and every error counts
        rounding = jnp.abs(oracles.h.value(c + jnp.copysign(error, c)) - oracles.h.value(c))
    allowed = _certain_rounding(oracles, claimed, first, jnp)
    return jnp.abs(oracles.h.value(c) + oracles.g.value(x) - claimed) <= allowed + rounding


def _certain_rounding(oracles: Oracles, claimed: Any, first: Any, numpy: Any) -> Any:
    """The difference in F that is rounding whatever the function does."""
    negligible = tolerance(_SHARE_OF_START) * numpy.minimum(abs(first), 1)
    return (
        tolerance(_SHARE_OF_OBJECTIVE) * abs(claimed)
        + negligible
        + ERROR_UNITS * oracles.h.resolution
    )


def _flat(returned: Any) -> np.ndarray:
    return Layout.of(returned).ravel(returned, np)


def _reads_masked_values(oracles: Oracles, x: np.ndarray, c: np.ndarray) -> bool:
    if not any(map(np.ma.is_masked, leaves_of(oracles.given_args))):
        return False
    other = arguments.with_other_masked_values(oracles.given_args)
    changed = oracles.replace(given_args=other, problem=replace(oracles.problem, args=other))
    return not np.allclose(_flat(direct_call(changed, x, [])), c, 1e-9, 0, equal_nan=True)


def direct_call(oracles: Oracles, x: np.ndarray, warnings: list[str]) -> Any:
    """c(x), from the plainest arguments that the function accepts. A callback in it may raise."""
    problem, unravel = oracles.problem, oracles.variables.unravel

    def call(x: Any, args: Any, numpy: Any = np) -> Any:
        with np.errstate(all="ignore"):
            return checked_output("c (the residual)", problem.c(unravel(x), *args), numpy)

    def call_on(as_array: Any, x: np.ndarray, args: Any) -> Any:
        return call(as_array(x), copied(args))

    if oracles.jacobian.is_black_box:
        return call(x.copy(), problem.args)
    program = oracles.jacobian.c.summary
    may_be_stale = program.has_bodies and not oracles.jacobian.c.is_comparable
    with bypassing_caches() if may_be_stale else nullcontext():
        # A callback may need threads in double precision, which only a compiled call arranges.
        needs_xla = program.largest > _LARGEST_ARRAY or mesh_of(oracles.jacobian) is not None
        if not (program.has_callbacks or needs_xla):
            read_only = np.broadcast_to(x, x.shape)  # `x *= 2` then fails, and is left to JAX
            given = oracles.given_args
            for as_array, args in (
                (np.asarray, given),
                (jnp.asarray, given),
                (np.asarray, problem.args),
            ):
                try:
                    return run_once(partial(call_on, as_array, read_only, args))
                except Exception as error:
                    _note_index_error(error, warnings)
        in_jax = partial(call, numpy=jnp)
        try:
            traced = trace_concrete(lambda x, *a: in_jax(x, a), [x], None, oracles.given_args)
        except Exception:
            traced = trace(lambda x, *a: in_jax(x, a), x, args=problem.args)
    return jax.device_get(_compiled_call(jax.tree.map(own_copy, traced), x))


_compiled_call = cached_jit(with_wide_callbacks(Closure.__call__, may_raise=True))


def _note_index_error(error: Exception, warnings: list[str]) -> None:
    if isinstance(error, IndexError) and "out of bounds" in str(error) and not warnings:
        warnings.append(
            f"NumPy refuses an index in c: {error}. JAX takes the nearest entry instead, so check "
            "that indices start at 0."
        )


def _rounding_error(oracles: Oracles, x: Any, c: Any, objective_at: Callable[[Any], Any]) -> Any:
    """How far F moves when all of c's operations are made less exact, at random.

    No fixed tolerance would do: a residual is a small difference of large terms, of which only the
    program knows, and a part of it may be in float32 or amplify errors.
    """
    (exact, *others), objective = with_rounding_errors(oracles.jacobian.c, x), objective_at(c)
    errors = [np.where(np.isfinite(other - exact), other - exact, 0) for other in others]
    changes = [abs(objective_at(c + error) - objective) for error in errors]
    return 4 * max((change for change in changes if np.isfinite(change)), default=0.0)
