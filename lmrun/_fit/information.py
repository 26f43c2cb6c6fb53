"""The inverse of JᵀHJ at an estimate: by a singular value decomposition, or using J's sparsity."""

from typing import Any, NamedTuple

import numpy as np

from .. import checks
from .._model.constraints import has_constraints, residual_layout
from .._model.probing import has_diagonal_hessian
from ..errors import InputError
from ..losses import Loss
from ..oracles import Oracles
from ..pytrees import mapped
from .derivatives import Derivatives, Spectrum, matrix_root, values_at
from .hessian import second_order_term

#: Up to this many variables the decomposition takes next to no time.
_ALWAYS_DENSE = 500
#: The sparse method forms JᵀHJ, which loses twice as many digits. Where it would keep less than
#: half of them, the decomposition takes over, up to this many entries of J and its right singular
#: vectors.
_MAX_INFLATION, _MAX_DENSE_ENTRIES = 1e8, 2e7


#: A unit vector leaves a variable alone if it moves that by less than this.
_NEGLIGIBLE_SHARE = 1e-6


class NullSpace(NamedTuple):
    #: The scale of each variable, and in these units an orthonormal basis, as rows.
    units: np.ndarray
    basis: np.ndarray

    def moves(self, rows: np.ndarray) -> np.ndarray:
        """Which of these linear functions of the variables it changes."""
        scaled = rows * self.units
        return np.linalg.norm(scaled @ self.basis.T, axis=1) > 1e-6 * np.linalg.norm(scaled, axis=1)


class Information(NamedTuple):
    """For the free variables. With a robust loss H is left out, as Huber's estimate has it."""

    #: A matrix, or its diagonal alone.
    inverse: np.ndarray
    rank: int
    undetermined: np.ndarray
    model: Derivatives
    jacobian: Any
    #: The residuals that count as observations.
    counted: np.ndarray
    #: The sparse method does not find it.
    null_space: NullSpace | None = None
    #: `inverse` and `undetermined` are not for the variables, but for the rows that were asked for.
    is_mapped: bool = False


def are_data(c: Any, jacobian: Any) -> Any:
    """A residual that is exactly 0 and depends on no variable is padding, or a masked value."""
    return (c != 0) | (abs(jacobian).sum(axis=1) > 0)


class Directions(NamedTuple):
    """Those in which the estimate can vary."""

    #: The variables that no bound holds, and no inequality pins to one value.
    free: np.ndarray
    #: The Jacobian of the equalities, and the multipliers for all values of c.
    equalities: np.ndarray | None = None
    multipliers: np.ndarray | None = None
    #: An inequality is active that pins no variable. Holding it would make the errors too small.
    has_released: bool = False


def directions_at(oracles: Oracles, x: np.ndarray, dual: Any) -> Directions:
    free = np.broadcast_to(oracles.g.is_smooth_at(x), x.shape)  # type: ignore[attr-defined]
    has_edges = dual is not None and dual.barrier is not None  # of the loss's domain
    if not (has_constraints(oracles.outputs) or has_edges):
        return Directions(free)
    whole, count = _dense_model(oracles, x, free), residual_layout(oracles.outputs).size
    first = 0 if has_edges else count
    is_equality = _are_equalities(oracles.h, whole.c)[first:]
    is_active = is_equality | (dual.multipliers[first:] != 0)
    rows, units = whole.jacobian[first:], _units(whole.jacobian[:count][:, free])

    def can_move(is_held: np.ndarray) -> np.ndarray:
        tangents = _null_space(rows[is_held][:, free] * units, whole.accuracy)
        return np.linalg.norm(tangents, axis=1) > _NEGLIGIBLE_SHARE

    unpinned = free.copy()
    unpinned[free] = can_move(is_active) | ~can_move(is_equality)
    has_released = rows[is_active & ~is_equality][:, unpinned].any()
    return Directions(unpinned, rows[is_equality], dual.multipliers, has_released)


def information_at(
    oracles: Oracles,
    is_exact: bool = False,
    may_be_sparse: bool = True,
    *,
    x: np.ndarray,
    directions: Directions,
    is_whole: bool,
    rows: np.ndarray | None,
) -> Information:
    """Without `is_whole` the diagonal is enough. With `rows`, so is that for these functions.

    With `is_exact`, the dense method adds the second-order term of the Hessian to JᵀHJ.
    """
    oracles, free = oracles.replace(h=oracles.h.for_standard_errors()), directions.free
    may_be_sparse &= x.size > _ALWAYS_DENSE and bool(free.any()) and directions.equalities is None
    found = _sparse(oracles, x, free, is_whole, rows) if may_be_sparse else None
    return found or _dense(oracles, x, directions, is_exact)


def residual_loss(oracles: Oracles) -> Loss:
    """h without the constraints."""
    h: Any = oracles.h
    return h.terms[0] if has_constraints(oracles.outputs) else h


def _dense(oracles: Oracles, x: np.ndarray, directions: Directions, is_exact: bool) -> Information:
    """Z(ZᵀBZ)⁻¹Zᵀ, where the columns of Z span the null space of the equalities."""
    free, count = directions.free, residual_layout(oracles.outputs).size
    whole = _dense_model(oracles, x, free)
    model = whole.first_rows(count)
    root = (model.jacobian if residual_loss(oracles).is_robust else model.root)[:, free]
    counted, jacobian = are_data(model.c, model.jacobian), model.jacobian[:, free]
    if directions.equalities is None and not is_exact:
        spectrum = Spectrum.of(root, model.accuracy)
        null_space = NullSpace(1 / spectrum.lengths, spectrum.vectors[spectrum.rank :])
        found = spectrum.inverse_gram(), spectrum.rank, spectrum.undetermined
        return Information(*found, model, jacobian, counted, null_space)

    units, slopes, tangents = _units(root), whole.slopes, np.eye(free.sum())
    if directions.equalities is not None:
        slopes = np.concatenate([model.slopes, directions.multipliers[count:]])  # type: ignore[index]
        tangents = _null_space(directions.equalities[:, free] * units, model.accuracy)
    basis = units[:, None] * tangents
    if is_exact:
        hessian = model.gauss_newton + second_order_term(oracles, x, slopes, model.gauss_newton)
        _require_finite(hessian := hessian[np.ix_(free, free)])
        root = matrix_root(basis.T @ hessian @ basis)
    spectrum = Spectrum.of(root if is_exact else root @ basis, model.accuracy)
    flat = tangents @ (spectrum.vectors[spectrum.rank :] / spectrum.lengths).T
    flat /= np.linalg.norm(flat, axis=0)
    undetermined = np.linalg.norm(flat, axis=1) > _NEGLIGIBLE_SHARE
    found = basis @ spectrum.inverse_gram() @ basis.T, spectrum.rank, undetermined
    return Information(*found, model, jacobian, counted, NullSpace(units, flat.T))


def _dense_model(oracles: Oracles, x: np.ndarray, free: np.ndarray) -> Derivatives:
    """Any constraints have their rows in J, and no share in H."""
    checks.require_memory("the covariance", 32 * x.size * (x.size + oracles.outputs.size))
    zero = np.zeros(oracles.outputs.size)
    smooth = oracles.with_envelope(zero, zero + 1e-300)
    model = Derivatives.at(smooth, smooth.evaluate(x), share=0.0)
    _require_finite(model.jacobian[:, free])
    return model


def _units(columns: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(columns, axis=0)
    return 1 / np.where(lengths > 0, lengths, lengths.max(initial=0) or 1)


def _null_space(rows: np.ndarray, accuracy: float) -> np.ndarray:
    """An orthonormal basis, as columns."""
    rows = rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
    _, values, vectors = np.linalg.svd(rows)
    return vectors[np.sum(values > max(1e-12, 10 * accuracy)) :].T


def _are_equalities(h: Loss, c: Any) -> Any:
    far = np.full_like(c, 1e300)
    return h.nearest_feasible(far) == h.nearest_feasible(-far)


def _sparse(
    oracles: Oracles, x: np.ndarray, free: np.ndarray, is_whole: bool, rows: np.ndarray | None
) -> Information | None:
    if (sparsity := oracles.sparsity(x, most_colours=x.size // 2)) is None:
        return None
    h, c = oracles.h, values_at(oracles, x).c
    if oracles.has_blocks:
        sparsity = None if oracles.has_sparse_jac(x) else sparsity.widened(h.hessian_blocks(c.size))
    if sparsity is None or not (oracles.has_blocks or has_diagonal_hessian(h, c)):
        return None
    from .._sparse.inverse import inverse_along, inverse_gram  # which loads Numba

    checks.require_memory("the covariance", 40 * len(x if rows is None else rows) ** 2 * is_whole)
    slopes, curvatures = derivatives_of_loss(h, c)
    weights = np.ones(c.size) if h.is_robust or oracles.has_blocks else np.maximum(curvatures, 0)
    products = sparsity.products(oracles.jvp_at(x))
    counted, is_mapped = are_data(c, products.T), rows is not None
    if oracles.has_blocks:
        products = mapped(h.gauss_newton_curvature(c, 0.0).root, products)

    def by_columns(is_whole: bool) -> Any:
        root = sparsity.expanded(products)[:, free]
        _require_finite(root.data)
        root.data *= np.repeat(np.sqrt(weights), np.diff(root.indptr))
        return inverse_gram(root, is_whole)

    if rows is None:
        found = by_columns(is_whole)
    else:
        analysis: Any = oracles.normal_equations(x, most_colours=x.size // 2)
        checks.require_memory("the covariance", analysis.bytes)
        _require_finite(products)
        gram = analysis.matrix(products, weights, x)
        found = inverse_along(gram, free, rows, is_whole, lambda: by_columns(False).rank)
    if found.inflation > _MAX_INFLATION and x.size * (x.size + c.size) <= _MAX_DENSE_ENTRIES:
        return None
    model = Derivatives(c, None, slopes, curvatures)
    return Information(
        found.values, found.rank, found.undetermined, model, None, counted, None, is_mapped
    )


def derivatives_of_loss(h: Loss, c: Any) -> tuple[Any, Any]:
    return h.gradient(c), h.curvature(c, np.ones_like(c))


def _require_finite(entries: np.ndarray) -> None:
    if not np.isfinite(entries).all():
        raise InputError("covariance needs a finite Jacobian at the solution.")
