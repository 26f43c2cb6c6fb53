"""The covariance of an estimate, from J there. docs/reference/statistics.md has the formulas."""

from typing import Any, NamedTuple

import numpy as np

from .._model.constraints import residual_layout
from .._model.probing import has_diagonal_hessian
from .._model.variables import held_variables
from ..errors import InputError
from ..oracles import Oracles
from ..pytrees import numpy_for
from .information import Information, NullSpace, information_at, is_sandwich, residual_loss
from .local_model import Derivatives, on_host, values_at

_SPARE_INLIERS = 5


class Scale(NamedTuple):
    """What the fit says of the size of the errors."""

    degrees_of_freedom: int
    #: It is taken from the residuals, and is uncertain itself.
    is_estimated: bool
    #: How far F rises over one standard error. It is None where no single number says that.
    rise: float | None


class Covariance(NamedTuple):
    """Of the variables, or of linear functions of them."""

    #: The whole matrix, or its diagonal alone. It is finite also where `matrix` is not.
    values: np.ndarray
    undetermined: np.ndarray
    #: Which are held by bounds, and which by `fixed`.
    on_bounds: np.ndarray
    held: np.ndarray
    null_space: NullSpace | None
    scale: Scale
    #: On those for which it has no finite value.
    remarks: list[str]

    @property
    def is_whole(self) -> bool:
        return self.values.ndim == 2

    @property
    def matrix(self) -> np.ndarray:
        matrix, lacking = self.values.copy(), self.undetermined | self.on_bounds
        matrix[lacking] = matrix[..., lacking] = np.nan
        matrix[(self.undetermined,) * matrix.ndim] = np.inf
        matrix[self.held] = matrix[..., self.held] = 0
        return matrix

    @property
    def variances(self) -> np.ndarray:
        return self._replace(values=np.diag(self.values) if self.is_whole else self.values).matrix

    def mapped(self, rows: np.ndarray, is_whole: bool) -> "Covariance":
        """For the functions with these gradients, from the whole matrix."""
        images, free = rows @ self.values, ~(self.on_bounds | self.held)
        values = images @ rows.T if is_whole else np.einsum("ij,ij->i", images, rows)
        undetermined: Any = rows[:, self.undetermined].any(axis=1)
        if self.null_space:
            undetermined &= self.null_space.moves(rows[:, free])
        masks = _masks_of(rows, self.on_bounds, self.held)
        return Covariance(
            (values + values.T) / 2, undetermined, *masks, None, self.scale, self.remarks
        )


def _masks_of(rows: np.ndarray, on_bounds: np.ndarray, held: np.ndarray) -> tuple[Any, Any]:
    """The functions of no free variable: those that bounds hold, and the others."""
    is_constant = ~rows[:, ~(on_bounds | held)].any(axis=1)
    reads_bound = rows[:, on_bounds].any(axis=1)
    return is_constant & reads_bound, is_constant & ~reads_bound


def estimate_covariance(
    oracles: Oracles,
    x: np.ndarray,
    dual: Any,
    absolute: bool,
    is_whole: bool,
    rows: np.ndarray | None = None,
    left_out: int = 0,
) -> tuple[Covariance, bool]:
    """Also whether it is only that of `rows`. `left_out` counts the infinite entries of sigma."""
    require_formula(oracles, x, absolute)
    h, variables = residual_loss(oracles), oracles.variables
    free = np.broadcast_to(oracles.g.is_smooth_at(x), x.shape)  # type: ignore[attr-defined]
    found = information_at(oracles, x, free, dual, absolute, is_whole, rows)
    inverse, rank, undetermined, model, jacobian, counted, null_space, is_mapped = found
    values = from_inverse(h, model, jacobian, inverse, rank, counted, absolute)
    held = held_variables(oracles.problem.fixed, variables)
    masks, remarks = (~free & ~held, held), _remarks(h, found, values, absolute, left_out)

    if rows is not None and is_mapped:
        masks, names = _masks_of(rows, *masks), "all the variables"
    else:
        places = np.ix_(*[free] * values.ndim)
        values, of_free = np.zeros(x.shape * values.ndim), values
        values[places], undetermined = of_free, np.zeros(x.size, bool)
        undetermined[free] = found.undetermined
        names = variables.name(undetermined)
    if undetermined.any():
        remarks.append(
            f"The Jacobian is rank deficient (rank {rank} of {free.sum()}): the data do "
            f"not determine {names}."
        )
    if not (free | held).all():
        on_bounds = variables.name(~free & ~held)
        remarks.append(f"Bounds are active at {on_bounds}, which the covariance holds fixed.")
    scale = _scale(h, found, absolute)
    return Covariance(values, undetermined, *masks, null_space, scale, remarks), is_mapped


def _remarks(h: Any, found: Information, values: Any, absolute: bool, left_out: int) -> list[str]:
    remarks, rank, counted = [], found.rank, found.counted
    if h.is_robust and not _has_enough_inliers(found.model, rank, counted):
        remarks.append(
            "Too few residuals lie within the scale of the loss to estimate errors. Raise f_scale "
            "to about the size of the noise."
        )
    elif np.isnan(values).any() and counted.sum() > rank and not h.is_sum_of_squares:
        remarks.append(
            "Nearly all the curvature of the loss lies in a few residuals, which is too few to "
            "estimate errors. Widen the scale of the loss to about the size of the noise."
        )
    elif np.isnan(values).any():
        remarks.append("There are too few residuals to estimate their variance.")
    padding = np.sum(~counted) - left_out
    if not absolute and padding > 0 and (h.is_sum_of_squares or h.is_robust):
        remarks.append(
            f"Residuals that are exactly 0 and depend on no variable ({padding:,} here) are taken "
            "for padding, and do not count as degrees of freedom."
        )
    return remarks


def _scale(h: Any, found: Information, absolute: bool) -> Scale:
    model, counted, rise = found.model, found.counted, None
    if not is_sandwich(h, absolute):
        rise = float(from_inverse(h, model, None, 1.0, found.rank, counted, absolute)) / 2
        if h.is_robust:  # whose inverse lacks the curvature of the loss
            rise *= model.curvatures[counted].mean()
    if h.is_sum_of_squares:
        counted = counted & (h.weights != 0)
    is_estimated = not absolute and (h.is_sum_of_squares or h.is_robust)
    return Scale(int(counted.sum() - found.rank), is_estimated, rise)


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
