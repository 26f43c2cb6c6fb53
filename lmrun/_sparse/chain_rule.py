"""J by blocks, as the product A·G·P of the stages of a JVP.

P takes the variables to the arrays that the terms gather from, G gathers, and A is the rest. Rows
of A that share no column have one colour, and one VJP gives them all. So J takes as many VJPs as
one term has residuals, however many terms share a variable.
"""

from typing import Any, NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

from .._support.numba_kernels import in_parts, typed_kernel
from .colouring import colour_columns
from .patterns import rows_of


class Factors(NamedTuple):
    """The patterns of A, G and P."""

    after: csr_array
    gather: csr_array
    before: csr_array
    row_colours: np.ndarray
    column_colours: np.ndarray

    @classmethod
    def of(cls, after: Any, gather: Any, before: Any, most_products: int) -> Self | None:
        """None if A needs more products, or if an index changes with x."""
        is_selection = np.diff(gather.indptr).max() <= 1
        if not (is_selection and np.bincount(after.indices).max() <= most_products):
            return None
        row_colours = colour_columns(after.T.tocsr())
        if row_colours.max() >= most_products:
            return None
        return cls(after, gather, before, row_colours, colour_columns(before))


class ChainRule:
    def __init__(self, factors: Factors, starts: np.ndarray, variables: np.ndarray) -> None:
        """`starts` and `variables` are the rows of J's pattern, whose entries have any order."""
        after, gather, before, row_colours, colours = factors
        # Each entry of GP is one of P's, and holds its place among the products, counted from 1.
        places = colours[before.indices].astype(np.int64) * before.shape[0] + rows_of(before) + 1
        inner = gather @ csr_array((places, before.indices, before.indptr), before.shape)
        arrays = [starts, variables, row_colours, after.indptr, after.indices]
        arrays += inner.indptr, inner.indices, inner.data - 1
        self._structure = [np.ascontiguousarray(array, np.uint32) for array in arrays]
        self._size, self._entries = before.shape[1], len(variables)

    def __call__(self, products: Any, factors: np.ndarray) -> np.ndarray:
        """The entries of J, with a factor on each row, from the products of Aᵀ and of P."""
        (backward, forward), entries = products, np.empty(self._entries)
        values = backward, forward.ravel(), factors, entries
        in_parts(_multiply, len(entries), self._size, *self._structure, *values)
        return entries


@typed_kernel(f"void(i8, i8, i8, {'u4[::1], ' * 8}f8[:, ::1], f8[::1], f8[::1], f8[::1])")
def _multiply(
    part: int,
    parts: int,
    size: int,
    starts: Any,
    variables: Any,
    row_colours: Any,
    outer_starts: Any,
    outer_columns: Any,
    inner_starts: Any,
    inner_columns: Any,
    inner_places: Any,
    backward: Any,
    forward: Any,
    factors: Any,
    entries: Any,
) -> None:
    sums = np.empty(size)
    for row in range(len(factors) * part // parts, len(factors) * (part + 1) // parts):
        for at in range(starts[row], starts[row + 1]):
            sums[variables[at]] = 0.0
        for at in range(outer_starts[row], outer_starts[row + 1]):
            middle = outer_columns[at]
            slope = backward[row_colours[row], middle]
            for k in range(inner_starts[middle], inner_starts[middle + 1]):
                sums[inner_columns[k]] += slope * forward[inner_places[k]]
        for at in range(starts[row], starts[row + 1]):
            entries[at] = factors[row] * sums[variables[at]]
