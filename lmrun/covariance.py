"""The covariance of a least-squares estimate, from the Jacobian at the solution."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import checks
from .errors import InputError
from .losses import Squares
from .oracles import Oracles
from .regularizers import Separable
from .solver import EPSILON


def estimate_covariance(oracles: Oracles, x: Array, absolute: bool) -> tuple[np.ndarray, list[str]]:
    """The matrix, and remarks on the variables for which it has no finite value."""
    g, h, variables = oracles.g, oracles.h, oracles.variables
    if not (isinstance(h, Squares) and isinstance(g, Separable) and g.l1 is None and g.l2 is None):
        raise InputError("covariance needs a sum of squares, with no regularizer but bounds.")
    checks.require_memory("the covariance", 32 * x.size * (x.size + oracles.outputs.size))

    weights = np.broadcast_to(h.weights, oracles.outputs.size)
    residuals, transposed = map(np.asarray, _residuals_and_jacobian(oracles, x))
    lower, upper = g.bounds
    free = np.asarray((lower < x) & (x < upper))
    jacobian = (np.sqrt(weights) * transposed[free]).T
    if not np.isfinite(jacobian).all():
        raise InputError("covariance needs a finite Jacobian at the solution.")

    inverse, rank, undetermined = _inverse_gram(jacobian)
    remarks, freedom = [], np.count_nonzero(weights) - rank
    if not absolute:
        inverse *= weights @ residuals**2 / freedom if freedom > 0 else np.nan
        if freedom <= 0:
            remarks.append("There are too few residuals to estimate their variance.")
    inverse[undetermined] = inverse[:, undetermined] = np.nan
    inverse[undetermined, undetermined] = np.inf
    matrix = np.full((x.size, x.size), np.nan)
    matrix[np.ix_(free, free)] = inverse
    if undetermined.any():
        remarks.append(
            f"The Jacobian is rank deficient (rank {rank} of {free.sum()}): the data do not "
            f"determine {variables.name(np.isinf(np.diag(matrix)))}."
        )
    if not free.all():
        remarks.append(
            f"Bounds are active at {variables.name(~free)}, which the covariance holds fixed."
        )
    return matrix, remarks


@jax.jit
def _residuals_and_jacobian(oracles: Oracles, x: Array) -> tuple[Array, Array]:
    point = oracles.evaluate(x)
    return point.c, lax.map(lambda u: oracles.jvp(point, u), jnp.eye(x.size))


def _inverse_gram(jacobian: np.ndarray) -> tuple[np.ndarray, int, np.ndarray]:
    """(JᵀJ)⁺, the rank, and the variables that the null space involves, whatever their units."""
    lengths = np.linalg.norm(jacobian, axis=0)
    lengths[lengths == 0] = 1
    _, values, right = np.linalg.svd(np.linalg.qr(jacobian / lengths, mode="r"))
    rank = int(np.sum(values > max(jacobian.shape) * EPSILON * values.max(initial=0)))
    root = right[:rank] / np.outer(values[:rank], lengths)
    return root.T @ root, rank, np.linalg.norm(right[rank:], axis=0) > 1e-7
