"""Helpers for patterns: SciPy's sparse arrays of which only the places of the entries matter."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array


def pattern_of(indices: Any, starts: Any, columns: int) -> csr_array:
    return csr_array((np.ones(len(indices), bool), indices, starts), (len(starts) - 1, columns))


def with_mixed_rows(pattern: csr_array, labels: np.ndarray) -> csr_array:
    """Each row gets the entries of all those with its label."""
    members = csr_array((np.ones(len(labels), bool), (np.arange(len(labels)), labels)))
    mixed = (members @ (members.T.tocsr() @ pattern)).sorted_indices()
    return pattern_of(mixed.indices, mixed.indptr, mixed.shape[1])


def rows_of(pattern: csr_array) -> np.ndarray:
    """The row of each entry."""
    return np.repeat(np.arange(pattern.shape[0], dtype=np.int32), np.diff(pattern.indptr))


def starts_of(lengths: np.ndarray) -> np.ndarray:
    """Where runs of these lengths start, and at last where they end."""
    return np.concatenate([[0], np.cumsum(lengths)])


def ranges(firsts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """`range(first, first + length)` for each pair, one after another."""
    starts = starts_of(lengths)
    return np.repeat(firsts - starts[:-1], lengths) + np.arange(starts[-1])


def row_keys(pattern: Any) -> np.ndarray:
    """Numbers that are equal for rows of the same pattern, and else almost surely not.

    They are sums of random integers, which are exact in any order and wrap around at 2⁶⁴.
    """
    weights = np.random.default_rng(0).integers(2**64, size=pattern.shape[1], dtype=np.uint64)
    return pattern @ weights


def runs_of(keys: np.ndarray) -> np.ndarray:
    """Where the runs of equal keys start, and at last where they end."""
    is_first = np.ones(len(keys) + 1, bool)
    is_first[1:-1] = keys[1:] != keys[:-1]
    return np.flatnonzero(is_first)
