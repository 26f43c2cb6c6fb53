"""Columns of J that share no row get one colour. One JVP gives them all (Curtis et al., 1974)."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .._support.numba_kernels import typed_kernel
from .patterns import row_keys, runs_of


def colour_columns(pattern: csr_array) -> np.ndarray:
    """Greedily, in the better of two orders: the natural one, and the fullest column first."""
    by_row = pattern[runs_of(row_keys(pattern))[:-1]]
    by_column = by_row.tocsc()
    parts = [a.astype(np.int64) for m in (by_row, by_column) for a in (m.indptr, m.indices)]
    orders = np.arange(pattern.shape[1]), np.argsort(-np.diff(by_column.indptr), kind="stable")
    colourings = [np.full(pattern.shape[1], -1, np.int32) for _ in orders]
    for order, colours in zip(orders, colourings, strict=True):
        _colour(order, *parts, np.full(len(order) + 1, -1), colours)
    return min(colourings, key=np.max)


@typed_kernel("void(i8[::1], i8[::1], i8[::1], i8[::1], i8[::1], i8[::1], i4[::1])")
def _colour(
    order: Any,
    row_starts: Any,
    columns: Any,
    column_starts: Any,
    rows: Any,
    barred_for: Any,
    colours: Any,
) -> None:
    for column in order:
        for at in range(column_starts[column], column_starts[column + 1]):
            for place in range(row_starts[rows[at]], row_starts[rows[at] + 1]):
                barred_for[colours[columns[place]]] = column  # −1, no colour, is the spare last one
        colour = 0
        while barred_for[colour] == column:
            colour += 1
        colours[column] = colour
