"""A B from a sparse J or from a stored one, with a working set for bounds. It is never traced."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lmrun.iterate import Iterate
from lmrun.losses.base import Curvature
from lmrun.oracles import Oracles, Point, seeds_of
from lmrun.pytrees import mapped, static
from lmrun.solver import Scratch

from .linear_solver import Assembly, LinearSolver, Solution, Subproblem
from .working_set import Effort, Quadratic

#: J has not changed if it gives the gradient within this share of the terms that make that up.
_SAME_JACOBIAN = 1e-12


class Matrix(NamedTuple):
    """What B is made of, which a checkpoint holds, and B itself."""

    products: Any
    x: np.ndarray
    weights: np.ndarray  # the diagonal of H
    formed: Scratch = Scratch(None)
    has_been_solved: Any = False


@dataclass(frozen=True)
class LargeMatrix(LinearSolver):
    """J comes from a JVP for each colour, or without `colours` from a VJP for each row."""

    colours: Any
    limits: Effort
    title: str
    #: A `Stored` or a sparse `Analysis`, whose method `matrix` makes B from the products.
    analysis: Any = static()

    def describe(self, g: Any) -> str:
        return self.title

    def zero_matrix(self, oracles: Oracles, x: Any) -> Matrix:
        return Matrix(self._zero_products(oracles), x, np.zeros(oracles.outputs.size))

    def _zero_products(self, oracles: Oracles) -> Any:
        n, d = oracles.outputs.size, oracles.variables.size
        return np.zeros((n, d) if self.colours is None else (self.colours.max() + 1, n))

    def assemble(
        self, oracles: Oracles, iterate: Iterate, hessian: Curvature, last: Matrix
    ) -> Assembly:
        """Where H has blocks, the products are those of its root times J, with weights of 1."""
        point: Any = iterate.point
        products, ones = last.products, np.ones(oracles.outputs.size)
        if oracles.has_blocks or not self._is_current(oracles, iterate, products):
            products, work = self._products(oracles, point, hessian)
            iterate = iterate.spent(**work)
        weights = ones if oracles.has_blocks else np.maximum(hessian.times(ones), 0)
        matrix = self._formed(
            Matrix(products, point.x, weights, Scratch(None), last.has_been_solved)
        )
        return Assembly(iterate, matrix, matrix.formed.arrays.diagonal)

    def _products(self, oracles: Oracles, point: Point, hessian: Curvature) -> tuple[Any, Any]:
        """With the work that they have taken."""
        if self.colours is None:
            return oracles.rows(point), {"vjps": point.c.size}
        products = np.require(oracles.columns(point, self.colours), requirements=["C", "W"])
        products = mapped(hessian.root, products) if oracles.has_blocks else products
        return products, {"jvps": len(products)}

    def _is_current(self, oracles: Oracles, iterate: Iterate, products: Any) -> bool:
        """Whether the last J still holds, as that of a linear c does. Only a whole J shows it."""
        is_whole = self.colours is None or len(products) == len(self.colours)
        if not (is_whole and iterate.counts.iteration > 0):
            return False
        slopes = oracles.h.gradient(iterate.point.c)
        rows = products if self.colours is None else products.T
        allowed = _SAME_JACOBIAN * np.linalg.norm(slopes) * np.linalg.norm(rows, axis=0)
        return bool(np.all(abs(slopes @ rows - iterate.gradient) <= allowed))

    def _formed(self, matrix: Matrix) -> Matrix:
        if matrix.formed.is_valid:
            return matrix
        formed = self.analysis.matrix(matrix.products, matrix.weights, matrix.x)
        return matrix._replace(formed=Scratch(formed, True))

    def solve(self, subproblem: Subproblem) -> tuple[Solution, Matrix]:
        g, x, matrix = subproblem.g, subproblem.center, self._formed(subproblem.matrix)
        # A working set grows much faster than it shrinks. So the first one does not start full.
        if not matrix.has_been_solved and g.is_smooth_at(x).sum() > self.limits.first_members:
            x = np.clip(np.zeros_like(x), *g.bounds)
        found = self._quadratic(subproblem._replace(matrix=matrix)).minimised(x)
        damping = subproblem.damping @ (found.x - subproblem.center) ** 2 / 2
        solution = Solution(found.x, damping - found.value, found.solves)
        return solution, matrix._replace(has_been_solved=True)

    def solve_again(self, subproblem: Subproblem, x: Any, change: Any) -> Solution:
        quadratic = self._quadratic(subproblem._replace(gradient=subproblem.gradient + change))
        return Solution(quadratic.corrected(x), 0.0)

    def _quadratic(self, subproblem: Subproblem) -> Quadratic:
        g, center, gradient, matrix, damping = subproblem
        vectors = np.broadcast_arrays(center, gradient, damping, *g.weights, *g.bounds)
        return Quadratic(matrix.formed.arrays, self.limits, *vectors)


@dataclass(frozen=True)
class ByBlocks(LargeMatrix):
    """A sparse J from a VJP for each residual of a term. `_sparse/chain_rule.py` explains it."""

    def _zero_products(self, oracles: Oracles) -> Any:
        factors = self.analysis.factors
        counts = factors.row_colours.max() + 1, factors.column_colours.max() + 1
        return tuple(map(np.zeros, zip(counts, factors.gather.shape, strict=True)))

    def _is_current(self, oracles: Oracles, iterate: Iterate, products: Any) -> bool:
        return False

    def _products(self, oracles: Oracles, point: Point, hessian: Curvature) -> tuple[Any, Any]:
        factors = self.analysis.factors
        rows, columns = seeds_of(factors.row_colours), seeds_of(factors.column_colours)
        rows = mapped(hessian.root, rows) if oracles.has_blocks else rows
        products = oracles.jacobian.on_host.stage_products(point.x, point.tape, rows, columns)
        return tuple(products), {"vjps": len(rows), "jvps": len(columns)}
