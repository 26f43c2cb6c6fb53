"""B = JᵀWJ for a sparse J and a diagonal W, from a few products with J."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .._support.numba_kernels import in_parts, typed_kernel
from ..checks import total_memory
from .blocks import HOLDING, Block
from .cholesky import Cholesky
from .gram import Gram
from .patterns import pattern_of, rows_of
from .schur import SchurCholesky, independent_blocks
from .shifts import Solve, with_enough_shift

#: The share of the variables from which a Schur complement is faster than the general method.
_SCHUR_SHARE = 2 / 3


class Analysis:
    """All that depends on the pattern alone. Inside, the variables are in the order `order`."""

    def __init__(
        self,
        sparsity: Any,
        given: Callable[[np.ndarray], Any] | None = None,
        factors: Any = None,
    ) -> None:
        """`given(x)` returns J, if that is a user's sparse array whose entries may move with x."""
        self._given, self.factors = given, factors
        #: The entries and the shift of the last factorisation, and its `Solve`. Only one is kept.
        self.last: tuple[np.ndarray, np.ndarray, Solve] | None = None
        self._analyse(sparsity)

    def _analyse(self, sparsity: Any) -> None:
        self.sparsity, (pattern, colours) = sparsity, sparsity
        order, sizes = independent_blocks(pattern)
        self.eliminated = sizes.sum() if _SCHUR_SHARE <= sizes.sum() / len(order) < 1 else 0
        self.order = order if self.eliminated else np.arange(len(order))
        if self.eliminated:
            pattern = pattern[:, order]
            pattern.sort_indices()
        self.gram = Gram(pattern)
        upper = self.gram.pattern
        self.cholesky: Any = SchurCholesky(upper, sizes) if self.eliminated else Cholesky(upper)
        self.operations = 2 * self.gram.operations + self.cholesky.operations
        self.bytes = self.cholesky.bytes + 24 * (pattern.nnz + upper.nnz)
        self._row_starts = pattern.indptr.astype(np.uint32)
        self._colours = colours[self.order][pattern.indices].astype(np.uint32)
        if self.factors:
            from .chain_rule import ChainRule  # whose kernel no other problem has to load

            self._chain_rule = ChainRule(self.factors, pattern.indptr, self.order[pattern.indices])

    @property
    def fits_in_memory(self) -> bool:
        return self.bytes <= total_memory() / 2

    def _follow(self, jacobian: csr_array) -> np.ndarray:
        """Take on the pattern of this J, and return its products."""
        jacobian.sum_duplicates()
        known, shape = self.sparsity.pattern, jacobian.shape
        pattern = pattern_of(jacobian.indices, jacobian.indptr, shape[1])
        if (pattern != known).nnz:
            self._analyse(type(self.sparsity).of(pattern))
        colours = self.sparsity.colours
        products = np.zeros((colours.max() + 1, shape[0]))
        products[colours[jacobian.indices], rows_of(jacobian)] = jacobian.data
        return products

    def matrix(self, products: Any, weights: np.ndarray, x: np.ndarray) -> "NormalMatrix":
        """At x, from the sum of the columns of each colour, or the two products of `factors`."""
        if isinstance(products, tuple):
            return NormalMatrix(self, self.gram(self._chain_rule(products, np.sqrt(weights))))
        if self._given:
            products = self._follow(self._given(np.array(x)))
        entries = np.empty(len(self._colours))
        arrays = self._row_starts, self._colours, products, np.sqrt(weights), entries
        in_parts(_decompress, len(entries), *arrays)
        return NormalMatrix(self, self.gram(entries))


class NormalMatrix:
    """B itself. Vectors come and go in the variables' own order."""

    def __init__(self, analysis: Analysis, values: np.ndarray) -> None:
        self._analysis, self._values = analysis, values
        self._cholesky, like = analysis.cholesky, analysis.gram.pattern
        self._order, self._diagonal_places = analysis.order, like.indptr[:-1]
        self._upper = csr_array((values, like.indices, like.indptr), like.shape)
        self.diagonal = self._in_own_order(values[self._diagonal_places])

    def _in_own_order(self, ordered: np.ndarray) -> np.ndarray:
        vector = np.empty_like(ordered)
        vector[self._order] = ordered
        return vector

    def times(self, vector: np.ndarray) -> np.ndarray:
        v = vector[self._order]
        return self._in_own_order(self._upper @ v + self._upper.T @ v) - self.diagonal * vector

    def solve(self, shift: np.ndarray, right: np.ndarray) -> np.ndarray:
        """(B + diag(shift))⁻¹ times a vector. The factor is kept for the next one."""
        analysis = self._analysis
        is_known = analysis.last and analysis.last[0] is self._values
        if not (is_known and np.array_equal(shift, analysis.last[1])):  # type: ignore[index]
            analysis.last = None  # so that two factors are never held at once
            solve = with_enough_shift(self._factorise, self.diagonal, shift)
            analysis.last = self._values, shift, solve
        return self._in_own_order(analysis.last[2](right[self._order]))  # type: ignore[index]

    def _factorise(self, shift: np.ndarray) -> Solve:
        values = self._upper.data.copy()
        values[self._diagonal_places] += shift[self._order]
        return self._cholesky.factorise(values)

    def block(self, members: np.ndarray) -> Block:
        """Its factorisation is that of all variables, so that the analysis holds."""

        def padded(vector: np.ndarray) -> np.ndarray:
            whole = np.zeros(len(self.diagonal), vector.dtype)
            whole[members] = vector
            return whole

        def solve(shift: np.ndarray, free: np.ndarray, right: np.ndarray) -> np.ndarray:
            held = HOLDING * np.where(self.diagonal > 0, self.diagonal, 1)
            shift = np.where(padded(free), padded(shift), held)
            return free * self.solve(shift, padded(free * right))[members]

        return Block(lambda vector: self.times(padded(vector))[members], solve)


@typed_kernel("void(i8, i8, u4[::1], u4[::1], f8[:, ::1], f8[::1], f8[::1])")
def _decompress(
    part: int, parts: int, starts: Any, colours: Any, products: Any, factors: Any, entries: Any
) -> None:
    for row in range(len(factors) * part // parts, len(factors) * (part + 1) // parts):
        for at in range(starts[row], starts[row + 1]):
            entries[at] = factors[row] * products[colours[at], row]
