"""Array code from a model that is written as a Python loop over its equations.

Tracing unrolls such a loop, and XLA takes minutes to compile some thousand scalar operations with
their derivatives. But the turns of the loop do the same to different numbers. So operations of one
kind and depth, which cannot depend on each other, become one operation on arrays. Each number is
still computed by the same formula.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr

from .._support.shortcuts import falling_back, is_plain
from .dataflow import Entries, Graph, Operation, Unsuitable
from .jaxprs import fresh_jaxpr

#: A program with fewer operations compiles in about the time that any program needs.
_FEWEST_OPERATIONS = 150
#: A batch takes some operations more to gather its operands.
_OPERATIONS_PER_BATCH = 4


def vectorised(closed: Any, data: int) -> Any:
    """The same function with at most half the operations, or else `closed` itself.

    Its first `data` arguments are data, and the others may be differentiated.
    """
    with falling_back("the loop vectoriser"), suppress(Unsuitable):
        length = _length(closed.jaxpr)
        if length >= _FEWEST_OPERATIONS and not (closed.effects or is_plain()):
            return _shortened(closed, data, length)
    return closed


def _shortened(closed: Any, data: int, length: int) -> Any:
    graph = Graph(closed, data)
    batches: dict[Any, list[Operation]] = {}
    for operation in sorted(graph.operations, key=lambda operation: operation.depth):
        batches.setdefault((operation.depth, operation.kind), []).append(operation)
    if _OPERATIONS_PER_BATCH * len(batches) > length:
        return closed

    def run(*arguments: Any) -> list[Any]:
        store = _Store(graph)
        for entries, value in (*zip(graph.arguments, arguments, strict=True), *graph.held.values()):
            store.put(entries.ids, value)
        for batch in batches.values():
            _run_batch(batch, store)
        return [store.get(output) for output in graph.outputs]

    shorter, _ = fresh_jaxpr(run, *closed.in_avals)
    return shorter if 2 * _length(shorter.jaxpr) <= length else closed


def _length(jaxpr: Jaxpr) -> int:
    return sum(
        _length(eqn.params["jaxpr"].jaxpr) if eqn.primitive.name == "jit" else 1
        for eqn in jaxpr.eqns
    )


def _run_batch(batch: Sequence[Operation], store: "_Store") -> None:
    operands: list[Any] = []
    axes: list[int | None] = []
    for column in zip(*(operation.operands for operation in batch), strict=True):
        ids = np.stack([entries.ids for entries in column])
        is_shared = (ids == ids[0]).all()
        operands.append(store.get(column[0] if is_shared else column[0]._replace(ids=ids)))
        axes.append(None if is_shared else 0)
    function = batch[0].function
    results = function(*operands) if len(batch) == 1 else jax.vmap(function, tuple(axes))(*operands)
    for at, result in enumerate(results):
        ids = np.stack([operation.results[at].ids for operation in batch])
        store.put(ids.reshape(result.shape), result)


class _Store:
    """The arrays that have been computed so far, and where each entry lies in them."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.arrays: list[Any] = []
        self.array_of, self.place_of = np.zeros((2, graph.size), int)

    def put(self, ids: np.ndarray, array: Any) -> None:
        self.array_of[ids.ravel()] = len(self.arrays)
        self.place_of[ids.ravel()] = np.arange(ids.size)
        self.arrays.append(array)

    def get(self, entries: Entries) -> Any:
        ids = entries.ids
        for axis in range(ids.ndim if ids.size else 0):  # a broadcast is cheaper than a gather
            if (ids == (first := ids.take([0], axis))).all():
                ids = first
        if (ids < 0).all():
            values = self.graph.values(entries._replace(ids=ids))
            array = values.reshape(())[()] if values.size == 1 else values
        else:
            array = self._gathered(ids.ravel(), entries.dtype).reshape(ids.shape)
        return jnp.broadcast_to(array, entries.ids.shape)

    def _gathered(self, ids: np.ndarray, dtype: np.dtype) -> Any:
        """Of each array that holds some of them, the stretch between the first and the last."""
        owners = np.where(ids < 0, -1, self.array_of[ids.clip(0)])
        places, parts, size = np.empty(ids.size, int), [], 0
        order = np.argsort(owners, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(owners[order])) + 1)
        for at in sorted(groups, key=lambda at: at[0]):
            if (owner := owners[at[0]]) < 0:
                part, inside = self.graph.values(Entries(ids[at], dtype)), np.arange(at.size)
            else:
                part, inside = _stretch(self.arrays[owner], self.place_of[ids[at]])
            parts.append(part)
            places[at], size = size + inside, size + part.size
        whole: Any = jnp.concatenate(parts) if len(parts) > 1 else parts[0]
        if np.array_equal(places, np.arange(size)):
            return whole
        return whole.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _stretch(array: Any, places: np.ndarray) -> tuple[Any, np.ndarray]:
    """The shortest strided slice of the flat `array` that holds `places`, and those within it."""
    first, last, flat = int(places.min()), int(places.max()), jnp.ravel(array)
    stride = int(np.gcd.reduce(places - first)) or 1
    is_whole = (first, last, stride) == (0, flat.size - 1, 1)
    part = flat if is_whole else lax.slice(flat, (first,), (last + 1,), (stride,))
    return part, (places - first) // stride
