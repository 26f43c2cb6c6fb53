"""Functions as pytrees: the program is static, and the arrays that it closes over are data.

This is what lets one compiled solver serve every data set of the same shape, and what lets a
linearisation outlive the compiled call that made it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, Literal

from ..floats import float_type
from ..machine import without_garbage_collection
from ..pytrees import Node, static, strongly_typed
from .arguments import copied, data_of, is_data, map_arguments
from .fingerprint import Fingerprint, fingerprint
from .rewriting import make_jaxpr
from .stale_traces import without_rounded_constants, without_stale_bodies
from .vectorisation import vectorised

Tape = tuple[Array, ...]
_SMALL_ARRAY = 50_000


@dataclass(frozen=True)
class Program:
    """A traced function. Two that are equal give equal results on equal data and inputs."""

    fingerprint: Fingerprint
    outputs: Any
    #: The code of the user's function.
    origin: Any
    jaxpr: Jaxpr = field(repr=False, compare=False)
    #: The jaxpr's variables for the data, in the order of their first use, and for the inputs.
    reads: tuple[Any, ...] = field(repr=False, compare=False)
    #: For each array of the data, its place in `data_of(args)`, or None if the function closes over
    #: it. There is no such list if the data were computed from the values of `args`.
    sources: tuple[int | None, ...] | None = field(default=None, repr=False, compare=False)


@dataclass(frozen=True)
class Traced(Node):
    program: Program = static()
    data: tuple[Any, ...] = ()

    def __call__(self, *inputs: Any) -> Any:
        jaxpr, arrays = self.program.jaxpr, [*self.data, *jax.tree.leaves(inputs)]
        given = dict(zip(self.program.reads, arrays, strict=True))
        values = jax.core.eval_jaxpr(
            jaxpr, [given.get(v) for v in jaxpr.constvars], *map(given.get, jaxpr.invars)
        )
        return self.program.outputs[0].unflatten(values)

    @property
    def outputs(self) -> Any:
        """The shapes and types of the result."""
        structure, shapes = self.program.outputs
        return structure.unflatten(shapes)


def trace(
    function: Callable[..., Any], *inputs: Any, source: Any = None, args: Sequence[Any] = ()
) -> Traced:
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
) -> Traced:
    """The function gets the values of `args`, so NumPy computes all that depends on them alone."""
    traced = trace_abstract(lambda *xs: function(*xs, *copied(args)), inputs, source, ())
    return traced.replace(program=replace(traced.program, sources=None)) if args else traced


def trace_abstract(
    function: Callable[..., Any], inputs: Sequence[Any], source: Any, args: Sequence[Any]
) -> Traced:
    """The function gets tracers for the arrays and floats in `args`."""
    attempt = partial(_trace, function, inputs, source, args)
    if source is None:
        return attempt()
    traced = without_rounded_constants(attempt) if float_type() == np.float64 else attempt()
    return without_stale_bodies(traced, attempt)


def _trace(
    function: Callable[..., Any], inputs: Sequence[Any], source: Any, args: Sequence[Any]
) -> Traced:
    data = data_of(args)

    def with_data(data: Sequence[Any], *inputs: Any) -> Any:
        tracers = iter(data)
        given = map_arguments(lambda leaf: next(tracers) if is_data(leaf) else leaf, args)
        return function(*inputs, *copied(given))

    with without_garbage_collection():
        closed, shapes = make_jaxpr(with_data)(data, *inputs)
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
    summary = fingerprint(jaxpr, reads)
    program = Program(
        summary, (structure, tuple(outputs)), origin_of(source), jaxpr, reads, sources
    )
    return Traced(program, tuple(used.values()))


def origin_of(function: Any) -> Any:
    """The same for every function that one `def` or `lambda` makes."""
    return getattr(function, "__code__", type(function))


def shapes_of(variables: Sequence[Any]) -> tuple[jax.ShapeDtypeStruct, ...]:
    return tuple(
        jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type, **_variation(a))
        for a in (v.aval for v in variables)
    )


def _variation(aval: Any) -> dict[str, Any]:
    """Inside `shard_map`, the axes along which a value differs between devices."""
    if not aval.manual_axis_type.varying:
        return {}
    return {"sharding": aval.sharding, "manual_axis_type": aval.manual_axis_type}


def own_copy(value: Any) -> Any:
    """An array with a definite type, safe from later changes by its owner.

    A small one stays with NumPy, since a move to the device costs more than a small solver step.
    A large one is copied first: JAX shares the memory of a suitably aligned NumPy array, even with
    `may_alias=False`.
    """
    if isinstance(value, jax.Array):
        return strongly_typed(on_default_device(value))
    copy = np.array(value, order="C")
    return copy if copy.size <= _SMALL_ARRAY else jax.device_put(copy)


def on_default_device(array: Array) -> Array:
    """Code that is compiled ahead of time takes no array that is sharded or lies elsewhere."""
    if isinstance(array, jax.core.Tracer) or not array.committed:
        return array
    if isinstance(array.dtype, np.dtype):
        return jax.device_put(np.asarray(array))
    keys = jax.random.key_data(array)
    return jax.random.wrap_key_data(on_default_device(keys), impl=jax.random.key_impl(array))


@dataclass(frozen=True)
class Staged(Node):
    """A function that returns functions: the costly outer part runs once, the inner ones often.

    What the inner functions need of the outer one is its *tape*. Data stays off the tape, and so
    do the arrays of the first argument, `shared`.
    """

    outer: Traced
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

    def functions(self, shared: tuple[Any, ...], tape: Tape) -> list[Traced]:
        arrays = (*self.outer.data, *shared, *tape)
        return [Traced(p, tuple(arrays[slot] for slot in slots)) for p, slots in self.inner]


def stage(
    function: Callable[..., tuple[Any, Sequence[Traced]]],
    shared: tuple[Any, ...],
    *inputs: Any,
    args: Sequence[Any] = (),
) -> Staged:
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
    return Staged(outer, inner, tuple(taped))
