"""The covariance of an estimate, from J there. docs/reference/statistics.md has the formulas."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._model.variables import held_variables
from ..errors import InputError
from ..losses import Huber, Loss
from ..oracles import Oracles
from ..pytrees import numpy_for
from .derivatives import Derivatives
from .information import Information, NullSpace, directions_at, information_at, residual_loss
from .noise_groups import (
    TOO_FEW_INLIERS,
    TOO_FEW_RESIDUALS,
    has_enough_inliers,
    is_gaussian,
    normal_moments,
)
from .sandwich import sandwich


class Scale(NamedTuple):
    """What the fit says of the size of the errors."""

    degrees_of_freedom: int
    #: It is taken from the residuals, and is uncertain itself.
    is_estimated: bool
    #: How far F rises over one standard error: a number, or one for each variable.
    rise: Any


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
    """Returns the covariance, and True if only the requested `rows` were computed.

    `left_out` counts the infinite entries of sigma.
    """
    require_formula(oracles)
    h, variables = residual_loss(oracles), oracles.variables
    directions = directions_at(oracles, x, dual)
    invert = partial(information_at, x=x, directions=directions, is_whole=is_whole, rows=rows)
    if has_closed_form(h):
        found, values, scale, remarks = _closed_form(h, invert(oracles), absolute)
    else:
        found, values, is_estimated, remarks = sandwich(oracles, x, absolute, invert)
        rise = _rises(found, values, directions.free)
        scale = Scale(int(found.counted.sum() - found.rank), is_estimated, rise)
    padding = np.sum(~found.counted) - left_out
    if scale.is_estimated and padding > 0:
        remarks.append(
            f"Residuals that are exactly 0 and depend on no variable ({padding:,} here) are taken "
            "for padding, and do not count as degrees of freedom."
        )
    if directions.has_released:
        remarks.append(
            "An inequality on several variables is active. The covariance leaves it out, and so "
            "overstates the errors across it. intervals() takes it into account."
        )

    held, free = held_variables(oracles.problem.fixed, variables), directions.free
    masks, undetermined, is_mapped = (~free & ~held, held), found.undetermined, found.is_mapped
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
            f"The Jacobian is rank deficient (rank {found.rank} of {free.sum()}): the data do "
            f"not determine {names}."
        )
    if not (free | held).all():
        on_bounds = variables.name(~free & ~held)
        limits = "Bounds" if directions.equalities is None else "Bounds or inequalities"
        remarks.append(f"{limits} are active at {on_bounds}, which the covariance holds fixed.")
    return Covariance(values, undetermined, *masks, found.null_space, scale, remarks), is_mapped


def require_formula(oracles: Oracles) -> None:
    """Raise the reason why this kind of fit has no covariance, if it has none."""
    g: Any = oracles.g
    if not g.is_separable or g.has_penalty:
        raise InputError("covariance needs a fit with no regularizer but bounds.")
    if not residual_loss(oracles).is_smooth:
        raise InputError(
            "covariance needs a smooth loss. Refit resampled data with least_squares_many instead."
        )


def has_closed_form(h: Loss) -> bool:
    """The covariance is a multiple of one inverse, which `from_inverse` gives."""
    is_one_scale = isinstance(h, Huber) and not np.ndim(h.delta)
    return h.is_sum_of_squares or is_one_scale or bool(h.averaged_examples)


def _closed_form(
    h: Any, found: Information, absolute: bool
) -> tuple[Information, np.ndarray, Scale, list[str]]:
    model, counted = found.model, found.counted
    factor = float(from_inverse(h, model, 1.0, found.rank, counted, absolute))
    # The inverse for a robust loss lacks the curvature of the loss.
    rise = factor / 2 * (model.curvatures[counted].mean() if h.is_robust else 1)
    if h.is_sum_of_squares:
        counted = counted & (h.weights != 0)
    freedom = int(counted.sum() - found.rank)
    remarks = [TOO_FEW_INLIERS if freedom > 0 else TOO_FEW_RESIDUALS] * bool(np.isnan(factor))
    scale = Scale(freedom, not absolute and is_gaussian(h), rise)
    return found, factor * found.inverse, scale, remarks


def _rises(found: Information, values: np.ndarray, free: np.ndarray) -> Any:
    """A variable without a variance of its own gets the mean of the others."""
    pair = (np.diag(a) if a.ndim == 2 else a for a in (values, found.inverse))
    rises = np.divide(*pair) / 2
    is_known = np.isfinite(rises) & (rises > 0) & ~found.undetermined
    otherwise = np.nan if np.isnan(values).any() else 0.5
    mean = rises[is_known].mean() if is_known.any() else otherwise
    if found.is_mapped:
        return mean
    of_all = np.full(free.size, mean)
    of_all[free] = np.where(is_known, rises, mean)
    return of_all


def from_inverse(
    h: Any, model: Derivatives, inverse: Any, rank: Any, counted: Any, absolute: bool
) -> Any:
    """The covariance, or NaN if there are too few residuals. This runs traced and on the host.

    `inverse` is that of JᵀHJ, or for a robust loss that of JᵀJ.
    """
    numpy = numpy_for(model.c)

    def per_degree_of_freedom(total: Any, residuals: Any) -> Any:
        return numpy.where(residuals > rank, total / numpy.maximum(residuals - rank, 1), np.nan)

    if h.is_sum_of_squares:
        weights = numpy.broadcast_to(h.weights, model.c.shape)
        total, residuals = weights @ model.c**2, numpy.sum((weights != 0) & counted)
        variance = 1 if absolute else per_degree_of_freedom(total, residuals)
        return 2 * variance * inverse  # the Hessian of Σ wr² is 2W
    if not h.is_robust:
        return inverse / h.averaged_examples

    psi, psi_slope, residuals = model.slopes / 2, model.curvatures / 2, counted.sum()
    if absolute:
        normal_square, normal_slope, far = normal_moments(h, 1)
        is_gross = abs(model.c) > far
        squares = counted @ numpy.where(is_gross, psi**2, normal_square)
        slopes = counted @ numpy.where(is_gross, numpy.maximum(psi_slope, 0), normal_slope)
        return numpy.where(slopes > 0, residuals * squares / slopes**2, np.nan) * inverse
    # Huber's (1981) first estimate, with its correction for small samples
    total = (psi_slope * counted).sum()
    mean = numpy.where(has_enough_inliers(total, rank, residuals), total / residuals, np.nan)
    spread = ((psi_slope - mean) ** 2 * counted).sum() / residuals
    correction = 1 + rank / residuals * spread / mean**2
    return (correction / mean) ** 2 * per_degree_of_freedom(psi @ psi, residuals) * inverse
