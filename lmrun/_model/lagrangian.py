"""The derivatives that a Newton step on the optimality conditions needs, on the host.

They form the symmetric matrix [[W, Aᵀ], [A, 0]]. A holds the rows of J that have limits, and W is
the Hessian of the Lagrangian, JᵀHJ + Σ weightsᵢ·∇²cᵢ. One colouring serves both.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.sparse import csr_array, eye_array, triu, vstack

from .._jaxpr.execution import CompiledMethods
from .._jaxpr.sparsity.detection import detect_pattern
from .._sparse.cholesky import Cholesky
from .._sparse.patterns import rows_of
from .._sparse.sparsity import Sparsity, has_sparse_square, is_beyond_rounding
from ..losses import Loss
from ..pytrees import Vector, mapped
from .jacobian import BATCH_NUMBERS, AutodiffJacobian, Jacobian
from .on_host import seeds_of
from .sparsity import TOLERANCE, TOLERANCE_INEXACT

#: A row is dense if it has more entries than this, and than this multiple of the median row.
_DENSE_ROW, _DENSE_MULTIPLE = 50, 10
#: Each dense row takes a product of its own.
_MAX_DENSE_ROWS = 50


class Products(NamedTuple):
    #: For each colour, W and A times the sum of its unit vectors.
    hessian: Vector
    jacobian: Vector
    #: The gradient of h(c(x)), and then the dense rows of A.
    pulled_back: Vector


class KktPattern:
    """The pattern of the matrix, where its entries lie among the `Products`, and its analysis."""

    def __init__(
        self, hessian: csr_array, jacobian: csr_array, colours: np.ndarray, is_dense: np.ndarray
    ) -> None:
        """`is_dense` marks the rows of W and then of A that the colours take no notice of."""
        (m, d), count = jacobian.shape, colours.max() + 1
        self.seeds, self.dense_rows = seeds_of(colours), np.flatnonzero(is_dense[d:])
        upper = triu(hessian + eye_array(d, dtype=bool), format="csr")
        i, j = rows_of(upper), upper.indices
        # W is symmetric, so a dense row is read from its column, which has a colour to itself.
        of_hessian = np.where(is_dense[i], colours[i] * d + j, colours[j] * d + i)
        row, column = rows_of(jacobian), jacobian.indices
        by_rows = count * m + np.cumsum(is_dense[d:])[row] * d + column
        of_jacobian = count * d + np.where(is_dense[d + row], by_rows, colours[column] * m + row)
        corner, zero = d + np.arange(m), count * (d + m) + (1 + len(self.dense_rows)) * d
        places = np.r_[i, column, corner], np.r_[j, d + row, corner]
        upper = csr_array((1 + np.r_[of_hessian, of_jacobian, np.full(m, zero)], places))
        # The data are the places among the products, counted from 1.
        whole = (upper + triu(upper, 1).T).tocsr().sorted_indices()
        self._sources, self._matrix = whole.data, whole.astype(float)
        self.rows, self.columns = rows_of(whole).astype(np.intp), whole.indices.astype(np.intp)
        self.diagonal = np.flatnonzero(self.rows == self.columns)
        self.upper = np.flatnonzero(self.rows <= self.columns)
        self.cholesky = Cholesky(upper.sorted_indices().astype(bool), negative=m)
        self.is_full = hessian.nnz + jacobian.nnz == (d + m) * d
        self.vjps = 2 * count + 1 + len(self.dense_rows)

    @classmethod
    def full(cls, m: int, d: int) -> Self:
        hessian, jacobian = (csr_array(np.ones((rows, d), bool)) for rows in (d, m))
        return cls(hessian, jacobian, np.arange(d), np.zeros(d + m, bool))

    @classmethod
    def coloured(cls, both: csr_array) -> Self | None:
        """From the pattern of W with that of A below it. None unless few of its rows are dense."""
        d, lengths = both.shape[1], np.diff(both.indptr)
        is_dense = lengths > max(_DENSE_ROW, _DENSE_MULTIPLE * np.median(lengths))
        rest = vstack([both[~is_dense], eye_array(d, dtype=bool)], format="csr")
        if is_dense.sum() > _MAX_DENSE_ROWS or not has_sparse_square(rest):
            return None
        colours, hubs = Sparsity.of(rest).colours, np.flatnonzero(is_dense[:d])
        colours[hubs] = colours.max() + 1 + np.arange(len(hubs))
        return cls(both[:d], both[d:], np.unique(colours, return_inverse=True)[1], is_dense)

    def entries(self, products: Products) -> np.ndarray:
        return np.concatenate([0.0, *products, 0.0], axis=None)[self._sources]

    def times(self, entries: np.ndarray, vector: np.ndarray) -> np.ndarray:
        self._matrix.data = entries  # building a matrix takes longer than a product
        return self._matrix @ vector


class Lagrangian:
    """For a problem whose limits apply to these `rows` of c."""

    def __init__(self, jacobian: Jacobian, h: Loss, rows: np.ndarray) -> None:
        self._jacobian, self._h, self.rows = jacobian, h, rows
        self._call = CompiledMethods((jacobian, h))
        #: Without second derivatives W is the Gauss–Newton matrix.
        self.is_exact = type(jacobian) is AutodiffJacobian

    def products(
        self, pattern: KktPattern, point: Any, weights: Vector, scales: Vector = 1.0
    ) -> Products:
        """`scales` are factors on the unit vectors."""
        if not self.is_exact:
            model, h = self._jacobian.on_host, self._h
            columns = model.columns(point.x, model.linearize(point.x)[1], None)
            curved = mapped(h.gauss_newton_curvature(point.c, 1.0).times, columns)
            return Products(
                curved @ columns.T, columns[:, self.rows], columns @ h.gradient(point.c)
            )
        rows = self.rows, self.rows[pattern.dense_rows]
        arguments = point.x, weights, pattern.seeds * scales, *rows
        # They come as one array, since each transfer to the host costs as much as a small model.
        flat, (count, d) = np.asarray(self._call(_products, *arguments)), pattern.seeds.shape
        first, second = count * d, count * (d + len(self.rows))
        by_colour = (
            flat[:first].reshape(count, d),
            flat[first:second].reshape(count, len(self.rows)),
        )
        return Products(*by_colour, flat[second:])

    def full_pattern(self) -> KktPattern:
        return KktPattern.full(len(self.rows), self._jacobian.shape[1])

    def detected_pattern(self) -> KktPattern | None:
        if not self.is_exact:
            return None

        def product(terms: Any, x: Array, u: Array) -> Array:
            anything = jnp.full(n, x[0])  # the pattern must hold for all weights
            of_hessian, of_jacobian = _derivatives(terms, x, anything)[0](u)
            return jnp.concatenate([of_hessian, of_jacobian[self.rows]])

        n, d = self._jacobian.shape
        both = detect_pattern(product, (self._jacobian, self._h), d + len(self.rows), d)
        return None if both is None else KktPattern.coloured(both)

    def has_pattern(self, pattern: KktPattern, point: Any) -> bool:
        """Whether the pattern reproduces a product with a random vector."""
        if pattern.is_full:
            return True
        weights, factors = _probe(point.c.size, point.x.size)
        v = np.where(point.x == 0, 1, point.x) * factors
        entries = pattern.entries(self.products(pattern, point, weights))
        image = np.hstack(self.products(pattern, point, weights, v)[:2]).sum(axis=0)
        v = np.append(v, np.zeros(len(self.rows)))
        sizes, error = pattern.times(abs(entries), abs(v)), pattern.times(entries, v) - image
        tolerance = TOLERANCE_INEXACT if self._jacobian.is_inexact else TOLERANCE
        return not is_beyond_rounding(error, sizes, tolerance).any()


def _probe(n: int, d: int) -> tuple[np.ndarray, np.ndarray]:
    """Irregular weights for the values of c, and factors for x, none of which is near 0."""
    waves = np.sin(np.arange(1, n + d + 1) ** 1.5)
    waves += np.sign(waves)
    return waves[:n], waves[n:] / 2


def _derivatives(
    terms: tuple[Jacobian, Loss], x: Array, weights: Array
) -> tuple[Callable[[Array], tuple[Array, Array]], Callable[[Array], Array], Array]:
    """u ↦ (Wu, Ju), v ↦ Jᵀv, and the gradient of h at c(x)."""
    jacobian, h = terms

    def value_and_pull(x: Array) -> tuple[Array, Array]:
        c, pull_back = jax.vjp(jacobian.c, x)
        return c, pull_back(weights)[0]

    c, pull_back = jax.vjp(jacobian.c, x)

    def times(u: Array) -> tuple[Array, Array]:
        _, (image, second_order) = jax.jvp(value_and_pull, (x,), (u,))
        return pull_back(h.curvature(c, image))[0] + second_order, image

    return times, lambda v: pull_back(v)[0], h.gradient(c)


def _products(
    terms: tuple[Jacobian, Loss],
    x: Array,
    weights: Array,
    seeds: Array,
    rows: Array,
    dense_rows: Array,
) -> Array:
    times, pull_back, slopes = _derivatives(terms, x, weights)
    batch = max(BATCH_NUMBERS // (4 * terms[0].c.summary.largest), 1)
    on_all = jax.vmap(times) if batch >= len(seeds) else partial(lax.map, times, batch_size=batch)
    hessian, jacobian = on_all(seeds)
    units = (dense_rows[:, None] == jnp.arange(slopes.size)).astype(float)
    pulled_back = jax.vmap(pull_back)(jnp.vstack([slopes, units]))
    return jnp.concatenate([hessian, jacobian[:, rows], pulled_back], axis=None)
