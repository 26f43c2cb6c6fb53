"""Functions as pytrees: the program is static, and the arrays that it closes over are data.

This is what lets one compiled solver serve every data set of the same shape, and what lets a
linearisation outlive the compiled call that made it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import jax
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr

from .._support.device import chosen_device
from ..pytrees import Node, is_tracer, static, strongly_typed
from .fingerprint import Fingerprint, contents
from .sharding import sharding_of
from .summary import Summary, summarise

_SMALL_ARRAY = 50_000


@dataclass(frozen=True)
class Program:
    """A traced function. Two that are equal give equal results on equal data and inputs."""

    fingerprint: Fingerprint
    output_tree: Any
    output_shapes: tuple[jax.ShapeDtypeStruct, ...]
    jaxpr: Jaxpr = field(repr=False, compare=False)
    #: The jaxpr's variables for the data, in the order of their first use, and for the inputs.
    reads: tuple[Any, ...] = field(repr=False, compare=False)
    #: For each array of the data, its place in `data_of(args)`, or None if the function closes over
    #: it. There is no such list if the data were computed from the values of `args`.
    sources: tuple[int | None, ...] | None = field(default=None, repr=False, compare=False)

    @cached_property
    def summary(self) -> Summary:
        return summarise(self.jaxpr)

    @property
    def argument_shapes(self) -> tuple[jax.ShapeDtypeStruct, ...]:
        """Those of the data, and then of the inputs."""
        return shapes_of(self.reads)


@dataclass(frozen=True)
class Closure(Node):
    """A program with the arrays that it reads."""

    program: Program = static()
    data: tuple[Any, ...] = ()

    def __call__(self, *inputs: Any) -> Any:
        jaxpr, arrays = self.program.jaxpr, [*self.data, *jax.tree.leaves(inputs)]
        given = dict(zip(self.program.reads, arrays, strict=True))
        values = jax.core.eval_jaxpr(
            jaxpr, [given.get(v) for v in jaxpr.constvars], *map(given.get, jaxpr.invars)
        )
        return self.program.output_tree.unflatten(values)

    def with_arguments(self, data: Sequence[Any]) -> Self:
        """With `data_of(args)` for other `args` of the same kinds. The program needs `sources`."""
        triples = zip(self.data, self.program.sources or (), self.program.reads, strict=False)
        new = [old if at is None else own_copy(data[at], v.aval.dtype) for old, at, v in triples]
        return self.replace(data=tuple(new))

    def bound(self, first_input: Any) -> Self:
        """With its first input as the last of its data."""
        sources = None if self.program.sources is None else (*self.program.sources, None)
        return type(self)(replace(self.program, sources=sources), (*self.data, first_input))

    def has_same_data_as(self, other: Self) -> bool:
        return [*map(contents, self.data)] == [*map(contents, other.data)]

    @property
    def input_size(self) -> int:
        """The size of the last input."""
        return self.program.reads[-1].aval.size

    @property
    def outputs(self) -> Any:
        """The shapes and types of the result."""
        return self.program.output_tree.unflatten(self.program.output_shapes)

    @property
    def summary(self) -> Summary:
        return self.program.summary

    @property
    def is_comparable(self) -> bool:
        """Tracing the same function again would give an equal program."""
        return self.program.fingerprint.is_comparable


def shapes_of(variables: Sequence[Any]) -> tuple[jax.ShapeDtypeStruct, ...]:
    return tuple(
        jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type, **_variation(a))
        for a in (v.aval for v in variables)
    )


def _variation(aval: Any) -> dict[str, Any]:
    """Inside `shard_map`, the axes along which a value differs between devices."""
    if not getattr(getattr(aval, "manual_axis_type", None), "varying", None):
        return {}
    return {"sharding": aval.sharding, "manual_axis_type": aval.manual_axis_type}


def own_copy(value: Any, dtype: Any = None) -> Any:
    """An array with a definite type, safe from later changes by its owner.

    A small one stays with NumPy, since a move to the device costs more than a small solver step.
    A large one is copied first: JAX shares the memory of a suitably aligned NumPy array, even with
    `may_alias=False`.
    """
    if isinstance(value, jax.Array):
        is_cast = dtype is not None and value.dtype != dtype
        return strongly_typed(on_current_device(value.astype(dtype) if is_cast else value))
    copy = np.array(value, dtype, order="C")
    return copy if copy.size <= _SMALL_ARRAY else jax.device_put(copy)


def on_current_device(array: Array) -> Array:
    """Code that is compiled ahead of time takes no array that is sharded or lies elsewhere.

    Only the data of `Examples` stay where they are, and the code is compiled for that.
    """
    if is_tracer(array) or not array.committed or sharding_of(array):
        return array
    if array.devices() == {chosen_device()}:
        return array.addressable_data(0)  # which drops a mesh of that one device
    if isinstance(array.dtype, np.dtype):
        return jax.device_put(np.asarray(array))
    keys = jax.random.key_data(array)
    return jax.random.wrap_key_data(on_current_device(keys), impl=jax.random.key_impl(array))
