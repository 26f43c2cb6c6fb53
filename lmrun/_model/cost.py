"""A rough count of a program's arithmetic, to tell milliseconds from seconds before it runs."""

import math
from typing import Any

from jax.extend.core import Jaxpr, jaxprs_in_params

#: Guesses, where the program does not tell: a `while_loop`'s turns, and a callback's operations.
_TURNS, _CALLBACK = 100, 2_000_000
#: An operation on a few numbers costs as much as one on this many.
_OVERHEAD = 10
#: A matrix product does this many multiplications in the time of one elementwise operation.
_MATRIX_SPEED = 8


def estimated_cost(jaxpr: Jaxpr) -> int:
    known: dict[int, int] = {}

    def total(jaxpr: Jaxpr) -> int:
        if id(jaxpr) not in known:
            known[id(jaxpr)] = sum(map(operation, jaxpr.eqns))
        return known[id(jaxpr)]

    def operation(eqn: Any) -> int:
        name, size = eqn.primitive.name, sum(getattr(v.aval, "size", 0) for v in eqn.outvars)
        if name == "dot_general":
            (axes, _), _ = eqn.params["dimension_numbers"]
            size += size * math.prod(eqn.invars[0].aval.shape[a] for a in axes) // _MATRIX_SPEED
        elif name in ("cholesky", "eigh", "lu", "qr", "svd", "triangular_solve"):
            size += size * eqn.invars[0].aval.shape[-1] // _MATRIX_SPEED
        turns = _TURNS if name == "while" else eqn.params["length"] if name == "scan" else 1
        nested = turns * sum(map(total, jaxprs_in_params(eqn.params)))
        return _OVERHEAD + size + nested + _CALLBACK * ("callback" in name)

    return total(jaxpr)
