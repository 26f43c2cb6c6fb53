"""Values and derivatives at one point, with all of J where that is small."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from ..linalg import semidefinite_root
from ..oracles import Oracles, Point
from ..pytrees import Vector, has_tracers, is_tracer, mapped, numpy_for, select
from ..solver import EPSILON

#: Up to these sizes J is formed unasked.
_MAX_VARIABLES, _MAX_ENTRIES = 500, 5e7
#: Examples that are taken in chunks must not need memory in proportion to their number.
_MAX_CHUNKED_ENTRIES = 2e6


def is_small(oracles: Oracles, variables: int = _MAX_VARIABLES) -> bool:
    size = oracles.variables.size
    if size > variables or (entries := size * oracles.outputs.size) > _MAX_ENTRIES:
        return False
    return entries <= _MAX_CHUNKED_ENTRIES or not oracles.is_chunked


class Spectrum(NamedTuple):
    """The singular value decomposition of a matrix whose columns are scaled to length 1."""

    lengths: np.ndarray  # of the columns; 1 in place of 0
    values: np.ndarray  # those above rounding
    vectors: np.ndarray  # all right singular vectors, as rows

    @classmethod
    def of(cls, matrix: np.ndarray, accuracy: float) -> Self:
        lengths = np.linalg.norm(matrix, axis=0)
        lengths[lengths == 0] = 1
        root = np.linalg.qr(matrix / lengths, mode="r")
        try:
            _, values, vectors = np.linalg.svd(root)
        except np.linalg.LinAlgError:  # divide and conquer can fail on many equal singular values
            from scipy.linalg import svd

            _, values, vectors = svd(root, lapack_driver="gesvd")
        threshold = max(max(matrix.shape) * EPSILON, 10 * accuracy) * values.max(initial=0)
        return cls(lengths, values[values > threshold], vectors)

    @property
    def rank(self) -> int:
        return len(self.values)

    @property
    def undetermined(self) -> np.ndarray:
        """The variables that the null space involves, whatever their units."""
        return np.linalg.norm(self.vectors[self.rank :], axis=0) > 1e-6

    def inverse_gram(self) -> np.ndarray:
        """(AᵀA)⁺ for the matrix A."""
        root = self.vectors[: self.rank] / np.outer(self.values, self.lengths)
        return root.T @ root


@dataclass(eq=False)
class Derivatives:
    """Those of c and h at one point. Its factorisations are for the host alone."""

    c: Any
    jacobian: Any
    #: The gradient of h at c.
    slopes: Any
    #: For an elementwise h, the diagonal of its Hessian, and that of the model's H.
    curvatures: Any = None
    weights: Any = None
    #: For any other h, the product HJ.
    coupled: Any = None
    #: The relative error of J.
    accuracy: float = EPSILON

    @classmethod
    def at(cls, oracles: Oracles, point: Point, share: float = 1.0) -> Self:
        """With this share of a majorant in H."""
        h, c, columns = oracles.h, point.c, oracles.columns(point)
        times, ones = h.gauss_newton_curvature(c, share).times, numpy_for(c).ones_like(c)
        first = cls(c, columns.T, h.gradient(c), accuracy=oracles.accuracy)
        if h.elementwise:
            return replace(first, curvatures=h.curvature(c, ones), weights=times(ones))
        return replace(first, coupled=mapped(times, columns).T)

    def first_rows(self, count: int) -> Self:
        by_row = "c", "jacobian", "slopes", "curvatures", "weights", "coupled"
        rows = {name: getattr(self, name) for name in by_row}
        return replace(self, **{name: a[:count] for name, a in rows.items() if a is not None})

    @cached_property
    def root(self) -> np.ndarray:
        """A matrix A with AᵀA = JᵀHJ."""
        if self.weights is not None:
            return np.sqrt(np.maximum(self.weights, 0))[:, None] * self.jacobian
        return matrix_root(self.gauss_newton)

    @property
    def curved(self) -> Any:
        """HJ."""
        return self.coupled if self.weights is None else self.weights[:, None] * self.jacobian

    @cached_property
    def gauss_newton(self) -> np.ndarray:
        return self.jacobian.T @ self.curved

    @cached_property
    def influence(self) -> np.ndarray:
        """The root of each variable's own curvature."""
        return np.linalg.norm(self.root, axis=0)

    def spectrum(self, free: np.ndarray) -> Spectrum:
        return Spectrum.of(self.root[:, free], self.accuracy)


def matrix_root(matrix: np.ndarray) -> np.ndarray:
    """An A whose AᵀA is this symmetric matrix, without any negative curvature."""
    return semidefinite_root(matrix, 4 * len(matrix) * EPSILON)


class Values(NamedTuple):
    c: Any
    objective: Any


def values_at(oracles: Oracles, x: Vector) -> Values:
    c = oracles.jacobian.c(x) if is_tracer(x) and not oracles.anchor else oracles.evaluate(x).c
    return Values(c, oracles.g.value(x) + oracles.h.value(c))


def gradient_at(oracles: Oracles, x: Vector) -> Vector:
    """The gradient of h(c(x))."""
    return oracles.gradient(oracles.evaluate(x))


def objective_at(oracles: Oracles, x: Vector) -> Any:
    try:
        return values_at(oracles, x).objective
    except Exception:  # a black box may refuse a point to which the run never went
        return np.nan


def into_domain(oracles: Oracles, x: Vector) -> Vector:
    """x itself if g is finite there, and else its projection."""
    return select(numpy_for(x).isfinite(oracles.g.value(x)), x, oracles.g.prox(x, 0.0))


def anchored_at(oracles: Oracles, x: Any) -> Oracles:
    """The problem near x, without the bulk of any remote outlier."""
    if not oracles.h.has_linear_tails:
        return oracles
    near, _ = oracles.anchored(oracles.evaluate(x))
    return near if has_tracers(near.anchor) or near.anchor.is_remote.any() else oracles  # type: ignore[union-attr]
