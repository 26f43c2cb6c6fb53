"""A pattern with its colours, which products have shown to give the whole Jacobian."""

from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

from ...errors import InputError
from ...sparse.patterns import rows_of
from ..layout import Layout
from ..probing import near
from .detection import detect_pattern
from .given import given_pattern

if TYPE_CHECKING:
    from ...oracles import Oracles

#: JᵀJ is sparse only if no row of J is long. This limits the length of the row that a typical
#: entry lies in, and with it the work of forming JᵀJ.
MAX_ROW_LENGTH = 300
#: Long rows that share few variables also fill JᵀJ, which can take longer to analyse than CG takes
#: to finish. It may have this many times the entries of J, or else the second number.
MAX_GROWTH, FEW_ENTRIES = 50, 1e7
_COLUMNS_SAMPLED = 100
#: The error, beside the terms of a row, within which the pattern must reproduce a random product.
TOLERANCE, TOLERANCE_INEXACT = 1e-8, 1e-3


class Sparsity(NamedTuple):
    pattern: csr_array
    #: For each variable. Those of one colour share no residual.
    colours: np.ndarray

    @classmethod
    def of(cls, pattern: csr_array) -> Self:
        from ...sparse.colouring import colour_columns  # which loads Numba

        return cls(pattern, colour_columns(pattern))

    def products_at(self, oracles: "Oracles", x: np.ndarray) -> np.ndarray:
        """Of J with the sum of the unit vectors of each colour."""
        seeds = (self.colours == colour for colour in range(self.colours.max() + 1))
        return np.array([oracles.probe(x, seed).image for seed in seeds])

    def jacobian_at(self, oracles: "Oracles", x: np.ndarray) -> csr_array:
        return self.expanded(self.products_at(oracles, x))

    def expanded(self, products: np.ndarray) -> csr_array:
        """J, from its product with the sum of the unit vectors of each colour."""
        pattern = self.pattern
        entries = products[self.colours[pattern.indices], rows_of(pattern)]
        return csr_array((entries, pattern.indices, pattern.indptr), pattern.shape)


def find_sparsity(oracles: "Oracles", x0: np.ndarray, most_colours: int) -> Sparsity | None:
    """None unless JᵀJ is sparse. A wrong pattern of the user's is an error."""
    jacobian, random = oracles.jacobian, np.random.default_rng(0)
    pattern = given = oracles.problem.sparsity
    x = near(x0, random)
    if oracles.has_sparse_jac(x0):  # whose pattern holds at this very point
        x, matrix = x0, jacobian.given_sparse(x0)
        pattern = given_pattern(matrix, matrix.shape)
    elif given is None:
        pattern = detect_pattern(jacobian, x.size)
    if pattern is None or not pattern.nnz:
        return None
    if not _has_sparse_square(pattern):
        return None
    if (sparsity := Sparsity.of(pattern)).colours.max() >= most_colours:
        return None

    v = x * random.uniform(0.5, 1, x.size) * random.choice([-1, 1], x.size)
    tolerance = TOLERANCE_INEXACT if jacobian.is_inexact else TOLERANCE
    wrong = wrong_rows(sparsity.jacobian_at(oracles, x), v, oracles.probe(x, v).image, tolerance)
    if given is not None:
        refuse_rows(wrong, oracles.outputs)
    return None if wrong.size else sparsity


def _has_sparse_square(pattern: csr_array) -> bool:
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
    with np.errstate(all="ignore"):  # a row that is not finite shows nothing
        sizes = abs(matrix) @ np.abs(v)
        # The terms of a row may cancel, and leave only their rounding errors.
        allowed = tolerance * (sizes + 1e-4 * np.median(np.nan_to_num(sizes))) + noise
        return np.flatnonzero(np.abs(matrix @ v - image) > allowed)


def refuse_rows(wrong: np.ndarray, outputs: Layout) -> None:
    if wrong.size:
        raise InputError(
            f"sparsity lacks entries in {wrong.size:,} of its rows. The first is row {wrong[0]}: "
            f"c(x){outputs.locate(wrong[0])} depends on a variable that it does not name."
        )
