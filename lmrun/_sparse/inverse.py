"""The inverse of a sparse AᵀA, or only a part of it, where A may lack full rank.

With its columns scaled to length 1, Z(δ) = (AᵀA + δI)⁻¹ is taken for a tiny δ and for twice that.
The part of Z that belongs to the null space halves, and the rest hardly changes. Likewise the pivot
of a column that depends on earlier ones doubles. Without those columns A has full rank, and a
variable that was determined has the variance that it had.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csc_array, csr_array, diags_array, eye_array, triu

from .. import checks
from .._support.numba_kernels import typed_kernel
from ..errors import InputError
from .blocks import HOLDING
from .cholesky import Cholesky, simplicial_factor
from .shifts import LEAST_SHIFTS

#: A variable is undetermined if doubling δ takes this share off its variance.
_NULL_SHARE = 0.05
#: A column is dependent if doubling δ multiplies its pivot by more than this.
_DEPENDENT_GROWTH = 1.2


class Inverse(NamedTuple):
    #: The inverse or its diagonal. It means nothing for the variables that are undetermined.
    values: np.ndarray
    rank: int
    undetermined: np.ndarray
    #: The largest variance inflation factor. About so many rounding errors add up in `values`.
    inflation: float


def inverse_gram(matrix: csr_array, is_whole: bool) -> Inverse:
    lengths = np.sqrt((matrix**2).sum(axis=0))
    lengths[lengths == 0] = 1
    scaled, size = matrix @ diags_array(1 / lengths), len(lengths)
    upper = triu(scaled.T @ scaled, format="csc")
    factor_bytes = Cholesky((upper + eye_array(size)).tocsr()).bytes
    checks.require_memory("the standard errors", 4 * factor_bytes)

    kept, undetermined = np.arange(size), np.zeros(size, bool)
    while True:
        solvers = _shifted_factors(upper[kept][:, kept])
        first, second = map(_diagonal_of_inverse, solvers)
        undetermined[kept] |= second < (1 - _NULL_SHARE) * first
        (_, pivots, order), (_, larger, _) = (solver.factors() for solver in solvers)
        is_dependent = larger > _DEPENDENT_GROWTH * pivots
        if is_dependent.all() or not is_dependent.any():
            break
        kept = np.delete(kept, order[is_dependent])

    axes = 1 + is_whole
    once, twice = map(_whole_inverse, solvers) if is_whole else (first, second)
    values = np.zeros((size,) * axes)
    values[np.ix_(*[kept] * axes)] = 2 * once - twice  # extrapolated to δ = 0
    values /= np.outer(lengths, lengths) if is_whole else lengths**2
    inflation = np.inf if undetermined.any() else first.max()
    return Inverse(values, int(np.sum(~is_dependent)), undetermined, inflation)


def inverse_along(
    gram: Any, free: np.ndarray, rows: np.ndarray, is_whole: bool, count_rank: Callable[[], int]
) -> Inverse:
    """R(AᵀA)⁻¹Rᵀ for a few rows R, from one factorisation of a `NormalMatrix`.

    `undetermined` is for these rows. The rank is counted only if a random row is undetermined too.
    """
    diagonal = np.where(gram.diagonal > 0, gram.diagonal, 1)
    shift = diagonal * np.where(free, gram.diagonal == 0, HOLDING)
    probe = np.sqrt(diagonal) * np.random.default_rng(0).normal(size=free.size)
    rows = free * np.vstack([rows, probe])
    once = np.array([free * gram.solve(shift, row) for row in rows])
    # A step of refinement repeats the part in the null space, and corrects the rest for δ.
    steps = np.array(
        [gram.solve(shift, r - gram.times(y)) for r, y in zip(rows, once, strict=True)]
    )
    variances, changes = (np.einsum("ij,ij->i", rows, images) for images in (once, steps))
    *undetermined, is_deficient = np.abs(changes) > 2 * _NULL_SHARE * variances
    values = rows[:-1] @ (once + steps)[:-1].T if is_whole else (variances + changes)[:-1]
    inflation = np.inf if is_deficient else np.nanmax(variances / (rows**2 @ (1 / diagonal)))
    rank = count_rank() if is_deficient else int(free.sum())
    return Inverse((values + values.T) / 2, rank, np.array(undetermined, bool), inflation)


def _shifted_factors(upper: csc_array) -> list[Any]:
    identity = eye_array(upper.shape[0], format="csc")
    for shift in LEAST_SHIFTS:
        with suppress(np.linalg.LinAlgError):
            return [simplicial_factor(upper + k * shift * identity) for k in (1, 2)]
    raise InputError("covariance needs a Jacobian whose squares are finite.")


def _whole_inverse(solver: Any) -> np.ndarray:
    size = len(solver.factors()[1])
    columns = np.array([solver.solve(np.eye(1, size, k)[0]) for k in range(size)])
    return (columns + columns.T) / 2


def _diagonal_of_inverse(solver: Any) -> np.ndarray:
    lower, pivots, order = solver.factors()
    size = len(pivots)
    in_order, diagonal = np.empty(size), np.empty(size)
    structure = lower.indptr.astype(np.int64), lower.indices.astype(np.uint32)
    _takahashi(*structure, lower.data, pivots, np.empty(lower.nnz), *np.zeros((2, size)), in_order)
    diagonal[order] = in_order
    return diagonal


@typed_kernel("void(i8[::1], u4[::1], f8[::1], f8[::1], f8[::1], f8[::1], f8[::1], f8[::1])")
def _takahashi(
    starts: Any,
    rows: Any,
    lower: Any,
    pivots: Any,
    inverse: Any,
    column: Any,
    sums: Any,
    diagonal: Any,
) -> None:
    """Z = (LDLᵀ)⁻¹ on the pattern of L, from the last column to the first (Takahashi et al., 1973).

    Below the diagonal, a column of Z is minus the later part of Z times that column of L.
    """
    for j in range(len(pivots) - 1, -1, -1):
        for at in range(starts[j], starts[j + 1]):
            column[rows[at]], sums[rows[at]] = lower[at], 0.0
        for at in range(starts[j], starts[j + 1]):
            k = rows[at]
            total = diagonal[k] * lower[at]
            for place in range(starts[k], starts[k + 1]):
                sums[rows[place]] += inverse[place] * lower[at]
                total += inverse[place] * column[rows[place]]
            sums[k] += total
        diagonal[j] = 1 / pivots[j]
        for at in range(starts[j], starts[j + 1]):
            inverse[at], column[rows[at]] = -sums[rows[at]], 0.0
            diagonal[j] -= lower[at] * inverse[at]
