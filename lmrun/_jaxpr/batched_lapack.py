"""Factorisations of a stack of matrices, for compiled code that runs on several threads at once.

JAX hands the matrices of a stack to XLA's threads, and waits for them on one of those threads. As
many such calls at a time as there are cores then wait for each other for ever.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax

from .jaxprs import apply, as_operation, with_rule
from .primitives import FACTORISATIONS


def one_matrix_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, to be compiled, with a loop in place of each factorisation of a stack."""
    return with_rule(function, _as_loop)


def _as_loop(eqn: Any) -> Any:
    if eqn.primitive.name not in FACTORISATIONS:
        return None
    stack = max((v.aval.shape for v in eqn.invars), key=len)[:-2]
    if (count := math.prod(stack)) <= 1:
        return None

    def loop(*operands: Array) -> Any:
        flat = [a.reshape(count, *a.shape[len(stack) :]) for a in operands]
        results = lax.map(lambda one: apply(eqn, *one), flat)
        return jax.tree.map(lambda a: a.reshape(*stack, *a.shape[1:]), results)

    return as_operation(loop, eqn)
