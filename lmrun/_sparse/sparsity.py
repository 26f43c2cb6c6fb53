"""The pattern of a Jacobian with its colours, by which a few products give all of it."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

from .patterns import rows_of, with_mixed_rows

#: JᵀJ is sparse only if no row of J is long. This limits the length of the row that a typical
#: entry lies in, and with it the work of forming JᵀJ.
MAX_ROW_LENGTH = 300
#: Long rows that share few variables also fill JᵀJ, which can take longer to analyse than CG takes
#: to finish. It may have this many times the entries of J.
MAX_GROWTH = 50
#: So many entries are never too many.
FEW_ENTRIES = 1e7
_COLUMNS_SAMPLED = 100


class Sparsity(NamedTuple):
    pattern: csr_array
    #: For each variable. Those of one colour share no residual.
    colours: np.ndarray

    @classmethod
    def of(cls, pattern: csr_array) -> Self:
        from .colouring import colour_columns  # which loads Numba

        return cls(pattern, colour_columns(pattern))

    def widened(self, blocks: Any) -> Self | None:
        """That of RJ, for an R that mixes the rows with one label. None if it is not sparse."""
        pattern = with_mixed_rows(self.pattern, blocks)
        return self.of(pattern) if has_sparse_square(pattern) else None

    def products(self, jvp: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Of J with the sum of the unit vectors of each colour."""
        seeds = (self.colours == colour for colour in range(self.colours.max() + 1))
        return np.array([jvp(seed) for seed in seeds])

    def jacobian(self, jvp: Callable[[np.ndarray], np.ndarray]) -> csr_array:
        return self.expanded(self.products(jvp))

    def expanded(self, products: np.ndarray) -> csr_array:
        """J, from its product with the sum of the unit vectors of each colour."""
        pattern = self.pattern
        entries = products[self.colours[pattern.indices], rows_of(pattern)]
        return csr_array((entries, pattern.indices, pattern.indptr), pattern.shape)


def has_sparse_square(pattern: csr_array) -> bool:
    """Whether JᵀJ is sparse, without forming it."""
    lengths, d = np.diff(pattern.indptr).astype(float), pattern.shape[1]
    pairs, allowed = lengths @ lengths, max(MAX_GROWTH * pattern.nnz, FEW_ENTRIES)
    if pairs > MAX_ROW_LENGTH * pattern.nnz:
        return False
    if pairs <= allowed:
        return True
    columns = np.random.default_rng(0).integers(d, size=_COLUMNS_SAMPLED)
    return (pattern[:, columns].T.tocsr() @ pattern).nnz * d / _COLUMNS_SAMPLED <= allowed


def wrong_rows(
    matrix: csr_array, v: np.ndarray, image: np.ndarray, tolerance: float, noise: Any = 0.0
) -> np.ndarray:
    """Those in which the matrix does not map v to its true image."""
    with np.errstate(all="ignore"):
        errors, sizes = matrix @ v - image, abs(matrix) @ np.abs(v)
        return np.flatnonzero(is_beyond_rounding(errors, sizes, tolerance, noise))


def is_beyond_rounding(
    errors: np.ndarray, sizes: np.ndarray, tolerance: float, noise: Any = 0.0
) -> np.ndarray:
    """For the rows of a product, whose terms have these sizes. One that is NaN shows nothing."""
    if not (is_large := np.abs(errors) > tolerance * sizes + noise).any():
        return is_large
    # The terms of a row may cancel, and leave only their rounding errors.
    return np.abs(errors) > tolerance * (sizes + 1e-4 * np.median(np.nan_to_num(sizes))) + noise
