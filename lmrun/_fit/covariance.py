"""The covariance of an estimate, from the Jacobian there. docs/fits.md has the formulas."""

from typing import Any, NamedTuple

import numpy as np

from .. import checks
from .._model.probing import has_diagonal_hessian
from .._model.variables import held_variables
from ..errors import InputError
from ..losses import Huber, Logistic, Loss, SoftmaxCrossEntropy, Squares
from ..oracles import Oracles
from ..pytrees import numpy_for
from ..regularizers import Separable
from .local_model import Derivatives, LocalModel, Spectrum, on_host, value_of_c


class Covariance(NamedTuple):
    matrix: np.ndarray
    #: On the variables for which it has no finite value.
    remarks: list[str]


def estimate_covariance(oracles: Oracles, x: np.ndarray, absolute: bool) -> Covariance:
    require_formula(oracles, x, absolute)
    h, variables = oracles.h, oracles.variables
    checks.require_memory("the covariance", 32 * x.size * (x.size + oracles.outputs.size))
    free = np.asarray(oracles.g.is_smooth_at(x))  # type: ignore[attr-defined]
    model = LocalModel.at(oracles, x)
    if not np.isfinite(model.jacobian[:, free]).all():
        raise InputError("covariance needs a finite Jacobian at the solution.")

    jacobian, is_robust = model.jacobian[:, free], isinstance(h, Huber)
    spectrum = Spectrum.of(jacobian, model.accuracy) if is_robust else model.spectrum(free)
    inverse = from_inverse(h, model, jacobian, spectrum.inverse_gram(), spectrum.rank, absolute)
    remarks: list[str] = []
    if is_robust and not np.mean(model.curvatures) > 0:
        remarks.append("Too few residuals lie within the scale of the loss to estimate errors.")
    elif np.isnan(inverse).any():
        remarks.append("There are too few residuals to estimate their variance.")
    undetermined = spectrum.undetermined
    inverse[undetermined] = inverse[:, undetermined] = np.nan
    inverse[undetermined, undetermined] = np.inf
    matrix = np.full((x.size, x.size), np.nan)
    matrix[np.ix_(free, free)] = inverse
    held = held_variables(oracles.problem.fixed, variables)
    matrix[held] = matrix[:, held] = 0
    if undetermined.any():
        remarks.append(
            f"The Jacobian is rank deficient (rank {spectrum.rank} of {free.sum()}): the data do "
            f"not determine {variables.name(np.isinf(np.diag(matrix)))}."
        )
    if not (free | held).all():
        on_bounds = variables.name(~free & ~held)
        remarks.append(f"Bounds are active at {on_bounds}, which the covariance holds fixed.")
    return Covariance(matrix, remarks)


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
