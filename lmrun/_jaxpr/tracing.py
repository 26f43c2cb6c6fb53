"""From a Python function to a `Closure`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import Literal

from .._support.argument_trees import copied, data_of, is_data, map_arguments
from ..floats import float_type
from ..machine import without_garbage_collection
from ..pytrees import Node, static
from .fingerprint import fingerprint
from .jaxprs import fresh_jaxpr
from .programs import Closure, Program
from .stale_traces import without_rounded_constants, without_stale_bodies
from .vectorisation import vectorised

Tape = tuple[Array, ...]


def trace(
    function: Callable[..., Any], *inputs: Any, source: Any = None, args: Sequence[Any] = ()
) -> Closure:
    """Run `function(*inputs, *args)` once on shapes. `source` is the user's function inside it.

    The arrays and floats in `args` become data, so that new values need no new program. Should
    the function need their values, for a mask or for NumPy, it gets them.
    """
    if args:
        try:
            return trace_abstract(function, inputs, source, args)
        except Exception:  # whatever the function does with an argument that has no value
            pass
    return trace_concrete(function, inputs, source, args)


def trace_concrete(
    function: Callable[..., Any], inputs: Sequence[Any], source: Any, args: Sequence[Any]
) -> Closure:
    """The function gets the values of `args`, so NumPy computes all that depends on them alone."""
    traced = trace_abstract(lambda *xs: function(*xs, *copied(args)), inputs, source, ())
    return traced.replace(program=replace(traced.program, sources=None)) if args else traced


def trace_abstract(
    function: Callable[..., Any], inputs: Sequence[Any], source: Any, args: Sequence[Any]
) -> Closure:
    """The function gets tracers for the arrays and floats in `args`."""
    attempt = partial(_trace, function, inputs, source, args)
    if source is None:
        return attempt()
    traced = without_rounded_constants(attempt) if float_type() == np.float64 else attempt()
    return without_stale_bodies(traced, attempt)


def _trace(
    function: Callable[..., Any], inputs: Sequence[Any], source: Any, args: Sequence[Any]
) -> Closure:
    data = data_of(args)

    def with_data(data: Sequence[Any], *inputs: Any) -> Any:
        tracers = iter(data)
        given = map_arguments(lambda leaf: next(tracers) if is_data(leaf) else leaf, args)
        return function(*inputs, *copied(given))

    with without_garbage_collection():
        closed, shapes = fresh_jaxpr(with_data, data, *inputs)
        if source is not None:
            closed = vectorised(closed, len(data))
    jaxpr = closed.jaxpr
    if hasattr(jaxpr, "with_consts"):  # in JAX 0.12 it would keep the user's arrays alive
        jaxpr = jaxpr.with_consts([None] * len(closed.consts))
    available = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *data], strict=False))
    # In the order of use, so that it does not matter whether an array was passed or closed over.
    atoms = [*(atom for eqn in jaxpr.eqns for atom in eqn.invars), *jaxpr.outvars]
    used = {v: available[v] for v in atoms if not isinstance(v, Literal) and v in available}
    reads = (*used, *jaxpr.invars[len(data) :])
    outputs, structure = jax.tree.flatten(shapes)
    sources = tuple(map({v: place for place, v in enumerate(jaxpr.invars)}.get, used))
    identity = fingerprint(jaxpr, reads), structure, tuple(outputs)
    program = Program(*identity, jaxpr, reads, sources)
    return Closure(program, tuple(used.values()))


@dataclass(frozen=True)
class PartialEvaluation(Node):
    """A function that returns functions: the costly outer part runs once, the inner ones often.

    What the inner functions need of the outer one is its *tape*. Data stays off the tape, and so
    do the arrays of the first argument, `shared`.
    """

    outer: Closure
    #: Each inner program, and where the arrays that it reads lie in `data + shared + tape`.
    inner: tuple[tuple[Program, tuple[int, ...]], ...] = static()
    #: Where the tape lies among the arrays that `outer` returns.
    taped: tuple[int, ...] = static()

    def record(self, shared: tuple[Any, ...], *inputs: Any) -> tuple[Any, Tape]:
        """The outer function's own result, and the tape."""
        arrays, result = self.outer(shared, *inputs)
        return result, tuple(arrays[place] for place in self.taped)

    @property
    def tape_shapes(self) -> list[jax.ShapeDtypeStruct]:
        arrays, _ = self.outer.outputs
        return [arrays[place] for place in self.taped]

    def functions(self, shared: tuple[Any, ...], tape: Tape) -> list[Closure]:
        arrays = (*self.outer.data, *shared, *tape)
        return [Closure(p, tuple(arrays[slot] for slot in slots)) for p, slots in self.inner]


def partially_evaluated(
    function: Callable[..., tuple[Any, Sequence[Closure]]],
    shared: tuple[Any, ...],
    *inputs: Any,
    args: Sequence[Any] = (),
) -> PartialEvaluation:
    """`function(shared, *inputs, *args)` returns a result, and functions that it has traced."""
    found: list[tuple[Program, int]] = []

    def flat(*arguments: Any) -> tuple[list[Any], Any]:
        result, functions = function(*arguments)
        found[:] = [(traced.program, len(traced.data)) for traced in functions]
        return [array for traced in functions for array in traced.data], result

    outer = trace(flat, shared, *inputs, args=args)
    known = outer.program.reads[: len(outer.data) + len(shared)]
    slot_of, taped, slots = {id(v): slot for slot, v in enumerate(known)}, [], []
    for place, atom in enumerate(outer.program.jaxpr.outvars[: sum(n for _, n in found)]):
        if id(atom) not in slot_of:
            slot_of[id(atom)] = len(slot_of)
            taped.append(place)
        slots.append(slot_of[id(atom)])
    remaining = iter(slots)
    inner = tuple((program, tuple(next(remaining) for _ in range(n))) for program, n in found)
    return PartialEvaluation(outer, inner, tuple(taped))
