"""Matrix products as plain arithmetic, where XLA's own are slow or stand in the way."""

import math
from functools import reduce
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr

from .._support.device import is_on_cpu
from .._support.shortcuts import falling_back, is_plain
from .jaxprs import as_operation, rewritten

#: XLA calls a library for each matrix of a stack. That is slow for so many sums of so few terms.
_LEAST_MATRICES, _MOST_TERMS = 256, 8


def with_unrolled_products(jaxpr: Jaxpr) -> Jaxpr:
    """For a long stack of small matrices, as a `vmap` over rotations makes."""
    with falling_back("the unrolled products"):
        return rewritten(jaxpr, _unrolled) if is_on_cpu() and not is_plain() else jaxpr
    return jaxpr


def _unrolled(eqn: Any) -> Any:
    if eqn.primitive.name != "dot_general":
        return None
    shape, dtype = eqn.invars[0].aval.shape, eqn.outvars[0].aval.dtype
    terms, matrices = (math.prod(shape[a] for a in s[0]) for s in eqn.params["dimension_numbers"])
    if not (1 < terms <= _MOST_TERMS and matrices >= _LEAST_MATRICES and dtype.itemsize >= 4):
        return None

    def product(*operands: Array) -> Array:
        left, right = _aligned(eqn, *operands)
        return reduce(jnp.add, map(jnp.multiply, left, right))

    return as_operation(product, eqn)


def product_as_sum(eqn: Any) -> Any:
    """A rule for `rewritten`, which leaves no matrix product of any size."""
    if eqn.primitive.name != "dot_general":
        return None

    def product(*operands: Array) -> Array:
        left, right = (jnp.moveaxis(array, 0, -1) for array in _aligned(eqn, *operands))
        return jnp.sum(left * right, -1, left.dtype)

    return as_operation(product, eqn)


def _aligned(eqn: Any, *operands: Array) -> tuple[Array, Array]:
    """With the terms of the sum along the first axis, and other axes that broadcast."""
    summed, batch = eqn.params["dimension_numbers"]

    def ordered(side: int) -> Array:
        array = operands[side].astype(eqn.outvars[0].aval.dtype)
        free = [axis for axis in range(array.ndim) if axis not in (*batch[side], *summed[side])]
        array, count = array.transpose(*summed[side], *batch[side], *free), len(summed[side])
        return array.reshape(math.prod(array.shape[:count]), *array.shape[count:])

    left, right, first = ordered(0), ordered(1), 1 + len(batch[0])
    return (
        jnp.expand_dims(left, range(left.ndim, left.ndim + right.ndim - first)),
        jnp.expand_dims(right, range(first, left.ndim)),
    )
