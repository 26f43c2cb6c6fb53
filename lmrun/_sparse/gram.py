"""The upper triangle of AᵀA, for many matrices A of one pattern."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array, eye_array, triu

from .._support.numba_kernels import in_parts, typed_kernel
from .patterns import pattern_of, ranges, row_keys, runs_of, starts_of

#: Neighbouring rows of one pattern, as those of an observation are, are taken this many at a time.
_GROUP = 3


class Gram:
    """`pattern` is that of the triangle, by rows, each of which starts with its diagonal entry."""

    def __init__(self, matrix: csr_array) -> None:
        runs = runs_of(row_keys(matrix))
        self.pattern = _upper_pattern(matrix[runs[:-1]])
        lengths = np.diff(matrix.indptr)
        self.operations = float(lengths.astype(float) @ lengths) / 2

        place_in_run = np.arange(matrix.shape[0]) - np.repeat(runs[:-1], np.diff(runs))
        firsts = np.flatnonzero(place_in_run % _GROUP == 0)
        heights = np.diff(firsts, append=matrix.shape[0])
        groups = np.stack([matrix.indptr[firsts + 1], lengths[firsts], heights], axis=1)
        # For each column, the groups that have it, and its place in the first row of each.
        places = ranges(matrix.indptr[firsts], lengths[firsts])
        shape = len(firsts), matrix.shape[1]
        by_group = csr_array((places, matrix.indices[places], starts_of(lengths[firsts])), shape)
        by_column = by_group.tocsc()
        arrays = [by_column.indptr, by_column.indices, by_column.data, groups, matrix.indices]
        arrays += self.pattern.indptr, self.pattern.indices
        self._structure = [np.ascontiguousarray(array, np.uint32) for array in arrays]

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """From the entries of A, those of the triangle. Both are in the order of their patterns."""
        result = np.empty(self.pattern.nnz)
        in_parts(_multiply, self.operations, *self._structure, values, result)
        return result


def _upper_pattern(matrix: csr_array) -> csr_array:
    """Neighbouring columns of one pattern are multiplied as one, which saves most of the work."""
    keys = row_keys(matrix.T)
    runs = runs_of(np.where(keys == 0, np.arange(len(keys), dtype=keys.dtype), keys))  # 0 is empty
    widths, thinned = np.diff(runs), matrix[:, runs[:-1]]
    blocks = triu(thinned.T @ thinned + eye_array(len(widths), dtype=bool), format="csr")
    blocks.sort_indices()
    columns = ranges(runs[blocks.indices], widths[blocks.indices])
    starts = starts_of(widths[blocks.indices])[blocks.indptr]
    # A block's second row is its first without the first entry, and so on.
    firsts = ranges(starts[:-1], widths)
    lengths = np.repeat(starts[1:], widths) - firsts
    return pattern_of(columns[ranges(firsts, lengths)], starts_of(lengths), matrix.shape[1])


@typed_kernel(
    "void(i8, i8, u4[::1], u4[::1], u4[::1], u4[:, ::1], u4[::1], u4[::1], u4[::1], "
    "f8[::1], f8[::1])"
)
def _multiply(
    part: int,
    parts: int,
    column_starts: Any,
    column_groups: Any,
    column_places: Any,
    groups: Any,
    columns: Any,
    result_starts: Any,
    result_columns: Any,
    values: Any,
    result: Any,
) -> None:
    """Gustavson's method. One thread sums each row, so the result does not depend on `parts`."""
    size = len(column_starts) - 1
    row = np.zeros(size)
    for j in range(size):
        if (j // 8) % parts != part:
            continue
        for at in range(column_starts[j], column_starts[j + 1]):
            group, first = column_groups[at], np.uint64(column_places[at])
            end, below, height = groups[group, 0], np.uint64(groups[group, 1]), groups[group, 2]
            a = values[first]
            if height == 1:
                for k in range(first, end):
                    row[columns[k]] += a * values[k]
            elif height == 2:
                b = values[first + below]
                for k in range(first, end):
                    row[columns[k]] += a * values[k] + b * values[k + below]
            else:
                b, c = values[first + below], values[first + below + below]
                for k in range(first, end):
                    row[columns[k]] += (
                        a * values[k] + b * values[k + below] + c * values[k + below + below]
                    )
        for k in range(result_starts[j], result_starts[j + 1]):
            result[k], row[result_columns[k]] = row[result_columns[k]], 0.0
