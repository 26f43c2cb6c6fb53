"""What a run's last point is worth. docs/reference/statistics.md describes each warning."""

from functools import cached_property
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..floats import epsilon, tolerance
from ..oracles import Operator
from ..regularizers import Separable
from ..solver import EPSILON
from .certificate import BestStep
from .derivatives import Derivatives, Spectrum, objective_at
from .gauss_newton import GaussNewtonModel
from .information import residual_loss

#: A small Jacobian is formed only if it costs no more than the run did, or has so few columns.
FEW_VARIABLES = 50
#: A variable within this many standard errors of 0 may as well be 0.
_SIGNIFICANCE = 3
_SUSPECTS = 5
#: A variable has run off if the model would still move it by this share of its size,
_UNSETTLED_STEP = 1e-3
#: and if it has grown by this factor,
_RUNAWAY_GROWTH = 1e3
#: or has at least tripled while its influence fell a millionfold.
_SUSPICIOUS_GROWTH, _LOST_INFLUENCE = 3, 1e-6
#: A Gauss–Newton step is of no interest if it changes x by less than this share,
_NEGLIGIBLE_STEP = 1e-6
#: or if it gains this share of one residual's variance, which is a third of a standard error.
_NEGLIGIBLE_GAIN = 0.1
#: Variables cancel if moving all of them has at most this share of the squared effect of one.
_CANCELLED = 1e-4
#: The variables that run along a valley move by at least this share of the fastest one's pace.
_SAME_PACE = 0.1


def _cancel_each_other(x: Any, paces: Any, diagonal: Any, times: Operator, gap: Any) -> Any:
    """Whether the variables with the highest paces have large effects on c, and a small joint one.

    A pace is a variable's Gauss–Newton step as a share of its size, or 0 if it has not grown.
    `diagonal` and `times` are those of the Gauss–Newton matrix.
    """
    outward = x * ((paces > 0) & (paces >= _SAME_PACE * paces.max()))
    largest_effect, joint_effect = (diagonal * outward**2).max(), outward @ times(outward)
    return (largest_effect > gap) & (joint_effect < tolerance(_CANCELLED) * largest_effect)


def runs_along_an_open_valley(model: GaussNewtonModel, best: BestStep, x0: Array) -> Array:
    """`Review.is_in_an_open_valley` for traced code, which has no spectrum but the model's step."""
    x, least_growth = model.x, _RUNAWAY_GROWTH if epsilon() == EPSILON else _SUSPICIOUS_GROWTH
    is_grown = abs(x) > least_growth * jnp.where(x0 == 0, 1, abs(x0))
    paces = abs(best.found.step / x)
    paces = jnp.where(model.slope.free & is_grown & (paces > tolerance(_UNSETTLED_STEP)), paces, 0)
    return _cancel_each_other(x, paces, best.normal.diagonal, best.normal.times, model.gap)


class Review:
    """For a separable g and a small J. Each question is answered on demand."""

    def __init__(self, model: GaussNewtonModel, x0: np.ndarray) -> None:
        assert model.dense
        self.oracles, self.x0, self.x, self.model = model.oracles, x0, model.x, model.dense
        self.objective, self.gap, self.slope = model.objective, model.gap, model.slope.subgradient
        self.g = cast(Separable, self.oracles.g)
        self.lower, self.upper = (np.broadcast_to(b, x0.shape) for b in self.g.bounds)
        # F(x0) includes any remote outliers, which the model has drawn in.
        decrease = 0 if self.oracles.anchor else model.first_objective - self.objective
        self._is_exact_fit = self.gap <= 1e-20 * decrease
        self._is_own_or_kinked = residual_loss(self.oracles).may_have_kinks
        self.is_finite = _is_finite(self.model) and bool(np.isfinite(self.slope).all())

    @property
    def is_in_an_open_valley(self) -> bool:
        """Whether variables have run off together, each cancelling the effect of the others.

        F still falls along such a valley. The run has ended only because the cancellation has made
        the rounding error of F larger than a step's gain.
        """
        if not self.is_finite or self._is_exact_fit or not self._ran_off.any():
            return False
        root, diagonal = self.model.root, self.model.influence**2
        paces = np.where(self._undetermined, np.inf, abs(self._newton_step / self.x))
        paces = np.where(self._ran_off, paces, 0)
        return bool(
            _cancel_each_other(self.x, paces, diagonal, lambda v: root @ v @ root, self.gap)
        )

    @cached_property
    def _inside(self) -> np.ndarray:
        """The variables around which g is smooth."""
        return np.asarray(self.g.is_smooth_at(self.x))

    @cached_property
    def _spectrum(self) -> Spectrum:
        return self.model.spectrum(self._inside)

    @cached_property
    def _undetermined(self) -> np.ndarray:
        undetermined = np.zeros_like(self._inside)
        undetermined[self._inside] = self._spectrum.undetermined
        return undetermined

    @cached_property
    def _newton_step(self) -> np.ndarray:
        """The undamped Gauss–Newton step of the variables that no bound holds."""
        step = np.zeros_like(self.x)
        step[self._inside] = -self._spectrum.inverse_gram() @ self.slope[self._inside]
        return step

    def is_within_noise(self) -> bool:
        """Whether a run that has stalled on an inexact model has nothing left worth having.

        An adaptive integrator or float32 makes F rough far above the rounding of float64, so the
        solvers' own tests for stationarity cannot pass.
        """
        if not (self.is_finite and self.oracles.jacobian.is_inexact):
            return False
        residual, influence, step = self.slope, self.model.influence, self._newton_step
        if residual[~self._inside].any() or self._spectrum.undetermined.any():
            return False
        variance = self.gap / max(len(self.model.c), 100)
        is_short = np.linalg.norm(influence * step) <= _NEGLIGIBLE_STEP * np.linalg.norm(
            influence * self.x
        )
        return bool(is_short or -residual @ step / 2 <= _NEGLIGIBLE_GAIN * variance)

    def warnings(self) -> list[str]:
        if not self.is_finite:
            return []
        ran_off = self._ran_off
        idle = self._without_influence() & ~ran_off
        name, found = self.oracles.variables.name, []
        if idle.any():
            found.append(
                f"The objective does not depend on {name(idle)} here (no influence), so the data "
                "do not determine that. Try another start."
            )
        if ran_off.any():
            farthest = np.flatnonzero(ran_off)[np.argmax(np.abs(self.x[ran_off]))]
            found.append(
                f"{name(ran_off)} ran off along an asymptote, as far as {self.x[farthest]:.3g}, so "
                "the data do not determine that. Try another start, bounds, or a simpler model."
            )
        is_regression = self.x.size <= FEW_VARIABLES and not (
            self.g.has_penalty or self._is_exact_fit
        )
        # The size of the noise is unknown for a loss of the user's own, and for one with kinks.
        return found or (self._no_signal() if is_regression and not self._is_own_or_kinked else [])

    def _without_influence(self) -> np.ndarray:
        sizes, size = np.maximum(np.abs(self.x), 1), abs(self.objective)
        is_flat = (self.model.influence * sizes) ** 2 <= 1e-4 * EPSILON * size
        # A loss may have slopes and no curvature.
        pull = np.abs(self.model.slopes) @ np.abs(self.model.jacobian) * sizes
        is_idle = is_flat & (pull <= EPSILON**0.5 * size) & (self.lower < self.upper)
        if not (self._is_own_or_kinked and is_idle.any()):
            return is_idle
        # If c is a whole negative log-likelihood, J is 0 at its minimum. Only F shows an influence.
        moved = np.clip(self.x + 1e-3 * is_idle * sizes, self.lower, self.upper)
        return is_idle & (abs(objective_at(self.oracles, moved) - self.objective) <= 1e-12 * size)

    @cached_property
    def _ran_off(self) -> np.ndarray:
        if self.g.has_penalty:
            return np.zeros(self.x.size, bool)
        growth = np.abs(self.x) / np.where(self.x0 == 0, 1, np.abs(self.x0))
        grown = self._inside & (growth > _SUSPICIOUS_GROWTH)
        if not grown.any():
            return grown
        unsettled = np.abs(self._newton_step) > _UNSETTLED_STEP * np.abs(self.x)
        if not (grown & (unsettled | self._undetermined)).any():
            return np.zeros_like(grown)
        start = self._derivatives_at(self.x0)
        if not _is_finite(start):
            return grown & unsettled & (growth > _RUNAWAY_GROWTH)
        # Variables that can stand in for each other from the start drift without running off.
        first, is_redundant = start.spectrum(self._inside), np.zeros_like(grown)
        is_redundant[self._inside] = first.undetermined
        faded = (self.model.influence < _LOST_INFLUENCE * start.influence) & ~is_redundant
        unsettled |= self._undetermined & (faded | (first.rank > self._spectrum.rank))
        return grown & unsettled & ((growth > _RUNAWAY_GROWTH) | faded)

    def _no_signal(self) -> list[str]:
        """An amplitude that cannot be told from 0 leaves the shape that it multiplies unknown."""
        model, name = self.model, self.oracles.variables.name
        if model.weights is None:
            variance = 2 * self.gap / len(model.c)
        else:
            counted = model.weights > 0
            variance = np.mean(model.slopes[counted] ** 2 / model.weights[counted])
        scores = np.abs(self.x) * model.influence / np.sqrt(variance)
        scores[~self._inside] = np.inf
        shapes = (self.lower < self.upper) & (model.influence > 0)
        # An amplitude keeps its influence as it vanishes, so the most influential come first.
        weak = np.flatnonzero(scores < _SIGNIFICANCE)
        for index in weak[np.argsort(-model.influence[weak])][:_SUSPECTS]:
            is_suspect = np.arange(self.x.size) == index
            at_zero = np.where(is_suspect, 0, self.x)
            if not self.lower[index] <= 0 <= self.upper[index]:
                continue
            without = self._influence_at(at_zero)
            if without[index] > 0 and (lost := shapes & (without == 0)).any():
                return [
                    f"The fit found no signal: {name(is_suspect)} = {self.x[index]:.2g} cannot be "
                    f"told from 0, and at 0 the objective does not depend on {name(lost)}. "
                    "Try a start that is nearer to the data."
                ]
        return []

    def _influence_at(self, x: np.ndarray) -> np.ndarray:
        try:
            return self._derivatives_at(x).influence
        except Exception:  # 0 may be outside the model's domain, and the fit never went there
            return np.full(x.size, np.nan)

    def _derivatives_at(self, x: np.ndarray) -> Derivatives:
        return Derivatives.at(self.oracles, self.oracles.evaluate(x))


def _is_finite(derivatives: Derivatives) -> bool:
    return bool(np.isfinite(derivatives.root).all())
