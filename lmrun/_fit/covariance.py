"""The covariance of an estimate, from J there. docs/reference/statistics.md has the formulas."""

from typing import Any, NamedTuple

import numpy as np

from .._model.constraints import residual_layout
from .._model.probing import has_diagonal_hessian
from .._model.variables import held_variables
from ..errors import InputError
from ..oracles import Oracles
from ..pytrees import numpy_for
from .information import information_at, residual_loss
from .local_model import Derivatives, on_host, values_at

_SPARE_INLIERS = 5


class Covariance(NamedTuple):
    #: The whole matrix, or for a large sparse problem perhaps its diagonal alone.
    matrix: np.ndarray
    #: On the variables for which it has no finite value.
    remarks: list[str]

    @property
    def is_whole(self) -> bool:
        return self.matrix.ndim == 2

    @property
    def variances(self) -> np.ndarray:
        return np.diag(self.matrix) if self.is_whole else self.matrix


def estimate_covariance(
    oracles: Oracles, x: np.ndarray, dual: Any, absolute: bool, is_whole: bool
) -> Covariance:
    require_formula(oracles, x, absolute)
    h, variables = residual_loss(oracles), oracles.variables
    free = np.broadcast_to(oracles.g.is_smooth_at(x), x.shape)  # type: ignore[attr-defined]
    inverse, rank, undetermined, model, jacobian, counted = information_at(
        oracles, x, free, dual, absolute, is_whole
    )
    inverse = from_inverse(h, model, jacobian, inverse, rank, counted, absolute)
    remarks: list[str] = []
    if h.is_robust and not _has_enough_inliers(model, rank, counted):
        remarks.append(
            "Too few residuals lie within the scale of the loss to estimate errors. Raise f_scale "
            "to about the size of the noise."
        )
    elif np.isnan(inverse).any() and counted.sum() > rank and not h.is_sum_of_squares:
        remarks.append(
            "Nearly all the curvature of the loss lies in a few residuals, which is too few to "
            "estimate errors. Widen the scale of the loss to about the size of the noise."
        )
    elif np.isnan(inverse).any():
        remarks.append("There are too few residuals to estimate their variance.")
    if not absolute and (padding := np.sum(~counted)) and (h.is_sum_of_squares or h.is_robust):
        remarks.append(
            f"Residuals that are exactly 0 and depend on no variable ({padding:,} here) are taken "
            "for padding, and do not count as degrees of freedom."
        )
    axes, held = inverse.ndim, held_variables(oracles.problem.fixed, variables)
    inverse[undetermined] = inverse[..., undetermined] = np.nan
    inverse[(undetermined,) * axes] = np.inf
    matrix = np.full(x.shape * axes, np.nan)
    matrix[np.ix_(*[free] * axes)] = inverse
    matrix[held] = matrix[..., held] = 0
    found = Covariance(matrix, remarks)
    if undetermined.any():
        remarks.append(
            f"The Jacobian is rank deficient (rank {rank} of {free.sum()}): the data do "
            f"not determine {variables.name(np.isinf(found.variances))}."
        )
    if not (free | held).all():
        on_bounds = variables.name(~free & ~held)
        remarks.append(f"Bounds are active at {on_bounds}, which the covariance holds fixed.")
    return found


def require_formula(oracles: Oracles, x: np.ndarray, absolute: bool) -> None:
    """Raise the reason why this kind of fit has no covariance, if it has none."""
    g: Any = oracles.g
    h, count = residual_loss(oracles), residual_layout(oracles.outputs).size
    if not g.is_separable or g.has_penalty:
        raise InputError("covariance needs a fit with no regularizer but bounds.")
    if not h.is_smooth:
        raise InputError(
            "covariance needs a smooth loss. Refit resampled data with least_squares_many instead."
        )
    is_known = absolute or h.elementwise or h.averaged_examples
    if not (is_known or has_diagonal_hessian(h, on_host(oracles, values_at, x).c[:count])):
        raise InputError(
            "covariance needs a loss that is a sum with one term for each value of c. If yours is "
            "a negative log-likelihood, pass absolute=True for the inverse of its information."
        )


def _has_enough_inliers(model: Derivatives, rank: Any, counted: Any) -> Any:
    """Huber's estimate reads the density of the errors off the residuals within the loss's scale.

    The fit itself draws about `rank` residuals there, so with few more than that it measures the
    scale and not the errors.
    """
    inliers = (model.curvatures * counted).sum() / 2
    return (inliers >= 2 * rank + _SPARE_INLIERS) | (inliers >= counted.sum() / 2)


def from_inverse(
    h: Any,
    model: Derivatives,
    jacobian: Any,
    inverse: Any,
    rank: Any,
    counted: Any,
    absolute: bool,
) -> Any:
    """The covariance of the variables whose columns `jacobian` has, or NaN if too few residuals.

    `inverse` is that of JᵀHJ, or for a robust loss that of JᵀJ. This runs traced and on the host.
    """
    numpy = numpy_for(model.c)

    def per_degree_of_freedom(total: Any, residuals: Any) -> Any:
        return numpy.where(residuals > rank, total / numpy.maximum(residuals - rank, 1), np.nan)

    if h.is_sum_of_squares:
        weights = numpy.broadcast_to(h.weights, model.c.shape)
        total, residuals = weights @ model.c**2, numpy.sum((weights != 0) & counted)
        variance = 1 if absolute else per_degree_of_freedom(total, residuals)
        return 2 * variance * inverse  # the Hessian of Σ wr² is 2W
    if h.is_robust:  # Huber's (1981) first estimate, with its correction for small samples
        psi, psi_slope = model.slopes / 2, model.curvatures / 2
        residuals = counted.sum()
        mean = (psi_slope * counted).sum() / residuals
        mean = numpy.where(_has_enough_inliers(model, rank, counted), mean, np.nan)
        if absolute:
            return inverse / mean
        spread = ((psi_slope - mean) ** 2 * counted).sum() / residuals
        correction = 1 + rank / residuals * spread / mean**2
        return (correction / mean) ** 2 * per_degree_of_freedom(psi @ psi, residuals) * inverse
    if h.averaged_examples:
        return inverse / h.averaged_examples
    if absolute:
        return inverse
    responses = jacobian @ inverse
    scores = model.slopes[:, None] * responses
    leverages = _curvatures(model) * (responses * jacobian).sum(axis=1)
    # The residuals that decide the fit are drawn to 0, and hide the noise if there are few of them.
    deciding, residuals = rank**2 / (leverages @ leverages), counted.sum()
    is_collapsed = (deciding < 2 * rank) & (deciding < residuals / 4)
    return scores.T @ scores * numpy.where((residuals > rank) & ~is_collapsed, 1, np.nan)


def _curvatures(model: Derivatives) -> Any:
    """The diagonal of H, for a loss that has no other entries."""
    if model.curvatures is not None:
        return model.curvatures
    lengths = (model.jacobian**2).sum(axis=1)
    return (model.curved * model.jacobian).sum(axis=1) / (lengths + (lengths == 0))
