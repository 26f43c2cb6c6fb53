"""Sets of variables, by number. An array of such numbers says what each entry of a value reads."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

EMPTY = 0
#: No set is ever dropped, so all together may hold this many times the capacity.
_HISTORY = 4


class NoSparsity(Exception):
    """The sets have grown beyond what a sparse Jacobian would need."""


class IndexSets:
    """Set k holds `members[starts[k]:starts[k + 1]]`. The sets 1 to d are the single variables."""

    def __init__(self, variables: int, capacity: int) -> None:
        """`capacity` limits the operands of one union, and the entries of the final pattern."""
        self.variables, self.capacity, self.count = variables, capacity, variables + 1
        self.starts = np.concatenate([[0], np.arange(variables + 1)])
        self.members = np.arange(variables, dtype=np.int32)
        self._last_seen = np.full(variables, -1)
        self._unions = 0

    def singletons(self) -> np.ndarray:
        return np.arange(1, self.variables + 1, dtype=np.int32)

    def require_room(self, operands: int) -> None:
        if operands > self.capacity:
            raise NoSparsity

    def union(self, first: Any, second: Any) -> np.ndarray:
        """Entry by entry, with broadcasting."""
        self.require_room(np.broadcast(first, second).size)
        first, second = np.broadcast_arrays(first, second)
        result = np.array(np.maximum(first, second), np.int32)
        differ = (first != second) & (np.minimum(first, second) != EMPTY)
        if differ.any():
            result[differ] = self.along(np.stack([first[differ], second[differ]], axis=1), [1])
        return result

    def along(self, sets: np.ndarray, axes: Any) -> np.ndarray:
        """The union over these axes, which the result lacks."""
        self.require_room(sets.size)
        kept = [axis for axis in range(sets.ndim) if axis not in axes]
        shape = [sets.shape[axis] for axis in kept]
        lengths = np.full(np.prod(shape, dtype=int), np.prod([sets.shape[a] for a in axes]), int)
        return self.of_runs(sets.transpose(*kept, *axes).ravel(), lengths).reshape(shape)

    def mixed(self, sets: np.ndarray, axes: Any) -> np.ndarray:
        """Every entry gets the union over these axes."""
        return np.broadcast_to(np.expand_dims(self.along(sets, axes), tuple(axes)), sets.shape)

    def of_runs(self, sets: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """The union of the first `lengths[0]` sets, that of the next `lengths[1]`, and so on."""
        from .unions import unite  # Numba is slow to load, and a dense model seldom gets here

        sets, ends = np.array(sets, np.int32), np.concatenate([[0], np.cumsum(lengths)])
        result, done = np.empty(len(lengths), np.int32), 0
        self.starts = _with_room(self.starts, self.count + len(lengths) + 1)
        while done < len(lengths):
            used = self.starts[self.count]
            self.require_room(used // _HISTORY)
            self.members = _with_room(self.members, used + 2 * self.variables)
            store = self.starts, self.members, self.count, self._last_seen, self._unions
            done, self.count = unite(sets, ends, done, result, *store)
        self._unions += len(lengths)
        return result

    def as_rows(self, sets: np.ndarray) -> csr_array:
        """A matrix with a row for each of these sets."""
        starts = self.starts[: self.count + 1]
        self.require_room(np.diff(starts)[sets].sum())
        entries = np.ones(starts[-1], bool), self.members[: starts[-1]], starts
        rows = csr_array(entries, (self.count, self.variables))[sets]
        rows.sort_indices()
        return rows


def _with_room(array: np.ndarray, size: int) -> np.ndarray:
    if len(array) >= size:
        return array
    longer = np.empty(2 * size, array.dtype)
    longer[: len(array)] = array
    return longer
