"""The Gauss–Newton model of F at one point, on the host, for a problem whose Jacobian is small."""

from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from ..linalg import semidefinite_root
from ..oracles import Oracles
from ..pytrees import Vector, has_tracers, is_tracer, mapped, numpy_for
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


class Derivatives(NamedTuple):
    """What the model is made of. The same in traced code and on the host."""

    objective: Any
    c: Any
    jacobian: Any
    #: The gradient of h at c.
    slopes: Any
    #: The shortest subgradient of F, which is 0 at a stationary point.
    residual: Any
    #: For an elementwise h, the diagonal of its Hessian H, and that of the model's H.
    curvatures: Any
    weights: Any
    #: For any other h, the product HJ.
    curved: Any


class LocalModel(Derivatives):
    accuracy: float

    @classmethod
    def at(cls, oracles: Oracles, x: np.ndarray, share: float = 1.0) -> Self:
        model = cls(*derivatives_at(oracles, x, share))
        model.accuracy = float(oracles.jacobian.accuracy)
        return model

    def first_rows(self, count: int) -> Self:
        by_row = "c", "jacobian", "slopes", "curvatures", "weights", "curved"
        rows = {name: getattr(self, name) for name in by_row}
        model = self._replace(**{name: a[:count] for name, a in rows.items() if a is not None})
        model.accuracy = self.accuracy
        return model

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.root).all() and np.isfinite(self.residual).all())

    @cached_property
    def root(self) -> np.ndarray:
        """A matrix A with AᵀA = JᵀHJ."""
        if self.weights is not None:
            return np.sqrt(np.maximum(self.weights, 0))[:, None] * self.jacobian
        return matrix_root(self.gauss_newton)

    @cached_property
    def gauss_newton(self) -> np.ndarray:
        curved = self.curved if self.weights is None else self.weights[:, None] * self.jacobian
        return self.jacobian.T @ curved

    @cached_property
    def influence(self) -> np.ndarray:
        """The root of each variable's own curvature."""
        return np.linalg.norm(self.root, axis=0)

    def spectrum(self, free: np.ndarray) -> Spectrum:
        return Spectrum.of(self.root[:, free], self.accuracy)


def matrix_root(matrix: np.ndarray) -> np.ndarray:
    """An A whose AᵀA is this symmetric matrix, without any negative curvature."""
    return semidefinite_root(matrix, 4 * len(matrix) * EPSILON)


def derivatives_at(oracles: Oracles, x: Vector, share: Any = 1.0) -> Derivatives:
    """With this share of a majorant in H."""
    h, point = oracles.h, oracles.evaluate(x)
    columns, slopes = oracles.columns(point), h.gradient(point.c)
    curvatures = weights = curved = None
    times, ones = h.gauss_newton_curvature(point.c, share).times, numpy_for(x).ones_like(point.c)
    if h.elementwise:
        curvatures, weights = h.curvature(point.c, ones), times(ones)
    else:
        curved = mapped(times, columns).T
    residual = oracles.g.residual(x, columns @ slopes)
    return Derivatives(
        point.objective, point.c, columns.T, slopes, residual, curvatures, weights, curved
    )


class Values(NamedTuple):
    c: Any
    objective: Any


def values_at(oracles: Oracles, x: Vector) -> Values:
    c = oracles.jacobian.c(x) if is_tracer(x) and not oracles.anchor else oracles.evaluate(x).c
    return Values(c, oracles.g.value(x) + oracles.h.value(c))


def gradient_at(oracles: Oracles, x: Vector) -> Vector:
    """The gradient of h(c(x))."""
    return oracles.gradient(oracles.evaluate(x))


def product_at(oracles: Oracles, x: Vector, u: Vector) -> Vector:
    return oracles.jvp(oracles.evaluate(x), u)


def anchored_at(oracles: Oracles, x: Any) -> Oracles:
    """The problem near x, without the bulk of any remote outlier."""
    if not oracles.h.has_linear_tails:
        return oracles
    near, _ = oracles.anchored(oracles.evaluate(x))
    return near if has_tracers(near.anchor) or near.anchor.is_remote.any() else oracles  # type: ignore[union-attr]
