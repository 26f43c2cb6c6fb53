"""When two jaxprs are the same program, so that code compiled for one may run the other.

The text of a jaxpr is no proof: it omits the constants of nested jaxprs and the identity of
callbacks. A fingerprint holds every operation with all of its parameters. A parameter that cannot
be compared makes the fingerprint equal to no other, and the program is then compiled again.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property
from hashlib import sha256
from inspect import ismethod
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jax.extend.linear_util import WrappedFun

from .cost import estimated_cost

#: Operations with parameters that only differentiation reads, and the parameters that do run.
_EVALUATED = {
    "custom_jvp_call": ("call_jaxpr",),
    "custom_vjp_call": ("call_jaxpr",),
    "remat2": ("jaxpr", "prevent_cse", "differentiated"),
    "checkpoint": ("jaxpr", "prevent_cse", "differentiated"),
}
#: Operations whose functions JAX traces once, and then finds again by their identity.
_WITH_BODIES = set("checkpoint cond custom_linear_solve reduce remat2 scan while".split())
_CONTEXT = "compute_type", "threefry_partitionable", "xla_metadata"


class Same:
    """Equal only for the very same object. It keeps that alive, so that its id stays its own."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, Same) and self.value is other.value


@dataclass(frozen=True)
class Fingerprint:
    """Equal fingerprints compute equal values, though their custom derivatives may differ."""

    operations: tuple[Any, ...] = field(repr=False)
    #: The names of the primitives, at any depth.
    primitives: frozenset[str] = field(compare=False)
    #: The arrays that nested jaxprs hold as constants.
    constants: tuple[Any, ...] = field(compare=False, repr=False)
    #: The entries of the largest array that an operation makes.
    largest: int = field(compare=False)
    #: Roughly the arithmetic operations of one run.
    cost: int = field(compare=False)
    #: Somewhere integers or booleans become floats of less than double precision.
    narrows_integers: bool = field(compare=False)
    has_float32: bool = field(compare=False)
    #: Tracing the same function again would give an equal fingerprint.
    is_comparable: bool = field(compare=False)

    @property
    def has_bodies(self) -> bool:
        return not self.primitives.isdisjoint(_WITH_BODIES)

    @property
    def has_rules(self) -> bool:
        """Differentiation would call Python functions, of which the fingerprint knows nothing."""
        return not self.primitives.isdisjoint(_EVALUATED)

    @property
    def has_callbacks(self) -> bool:
        return any("callback" in name for name in self.primitives)

    @property
    def is_open_ended(self) -> bool:
        """Its time cannot be told from its operations."""
        return self.has_callbacks or "while" in self.primitives

    @cached_property
    def _hash(self) -> int:
        return hash(self.operations)

    def __hash__(self) -> int:
        return self._hash


def fingerprint(jaxpr: Jaxpr, inputs: Sequence[Any]) -> Fingerprint:
    """Of `jaxpr` as a function of the variables `inputs`, which are all that it reads."""
    reader = _Reader()
    operations = reader.body(jaxpr, inputs)
    return Fingerprint(
        operations,
        frozenset(reader.primitives),
        tuple(reader.constants),
        reader.largest,
        estimated_cost(jaxpr),
        reader.narrows_integers,
        reader.has_float32,
        reader.is_comparable,
    )


def summary_of(jaxpr: Jaxpr) -> Fingerprint:
    return fingerprint(jaxpr, [*jaxpr.constvars, *jaxpr.invars])


def closed_fingerprint(closed: ClosedJaxpr) -> tuple[Any, ...]:
    """Of a jaxpr together with the values of its constants."""
    reader = _Reader()
    return reader.value(closed), tuple(reader.nested)


def operation_fingerprint(eqn: Any) -> tuple[Any, ...]:
    """Of a single operation, as a function of its operands."""
    reader, operands = _Reader(), tuple(v.aval for v in eqn.invars)
    return eqn.primitive, reader.parameters(eqn), tuple(reader.nested), operands


class _Reader:
    def __init__(self) -> None:
        self.primitives: set[str] = set()
        self.constants: list[Any] = []
        self.largest, self.narrows_integers, self.has_float32 = 0, False, False
        self.is_comparable = True
        # A jaxpr may be called from many places: each distinct one is written out once.
        self.nested: dict[tuple[Any, ...], int] = {}
        self.seen: dict[Same, int] = {}

    def body(self, jaxpr: Jaxpr, inputs: Sequence[Any]) -> tuple[Any, ...]:
        return self._operations(jaxpr, inputs), tuple(self.nested)

    def _operations(self, jaxpr: Jaxpr, inputs: Sequence[Any]) -> tuple[Any, ...]:
        numbers = {variable: number for number, variable in enumerate(inputs)}

        def read(atom: Any) -> Any:
            return (atom.aval, contents(atom.val)) if isinstance(atom, Literal) else numbers[atom]

        operations = []
        for index, eqn in enumerate(jaxpr.eqns):
            self._note(eqn)
            context = self.value([getattr(eqn.ctx, name, None) for name in _CONTEXT])
            operands = tuple(map(read, eqn.invars))
            operations.append((eqn.primitive, self.parameters(eqn), context, operands))
            numbers |= {v: (index, place) for place, v in enumerate(eqn.outvars)}  # type: ignore[misc]
        return tuple(v.aval for v in inputs), tuple(operations), tuple(map(read, jaxpr.outvars))

    def _note(self, eqn: Any) -> None:
        self.primitives.add(eqn.primitive.name)
        self.largest = max([self.largest, *(getattr(v.aval, "size", 0) for v in eqn.outvars)])
        self.has_float32 |= any(getattr(v.aval, "dtype", None) == np.float32 for v in eqn.outvars)
        if eqn.primitive.name == "convert_element_type":
            old, new = eqn.invars[0].aval.dtype, eqn.outvars[0].aval.dtype
            is_short = getattr(old, "kind", None) in ("b", "i", "u") and old.itemsize < 8
            self.narrows_integers |= is_short and new in (np.float32, np.complex64)

    def parameters(self, eqn: Any) -> tuple[Any, ...]:
        names = _EVALUATED.get(eqn.primitive.name, eqn.params)
        calls_back = "callback" in eqn.primitive.name
        self.is_comparable &= not calls_back
        return tuple(
            (name, _callback(value) if calls_back and name == "callback" else self.value(value))
            for name, value in sorted(eqn.params.items())
            if name in names
        )

    def value(self, value: Any) -> Any:
        if value is None or isinstance(value, int | str | bytes | Enum | np.dtype):
            return type(value), value
        if isinstance(value, ClosedJaxpr | Jaxpr):
            return Jaxpr, self._nested(value)
        if isinstance(value, float | complex | np.generic | np.ndarray | jax.Array):
            return contents(value)
        if isinstance(value, tuple | list):
            return type(value), tuple(map(self.value, value))
        if isinstance(value, Mapping):
            return dict, self.value(list(value.items()))
        if isinstance(value, frozenset):
            return frozenset(map(self.value, value))
        if type(value).__module__.startswith("jax._src.numpy.") and hasattr(value, "params"):
            return type(value), self.value(value.params)  # an operation, as of `searchsorted`
        if _is_jax_description(value):
            return type(value), value
        self.is_comparable = False
        return object()

    def _nested(self, closed: Any) -> int:
        if Same(closed) not in self.seen:
            jaxpr, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
            self.constants += constants
            operations = self._operations(jaxpr, [*jaxpr.constvars, *jaxpr.invars])
            entry = operations, tuple(map(contents, constants))
            self.seen[Same(closed)] = self.nested.setdefault(entry, len(self.nested))
        return self.seen[Same(closed)]


def contents(array: Any) -> Any:
    """By the bytes, which tell 0.0 from −0.0 and find a NaN equal to itself."""
    if isinstance(array, jax.core.Tracer):
        return object()
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        return str(array.dtype), contents(jax.random.key_data(array))
    if not isinstance(array, int | float | complex | np.generic | np.ndarray | jax.Array):
        return object()
    array = np.asarray(array)
    data = array.tobytes()
    return array.dtype, array.shape, data if len(data) <= 32 else sha256(data).digest()


def _callback(callback: Any) -> Any:
    """Compiled code calls the function itself at run time, so its identity is all that matters."""
    function = getattr(callback, "callback_func", callback)
    parts = (function.__self__, function.__func__) if ismethod(function) else (function,)
    return tuple(map(Same, parts)), getattr(callback, "in_tree", None)


def _is_jax_description(value: Any) -> bool:
    """JAX's own immutable values, such as shapes and shardings, and its own plain functions."""
    if isinstance(value, jax.sharding.Mesh | WrappedFun):  # one is callable, the other holds code
        return isinstance(value, jax.sharding.Mesh)
    owner = getattr(value, "__module__", None) if callable(value) else type(value).__module__
    if str(owner).partition(".")[0] not in ("jax", "jaxlib"):
        return False
    if callable(value) and "<" in getattr(value, "__qualname__", "<"):  # a closure or an instance
        return False
    try:
        hash(value)
    except TypeError:
        return False
    return True
