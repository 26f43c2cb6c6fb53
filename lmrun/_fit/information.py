"""The inverse of JᵀHJ at an estimate: by a singular value decomposition, or using J's sparsity."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import checks
from .._jaxpr.execution import on_demand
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


def are_data(c: Any, jacobian: Any) -> Any:
    """A residual that is exactly 0 and depends on no variable is padding, or a masked value."""
    return (c != 0) | (abs(jacobian).sum(axis=1) > 0)


def information_at(
    oracles: Oracles, x: np.ndarray, free: np.ndarray, absolute: bool, is_whole: bool
) -> Information:
    """Without `is_whole` the diagonal is enough."""
    h = oracles.h
    is_sandwich = not (absolute or h.is_sum_of_squares or h.is_robust or h.averaged_examples)
    may_be_sparse = x.size > _FEW_VARIABLES and free.any() and not is_sandwich
    return (may_be_sparse and _sparse(oracles, x, free, is_whole)) or _dense(oracles, x, free)


def _dense(oracles: Oracles, x: np.ndarray, free: np.ndarray) -> Information:
    checks.require_memory("the covariance", 32 * x.size * (x.size + oracles.outputs.size))
    model = LocalModel.at(oracles, x)
    _require_finite(jacobian := model.jacobian[:, free])
    is_robust = oracles.h.is_robust
    spectrum = Spectrum.of(jacobian, model.accuracy) if is_robust else model.spectrum(free)
    found = spectrum.inverse_gram(), spectrum.rank, spectrum.undetermined
    return Information(*found, model, jacobian, are_data(model.c, model.jacobian))


def _sparse(
    oracles: Oracles, x: np.ndarray, free: np.ndarray, is_whole: bool
) -> Information | None:
    if (sparsity := oracles.sparsity(x, most_colours=x.size // 2)) is None:
        return None
    h, (c, objective) = oracles.h, on_host(oracles, values_at, x)
    if not has_diagonal_hessian(h, c):
        return None
    from .._sparse.inverse import inverse_gram  # which loads Numba

    checks.require_memory("the covariance", 40 * x.size**2 * is_whole)
    slopes, curvatures = _derivatives_of_loss(h, c)
    jacobian = sparsity.jacobian(oracles.jvp_at(x))
    root, counted = jacobian[:, free], are_data(c, jacobian)
    _require_finite(root.data)
    if not h.is_robust:
        root.data *= np.repeat(np.sqrt(np.maximum(curvatures, 0)), np.diff(root.indptr))
    found = inverse_gram(root, is_whole)
    if found.inflation > _MAX_INFLATION and x.size * (x.size + c.size) <= _MAX_DENSE_ENTRIES:
        return None
    model = Derivatives(objective, c, None, slopes, None, curvatures, None, None)
    return Information(found.values, found.rank, found.undetermined, model, None, counted)


@on_demand
def _derivatives_of_loss(h: Loss, c: Array) -> tuple[Array, Array]:
    return h.gradient(c), h.curvature(c, jnp.ones_like(c))


def _require_finite(entries: np.ndarray) -> None:
    if not np.isfinite(entries).all():
        raise InputError("covariance needs a finite Jacobian at the solution.")
