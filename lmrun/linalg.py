"""For authors of solvers: linear algebra that runs on NumPy's arrays and in traced code.

On the host the factorisations call LAPACK. In traced code such a call costs more than the
arithmetic for a few columns, runs one matrix at a time under `vmap`, and keeps XLA from making one
kernel of the loop around it. So there a narrow matrix is factorised by modified Gram–Schmidt, whose
R is as accurate as Householder's (Björck and Paige, 1992).

A matrix A is passed as `columns`, an array whose rows are the columns of A. As in JAX, a
factorisation that fails gives NaN.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.linalg import lapack

from .pytrees import Vector, numpy_for, while_loop

Pair = tuple[Array, Array]
#: Beyond these sizes LAPACK's blocked code is faster.
_MAX_COLUMNS, _MAX_ENTRIES = 16, 20_000
#: A Gram matrix is computed in blocks of about this size, and only up to its diagonal.
_GRAM_BLOCK, _MOST_BLOCKS = 400, 5
#: LAPACK uses its blocked code only if it has room for so many columns.
_BLOCK = 64


def gram(columns: Array) -> Array:
    """AᵀA. XLA would not use its symmetry, and would fold a transposition into a slower product."""
    count = min(-(-len(columns) // _GRAM_BLOCK), _MOST_BLOCKS)
    blocks = jnp.array_split(lax.optimization_barrier(columns), count)
    lower = [[row @ column.T for column in blocks[: i + 1]] for i, row in enumerate(blocks)]
    places = range(len(blocks))
    return jnp.block([[lower[i][j] if j <= i else lower[j][i].T for j in places] for i in places])


def triangular_root(columns: Vector) -> Any:
    """The square, upper triangular R with RᵀR = AᵀA."""
    if numpy_for(columns) is np:
        size, length = columns.shape
        root = np.zeros((size, size))
        root[:length] = lapack.dgeqrf(columns.T, lwork=_BLOCK * size)[0][:size]
        return root * _upper_triangle(size)
    if _is_tiny(columns):
        return _gram_schmidt(columns)[0]
    upper = jnp.linalg.qr(columns.T, mode="r")
    return jnp.pad(upper, ((0, len(columns) - len(upper)), (0, 0)))


def inverse_root(columns: Array) -> Array:
    """The inverse of that R. It is not finite if A has dependent columns."""
    if _is_tiny(columns):
        _, inverse = _gram_schmidt(columns)
        return inverse
    return solve_triangular(triangular_root(columns), jnp.eye(len(columns)))


def solve_normal_equations(columns: Array, right: Array) -> Array:
    """(AᵀA)⁻¹ times a vector. AᵀA is never formed."""
    if numpy_for(columns) is np:
        return lapack.dpotrs(triangular_root(columns), right)[0]
    if _is_tiny(columns):
        inverse = inverse_root(columns)
        return inverse @ (right @ inverse)
    return cho_solve((triangular_root(columns), False), right)


def cholesky_solver(matrix: Array) -> Callable[[Array], Array]:
    """v ↦ matrix⁻¹v."""
    if numpy_for(matrix) is not np:
        return partial(cho_solve, cho_factor(matrix, lower=True))
    factor, failed = lapack.dpotrf(matrix)
    return lambda right: np.nan * right if failed else lapack.dpotrs(factor, right)[0]


def eigenpairs(symmetric: Array) -> tuple[Any, Any]:
    """The eigenvalues in rising order, and the eigenvectors as columns."""
    numpy = numpy_for(symmetric)
    if numpy is np and not np.isfinite(symmetric).all():
        return np.nan * symmetric.diagonal(), np.nan * symmetric
    return numpy.linalg.eigh(symmetric)


def semidefinite_root(symmetric: Vector, negligible: float = 0.0) -> Any:
    """An R whose RᵀR is this matrix, without its eigenvalues under a share of the largest.

    The matrix is first scaled to a unit diagonal, for accuracy.
    """
    numpy = numpy_for(symmetric)
    lengths = numpy.sqrt(numpy.maximum(symmetric.diagonal(), 0))
    safe = numpy.where(lengths > 0, lengths, 1)
    values, vectors = eigenpairs(symmetric / numpy.outer(safe, safe))
    values = numpy.where(values < negligible * values.max(initial=0), 0, values)
    return vectors.T * numpy.outer(numpy.sqrt(values), lengths)


class CgState(NamedTuple):
    """Where conjugate gradients stand."""

    solution: Vector
    residual: Vector
    #: The last direction, its curvature, and rᵀM⁻¹r for the residual r from which it was made,
    #: which is also the rate of descent along that direction.
    direction: Vector
    curvature: Any
    alignment: Any
    #: The decrease of the quadratic function that the solution minimises.
    gain: Any
    iterations: Any


def conjugate_gradients(
    right: Vector,
    goes_on: Callable[[CgState], Any],
    times: Callable[[Vector], Vector],
    precondition: Callable[[Vector], Vector] = lambda residual: residual,
    curvature_of: Callable[..., Any] = lambda direction, image, alignment: direction @ image,
) -> CgState:
    """Solve `times(u) = right` while `goes_on`. `curvature_of` can guard against a singularity."""

    def step(last: CgState) -> CgState:
        preconditioned = precondition(last.residual)
        alignment = last.residual @ preconditioned
        direction = preconditioned + alignment / last.alignment * last.direction
        curvature = curvature_of(direction, image := times(direction), alignment)
        length = alignment / curvature
        solution, residual = last.solution + length * direction, last.residual - length * image
        gain, iterations = last.gain + length * alignment / 2, last.iterations + 1
        return CgState(solution, residual, direction, curvature, alignment, gain, iterations)

    return while_loop(goes_on, step, CgState(0 * right, right, 0 * right, 0.0, 1.0, 0.0, 0))


@lru_cache(8)
def _upper_triangle(size: int) -> np.ndarray:
    return np.triu(np.ones((size, size), bool))


def _is_tiny(columns: Array) -> bool:
    return len(columns) <= _MAX_COLUMNS and columns.size <= _MAX_ENTRIES


def _gram_schmidt(columns: Array) -> Pair:
    """R and R⁻¹. The operations that turn A into Q turn the identity into R⁻¹."""
    places = jnp.arange(len(columns), dtype=jnp.int32)

    def eliminate(rest: Pair, k: Array) -> tuple[Pair, Pair]:
        pivot, combination = (lax.dynamic_index_in_dim(part, k, keepdims=False) for part in rest)
        remaining, combinations = rest
        length = lax.sqrt(pivot @ pivot)
        scale = jnp.where(length == 0, 0, 1 / length)
        row = jnp.where(places < k, 0, scale * (remaining @ pivot))
        shares = lax.expand_dims(scale * row, [1])
        following = remaining - shares * pivot[None], combinations - shares * combination[None]
        return following, (row, combination / length)

    identity = jnp.eye(len(columns), dtype=columns.dtype)
    scanned: tuple[Pair, Pair] = lax.scan(eliminate, (columns, identity), places)
    _, (root, inverse_transposed) = scanned
    return root, inverse_transposed.T
