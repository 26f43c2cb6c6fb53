"""Eliminating many small blocks of variables that no residual ties together.

These are the points of a bundle adjustment, or each curve's own parameters in a global fit. With
them first, B = [[A, C], [Cᵀ, D]] has a block-diagonal A = LLᵀ. With Y = L⁻¹C, only the Schur
complement D − YᵀY is left to factorise.
"""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .._support.numba_kernels import in_parts, typed_kernel
from .cholesky import Cholesky
from .gram import Gram
from .patterns import pattern_of, ranges, row_keys, rows_of, runs_of, starts_of
from .shifts import Solve

_MAX_BLOCK = 32


def independent_blocks(pattern: csr_array) -> tuple[np.ndarray, np.ndarray]:
    """An order of J's columns that has such blocks first, and the sizes of these blocks.

    A block is a set of columns with one pattern. It is taken if it has fewer rows than every block
    that it shares one with.
    """
    ties = pattern[np.diff(pattern.indptr) > 1]  # a row with one entry adds only to B's diagonal
    keys, counts = row_keys(ties.T), np.bincount(ties.indices, minlength=pattern.shape[1])
    _, leaders, blocks = np.unique(keys, return_index=True, return_inverse=True)
    leader = np.where(counts > 0, leaders[blocks], np.arange(len(keys)))
    rank = counts * len(keys) + leader
    ranks = rank[ties.indices]
    lowest = np.minimum.reduceat(ranks, ties.indptr[:-1]) if ties.nnz else ranks
    is_left = np.bincount(leader)[leader] > _MAX_BLOCK
    is_left[ties.indices[ranks > lowest[rows_of(ties)]]] = True
    order = np.lexsort((leader, is_left))
    return order, np.diff(runs_of(leader[order[: np.sum(~is_left)]]))


class SchurCholesky:
    """Like `Cholesky`, for a pattern that starts with independent blocks of these sizes."""

    def __init__(self, pattern: csr_array, sizes: np.ndarray) -> None:
        self._blocks, starts = starts_of(sizes), pattern.indptr.astype(np.int64)
        count = self._count = self._blocks[-1]
        rest = pattern.shape[0] - count
        firsts, ends = (np.repeat(a, sizes) for a in (self._blocks[:-1], self._blocks[1:]))
        within = ends - np.arange(count)  # the entries of each row that lie in A
        widths, known = np.diff(starts[: count + 1]) - within, np.arange(count) - firsts + 1
        coupled = pattern.indices[ranges(starts[:count] + within, widths)] - count
        self._y = pattern_of(coupled.astype(np.int32), starts_of(widths).astype(np.int32), rest)
        self._inverse = pattern_of(ranges(firsts, known), starts_of(known), count)
        self._starts = [a.astype(np.int64) for a in (starts, self._y.indptr, self._inverse.indptr)]

        self._gram, corner = Gram(self._y), pattern[count:, count:]
        complement = corner + self._gram.pattern
        self._size, self._places = (
            complement.nnz,
            _places_in(complement, corner, self._gram.pattern),
        )
        self._complement = Cholesky(complement)
        self.operations = self._complement.operations + 2 * self._gram.operations
        self.bytes = self._complement.bytes + 12 * self._y.nnz

    def factorise(self, values: np.ndarray) -> Solve:
        entries, inverse_entries = np.empty(self._y.nnz), np.empty(self._inverse.nnz)
        arrays = self._blocks, *self._starts, values, entries, inverse_entries
        in_parts(_eliminate, len(entries), *arrays)
        if not np.isfinite(inverse_entries).all():
            raise np.linalg.LinAlgError("not positive definite")
        complement = np.zeros(self._size)
        complement[self._places[0]] = values[self._starts[0][self._count] :]
        complement[self._places[1]] -= self._gram(entries)
        solve_rest = self._complement.factorise(complement)
        y, inverse = (
            csr_array((data, like.indices, like.indptr), like.shape)
            for data, like in ((entries, self._y), (inverse_entries, self._inverse))
        )

        def solve(right: np.ndarray) -> np.ndarray:
            forward = inverse @ right[: self._count]
            rest = solve_rest(right[self._count :] - y.T @ forward)
            return np.concatenate([inverse.T @ (forward - y @ rest), rest])

        return solve


def _places_in(whole: csr_array, *parts: csr_array) -> list[np.ndarray]:
    keys, *wanted = (rows_of(m).astype(np.int64) * m.shape[1] + m.indices for m in (whole, *parts))
    return [np.searchsorted(keys, part) for part in wanted]


@typed_kernel("void(i8, i8, i8[::1], i8[::1], i8[::1], i8[::1], f8[::1], f8[::1], f8[::1])")
def _eliminate(
    part: int,
    parts: int,
    blocks: Any,
    starts: Any,
    y_starts: Any,
    inverse_starts: Any,
    values: Any,
    y: Any,
    inverse: Any,
) -> None:
    """The row operations that turn A into Lᵀ turn C into Y, and the identity into L⁻¹."""
    root, count = np.empty((_MAX_BLOCK, _MAX_BLOCK)), len(blocks) - 1
    for block in range(count * part // parts, count * (part + 1) // parts):
        first, size = blocks[block], blocks[block + 1] - blocks[block]
        width = y_starts[first + 1] - y_starts[first]
        for i in range(size):
            row, y_row, inverse_row = (
                starts[first + i],
                y_starts[first + i],
                inverse_starts[first + i],
            )
            for j in range(i, size):
                entry = values[row + j - i]
                for k in range(i):
                    entry -= root[k, i] * root[k, j]
                root[i, j] = np.sqrt(entry) if j == i else entry / root[i, i]
            scale = 1 / root[i, i]
            for j in range(i + 1):
                entry = 1.0 if j == i else 0.0
                for k in range(j, i):
                    entry -= root[k, i] * inverse[inverse_starts[first + k] + j]
                inverse[inverse_row + j] = scale * entry
            source, target = values[row + size - i :], y[y_row : y_row + width]
            for j in range(width):
                target[j] = scale * source[j]
            for k in range(i):
                share, earlier = scale * root[k, i], y[y_starts[first + k] :]
                for j in range(width):
                    target[j] -= share * earlier[j]
