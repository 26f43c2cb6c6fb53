"""The map c with its Jacobian products, on flat vectors, from whichever derivatives c has.

`linearize` returns c(x) and a *tape*: the arrays that the products at x need. A solver keeps the
tape in its state, so it pays for one forward pass per point however many steps use it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .. import checks
from .._jaxpr.programs import Closure, Program
from .._jaxpr.stages import Stages
from .._jaxpr.tracing import PartialEvaluation, Tape, partially_evaluated, trace
from .._support.cache import Kind, cached
from ..pytrees import Node
from .differences import directional_difference

#: Numbers that the products computed at one time may hold between them.
BATCH_NUMBERS = 2_000_000
#: Up to this many residuals and variables, a c with reverse mode only has its Jacobian formed.
MAX_ROWS = 500


class NoDerivative(Exception):
    """c can be differentiated in neither mode. The cause is JAX's error in reverse mode."""


class Jacobian(Node, ABC):
    c: Closure
    #: Added to the description of the method, where the products are not the usual ones.
    remark: ClassVar[str] = ""
    #: The relative error of a product.
    accuracy: Any = 2.0**-52
    #: The problem's own functions can be traced again for products in another precision.
    is_retraceable: bool = False
    #: The first product at a point costs a whole Jacobian, and further ones next to nothing.
    forms_matrix: bool = False
    #: c is Python code on the host, of which each call may be slow.
    is_black_box: bool = False
    #: Differences take the place of derivatives that are not finite.
    is_repaired: ClassVar[bool] = False

    def linearize(self, x: Array) -> tuple[Array, Tape]:
        return self.c(x), ()

    @abstractmethod
    def jvp(self, x: Array, tape: Tape, u: Array) -> Array: ...

    @abstractmethod
    def vjp(self, x: Array, tape: Tape, v: Array) -> Array: ...

    def stages(self, x: Array, tape: Tape) -> Stages:
        """The JVP, cut at its gathers."""
        return Stages(partial(self.jvp, x, tape), x)

    @property
    def tape_size(self) -> int:
        *_, x = self.c.program.argument_shapes
        _, tape = jax.eval_shape(type(self).linearize, self, x)
        return sum(array.size for array in tape)

    @property
    def product_sizes(self) -> list[int]:
        """The entries of the largest array that each kind of product makes, where that is known."""
        return []

    @property
    def is_inexact(self) -> bool:
        """c may hold an iteration with a tolerance, code that JAX cannot see, or float32."""
        program = self.c.summary
        return program.is_open_ended or program.has_float32

    def describe(self) -> str:
        return self.remark

    def deadline(self, is_late: Callable[[], bool]) -> AbstractContextManager[Callable[[], bool]]:
        """Within it, work on the host gives up once it is late. It yields whether it did."""
        return nullcontext(lambda: False)

    def given_sparse(self, x: Any) -> Any:
        """The sparse array that the user's `jac` returns at x, on the host, or else None."""

    def keep_data(self) -> None:
        """Copy the user's arrays, if later calls would read those and not the program's own."""

    def forget(self) -> None:
        """Drop any values of c that are remembered."""

    def raise_failure(self) -> None:
        """Raise what the user's function raised while compiled code was calling it."""


@dataclass(frozen=True)
class GivenJacobian(Jacobian):
    """Products that the problem supplies. The tape is empty, since they take x itself."""

    c: Closure
    forward: Closure
    backward: Closure

    is_retraceable = True

    def jvp(self, x: Array, tape: Tape, u: Array) -> Array:
        return self.forward(x, u)

    def vjp(self, x: Array, tape: Tape, v: Array) -> Array:
        return self.backward(x, v)


@dataclass(frozen=True)
class AutodiffJacobian(Jacobian):
    """Products by automatic differentiation: c split into a forward pass and two linear maps."""

    c: Closure
    split: PartialEvaluation

    is_retraceable = True

    def linearize(self, x: Array) -> tuple[Array, Tape]:
        return self.split.record(self.c.data, x)

    @property
    def tape_size(self) -> int:
        return sum(array.size for array in self.split.tape_shapes)

    @property
    def product_sizes(self) -> list[int]:
        return [program.summary.largest for program, _ in self.split.inner]

    def jvp(self, x: Array, tape: Tape, u: Array) -> Array:
        _, forward = self.split.functions(self.c.data, tape)
        return forward(u)

    def vjp(self, x: Array, tape: Tape, v: Array) -> Array:
        backward, *_ = self.split.functions(self.c.data, tape)
        return backward(v)


@dataclass(frozen=True)
class ReverseJacobian(AutodiffJacobian):
    """For a c whose backward rule cannot be transposed, such as the adjoint of an ODE solver.

    Gradients are exact. Ju comes from the rows of J where they are few, and else from differences
    of c; that affects the length of a solve, but not the point at which it ends.
    """

    forms_matrix: bool = False
    typical: Any = None  # sizes of the variables, for the differences

    is_retraceable = False

    def describe(self) -> str:
        return "reverse mode only" + ("" if self.forms_matrix else ", JVPs by differences")

    def jvp(self, x: Array, tape: Tape, u: Array) -> Array:
        if not self.forms_matrix:
            return directional_difference(self.c, x, u, self.typical)
        rows = self.c.outputs.size
        return on_unit_vectors(partial(self.vjp, x, tape), rows, jnp.arange(rows), tape) @ u


@dataclass(frozen=True)
class ForwardJacobian(Jacobian):
    """For a c without reverse mode, such as a `while_loop`. The tape is Jᵀ itself."""

    c: Closure
    with_matrix: Closure

    remark = "forward mode only"
    forms_matrix = True

    def linearize(self, x: Array) -> tuple[Array, Tape]:
        return self.with_matrix(self.c.data, x)

    def jvp(self, x: Array, tape: Tape, u: Array) -> Array:
        (columns,) = tape
        return u @ columns

    def vjp(self, x: Array, tape: Tape, v: Array) -> Array:
        (columns,) = tape
        return columns @ v


def autodiff_jacobian(c: Closure, typical: Any) -> Jacobian:
    """The products of c from both modes of differentiation, or from the one that it has."""
    summary = c.summary
    # Custom rules may differ between equal programs, and nested constants may have been changed.
    is_fixed = not (summary.has_rules or summary.constants)
    try:
        split = (_cached_split if is_fixed else _split)(c.program)
    except Exception as reverse_error:  # libraries refuse a mode with errors of many types
        checks.require_memory("c, which has forward mode only,", 32 * c.outputs.size * typical.size)
        try:
            return ForwardJacobian(c, _with_matrix(c.program))
        except Exception:
            raise NoDerivative from reverse_error
    if len(split.inner) == 2:
        return AutodiffJacobian(c, split)
    return ReverseJacobian(c, split, max(c.outputs.size, typical.size) <= MAX_ROWS, typical)


def _split(c: Program) -> PartialEvaluation:
    def linearized(data: tuple[Any, ...], x: Array) -> tuple[Array, list[Closure]]:
        y, forward, backward = differentiate(Closure(c, data), x)
        return y, [backward, *([forward] if forward else [])]

    *data, x = c.argument_shapes
    return partially_evaluated(linearized, tuple(data), x)


_cached_split = cached(Kind.DERIVED_PROGRAM)(_split)


def _with_matrix(c: Program) -> Closure:
    def value_and_columns(data: tuple[Any, ...], x: Array) -> tuple[Array, Tape]:
        push = partial(jax.jvp, Closure(c, data), (x,))
        values, columns = on_unit_vectors(
            lambda u: push((u,)), x.size, jnp.arange(x.size), (), c.summary.largest
        )
        return values[0], (columns,)

    *data, x = c.argument_shapes
    return trace(value_and_columns, tuple(data), x)


def differentiate(c: Callable[[Any], Array], x: Any) -> tuple[Array, Closure | None, Closure]:
    """c(x), u ↦ Ju where it is to be had, and v ↦ Jᵀv."""
    y, push = jax.linearize(c, x)
    backward = trace(lambda v: jax.linear_transpose(push, x)(v)[0], y)
    forward = trace(push, x)
    if not forward.summary.has_reverse_rule:
        return y, forward, backward
    try:  # c has a reverse-mode rule only, which gives the JVP if it is linear in a plain way
        return y, trace(lambda u: jax.linear_transpose(backward, y)(u)[0], x), backward
    except Exception:
        return y, None, backward


def on_unit_vectors(
    product: Callable[[Array], Any], size: int, indices: Array, tape: Tape, numbers: int = 0
) -> Any:
    """`product` of the unit vectors with these indices, in batches that fit the cache.

    One product holds as many numbers as `tape`, and `numbers` more.
    """

    def column(index: Array) -> Any:
        return product((jnp.arange(size) == index).astype(float))

    batch = max(1, BATCH_NUMBERS // max(1, numbers + sum(a.size for a in tape)))
    try:
        return lax.map(column, indices, batch_size=batch)
    except (NotImplementedError, ValueError):  # a callback or a primitive that has no vmap rule
        return lax.map(column, indices)
