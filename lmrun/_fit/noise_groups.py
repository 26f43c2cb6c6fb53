"""What squares and robust losses say of the noise, for groups of residuals that are alike.

As in Huber's (1981) estimate, ψ is half the slope of a term, and ψ' half its curvature. For a loss
on blocks, ψ² and ψ' are means over a block.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..losses import Huber, Loss
from ..losses.robust import OnNorms
from ..pytrees import numpy_for

#: A group's own residuals give the size of its noise if they have this many degrees of freedom.
_LEAST_FREEDOM = 8
_SPARE_INLIERS = 5
#: A residual is a gross outlier if a normal one is so large with this probability,
_GROSS_PROBABILITY = 1e-5
#: or, where the size of the noise is unknown, if the loss gives it less than this weight.
_GROSS_WEIGHT = 0.1
_QUANTILES = (np.arange(64) + 0.5) / 64

TOO_FEW_INLIERS = (
    "Too few residuals lie within the scale of the loss to estimate errors. Raise f_scale "
    "to about the size of the noise."
)
TOO_FEW_RESIDUALS = "There are too few residuals to estimate their variance."
_UNKNOWN_WEIGHTS = (
    "Beside a likelihood, the weights of Squares do not show the variance of its residuals. Divide "
    "those by their deviations and use Squares(0.5), or pass absolute=True if F is a negative "
    "log-likelihood as it stands."
)


def is_gaussian(h: Loss) -> bool:
    """Near 0 it is −2 log L of normal noise."""
    return h.is_sum_of_squares or isinstance(h, Huber | OnNorms)


def has_enough_inliers(psi_slope_sum: Any, rank: Any, count: Any) -> Any:
    """Huber's estimate reads the density of the errors off the residuals within the loss's scale.

    The fit itself draws about `rank` residuals there, so with few more than that it measures the
    scale and not the errors.
    """
    return (psi_slope_sum >= 2 * rank + _SPARE_INLIERS) | (psi_slope_sum >= count / 2)


def normal_moments(scalar: Huber, size: int) -> tuple[Any, Any, float]:
    """The means of ψ² and ψ' for a block of standard normal noise, and the norm of an outlier."""
    from scipy.special import chdtri

    squares = chdtri(size, _QUANTILES)
    squares = (squares / squares.mean()).reshape(-1, *[1] * np.ndim(scalar.delta))
    weights = scalar.majorant(numpy_for(scalar).sqrt(size * squares)) / 2
    # By Stein's lemma the mean of ψ' is that of r·ψ, which has no jump at the scale of the loss.
    moments = (weights**2 * squares).mean(axis=0), (weights * squares).mean(axis=0)
    return *moments, np.sqrt(chdtri(size, _GROSS_PROBABILITY))


class Group(NamedTuple):
    """Residuals whose noise has one size. The arrays have a number for each of the `entries`."""

    entries: np.ndarray
    #: The expected curvature of the loss.
    curvatures: np.ndarray
    #: The variance of the loss's slope, where the residuals have the variance 1.
    nominal: np.ndarray
    #: The weights of squares, or 1 for a robust loss. Gross outliers have None, and nothing is
    #: estimated from them: `nominal` has their squared slopes.
    weights: Any
    #: Σ ψ²/weight, and the mean and the relative variance of ψ'.
    total: float = 0.0
    mean: float = 1.0
    spread: float = 0.0


def groups_of(
    h: Any, entries: slice, c: np.ndarray, counted: np.ndarray, absolute: bool
) -> Iterator[Group]:
    places, y, counted = np.arange(c.size)[entries], c[entries], counted[entries]
    if h.is_sum_of_squares:
        weights = np.broadcast_to(h.weights, y.shape)
        places, y, weights = (a[counted & (weights > 0)] for a in (places, y, weights))
        yield Group(places, 2 * weights, 4 * weights**2, weights, weights @ y**2)
        return

    axes: tuple[int, ...] = ()
    scalar, shape = h, y.shape
    if isinstance(h, OnNorms):
        scalar, shape, axes = h.scalar, h.layout.shape, h.layout.axes
    norms = np.sqrt(np.sum(y.reshape(shape) ** 2, axes, keepdims=True))
    size, weight = y.size // norms.size, scalar.majorant(norms) / 2
    *normal, far = normal_moments(scalar, size)
    by_block = (
        (weight * norms) ** 2 / size,
        (scalar.curvature(norms, np.ones_like(norms)) / 2 + (size - 1) * weight) / size,
        norms > far if absolute else weight < _GROSS_WEIGHT,
        np.round(np.log2(scalar.delta)),
    )
    squares, slopes, is_gross, octaves, normal_squares, normal_slopes = (
        np.broadcast_to(a, shape).ravel() for a in (*by_block, *normal)
    )
    gross = counted & is_gross
    yield Group(places[gross], 2 * np.maximum(slopes[gross], 0), 4 * squares[gross], None)
    for octave in np.unique(octaves[counted & ~gross]):
        members = counted & (octaves == octave)
        bulk = members & ~gross
        # The negative curvatures of gross outliers count here, since B must be positive.
        mean = (slopes[bulk].sum() + np.minimum(slopes[members & gross], 0).sum()) / bulk.sum()
        mean = max(mean, _GROSS_WEIGHT / bulk.sum())
        expected = normal_slopes[bulk] if absolute else np.full(bulk.sum(), mean)
        estimate = squares[bulk].sum(), mean, slopes[bulk].var() / mean**2
        yield Group(places[bulk], 2 * expected, 4 * normal_squares[bulk], 1.0, *estimate)


def slope_variances(
    groups: list[Group], leverages: np.ndarray, absolute: bool, examples: int
) -> tuple[np.ndarray, list[str]]:
    """The variance of the loss's slope at each residual, and why any is NaN.

    `examples` is 0, unless F holds a negative log-likelihood that is a mean over so many.
    """
    variances, remarks = np.zeros(leverages.size), []
    estimates = [_estimate(g, leverages[g.entries].sum()) for g in groups if g.weights is not None]
    all_total, all_freedom = np.sum([(0, 0), *estimates], axis=0)
    for group in (group for group in groups if group.entries.size):
        rank, count = leverages[group.entries].sum(), group.entries.size
        total, freedom = _estimate(group, rank)
        if group.weights is None:
            found: Any = group.nominal
        elif absolute and not examples:
            found = group.nominal / group.weights  # weights are inverse variances
        elif examples and (absolute or freedom < _LEAST_FREEDOM):
            found = _beside_a_likelihood(group, absolute, examples)
        elif all_freedom < 0.5:
            found = TOO_FEW_RESIDUALS
        elif freedom < _LEAST_FREEDOM < all_freedom:
            found = 4 * group.weights * group.mean**2 * all_total / all_freedom
        elif not has_enough_inliers(group.mean * count, rank, count):
            found = TOO_FEW_INLIERS
        else:
            pooled = total / freedom if freedom >= _LEAST_FREEDOM else all_total / all_freedom
            found = 4 * group.weights * group.mean**2 * pooled
        remarks += [found] * isinstance(found, str)
        variances[group.entries] = np.nan if isinstance(found, str) else found
    return variances, [*dict.fromkeys(remarks)]


def _estimate(group: Group, rank: float) -> tuple[float, float]:
    """Huber's estimate of the noise's variance times its degrees of freedom, and their number."""
    correction = 1 + rank / max(group.entries.size, 1) * group.spread
    return (correction / group.mean) ** 2 * group.total, group.entries.size - rank


def _beside_a_likelihood(group: Group, absolute: bool, examples: int) -> Any:
    """The weights 1 and ½ are −2 log L and −log L of residuals that have the variance 1."""
    if np.isin(group.weights, (1, 0.5)).all():
        return group.nominal
    return group.curvatures / examples if absolute else _UNKNOWN_WEIGHTS
