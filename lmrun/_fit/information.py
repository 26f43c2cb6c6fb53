"""The inverse of JᵀHJ at an estimate: by a singular value decomposition, or using J's sparsity."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import checks
from .._jaxpr.execution import on_demand
from .._model.constraints import has_constraints, residual_layout
from .._model.probing import has_diagonal_hessian
from ..errors import InputError
from ..losses import Loss
from ..oracles import Oracles
from .local_model import Derivatives, LocalModel, Spectrum, on_host, values_at

#: Up to this many variables the decomposition takes next to no time.
_FEW_VARIABLES = 500
#: The sparse method forms JᵀHJ, which loses twice as many digits. Where it would keep less than
#: half of them, the decomposition takes over, up to this many entries of J and its right singular
#: vectors.
_MAX_INFLATION, _MAX_DENSE_ENTRIES = 1e8, 2e7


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


def information_at(
    oracles: Oracles,
    x: np.ndarray,
    free: Any,
    dual: Any,
    absolute: bool,
    is_whole: bool,
    rows: np.ndarray | None = None,
) -> Information:
    """Without `is_whole` the diagonal is enough. With `rows`, so is that for these functions."""
    oracles = oracles.replace(h=oracles.h.for_standard_errors())
    if has_constraints(oracles.outputs):
        return _along_constraints(oracles, x, free, dual.multipliers)
    h = oracles.h
    may_be_sparse = x.size > _FEW_VARIABLES and free.any() and not is_sandwich(h, absolute)
    return (may_be_sparse and _sparse(oracles, x, free, is_whole, rows)) or _dense(oracles, x, free)


def is_sandwich(h: Loss, absolute: bool) -> bool:
    """Whether the covariance is more than a multiple of the inverse."""
    return not (absolute or h.is_sum_of_squares or h.is_robust or h.averaged_examples)


def residual_loss(oracles: Oracles) -> Loss:
    """h without the constraints."""
    h: Any = oracles.h
    return h.terms[0] if has_constraints(oracles.outputs) else h


def _along_constraints(
    oracles: Oracles, x: np.ndarray, free: np.ndarray, multipliers: np.ndarray
) -> Information:
    """Z(ZᵀJᵀHJZ)⁻¹Zᵀ, where the columns of Z span the null space of the active constraints."""
    checks.require_memory("the covariance", 32 * x.size * (x.size + oracles.outputs.size))
    count, ones = residual_layout(oracles.outputs).size, np.ones(oracles.outputs.size)
    whole = LocalModel.at(oracles.with_envelope(0 * ones, 0 * ones + 1e-300), x, share=0.0)
    _require_finite(whole.jacobian[:, free])
    model = whole.first_rows(count)
    is_robust = residual_loss(oracles).is_robust
    root = (model.jacobian if is_robust else model.root)[:, free]

    is_active = _are_active(oracles.h, whole.c, multipliers)[count:]
    lengths = np.linalg.norm(root, axis=0)
    units = 1 / np.where(lengths > 0, lengths, lengths.max(initial=0) or 1)
    rows = whole.jacobian[count:][is_active][:, free] * units
    rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
    _, values, vectors = np.linalg.svd(rows)
    tangents = vectors[np.sum(values > max(1e-12, 10 * model.accuracy)) :].T

    spectrum = Spectrum.of(root * units @ tangents, model.accuracy)
    flat = tangents @ (spectrum.vectors[spectrum.rank :] / spectrum.lengths).T
    flat /= np.linalg.norm(flat, axis=0)
    undetermined, counted = np.linalg.norm(flat, axis=1) > 1e-6, are_data(model.c, model.jacobian)
    basis = units[:, None] * tangents
    found = basis @ spectrum.inverse_gram() @ basis.T, spectrum.rank, undetermined
    return Information(*found, model, model.jacobian[:, free], counted, NullSpace(units, flat.T))


@on_demand
def _are_active(h: Loss, c: Array, multipliers: Array) -> Array:
    """The equalities, and the inequalities that have a multiplier."""
    far = jnp.full_like(c, 1e300)
    return (h.nearest_feasible(far) == h.nearest_feasible(-far)) | (multipliers != 0)


def _dense(oracles: Oracles, x: np.ndarray, free: np.ndarray) -> Information:
    checks.require_memory("the covariance", 32 * x.size * (x.size + oracles.outputs.size))
    model = LocalModel.at(oracles, x, share=0.0)
    _require_finite(jacobian := model.jacobian[:, free])
    is_robust = oracles.h.is_robust
    spectrum = Spectrum.of(jacobian, model.accuracy) if is_robust else model.spectrum(free)
    found = spectrum.inverse_gram(), spectrum.rank, spectrum.undetermined
    null_space = NullSpace(1 / spectrum.lengths, spectrum.vectors[spectrum.rank :])
    return Information(*found, model, jacobian, are_data(model.c, model.jacobian), null_space)


def _sparse(
    oracles: Oracles, x: np.ndarray, free: np.ndarray, is_whole: bool, rows: np.ndarray | None
) -> Information | None:
    if (sparsity := oracles.sparsity(x, most_colours=x.size // 2)) is None:
        return None
    h, (c, objective) = oracles.h, on_host(oracles, values_at, x)
    if oracles.has_blocks:
        sparsity = None if oracles.has_sparse_jac(x) else sparsity.widened(h.hessian_blocks(c.size))
    if sparsity is None or not (oracles.has_blocks or has_diagonal_hessian(h, c)):
        return None
    from .._sparse.inverse import inverse_along, inverse_gram  # which loads Numba

    checks.require_memory("the covariance", 40 * len(x if rows is None else rows) ** 2 * is_whole)
    slopes, curvatures = _derivatives_of_loss(h, c)
    weights = np.ones(c.size) if h.is_robust or oracles.has_blocks else np.maximum(curvatures, 0)
    products = sparsity.products(oracles.jvp_at(x))
    counted, is_mapped = are_data(c, products.T), rows is not None
    products = np.array(_times_root(h, c, products)) if oracles.has_blocks else products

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
    model = Derivatives(objective, c, None, slopes, None, curvatures, None, None)
    return Information(
        found.values, found.rank, found.undetermined, model, None, counted, None, is_mapped
    )


@on_demand
def _derivatives_of_loss(h: Loss, c: Array) -> tuple[Array, Array]:
    return h.gradient(c), h.curvature(c, jnp.ones_like(c))


@on_demand
def _times_root(h: Loss, c: Array, vectors: Array) -> Array:
    return jax.vmap(h.gauss_newton_curvature(c, 0.0).root)(vectors)


def _require_finite(entries: np.ndarray) -> None:
    if not np.isfinite(entries).all():
        raise InputError("covariance needs a finite Jacobian at the solution.")
