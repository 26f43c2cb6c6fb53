"""The covariance of an estimate, from the Jacobian there. docs/fits.md has the formulas."""

from typing import Any, NamedTuple

import numpy as np

from .._model.probing import has_diagonal_hessian
from .._model.variables import held_variables
from ..errors import InputError
from ..losses import Huber, Logistic, Loss, SoftmaxCrossEntropy, Squares
from ..oracles import Oracles
from ..pytrees import numpy_for
from ..regularizers import Separable
from .information import information_at
from .local_model import Derivatives, on_host, value_of_c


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
    oracles: Oracles, x: np.ndarray, absolute: bool, is_whole: bool = True
) -> Covariance:
    require_formula(oracles, x, absolute)
    h, variables = oracles.h, oracles.variables
    free = np.broadcast_to(oracles.g.is_smooth_at(x), x.shape)  # type: ignore[attr-defined]
    inverse, rank, undetermined, model, jacobian = information_at(
        oracles, x, free, absolute, is_whole
    )
    inverse = from_inverse(h, model, jacobian, inverse, rank, absolute)
    remarks: list[str] = []
    if isinstance(h, Huber) and not np.mean(model.curvatures) > 0:
        remarks.append("Too few residuals lie within the scale of the loss to estimate errors.")
    elif np.isnan(inverse).any():
        remarks.append("There are too few residuals to estimate their variance.")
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
    g, h = oracles.g, oracles.h
    if not (isinstance(g, Separable) and g.l1 is None and g.l2 is None):
        raise InputError("covariance needs a fit with no regularizer but bounds.")
    is_known = absolute or h.elementwise or isinstance(h, SoftmaxCrossEntropy)
    if not (is_known or has_diagonal_hessian(h, on_host(oracles, value_of_c, x)[0])):
        raise InputError(
            "covariance needs a loss that is a sum with one term for each value of c. If yours is "
            "a negative log-likelihood, pass absolute=True for the inverse of its information."
        )


def from_inverse(
    h: Loss, model: Derivatives, jacobian: Any, inverse: Any, rank: Any, absolute: bool
) -> Any:
    """The covariance of the variables whose columns `jacobian` has, or NaN if too few residuals.

    `inverse` is that of JᵀHJ, or for a robust loss that of JᵀJ. This runs traced and on the host.
    """
    numpy = numpy_for(model.c)

    def per_degree_of_freedom(total: Any, residuals: Any) -> Any:
        return numpy.where(residuals > rank, total / numpy.maximum(residuals - rank, 1), np.nan)

    if isinstance(h, Squares):
        weights = numpy.broadcast_to(h.weights, model.c.shape)
        total, residuals = weights @ model.c**2, numpy.sum(weights != 0)
        variance = 1 if absolute else per_degree_of_freedom(total, residuals)
        return 2 * variance * inverse  # the Hessian of Σ wr² is 2W
    if isinstance(h, Huber):  # Huber's (1981) first estimate, with its correction for small samples
        psi, psi_slope = model.slopes / 2, model.curvatures / 2
        mean = numpy.where(psi_slope.mean() > 0, psi_slope.mean(), np.nan)
        if absolute:
            return inverse / mean
        correction = 1 + rank / len(psi) * psi_slope.var() / mean**2
        return (correction / mean) ** 2 * per_degree_of_freedom(psi @ psi, len(psi)) * inverse
    if isinstance(h, Logistic | SoftmaxCrossEntropy):  # h is a mean over the examples
        return inverse / len(h.labels)
    if absolute:
        return inverse
    scores = (model.slopes[:, None] * jacobian) @ inverse
    return scores.T @ scores * numpy.where(len(scores) > rank, 1, np.nan)
