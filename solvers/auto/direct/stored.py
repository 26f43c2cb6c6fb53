"""B = AᵀA from a dense J that is stored whole. Only a working set's part of B is ever formed."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from lmrun._sparse.blocks import Block
from lmrun._sparse.cholesky import dense_cholesky
from lmrun._sparse.shifts import Solve, with_enough_shift

from .working_set import Vector


@dataclass(eq=False)
class Stored:
    """There is nothing to analyse."""

    by_rows: bool

    def matrix(self, products: np.ndarray, weights: Vector, x: Vector) -> "StoredNormal":
        columns = products.T if self.by_rows else products
        return StoredNormal(np.multiply(columns, np.sqrt(weights), order="C"))


class StoredNormal:
    """The rows of `columns` are those of Aᵀ."""

    def __init__(self, columns: np.ndarray) -> None:
        self.columns, self.diagonal = columns, np.einsum("ij,ij->i", columns, columns)

    def times(self, vector: Vector) -> Vector:
        used = np.flatnonzero(vector)
        rows = used if 4 * len(used) < len(vector) else slice(None)
        return self.columns @ (vector[rows] @ self.columns[rows])

    def block(self, members: Vector) -> Block:
        columns = self.columns[members]
        part = StoredNormal(columns) if len(columns) > 2 * columns.shape[1] else Square(columns)
        return Block(part.times, part.solve)

    def solve(self, shift: Vector, free: Vector, right: Vector) -> Vector:
        """By Woodbury's identity, which needs a matrix of the size of c only."""

        def factorise(shift: Vector) -> Solve:
            units = free / np.sqrt(shift)
            scaled = units[:, None] * self.columns
            solve = _cholesky(scaled.T @ scaled, np.ones(scaled.shape[1]))
            return lambda r: units * (units * r - scaled @ solve(units * r @ scaled))

        # The subtraction loses the digits by which the shift is below the diagonal.
        return with_enough_shift(factorise, 1e4 * self.diagonal, shift)(right)


class Square:
    def __init__(self, columns: np.ndarray) -> None:
        self.gram = columns @ columns.T

    def times(self, vector: Vector) -> Vector:
        return self.gram @ vector

    def solve(self, shift: Vector, free: Vector, right: Vector) -> Vector:
        gram, result = self.gram[free][:, free], np.zeros(len(right))
        solve = with_enough_shift(partial(_cholesky, gram), np.diag(gram), shift[free])
        result[free] = solve(right[free])
        return result


def _cholesky(gram: np.ndarray, shift: Vector) -> Solve:
    shifted = gram.copy()
    shifted.flat[:: len(gram) + 1] += shift
    return dense_cholesky(shifted)
