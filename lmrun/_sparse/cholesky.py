"""Factorising positive definite matrices of one pattern, by the library that suits the factor.

Each takes the entries of the upper triangle by rows, and raises `LinAlgError` unless the matrix is
positive definite. A `Solve` holds until the next factorisation.
"""

from functools import partial
from typing import Any

import numpy as np
import qdldl
import rslab
from numpy.linalg import LinAlgError
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse import csc_array, csr_array

from .patterns import rows_of
from .shifts import Solve

#: LAPACK is about four times as fast for each operation, so it takes a factor that is this full.
_DENSE_SHARE = 0.4
#: With fewer operations for each entry of the factor, dense blocks do not repay their overhead.
_THIN = 100
#: rslab's estimate has about this many more for each column, from the zeros that fill its blocks.
_PADDING = 400
#: With so many operations for each entry of the matrix, a second ordering costs about one factor.
_WORTH_DISSECTING = 1500


class Cholesky:
    """The analysis of an upper triangle's pattern: an ordering, and what a factor will cost."""

    def __init__(self, pattern: csr_array) -> None:
        self._pattern, size = pattern, pattern.shape[0]
        entries, dense_entries = pattern.nnz, size * (size + 1) / 2
        if entries < _DENSE_SHARE * dense_entries:
            self._analysis = _best_analysis(pattern.T.astype(float))
            entries, self.operations = self._analysis.factor_nnz, _operations(self._analysis)
            self.bytes = self._analysis.memory_plan()["peak_bytes"]  # above the estimate's peak
        if entries >= _DENSE_SHARE * dense_entries:
            self._method, self.operations, self.bytes = Cholesky._dense, size**3 / 12, 8 * size**2
            self._places = rows_of(pattern).astype(np.int64) * size + pattern.indices
        elif self.operations < _THIN * entries + _PADDING * size:
            self._method, self._solver = Cholesky._simplicial, None
            numbers = np.arange(pattern.nnz), pattern.indices, pattern.indptr
            self._by_column = csr_array(numbers, pattern.shape).tocsc()
        else:
            self._method = Cholesky._supernodal

    def factorise(self, values: np.ndarray) -> Solve:
        return self._method(self, values)

    def _dense(self, values: np.ndarray) -> Solve:
        matrix = np.zeros(self._pattern.shape)
        matrix.ravel()[self._places] = values
        return dense_cholesky(matrix)

    def _simplicial(self, values: np.ndarray) -> Solve:
        like = self._by_column
        upper = csc_array((values[like.data], like.indices, like.indptr), like.shape)
        self._solver = simplicial_factor(upper, self._solver)
        return self._solver.solve

    def _supernodal(self, values: np.ndarray) -> Solve:
        try:
            factor = self._analysis.factor(values)
        except RuntimeError as error:
            raise LinAlgError(error) from None
        if any(factor.inertia[1:]):
            raise LinAlgError("a pivot is not positive")
        return factor.solve


def _best_analysis(lower: csc_array) -> Any:
    """By minimum fill, or by nested dissection, which takes longer to find and suits a mesh."""
    analyse = partial(rslab.analyze, lower, path="ldlt", threads="ambient")
    first = analyse(ordering="amf")
    if _operations(first) < _WORTH_DISSECTING * lower.nnz:
        return first
    return min(first, analyse(ordering="metis"), key=_operations)


def _operations(analysis: Any) -> float:
    return analysis.estimate_memory()["factor_flops"]


def dense_cholesky(matrix: np.ndarray) -> Solve:
    """From the upper triangle, which is overwritten."""
    factor = cho_factor(matrix.T, lower=True, overwrite_a=True, check_finite=False)
    return partial(cho_solve, factor, check_finite=False)


def simplicial_factor(upper: csc_array, solver: Any = None) -> Any:
    """QDLDL's solver for this matrix. One that is given is reused, with its analysis."""
    try:
        if solver is None:
            solver = qdldl.Solver(upper, upper=True)
        else:
            solver.update(upper, upper=True)
    except RuntimeError as error:
        raise LinAlgError(error) from None
    if not (solver.factors()[1] > 0).all():  # which `update` does not report
        raise LinAlgError("a pivot is not positive")
    return solver
