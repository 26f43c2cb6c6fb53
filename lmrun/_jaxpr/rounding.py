"""A program made less exact, to find how much its own rounding can change its result."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Literal

from .execution import compiled
from .jaxprs import apply, results_of
from .programs import Closure

#: Every operand gets an error of this many last digits.
ERROR_UNITS = 256


@compiled
def with_rounding_errors(c: Closure, x: Array) -> Array:
    """c(x), and then three results of it with random errors in every operation.

    A fourth has errors in x alone, since a model may refuse data that are slightly off, as an
    integrator does a time beyond its end.
    """

    def evaluate(seed: Array) -> Array:
        given = zip(c.program.reads, [*c.data, with_errors(x, seed, 0.3)], strict=True)
        (result,) = _run_disturbed(c.program.jaxpr, dict(given), seed % 4)
        return result

    return jax.lax.map(evaluate, jnp.arange(5.0))


def with_errors(array: Array, seed: Any, place: float) -> Array:
    if not jnp.issubdtype(array.dtype, jnp.inexact):
        return array
    phases = seed * (place + 2.4 * jnp.arange(array.size).reshape(array.shape))
    error = ERROR_UNITS * float(jnp.finfo(array.dtype).eps) * jnp.sin(phases)
    return array * (1 + error).astype(array.dtype)


def _run_disturbed(jaxpr: Any, values: dict[Any, Any], seed: Array) -> list[Any]:
    """Evaluate `jaxpr` with an error on every operand. The seed 0 leaves them exact."""

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    def disturbed(atom: Any, place: float) -> Any:
        kind = atom.aval.dtype
        if not jnp.issubdtype(kind, jnp.inexact):
            return read(atom)
        return with_errors(jnp.asarray(read(atom), kind), seed, place)

    for index, eqn in enumerate(jaxpr.eqns):
        if eqn.primitive.name == "jit":
            inner = eqn.params["jaxpr"]
            variables = [*inner.jaxpr.constvars, *inner.jaxpr.invars]
            given = zip(variables, [*inner.consts, *map(read, eqn.invars)], strict=True)
            results = _run_disturbed(inner.jaxpr, dict(given), seed)
        else:
            operands = [disturbed(v, 1 + index + 0.7 * at) for at, v in enumerate(eqn.invars)]
            results = results_of(eqn, apply(eqn, *operands))
        values |= zip(eqn.outvars, results, strict=True)
    return [disturbed(atom, 0.5) for atom in jaxpr.outvars]
