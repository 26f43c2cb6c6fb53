"""Factorising symmetric matrices of one pattern, by the library that suits the factor.

Each takes the entries of the upper triangle by rows, and raises `LinAlgError` unless the matrix has
the expected inertia. A `Solve` holds until the next factorisation.
"""

from functools import cached_property, partial
from typing import Any

import numpy as np
import qdldl
import rslab
from numpy.linalg import LinAlgError
from scipy.linalg import cho_factor, cho_solve, lapack
from scipy.sparse import csc_array, csr_array, triu
from scipy.sparse.linalg import splu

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
#: Up to this size an indefinite matrix is taken as dense, since only LAPACK pivots freely.
_ALWAYS_PIVOTED = 100
#: A column with more entries could fill a factor whose pivots are chosen by their size.
_LONG_COLUMN = 200
_WRONG_INERTIA = "a pivot has the wrong sign"


class Cholesky:
    """The analysis of an upper triangle's pattern: an ordering, and what a factor will cost."""

    def __init__(self, pattern: csr_array, negative: int = 0) -> None:
        """With `negative` eigenvalues, as a KKT matrix has, the factorisation is LDLᵀ."""
        self._pattern, self._negative, size = pattern, negative, pattern.shape[0]
        dense_entries = size * (size + 1) / 2
        entries = dense_entries if negative and size <= _ALWAYS_PIVOTED else pattern.nnz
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

    def with_pivoting(self, values: np.ndarray) -> Solve:
        """A more accurate `Solve`, whatever the inertia. Only for a factor that has little fill."""
        if self.factorise == self._dense:
            return _bunch_kaufman(self._filled(values), None)
        like = self._both_triangles
        if self.factorise == self._supernodal or np.diff(like.indptr).max() > _LONG_COLUMN:
            raise LinAlgError("pivoting could fill the factor")
        matrix = csc_array((values[like.data - 1], like.indices, like.indptr), like.shape)
        try:
            return splu(matrix, panel_size=1, relax=1).solve
        except RuntimeError as error:
            raise LinAlgError(error) from None

    @cached_property
    def _both_triangles(self) -> csc_array:
        """Its data are the places of the entries, counted from 1."""
        like = self._pattern
        upper = csr_array((1 + np.arange(like.nnz), like.indices, like.indptr), like.shape)
        return (upper + triu(upper, 1).T).tocsc()

    def _filled(self, values: np.ndarray) -> np.ndarray:
        matrix = np.zeros(self._pattern.shape)
        matrix.ravel()[self._places] = values
        return matrix

    def _dense(self, values: np.ndarray) -> Solve:
        matrix = self._filled(values)
        return _bunch_kaufman(matrix, self._negative) if self._negative else dense_cholesky(matrix)

    def _simplicial(self, values: np.ndarray) -> Solve:
        like = self._by_column
        upper = csc_array((values[like.data], like.indices, like.indptr), like.shape)
        self._solver = simplicial_factor(upper, self._solver, self._negative)
        return self._solver.solve

    def _supernodal(self, values: np.ndarray) -> Solve:
        try:
            factor = self._analysis.factor(values)
        except RuntimeError as error:
            raise LinAlgError(error) from None
        if tuple(factor.inertia[1:]) != (self._negative, 0):
            raise LinAlgError(_WRONG_INERTIA)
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


def simplicial_factor(upper: csc_array, solver: Any = None, negative: int = 0) -> Any:
    """QDLDL's solver for this matrix. One that is given is reused, with its analysis."""
    try:
        if solver is None:
            solver = qdldl.Solver(upper, upper=True)
        else:
            solver.update(upper, upper=True)
    except RuntimeError as error:
        raise LinAlgError(error) from None
    _require_inertia(solver.factors()[1], negative)  # which `update` does not report
    return solver


def _bunch_kaufman(matrix: np.ndarray, negative: int | None) -> Solve:
    """From the upper triangle, which is overwritten."""
    factor, order, _ = lapack.dsytrf(matrix.T, lower=1, lwork=64 * len(matrix), overwrite_a=1)
    pivots, in_pairs = factor.diagonal().copy(), order < 0
    pivots[in_pairs] = np.resize([1, -1], in_pairs.sum())  # a block of two has both signs
    if negative is not None:
        _require_inertia(pivots, negative)
    return lambda right: lapack.dsytrs(factor, order, right, lower=1)[0]


def _require_inertia(pivots: np.ndarray, negative: int) -> None:
    if ((pivots < 0).sum(), (pivots > 0).sum()) != (negative, len(pivots) - negative):
        raise LinAlgError(_WRONG_INERTIA)
