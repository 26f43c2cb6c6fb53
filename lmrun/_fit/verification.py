"""The final check: F at the returned point, by a path that shares nothing with the solver.

The user's own function is called on plain arrays, as they would call it, so NumPy does what it
would do for them. JAX's operations are recorded, and then run by the engine that the solver did not
use: the interpreter after compiled code, and XLA after the interpreter.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer
from jax.extend.core import Literal

from .._model import arguments
from .._model.callbacks import with_wide_callbacks
from .._model.executables import Recorded
from .._model.interpreter import apply, interpreted
from .._model.layout import Layout
from .._model.outputs import checked_output
from .._model.tracing import trace
from .._model.xla import UNOPTIMISED
from ..oracles import Oracles

#: Run one operation at a time, a c that makes larger arrays than this might not fit in memory.
_LARGEST_ARRAY = 20_000_000
#: A difference in F up to this share is rounding for certain, and so is one of values this small.
_RELATIVE, _NEGLIGIBLE = 1e-9, 1e-24
#: To find how much rounding can change F, every operation gets an error of this many last digits.
_ERROR_UNITS = 256


class Verification(NamedTuple):
    agrees: bool
    objective: float
    c: np.ndarray
    warnings: list[str]


def verify(
    oracles: Oracles, x: np.ndarray, claimed: float, first: float, was_interpreted: bool = False
) -> Verification:
    """Compare the solver's F(x), `claimed`, with a direct evaluation. `first` is F(x₀)."""
    warnings: list[str] = []
    c = _flat(_direct_call(oracles, x, warnings, was_interpreted))
    if c.size != oracles.outputs.size:
        return Verification(False, np.nan, np.full(oracles.outputs.size, np.nan), warnings)
    if _reads_masked_values(oracles, x, c):
        warnings.append(
            "c reads the masked entries of an array in args. Converting a masked array, as "
            "jnp.array does, drops its mask."
        )
    total = Recorded(lambda h, g, c, x: h.value(c) + g.value(x), oracles.h, oracles.g, c, x)
    evaluate = total.interpreted()

    def objective_at(c: Any) -> float:
        return float(evaluate(oracles.h, oracles.g, c, x))

    objective = objective_at(c)
    difference = abs(objective - claimed)
    allowed = _RELATIVE * abs(claimed) + _NEGLIGIBLE * min(abs(first), 1)
    allowed += _ERROR_UNITS * oracles.h.resolution
    if difference > allowed:
        allowed += _rounding_error(oracles, x, c, objective_at)
    return Verification(difference <= allowed, objective, c, warnings)


def _flat(returned: Any) -> np.ndarray:
    return Layout.of(returned).ravel(returned, np)


def _reads_masked_values(oracles: Oracles, x: np.ndarray, c: np.ndarray) -> bool:
    if not any(map(np.ma.is_masked, arguments.leaves_of(oracles.given_args))):
        return False
    other = arguments.with_other_masked_values(oracles.given_args)
    changed = oracles.replace(given_args=other, problem=replace(oracles.problem, args=other))
    return not np.allclose(_flat(_direct_call(changed, x, [], False)), c, 1e-9, 0, equal_nan=True)


def _compiled_anew(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.jit(with_wide_callbacks(function))  # a new function, which no cache has seen


def _direct_call(oracles: Oracles, x: np.ndarray, warnings: list[str], by_xla: bool) -> Any:
    """c(x), from the plainest arguments that the function accepts."""
    problem, unravel = oracles.problem, oracles.variables.unravel

    def call(x: Any, args: Any, numpy: Any = np) -> Any:
        with np.errstate(all="ignore"):
            return checked_output("c (the residual)", problem.c(unravel(x), *args), numpy)

    if oracles.jacobian.is_black_box:
        return call(x.copy(), problem.args)
    program = oracles.jacobian.c.program.fingerprint
    # A callback may need threads in double precision, which only a compiled call arranges.
    if not program.has_callbacks and program.largest <= _LARGEST_ARRAY:
        read_only = np.broadcast_to(x, x.shape)  # `x *= 2` then fails, and is left to JAX
        given = oracles.given_args
        for point, args in ((read_only, given), (jnp.asarray(x), given), (read_only, problem.args)):
            try:
                return _run(partial(call, point, arguments.copied(args)), by_xla)
            except Exception as error:
                if isinstance(error, IndexError) and "out of bounds" in str(error) and not warnings:
                    warnings.append(
                        f"NumPy refuses an index in c: {error}. JAX takes the nearest entry "
                        "instead, so check that indices start at 0."
                    )
    traced = trace(lambda x, *args: call(x, args, jnp), x, args=problem.args)
    return jax.device_get(_compiled_anew(lambda c, x: c(x))(traced, x))


def _run(function: Callable[[], Any], by_xla: bool) -> Any:
    """Run one at a time, as a plain call would, each of JAX's operations is compiled by itself."""
    on_host: list[Any] = []

    def traced_part() -> list[Any]:
        leaves, structure = jax.tree.flatten(function())
        on_host[:] = structure, [None if isinstance(a, Tracer) else a for a in leaves]
        return [leaf for leaf in leaves if isinstance(leaf, Tracer)]

    closed = Recorded(traced_part).closed
    run = partial(jax.core.eval_jaxpr, closed.jaxpr)
    if by_xla and closed.out_avals:
        code = jax.jit(run).lower(closed.consts).compile(UNOPTIMISED)
        values = iter(jax.device_get(code(closed.consts)))
    else:
        values = iter(interpreted(closed, jax.tree.structure([0] * len(closed.out_avals)))())
    return on_host[0].unflatten(next(values) if leaf is None else leaf for leaf in on_host[1])


def _rounding_error(
    oracles: Oracles, x: np.ndarray, c: np.ndarray, objective_at: Callable[[Any], float]
) -> float:
    """How far F moves when all of c's operations are made less exact, at random.

    No fixed tolerance would do: a residual is a small difference of large terms, of which only the
    program knows, and a part of it may be in float32 or amplify errors.
    """

    def disturbed(traced: Any, x: Array, seed: Array) -> Array:
        given = zip(traced.program.reads, [*traced.data, x], strict=True)
        return _run_disturbed(traced.program.jaxpr, dict(given), seed)[0]

    recorded = Recorded(disturbed, oracles.jacobian.c, x, np.float64(0))
    evaluate = recorded.interpreted() if recorded.is_quick else _compiled_anew(recorded)
    exact, *others = (np.asarray(evaluate(oracles.jacobian.c, x, seed)) for seed in np.arange(4.0))
    errors = [np.where(np.isfinite(other - exact), other - exact, 0) for other in others]
    changes = [abs(objective_at(c + error) - objective_at(c)) for error in errors]
    return 4 * max((change for change in changes if np.isfinite(change)), default=0.0)


def _run_disturbed(jaxpr: Any, values: dict[Any, Any], seed: Array) -> list[Any]:
    """Evaluate `jaxpr` with an error on every operand. The seed 0 leaves them exact."""

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    def disturbed(atom: Any, place: float) -> Any:
        kind = atom.aval
        if not jnp.issubdtype(kind.dtype, jnp.inexact):
            return read(atom)
        phases = seed * (place + 2.4 * jnp.arange(kind.size).reshape(kind.shape))
        error = _ERROR_UNITS * float(jnp.finfo(kind.dtype).eps) * jnp.sin(phases)
        return read(atom) * (1 + error).astype(kind.dtype)

    for index, eqn in enumerate(jaxpr.eqns):
        if eqn.primitive.name == "jit":
            inner = eqn.params["jaxpr"]
            variables = [*inner.jaxpr.constvars, *inner.jaxpr.invars]
            given = zip(variables, [*inner.consts, *map(read, eqn.invars)], strict=True)
            results = _run_disturbed(inner.jaxpr, dict(given), seed)
        else:
            operands = [disturbed(v, 1 + index + 0.7 * at) for at, v in enumerate(eqn.invars)]
            results = apply(eqn, *operands)
            results = results if eqn.primitive.multiple_results else [results]
        values |= zip(eqn.outvars, results, strict=True)
    return [disturbed(atom, 0.5) for atom in jaxpr.outvars]
