"""The covariance B⁻¹AB⁻¹ for a loss on blocks, a loss for each branch, or a loss of the user's own.

B is the expected Hessian of F, and A the variance of its gradient. Each term gives both for its own
values of c. docs/reference/statistics.md says how.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._model.constraints import has_constraints, residual_layout
from .._model.probing import has_diagonal_hessian
from ..losses import Loss, Squares
from ..losses.branches import ByBranch
from ..oracles import Oracles
from ..pytrees import mapped
from .derivatives import values_at
from .information import Information, derivatives_of_loss, residual_loss
from .noise_groups import TOO_FEW_RESIDUALS, groups_of, is_gaussian, slope_variances

#: The variance of the gradient of a negative log-likelihood is its Hessian, within this factor.
_AGREEMENT = 1.5
#: Values of c count as examples only if there are this many more of them than variables.
_SPARE_EXAMPLES = 8
_UNKNOWN_SCALE = (
    "The standard errors depend on what your loss stands for, which the fit does not show. If it "
    "is a negative log-likelihood, pass absolute=True."
)
_FEW_DECIDE = (
    "Nearly all the curvature of the loss lies in a few residuals, which is too few to estimate "
    "errors. Widen the scale of the loss to about the size of the noise."
)
#: The sparse method changes the weights in B by this share, for a derivative of the inverse.
_DIFFERENCE = 1e-3


class Sandwich(NamedTuple):
    information: Information
    values: np.ndarray
    #: The size of the noise is taken from the residuals.
    is_estimated: bool
    #: Why the values are NaN, if they are.
    remarks: list[str]


class _Term(NamedTuple):
    loss: Loss
    entries: slice


@dataclass(frozen=True)
class _Parts:
    """The terms of the loss by their kind, at the values c."""

    c: np.ndarray
    terms: list[_Term]

    @property
    def likelihoods(self) -> list[_Term]:
        return [term for term in self.terms if term.loss.averaged_examples]

    @property
    def own(self) -> list[_Term]:
        return [t for t in self.terms if not (t.loss.averaged_examples or is_gaussian(t.loss))]

    def is_diagonal(self, term: _Term) -> bool:
        return has_diagonal_hessian(term.loss, self.c[term.entries])

    def is_of_residuals(self, term: _Term) -> bool:
        """It is a sum with a term for each value, and each term is least at 0."""
        at_zero, _ = derivatives_of_loss(term.loss, 0 * self.c[term.entries])
        return self.is_diagonal(term) and not at_zero.any()


def sandwich(
    oracles: Oracles, x: np.ndarray, absolute: bool, invert: Callable[..., Information]
) -> Sandwich:
    """`invert(oracles, is_exact, may_be_sparse)` gives the inverse of a problem's Hessian."""
    h, count = residual_loss(oracles).for_standard_errors(), residual_layout(oracles.outputs).size
    parts = _Parts(values_at(oracles, x).c[:count], [*_terms(h, slice(0, count))])
    plain = oracles.replace(h=Squares())
    image = plain.jvp_at(x)(np.random.default_rng(0).normal(size=x.size))[:count]
    counted = (parts.c != 0) | (image != 0)
    groups = [
        group
        for loss, entries in parts.terms
        if is_gaussian(loss)
        for group in groups_of(loss, entries, parts.c, counted, absolute)
    ]
    curvatures = np.zeros(count)
    for group in groups:
        curvatures[group.entries] = group.curvatures

    are_residuals = all(map(parts.is_of_residuals, parts.own))
    is_exact = bool(parts.own) and (absolute or not are_residuals)
    may_be_sparse = not parts.own or (absolute and (are_residuals or plain.looks_linear(x)))
    found = invert(_with_curvatures(oracles, parts, curvatures), is_exact, may_be_sparse)
    # F is a negative log-likelihood over this many examples.
    examples = max((term.loss.averaged_examples for term in parts.likelihoods), default=is_exact)
    is_estimated = not (absolute or examples)

    if found.jacobian is None:
        leverages = counted * found.rank / counted.sum()
        variances, remarks = slope_variances(groups, leverages, absolute, examples)
        # A is a multiple of B plus an excess E in the Gaussian terms, which adds −d/dt (B + tE)⁻¹.
        sizes = np.where(curvatures > 0, curvatures, curvatures.max() or 1)
        least_ratio = np.min(variances / sizes, where=curvatures > 0, initial=np.inf)
        factor = 1 / examples if examples else least_ratio
        values, excess = factor * found.inverse, variances - factor * curvatures
        if not np.isfinite(largest := np.max(abs(excess) / sizes)):
            values = values * np.nan
        elif largest > _DIFFERENCE**2 * factor:
            step = _DIFFERENCE / largest
            moved = _with_curvatures(oracles, parts, curvatures + step * excess)
            values += (found.inverse - invert(moved, is_exact, True).inverse) / step
        return Sandwich(found, values, is_estimated, remarks)

    responses = found.jacobian @ found.inverse
    spreads = (responses * found.jacobian).sum(axis=1)
    variances, remarks = slope_variances(groups, curvatures * spreads, absolute, examples)
    values, hessian = (responses.T @ (a[:, None] * responses) for a in (variances, curvatures))
    rank = found.rank - curvatures @ spreads
    for loss, entries in parts.likelihoods:
        curved = mapped(partial(loss.curvature, parts.c[entries]), responses[entries].T)
        values += curved @ responses[entries] / loss.averaged_examples
        hessian += curved @ responses[entries]
        rank -= np.vdot(curved.T, found.jacobian[entries])
    if parts.own:
        as_likelihood = found.inverse - hessian
        own = as_likelihood
        if not absolute:
            is_one_array = [len(shape) for shape in residual_layout(oracles.outputs).shapes] == [1]
            scores = _Scores.of(parts, counted, spreads, rank)
            own = scores.covariance(responses, as_likelihood, are_residuals, is_one_array)
        if isinstance(own, str):
            remarks.append(own)
            own = np.nan
        values += own
    return Sandwich(found, (values + values.T) / 2, is_estimated, remarks)


def _terms(h: Loss, entries: slice) -> Iterator[_Term]:
    if not isinstance(h, ByBranch):
        yield _Term(h, entries)
        return
    start = entries.start
    for loss, size in zip(h.terms, h.sizes, strict=True):
        yield from _terms(loss, slice(start, start := start + size))


def _with_curvatures(oracles: Oracles, parts: _Parts, curvatures: np.ndarray) -> Oracles:
    """The problem whose Hessian is B. A Gaussian term becomes squares of its expected curvature."""
    losses = [Squares(curvatures[at] / 2) if is_gaussian(h) else h for h, at in parts.terms]
    h: Any = ByBranch(tuple(losses), tuple(at.stop - at.start for _, at in parts.terms))
    if has_constraints(oracles.outputs):
        h = oracles.h.replace(terms=(h, oracles.h.terms[1]))  # type: ignore[attr-defined]
    return oracles.replace(h=h)


class _Scores(NamedTuple):
    """What each value of c adds to the gradient of the user's own loss, if that is an example."""

    slopes: np.ndarray
    #: Jᵢ·B⁻¹·Jᵢ, and that times the curvature of the loss.
    spreads: np.ndarray
    leverages: np.ndarray
    #: The share of the variables that this loss determines.
    rank: float
    examples: int
    is_separable: bool

    @classmethod
    def of(cls, parts: _Parts, counted: np.ndarray, spreads: np.ndarray, rank: float) -> "_Scores":
        slopes, curvatures, count = 0 * spreads, 0 * spreads, 0
        for loss, entries in parts.own:
            slopes[entries], curvatures[entries] = derivatives_of_loss(loss, parts.c[entries])
            count += counted[entries].sum()
        is_separable = all(map(parts.is_diagonal, parts.own))
        return cls(slopes, spreads, curvatures * spreads, rank, count, is_separable)

    def covariance(
        self, responses: np.ndarray, as_likelihood: Any, are_residuals: bool, is_one_array: bool
    ) -> Any:
        """Its share of the covariance, or why that is unknown."""
        if are_residuals:
            # The residuals that decide the fit are drawn to 0, and if they are few, hide the noise.
            deciding = self.rank**2 / (self.leverages @ self.leverages)
            is_collapsed = deciding < min(2 * self.rank, self.examples / 4)
            if self.examples < self.rank + 0.5:
                return TOO_FEW_RESIDUALS
            return _FEW_DECIDE if is_collapsed else self._by_examples(responses)
        if not self.is_separable or self.examples < self.rank + _SPARE_EXAMPLES:
            return _UNKNOWN_SCALE
        # Beside curved terms a linear one is no example, but a normalisation or an expected count.
        is_example = (self.leverages != 0) | (not self.leverages.any())
        shares = is_example * self.slopes**2 * self.spreads
        are_examples = is_one_array and not self.slopes[~is_example].any()
        allowed = np.log(_AGREEMENT)
        if are_examples:  # which need no guess, so the Hessian must agree within three errors
            allowed = min(allowed, 3 * np.linalg.norm(shares) / shares.sum())
        if abs(np.log(shares.sum() / self.rank)) <= allowed:
            return as_likelihood
        return self._by_examples(responses) if are_examples else _UNKNOWN_SCALE

    def _by_examples(self, responses: np.ndarray) -> np.ndarray:
        """MacKinnon and White's HC3, which makes up for the pull of a fit towards each example."""
        scores = (self.slopes / np.maximum(1 - self.leverages, 0.1))[:, None] * responses
        return scores.T @ scores
