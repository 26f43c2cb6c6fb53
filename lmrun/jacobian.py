"""The map c with its Jacobian products, on flat vectors.

`linearize` returns c(x) and a *tape*: the arrays that the products at x need. A solver keeps the
tape in its state, so it pays for one forward pass per point however many steps use it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import jax
from jax import Array

from .errors import InputError
from .pytrees import Node
from .tracing import Program, Traced, trace

Tape = tuple[Array, ...]


@dataclass(frozen=True)
class GivenJacobian(Node):
    """Products that the problem supplies. The tape is empty, since they take x itself."""

    c: Traced
    forward: Traced
    backward: Traced

    def linearize(self, x: Array) -> tuple[Array, Tape]:
        return self.c(x), ()

    def jvp(self, x: Array, tape: Tape, u: Array) -> Array:
        return self.forward(x, u)

    def vjp(self, x: Array, tape: Tape, v: Array) -> Array:
        return self.backward(x, v)


@dataclass(frozen=True)
class AutodiffJacobian(Node):
    """Products by automatic differentiation."""

    c: Traced

    def linearize(self, x: Array) -> tuple[Array, Tape]:
        return _plan(self.c.program).record(self.c.data, x)

    def jvp(self, x: Array, tape: Tape, u: Array) -> Array:
        plan = _plan(self.c.program)
        return plan.forward.bind(self.c.data, tape)(u)

    def vjp(self, x: Array, tape: Tape, v: Array) -> Array:
        plan = _plan(self.c.program)
        return plan.backward.bind(self.c.data, tape)(v)


@dataclass(frozen=True)
class _LinearMap:
    """A product's program, and where each array that it reads lies in `data + tape`."""

    program: Program
    slots: tuple[int, ...]

    def bind(self, data: tuple[Any, ...], tape: Tape) -> Traced:
        arrays = data + tape
        return Traced(self.program, tuple(arrays[slot] for slot in self.slots))


class _Plan:
    """c split into a forward pass and two linear maps. The problem's data stays off the tape."""

    forward: _LinearMap
    backward: _LinearMap

    def __init__(self, c: Program) -> None:
        def split(data: tuple[Any, ...], x: Array) -> tuple[Array, Tape]:
            y, *products = differentiate(Traced(c, data), x)
            arrays = {id(a): a for a in data + products[0].data + products[1].data}
            slot = {key: index for index, key in enumerate(arrays)}
            self.forward, self.backward = (
                _LinearMap(p.program, tuple(slot[id(a)] for a in p.data)) for p in products
            )
            return y, tuple(arrays.values())[len(data) :]

        def shapes(variables: Any) -> tuple[jax.ShapeDtypeStruct, ...]:
            avals = [v.aval for v in variables]
            return tuple(
                jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals
            )

        inputs = shapes([*c.jaxpr.constvars, *c.jaxpr.invars])
        self.record = trace(split, inputs[:-1], inputs[-1])


_plan = lru_cache(maxsize=64)(_Plan)


def differentiate(c: Callable[[Array], Array], x: Array) -> tuple[Array, Traced, Traced]:
    """c(x), u ↦ Ju and v ↦ Jᵀv."""
    y, push = jax.linearize(c, x)
    try:
        backward = trace(lambda v: jax.linear_transpose(push, x)(v)[0], y)
    except (ValueError, NotImplementedError) as error:
        raise InputError(f"c has no reverse-mode derivative: {error}") from error
    forward = trace(push, x)
    if "custom_lin" in forward.program.text:  # c has a reverse-mode rule only
        forward = trace(lambda u: jax.linear_transpose(backward, y)(u)[0], x)
    return y, forward, backward
