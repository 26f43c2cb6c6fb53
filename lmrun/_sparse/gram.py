"""The upper triangle of AᵀA, for many matrices A of one pattern."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array, eye_array, triu

from .._support.numba_kernels import in_parts, kernel, typed_kernel
from .patterns import pattern_of, ranges, row_keys, runs_of, starts_of

#: Neighbouring rows of one pattern, as those of an observation are, are taken this many at a time.
#: So are neighbouring columns of one pattern, as those of a pose are.
_TILE = 3


class Gram:
    """`pattern` is that of the triangle, by rows, each of which starts with its diagonal entry."""

    def __init__(self, matrix: csr_array) -> None:
        row_runs = runs_of(row_keys(matrix))
        distinct = matrix[row_runs[:-1]]
        keys = row_keys(distinct.T)  # 0 for an empty column, which shares no block with another
        column_runs = runs_of(np.where(keys == 0, np.arange(len(keys), dtype=keys.dtype), keys))
        self.pattern = _upper_pattern(distinct, column_runs)
        lengths = np.diff(matrix.indptr)
        self.operations = float(lengths.astype(float) @ lengths) / 2

        tops, lefts = _tile_starts(row_runs), _tile_starts(column_runs)
        firsts = tops[:-1]
        groups = np.stack([matrix.indptr[firsts + 1], lengths[firsts], np.diff(tops)], axis=1)
        # For each group of columns, the groups of rows that have it, and the place of that tile.
        places = csr_array((np.arange(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)
        tiles = places[firsts][:, lefts[:-1]].tocsc()
        arrays = [lefts, tiles.indptr, tiles.indices, tiles.data, groups, matrix.indices]
        arrays += self.pattern.indptr, self.pattern.indices
        self._structure = [np.ascontiguousarray(array, np.uint32) for array in arrays]

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """From the entries of A, those of the triangle. Both are in the order of their patterns."""
        result = np.empty(self.pattern.nnz)
        in_parts(_multiply, self.operations, *self._structure, values, result)
        return result


def _tile_starts(runs: np.ndarray) -> np.ndarray:
    """And at last where the tiles end."""
    place_in_run = np.arange(runs[-1]) - np.repeat(runs[:-1], np.diff(runs))
    return np.append(np.flatnonzero(place_in_run % _TILE == 0), runs[-1])


def _upper_pattern(matrix: csr_array, runs: np.ndarray) -> csr_array:
    """The columns of a run are multiplied as one, which saves most of the work."""
    widths, thinned = np.diff(runs), matrix[:, runs[:-1]]
    blocks = triu(thinned.T @ thinned + eye_array(len(widths), dtype=bool), format="csr")
    blocks.sort_indices()
    columns = ranges(runs[blocks.indices], widths[blocks.indices])
    starts = starts_of(widths[blocks.indices])[blocks.indptr]
    # A block's second row is its first without the first entry, and so on.
    firsts = ranges(starts[:-1], widths)
    lengths = np.repeat(starts[1:], widths) - firsts
    return pattern_of(columns[ranges(firsts, lengths)], starts_of(lengths), matrix.shape[1])


@kernel
def _row(values: Any, first: Any, second: Any, third: Any, factor: float) -> Any:
    return factor * values[first], factor * values[first + second], factor * values[first + third]


@typed_kernel(
    "void(i8, i8, u4[::1], u4[::1], u4[::1], u4[::1], u4[:, ::1], u4[::1], u4[::1], u4[::1], "
    "f8[::1], f8[::1])"
)
def _multiply(
    part: int,
    parts: int,
    lefts: Any,
    tile_starts: Any,
    tile_groups: Any,
    tile_places: Any,
    groups: Any,
    columns: Any,
    result_starts: Any,
    result_columns: Any,
    values: Any,
    result: Any,
) -> None:
    """Gustavson's method. One thread sums each row, so the result does not depend on `parts`."""
    sums = np.zeros((lefts[-1], _TILE))
    for j in range(len(lefts) - 1):
        if (j // 3) % parts != part:
            continue
        width = lefts[j + 1] - lefts[j]
        # A smaller tile repeats its first row or column. That row then counts with the factor 0.
        second, third = np.uint64(width > 1), np.uint64(2 * (width > 2))
        for at in range(tile_starts[j], tile_starts[j + 1]):
            group, first = tile_groups[at], np.uint64(tile_places[at])
            end, length, height = groups[group, 0], groups[group, 1], groups[group, 2]
            middle, bottom = np.uint64(length * (height > 1)), np.uint64(2 * length * (height > 2))
            a = _row(values, first, second, third, 1.0)
            b = _row(values, first + middle, second, third, 1.0 * (height > 1))
            c = _row(values, first + bottom, second, third, 1.0 * (height > 2))
            for k in range(first, end):
                u, v, w, column = values[k], values[k + middle], values[k + bottom], columns[k]
                sums[column, 0] += a[0] * u + b[0] * v + c[0] * w
                sums[column, 1] += a[1] * u + b[1] * v + c[1] * w
                sums[column, 2] += a[2] * u + b[2] * v + c[2] * w
        for i in range(width):
            for k in range(result_starts[lefts[j] + i], result_starts[lefts[j] + i + 1]):
                result[k] = sums[result_columns[k], i]
        for k in range(result_starts[lefts[j]], result_starts[lefts[j] + 1]):
            for i in range(_TILE):
                sums[result_columns[k], i] = 0.0
