"""The curvature that the Gauss–Newton matrix B lacks, S = Σ λᵢ∇²cᵢ, estimated from the steps.

With kinks or constraints the slopes λ stay large at the solution. Damping cannot stand in for S
where that is all the curvature in some direction, as it is across the links of a hanging chain.
"""

from typing import Any, NamedTuple, Self

from jax import Array

from lmrun.floats import tolerance
from lmrun.iterate import Iterate
from lmrun.linalg import eigenpairs
from lmrun.oracles import Oracles
from lmrun.pytrees import numpy_for, once_if, select

#: Two estimates of a diagonal entry agree within this factor.
_AGREEMENT = 2
#: An update of rank one is skipped if its denominator cancels to under this share of its terms.
_CANCELLATION = 1e-3


class Secant(NamedTuple):
    """A step, and S times that step."""

    step: Array
    change: Array
    #: For each variable. Where it has not, rounding would decide.
    has_moved: Array

    @classmethod
    def between(cls, oracles: Oracles, before: Iterate, after: Iterate) -> Self:
        step = after.point.x - before.point.x
        change = after.gradient - oracles.vjp(before.point, oracles.h.gradient(after.point.c))
        return cls(step, change, abs(step) > tolerance(1e-8) * abs(before.point.x))


class DiagonalBending(NamedTuple):
    """The diagonals that the last two steps suggest. They act as more damping."""

    last: Array
    earlier: Array

    @property
    def damping(self) -> Array:
        """Entries off the diagonal disturb an estimate, but seldom two in the same way."""
        numpy = numpy_for(self.last)
        lower, higher = (
            numpy.minimum(self.last, self.earlier),
            numpy.maximum(self.last, self.earlier),
        )
        return numpy.where(higher < _AGREEMENT * lower, lower, 0)

    def along(self, step: Array) -> Array:
        return self.damping @ step**2

    def added_to(self, matrix: Any) -> Any:
        return matrix

    def updated(self, secant: Secant) -> Self:
        numpy = numpy_for(secant.step)
        last = numpy.where(secant.has_moved, secant.change / secant.step, self.last)
        earlier = numpy.where(secant.has_moved, self.last, self.earlier)
        return self._replace(last=last, earlier=earlier)


class DenseBending(NamedTuple):
    """All of S, by symmetric updates of rank one, which may make it indefinite as S can be."""

    matrix: Array

    @property
    def damping(self) -> float:
        return 0.0

    def along(self, step: Array) -> Array:
        return numpy_for(step).maximum(step @ self.matrix @ step, 0)

    def added_to(self, root: Array) -> Array:
        return once_if(self.matrix.any(), lambda: _root_of_sum(root, self.matrix), root)

    def updated(self, secant: Secant) -> Self:
        step, miss = secant.step, secant.change - self.matrix @ secant.step
        is_safe = abs(miss @ step) > _CANCELLATION * abs(miss) @ abs(step)
        matrix = self.matrix + miss[:, None] * (miss / (miss @ step))
        return self._replace(matrix=select(is_safe & secant.has_moved.any(), matrix, self.matrix))


Bending = DiagonalBending | DenseBending


def _root_of_sum(root: Array, symmetric: Array) -> Array:
    """A root of RᵀR + S, with any negative curvature turned positive. RᵀR is never formed.

    With TᵀT = RᵀR + |S|, the sum is TᵀKT for a K whose eigenvalues lie between −1 and 1.
    """
    numpy = numpy_for(root)
    lengths = numpy.sqrt((root**2).sum(axis=0) + abs(numpy.diag(symmetric)))
    lengths = numpy.where(lengths > 0, lengths, 1)
    values, vectors = eigenpairs(symmetric / numpy.outer(lengths, lengths))
    of_absolute = vectors.T * numpy.outer(numpy.sqrt(abs(values)), lengths)
    basis, triangle = numpy.linalg.qr(numpy.concatenate([root, of_absolute]))
    negative = basis[len(root) :] * (values < 0)[:, None]
    values, vectors = eigenpairs(numpy.eye(len(root)) - 2 * negative.T @ negative)
    return numpy.sqrt(abs(values))[:, None] * vectors.T @ triangle
