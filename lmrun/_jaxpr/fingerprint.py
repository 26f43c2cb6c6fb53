"""When two jaxprs are the same program, so that code compiled for one may run the other.

The text of a jaxpr is no proof: it omits the constants of nested jaxprs and the identity of
callbacks. A fingerprint holds every operation with all of its parameters. A parameter that cannot
be compared makes the fingerprint equal to no other, and the program is then compiled again.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property, partial
from hashlib import sha256
from inspect import getclosurevars, ismethod
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from .._support.cache import Same
from .._support.shortcuts import falling_back
from ..pytrees import is_tracer
from ..pytrees.nodes import is_random_key
from .jaxprs import fresh_jaxpr, opened
from .primitives import WITH_RULES, is_callback

_CONTEXT = "compute_type", "threefry_partitionable", "xla_metadata"
#: Their code reads no state of the user's. diffrax has their objects among its parameters.
_JAX, _LIBRARIES = {"jax", "jaxlib"}, {"diffrax", "equinox", "lineax", "optimistix"}


@dataclass(frozen=True)
class Fingerprint:
    """Equal fingerprints compute equal values, though their custom derivatives may differ."""

    operations: tuple[Any, ...] = field(repr=False)
    #: Tracing the same function again would give an equal fingerprint.
    is_comparable: bool = field(compare=False)

    @cached_property
    def _hash(self) -> int:
        return hash(self.operations)

    def __hash__(self) -> int:
        return self._hash


def fingerprint(jaxpr: Jaxpr, inputs: Sequence[Any]) -> Fingerprint:
    """Of `jaxpr` as a function of the variables `inputs`, which are all that it reads."""
    with falling_back("the fingerprint"):
        reader = _Reader()
        return Fingerprint(reader.body(jaxpr, inputs), reader.is_comparable)
    return Fingerprint((object(),), is_comparable=False)


def fingerprint_of_call(function: Callable[..., Any], *arguments: Any) -> Any:
    """Equal for two calls only if `function` does the same with arguments of these shapes."""
    try:
        closed, _ = fresh_jaxpr(function, *arguments)
    except Exception as error:  # a method that the solver may never call
        return type(error)
    with falling_back("the fingerprint"):
        reader = _Reader()
        return reader.value(closed), tuple(reader.nested)
    return object()


def operation_fingerprint(eqn: Any) -> tuple[Any, ...]:
    """Of a single operation, as a function of its operands."""
    reader, operands = _Reader(), tuple(v.aval for v in eqn.invars)
    return eqn.primitive, reader.parameters(eqn), tuple(reader.nested), operands


class _Reader:
    def __init__(self) -> None:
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
            context = self.value([getattr(eqn.ctx, name, None) for name in _CONTEXT])
            operands = tuple(map(read, eqn.invars))
            operations.append((eqn.primitive, self.parameters(eqn), context, operands))
            numbers |= {v: (index, place) for place, v in enumerate(eqn.outvars)}  # type: ignore[misc]
        return tuple(v.aval for v in inputs), tuple(operations), tuple(map(read, jaxpr.outvars))

    def parameters(self, eqn: Any) -> tuple[Any, ...]:
        names = WITH_RULES.get(eqn.primitive.name, eqn.params)
        calls_back = is_callback(eqn.primitive.name)
        return tuple(
            (name, (self._callback if calls_back and name == "callback" else self.value)(value))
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
        if type(value) is partial:
            return partial, self.value((value.func, value.args, value.keywords))
        if isinstance(value, jax.tree_util.PyTreeDef):  # whose static fields may hold functions
            return self.value((value.node_data(), value.children()))
        if _package_of(type(value)) in _LIBRARIES and not isinstance(value, type):
            return type(value), self.value(value.__getstate__())
        if type(value) is object or _is_description(value):  # a bare object is a sentinel
            return type(value), value
        self.is_comparable = False
        return object()

    def _callback(self, callback: Any) -> Any:
        """Compiled code calls the function itself at run time, so its identity is what matters."""
        function, inputs = (
            getattr(callback, "callback_func", callback),
            getattr(callback, "in_tree", None),
        )
        if getattr(function, "__module__", None) == "equinox._errors":
            # Each trace of `error_if` makes new functions, which only report one of its messages.
            messages = getclosurevars(function).nonlocals.get("msgs")
            return function.__qualname__, self.value(messages), inputs
        self.is_comparable = False
        parts = (function.__self__, function.__func__) if ismethod(function) else (function,)
        return tuple(map(Same, parts)), inputs

    def _nested(self, closed: Any) -> int:
        if Same(closed) not in self.seen:
            jaxpr, constants = opened(closed)
            operations = self._operations(jaxpr, [*jaxpr.constvars, *jaxpr.invars])
            entry = operations, tuple(map(contents, constants))
            self.seen[Same(closed)] = self.nested.setdefault(entry, len(self.nested))
        return self.seen[Same(closed)]


def contents(array: Any) -> Any:
    """By the bytes, which tell 0.0 from −0.0 and find a NaN equal to itself."""
    if is_tracer(array):
        return object()
    if is_random_key(array):
        return str(array.dtype), contents(jax.random.key_data(array))
    if not isinstance(array, int | float | complex | np.generic | np.ndarray | jax.Array):
        return object()
    array = np.asarray(array)
    data = array.tobytes()
    return array.dtype, array.shape, data if len(data) <= 32 else sha256(data).digest()


def _is_description(value: Any) -> bool:
    """One of JAX's immutable values, such as a shape, or a plain function of a known library."""
    if isinstance(value, jax.sharding.Mesh):  # which is callable
        return True
    if isinstance(value, type) and value in (tuple, list, dict, type(None)):  # nodes of a tree
        return True
    if type(value).__name__ == "WrappedFun":  # which holds code
        return False
    if _package_of(value if callable(value) else type(value)) not in _JAX | _LIBRARIES:
        return False
    if callable(value) and "<" in getattr(value, "__qualname__", "<"):  # a closure or an instance
        return False
    try:
        hash(value)
    except TypeError:
        return False
    return True


def _package_of(definition: Any) -> str:
    return str(getattr(definition, "__module__", None)).partition(".")[0]
