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
from ..pytrees import Node, has_tracers
from .differences import directional_difference
from .on_host import WithTape, compiled_model

#: Numbers that the products computed at one time may hold between them.
BATCH_NUMBERS = 2_000_000
#: Up to this many residuals and variables, a c with reverse mode only has its Jacobian formed.
MAX_ROWS = 500


class NoDerivative(Exception):
    """c can be differentiated in neither mode. The cause is JAX's error in reverse mode."""


class Jacobian(Node, ABC):
    __slots__ = ("_on_host",)  # which is no part of the pytree, and which `replace` leaves behind

    c: Closure
    #: Added to the description of the method, where the products are not the usual ones.
    remark: ClassVar[str] = ""
    #: The relative error of a product.
    accuracy: Any = 2.0**-52
    #: The problem's own functions can be traced again for products in another precision.
    is_retraceable: bool = False
    #: The first product at a point costs a whole Jacobian, and further ones next to nothing.
    forms_matrix: bool = False
    #: A JVP is as accurate as a VJP.
    has_exact_jvp: ClassVar[bool] = True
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

    def columns(self, x: Array, tape: Tape, colours: Any = None) -> Array:
        """The rows of Jᵀ. With `colours` for the variables, their sums by colour."""
        count = x.size if colours is None else int(colours.max()) + 1
        labels = jnp.arange(x.size) if colours is None else colours
        return self.products(self.jvp, x, tape, labels, jnp.arange(count))

    def rows(self, x: Array, tape: Tape) -> Array:
        labels = jnp.arange(self.c.outputs.size)
        return self.products(self.vjp, x, tape, labels, labels)

    def products(self, product: Any, x: Array, tape: Tape, colours: Array, wanted: Array) -> Array:
        """`jvp` or `vjp` of the sum of the unit vectors of each wanted colour."""
        # Where the first product forms the matrix, all must be in one batch to share that.
        numbers = 0 if self.forms_matrix else sum(self.shape) + sum(a.size for a in tape)
        return on_seeds(partial(product, x, tape), colours, wanted, numbers)

    def value_and_columns(self, x: Array) -> tuple[Array, Array]:
        c, tape = self.linearize(x)
        return c, self.columns(x, tape)

    @property
    def on_host(self) -> Any:
        """The same methods for NumPy's arrays."""
        if not hasattr(self, "_on_host"):
            object.__setattr__(self, "_on_host", self if has_tracers(self) else self._for_host())
        return self._on_host  # type: ignore[attr-defined]

    def _for_host(self) -> Any:
        return compiled_model(self)

    @property
    def shape(self) -> tuple[int, int]:
        return self.c.outputs.size, self.c.input_size

    @property
    def cost_per_column(self) -> float:
        """About how many operations a column of J adds, if the columns are computed in batches."""
        return 1 if self.forms_matrix else max(self.c.summary.cost, 1)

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

    def at_base(self, base: Any, args: Any) -> "Jacobian":
        """In the chart about another point. `args` are the problem's, with that base."""
        return self.replace(c=self.c.replace(data=(*self.c.data[:-1], base)))

    def calling_back(self) -> AbstractContextManager[None]:
        """Around compiled code that calls c. It raises what a black box has raised in there."""
        return nullcontext()

    def given_sparse(self, x: Any) -> Any:
        """The sparse array that the user's `jac` returns at x, on the host, or else None."""

    def keep_data(self) -> None:
        """Copy the user's arrays, if later calls would read those and not the program's own."""

    def forget(self) -> None:
        """Drop any values of c that are remembered."""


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

    def _for_host(self) -> Any:
        """These products may be costly, so only those that the method asks for are taken."""
        return WithTape(self)


@dataclass(frozen=True)
class AutodiffJacobian(Jacobian):
    """Products by automatic differentiation: c split into a forward pass and two linear maps."""

    c: Closure
    split: PartialEvaluation

    is_retraceable = True

    def linearize(self, x: Array) -> tuple[Array, Tape]:
        return self.split.record(self.c.data, x)

    def value_and_columns(self, x: Array) -> tuple[Array, Array]:
        """Without a tape, so that a loop in c is compiled once.

        A custom rule is no part of c's fingerprint, so the rule has to come from `split`.
        """
        if self.c.summary.has_rules:
            return super().value_and_columns(x)
        return _by_forward_mode(self.c, x)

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

    is_retraceable = has_exact_jvp = False

    def describe(self) -> str:
        return "reverse mode only" + ("" if self.forms_matrix else ", JVPs by differences")

    def jvp(self, x: Array, tape: Tape, u: Array) -> Array:
        if not self.forms_matrix:
            return directional_difference(self.c, x, u, self.typical)
        return self.rows(x, tape) @ u

    def rows(self, x: Array, tape: Tape) -> Array:
        labels, numbers = jnp.arange(self.c.outputs.size), sum(array.size for array in tape)
        return on_seeds(partial(self.vjp, x, tape), labels, labels, numbers)

    def value_and_columns(self, x: Array) -> tuple[Array, Array]:
        c, tape = self.linearize(x)
        return c, self.rows(x, tape).T


@dataclass(frozen=True)
class ForwardJacobian(Jacobian):
    """For a c without reverse mode, such as a `while_loop`. The tape is Jᵀ itself."""

    c: Closure
    with_matrix: Closure

    remark = "forward mode only"
    forms_matrix = True

    def linearize(self, x: Array) -> tuple[Array, Tape]:
        return self.with_matrix(self.c.data, x)

    def value_and_columns(self, x: Array) -> tuple[Array, Array]:
        c, (columns,) = self.linearize(x)
        return c, columns

    def jvp(self, x: Array, tape: Tape, u: Array) -> Array:
        (columns,) = tape
        return u @ columns

    def vjp(self, x: Array, tape: Tape, v: Array) -> Array:
        (columns,) = tape
        return columns @ v


def autodiff_jacobian(c: Closure, typical: Any) -> Jacobian:
    """The products of c from both modes of differentiation, or from the one that it has."""
    try:
        split = (_cached_split if c.summary.is_self_contained else _split)(c.program)
    except Exception as reverse_error:  # libraries refuse a mode with errors of many types
        size = 32 * c.outputs.size * typical.size
        checks.require_memory("c, which has forward mode only,", size, on_device=True)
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
        values, columns = _by_forward_mode(Closure(c, data), x)
        return values, (columns,)

    *data, x = c.argument_shapes
    return trace(value_and_columns, tuple(data), x)


def _by_forward_mode(c: Closure, x: Array) -> tuple[Array, Array]:
    """c(x) and Jᵀ."""
    labels = jnp.arange(x.size)
    values, columns = on_seeds(lambda u: jax.jvp(c, (x,), (u,)), labels, labels, c.summary.largest)
    return values[0], columns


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


def on_seeds(product: Callable[[Array], Any], colours: Any, wanted: Array, numbers: int) -> Any:
    """`product` of the sum of the unit vectors of each wanted colour.

    One product holds this many `numbers`, and they are taken in batches that fit the cache.
    """

    def of_colour(colour: Array) -> Any:
        return product((colours == colour).astype(float))

    batch = max(1, BATCH_NUMBERS // max(1, numbers))
    try:
        if batch >= len(wanted):
            return jax.vmap(of_colour)(wanted)
        return lax.map(of_colour, wanted, batch_size=batch)
    except (NotImplementedError, ValueError):  # a callback or a primitive that has no vmap rule
        return lax.map(of_colour, wanted)
