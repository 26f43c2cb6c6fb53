"""The covariance of an estimate, from the Jacobian there. docs/fits.md has the formulas."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .. import checks
from .._model.variables import held_variables
from ..errors import InputError
from ..losses import Huber, Logistic, SoftmaxCrossEntropy, Squares
from ..oracles import Oracles
from ..regularizers import Separable
from .local_model import LocalModel, Spectrum


class Covariance(NamedTuple):
    matrix: np.ndarray
    #: On the variables for which it has no finite value.
    remarks: list[str]


def estimate_covariance(oracles: Oracles, x: np.ndarray, absolute: bool) -> Covariance:
    g, variables = oracles.g, oracles.variables
    if not (isinstance(g, Separable) and g.l1 is None and g.l2 is None):
        raise InputError("covariance needs a fit with no regularizer but bounds.")
    checks.require_memory("the covariance", 32 * x.size * (x.size + oracles.outputs.size))
    lower, upper = map(np.asarray, g.bounds)
    free = (lower < x) & (x < upper)
    model = LocalModel.at(oracles, x)
    if not np.isfinite(model.jacobian[:, free]).all():
        raise InputError("covariance needs a finite Jacobian at the solution.")

    remarks: list[str] = []
    spectrum, inverse = _formula(oracles, model, free, absolute, remarks)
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


def _formula(
    oracles: Oracles, model: LocalModel, free: np.ndarray, absolute: bool, remarks: list[str]
) -> tuple[Spectrum, np.ndarray]:
    """The covariance of the free variables, and the decomposition that it rests on."""
    h, jacobian = oracles.h, model.jacobian[:, free]

    def per_degree_of_freedom(total: float, residuals: int) -> float:
        if residuals > spectrum.rank:
            return total / (residuals - spectrum.rank)
        remarks.append("There are too few residuals to estimate their variance.")
        return np.nan

    spectrum = (
        Spectrum.of(jacobian, model.accuracy) if isinstance(h, Huber) else model.spectrum(free)
    )
    inverse = spectrum.inverse_gram()
    if isinstance(h, Squares):
        weights = np.broadcast_to(h.weights, model.c.shape)
        total, residuals = weights @ model.c**2, int(np.count_nonzero(weights))
        variance = 1 if absolute else per_degree_of_freedom(total, residuals)
        return spectrum, 2 * variance * inverse  # the Hessian of Σ wr² is 2W
    if isinstance(h, Huber):  # Huber's (1981) first estimate, with its correction for small samples
        psi, psi_slope = model.slopes / 2, np.asarray(model.curvatures) / 2
        if not (mean := psi_slope.mean()) > 0:
            remarks.append("Too few residuals lie within the scale of the loss to estimate errors.")
            return spectrum, np.nan * inverse
        if absolute:
            return spectrum, inverse / mean
        correction = 1 + spectrum.rank / len(psi) * psi_slope.var() / mean**2
        variance = per_degree_of_freedom(psi @ psi, len(psi))
        return spectrum, (correction / mean) ** 2 * variance * inverse
    if isinstance(h, Logistic | SoftmaxCrossEntropy):  # h is a mean over the examples
        return spectrum, inverse / len(h.labels)
    if absolute:
        return spectrum, inverse
    if not _is_sum_of_terms(oracles, model):
        raise InputError(
            "covariance needs a loss that is a sum with one term for each value of c. If yours is "
            "a negative log-likelihood, pass absolute=True for the inverse of its information."
        )
    scores = (model.slopes[:, None] * jacobian) @ inverse
    has_freedom = np.isfinite(per_degree_of_freedom(1, len(scores)))
    return spectrum, scores.T @ scores * (1 if has_freedom else np.nan)


def _is_sum_of_terms(oracles: Oracles, model: LocalModel) -> bool:
    """Whether the Hessian of h is diagonal, which then multiplies each entry by its own number."""
    if oracles.h.elementwise:
        return True
    probe = jnp.asarray(np.random.default_rng(0).uniform(1, 2, model.c.size))
    on_ones, on_probe = (oracles.h.curvature(jnp.asarray(model.c), v) for v in (probe**0, probe))
    return np.allclose(on_probe, probe * on_ones, rtol=1e-9, atol=1e-12 * np.abs(on_probe).max())
