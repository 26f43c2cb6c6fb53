"""A jaxpr as a graph of its arithmetic alone, without the operations that only move numbers.

Every number that the program reads or computes has an integer, its *entry*. Slicing, stacking and
assigning at known places are carried out here and now, on arrays of entries. An operation that is
left knows which entries it reads, however the program had arranged them.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, Literal

from .jaxprs import apply, nested_in
from .numpy_rules import numpy_function
from .primitives import MOVES
from .summary import summarise

#: The entries that all operations together may read and write. Beyond that their arithmetic costs
#: more than compiling them, and the places would take much memory.
_CAPACITY = 4_000_000
_SHORT_WINDOW = 16
#: What an entry depends on at most.
CONSTANT, DATA, INPUT = range(3)


class Unsuitable(Exception):
    """The program is too large for a graph, or has values or parameters that it cannot compare."""


class Entries(NamedTuple):
    #: A constant has a negative one.
    ids: np.ndarray
    dtype: np.dtype


class Operation(NamedTuple):
    function: Callable[..., Sequence[Any]]
    operands: list[Entries]
    results: list[Entries]
    #: The longest chain of operations that ends with this one.
    depth: int
    #: Equal for operations that one `vmap` of either's function can replace.
    kind: Hashable


class Graph:
    """The operations that the outputs of `closed` need. Its first `data` arguments are data."""

    def __init__(self, closed: Any, data: int) -> None:
        # A constant's entry counts from the end of these, where they stay 0.
        self._depth, self._dependence = np.zeros((2, 2 * _CAPACITY), np.int32)
        self.size = self._traffic = 0
        self._operations: dict[Hashable, Operation] = {}
        self._constants: list[Any] = []
        self._constant_ids: dict[Hashable, int] = {}
        #: The arrays that the program holds, with their values, by their identity.
        self.held: dict[int, tuple[Entries, Any]] = {}
        self.arguments = [
            self._new(aval, DATA if at < data else INPUT) for at, aval in enumerate(closed.in_avals)
        ]
        self.outputs = self._call(closed, self.arguments)
        self.operations = self._needed()

    def values(self, constants: Entries) -> np.ndarray:
        distinct, places = np.unique(constants.ids, return_inverse=True)
        values = np.array([self._constants[~entry] for entry in distinct], constants.dtype)
        return values[places.ravel()].reshape(constants.ids.shape)

    def _needed(self) -> list[Operation]:
        """An unused NaN would reach the derivatives, once it shared an array with used values."""
        is_needed, needed = np.zeros(2 * _CAPACITY, bool), []
        for output in self.outputs:
            is_needed[output.ids] = True
        for operation in reversed(self._operations.values()):
            if any(is_needed[r.ids].any() or not r.ids.size for r in operation.results):
                needed.append(operation)
                for operand in operation.operands:
                    is_needed[operand.ids] = True
        return needed[::-1]

    def _call(self, closed: Any, arguments: Sequence[Entries]) -> list[Entries]:
        jaxpr = closed.jaxpr
        known = dict(zip(jaxpr.invars, arguments, strict=True))
        for variable, value in zip(jaxpr.constvars, closed.consts, strict=True):
            if id(value) not in self.held:
                self.held[id(value)] = self._new(variable.aval, DATA), value
            known[variable] = self.held[id(value)][0]

        def read(atom: Any) -> Entries:
            is_literal = isinstance(atom, Literal)
            return self._constant(atom.val, _dtype(atom.aval)) if is_literal else known[atom]

        for eqn, spent in zip(jaxpr.eqns, _last_uses(jaxpr), strict=True):
            known.update(
                zip(eqn.outvars, self._results(eqn, [*map(read, eqn.invars)]), strict=True)
            )
            for variable in spent:  # each `.at[i].set` makes a whole new array of entries
                del known[variable]
        return [*map(read, jaxpr.outvars)]

    def _results(self, eqn: Any, operands: list[Entries]) -> Sequence[Entries]:
        name, types = eqn.primitive.name, [_dtype(v.aval) for v in eqn.outvars]
        if name == "jit":
            return self._call(eqn.params["jaxpr"], operands)
        if name == "convert_element_type" and operands[0].dtype == types[0]:
            return operands
        if name in ("scatter", "scatter-add") and (assigned := self._assigned(eqn, *operands)):
            return [assigned]
        if name in MOVES and (move := numpy_function(eqn)):
            moved = operands[: MOVES[name]]
            if all(map(_is_constant, places := operands[len(moved) :])):
                ids = _listed(eqn, move(*(a.ids for a in moved), *map(self.values, places)))
                return [Entries(np.asarray(a), t) for a, t in zip(ids, types, strict=True)]
        # Places are computed with integers, in which NumPy gives exactly what XLA would.
        is_exact = all(t.kind in "biu" for t in (*types, *(a.dtype for a in operands)))
        if is_exact and all(map(_is_constant, operands)) and (function := numpy_function(eqn)):
            self._count(sum(v.aval.size for v in eqn.outvars))
            return [
                *map(self._constant, _listed(eqn, function(*map(self.values, operands))), types)
            ]
        key = eqn.primitive, tuple(eqn.params.items())
        try:
            hash(key)
        except TypeError:
            raise Unsuitable from None
        avals = [v.aval for v in eqn.outvars]
        return self._add(key, partial(_bind, eqn), operands, avals, _is_batchable(eqn))

    def _assigned(self, eqn: Any, array: Entries, start: Entries, new: Entries) -> Entries | None:
        """After `array.at[window].set(new)` or `.add(new)`, if the window is known and inside."""
        axes = eqn.params["dimension_numbers"]
        if start.ids.ndim != 1 or axes.operand_batching_dims or not _is_constant(start):
            return None
        starts = dict(zip(axes.scatter_dims_to_operand_dims, self.values(start), strict=True))
        sizes, window = iter(new.ids.shape), []
        for axis, length in enumerate(array.ids.shape):
            first = int(starts.get(axis, 0))
            window.append(slice(first, first + (axis in axes.inserted_window_dims or next(sizes))))
            if first < 0 or window[-1].stop > length:
                return None
        ids: Any = array.ids.copy()
        part = ids[(*window, ...)]
        if eqn.primitive.name == "scatter-add":
            new = self._sum(Entries(part.reshape(new.ids.shape).copy(), array.dtype), new)
        part[...] = new.ids.reshape(part.shape)
        return Entries(ids, array.dtype)

    def _sum(self, a: Entries, b: Entries) -> Entries:
        """Short arrays are added entry by entry, or else overlapping windows would form a chain."""
        if a.ids.ndim and 0 < a.ids.size <= _SHORT_WINDOW:
            scalars = ([Entries(np.asarray(i), e.dtype) for i in e.ids.flat] for e in (a, b))
            ids = [total.ids for total in map(self._sum, *scalars)]
            return Entries(np.reshape(ids, a.ids.shape), a.dtype)
        aval = jax.core.ShapedArray(a.ids.shape, a.dtype)
        return self._add("+", lambda a, b: [lax.add(a, b)], [a, b], [aval])[0]

    def _add(
        self,
        key: Hashable,
        function: Callable[..., Sequence[Any]],
        operands: list[Entries],
        avals: Sequence[Any],
        is_batchable: bool = True,
    ) -> list[Entries]:
        """The results of an operation, which are those of an earlier one if that did the same."""
        key = key, tuple((a.ids.shape, a.dtype) for a in operands)
        self._count(sum(a.ids.size for a in operands))
        whole = key, tuple(a.ids.tobytes() for a in operands)
        if whole not in self._operations:
            depth = 1 + max((_highest(self._depth, a) for a in operands), default=0)
            # A constant must not share an array with a variable: it would get a derivative, 0·∞.
            dependences = tuple(_highest(self._dependence, a) for a in operands)
            results = [self._new(aval, max(dependences, default=CONSTANT), depth) for aval in avals]
            kind = (key, dependences) if is_batchable else object()
            self._operations[whole] = Operation(function, operands, results, depth, kind)
        return self._operations[whole].results

    def _new(self, aval: Any, dependence: int, depth: int = 0) -> Entries:
        dtype, first = _dtype(aval), self.size
        self._count(aval.size)
        self.size += aval.size
        self._depth[first : self.size], self._dependence[first : self.size] = depth, dependence
        return Entries(np.arange(first, self.size).reshape(aval.shape), dtype)

    def _constant(self, value: Any, dtype: np.dtype) -> Entries:
        def entry(number: Any) -> int:
            key = dtype, number.tobytes()
            if key not in self._constant_ids:
                self._count(1)
                self._constant_ids[key] = ~len(self._constants)
                self._constants.append(number)
            return self._constant_ids[key]

        array = np.asarray(value, dtype)
        return Entries(np.array([*map(entry, array.flat)], int).reshape(array.shape), dtype)

    def _count(self, entries: int) -> None:
        self._traffic += entries
        if self._traffic > _CAPACITY:
            raise Unsuitable


def _dtype(aval: Any) -> np.dtype:
    """Random keys have no NumPy type, and values inside `shard_map` have more to their type."""
    if not isinstance(getattr(aval, "dtype", None), np.dtype) or aval.manual_axis_type.varying:
        raise Unsuitable
    return aval.dtype


def _is_constant(entries: Entries) -> bool:
    return bool((entries.ids < 0).all())


def _highest(table: np.ndarray, entries: Entries) -> int:
    return int(table[entries.ids].max(initial=0) if entries.ids.ndim else table[entries.ids])


def _listed(eqn: Any, results: Any) -> Sequence[Any]:
    return results if eqn.primitive.multiple_results else [results]


def _bind(eqn: Any, *operands: Any) -> Sequence[Any]:
    return _listed(eqn, apply(eqn, *operands))


def _is_batchable(eqn: Any) -> bool:
    names = {eqn.primitive.name}.union(
        *(summarise(jaxpr).primitives or {"unknown"} for jaxpr in nested_in(eqn))
    )
    return names <= _batchable()


def _last_uses(jaxpr: Jaxpr) -> list[list[Any]]:
    """For each operation, the variables that nothing reads after it."""
    last = {
        atom: at
        for at, eqn in enumerate(jaxpr.eqns)
        for atom in eqn.invars
        if not isinstance(atom, Literal)
    }
    for atom in jaxpr.outvars:
        if not isinstance(atom, Literal):
            last.pop(atom, None)
    spent: list[list[Any]] = [[] for _ in jaxpr.eqns]
    for variable, at in last.items():
        spent[at].append(variable)
    return spent


@cache
def _batchable() -> set[str]:
    """JAX's own primitives, except those that `vmap` would change.

    Under it a `cond` runs both of its branches, a callback may not run at all, and another
    library's primitive may mix the members of the batch.
    """
    from jax.extend.core import Primitive, primitives

    values = (value for module in (primitives, lax, lax.linalg) for value in vars(module).values())
    return {value.name for value in values if isinstance(value, Primitive)} - {"cond", "while"}
