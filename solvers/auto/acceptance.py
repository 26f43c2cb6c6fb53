"""Whether a trial is accepted, and whether the last point of a run is stationary.

A trial whose predicted decrease is within the rounding error of F is a *refinement*. F cannot judge
it, but the gradients at its two ends can, for several more digits of x.
"""

from functools import partial
from typing import NamedTuple, Self

import numpy as np
from jax import Array

from lmrun.floats import epsilon, tolerance
from lmrun.iterate import Iterate
from lmrun.oracles import Oracles, Point, noise_like
from lmrun.pytrees import branch, numpy_for, once_if, select
from lmrun.solver import Event, Scalar, Verdict

from .method import Trial
from .tuning import OuterTuning


class Rounding(NamedTuple):
    """Rounding errors, from the change that the last digit of every variable makes to c."""

    #: An upper estimate of the error of F.
    objective: Array
    #: The decrease that the model would predict from the errors in c and the gradient alone.
    prediction: Array
    #: ‖Dx‖² plus the gap, which takes its place where x is near 0. Steps are short beside this.
    squared_norm: Array

    @classmethod
    def at(
        cls, oracles: Oracles, point: Point, diagonal: Array, gap: Scalar, tuning: OuterTuning
    ) -> Self:
        squared_norm = (diagonal * point.x**2).sum()
        second_order = epsilon() ** 2 * (squared_norm + gap)
        through_c = (2 * gap) ** 0.5 * squared_norm**0.5
        if oracles.h.is_piecewise:  # whose slopes do not grow with its curvature
            slopes = oracles.h.gradient(point.c) * noise_like(point.c, 0)
            through_c = abs(oracles.vjp(point, slopes)) @ abs(point.x)
            second_order *= tuning.rounding_margin**2
        first_order = epsilon() * (abs(point.objective) + through_c)
        total = first_order + second_order + oracles.h.resolution
        return cls(tuning.rounding_margin * total, second_order, squared_norm + gap)


class Decision(NamedTuple):
    """The iterate after a trial, whose `event` says whether the trial was accepted."""

    iterate: Iterate
    gain_ratio: Array
    is_refinement: Array
    is_short: Array
    #: The noise of an adaptive integrator has decided the trial.
    is_noise: Scalar


def accept_or_reject(
    oracles: Oracles,
    before: Iterate,
    trial: Trial,
    mu: Array,
    rounding: Rounding,
    tuning: OuterTuning,
) -> Decision:
    """Apply the paper's test for sufficient decrease, or to a refinement the test by gradients."""
    numpy, center, point = numpy_for(trial.point.x), before.point, trial.point
    decrease = center.objective - point.objective
    # From a plateau a step can gain much, although the model has promised nothing.
    is_evident = decrease > rounding.objective + tuning.evident_decrease * abs(center.objective)
    is_refinement = (trial.predicted <= rounding.objective) & ~is_evident
    is_short = trial.squared_length <= tolerance(tuning.short_step) * rounding.squared_norm
    required = tuning.sufficient_decrease * mu * trial.squared_length
    is_sufficient = (decrease > 0) & (decrease >= required)
    is_harmless = is_short & (decrease >= -rounding.objective) & (point.x != center.x).any()
    passes_on_f = numpy.isfinite(decrease) & select(is_refinement, is_harmless, is_sufficient)
    gradient = branch(passes_on_f, lambda: oracles.gradient(point), lambda: before.gradient)

    def ratio_by_gradients() -> Array:
        """With the decrease by the trapezoidal rule, in which nothing large cancels."""
        if not oracles.g.is_separable:  # the change of such a g does cancel
            return numpy.ones(())
        smooth = (before.gradient + gradient) @ (point.x - center.x) / 2
        return -(smooth + oracles.g.change(center.x, point.x)) / abs(trial.predicted)

    ratio_by_f = decrease / trial.predicted if trial.gain_ratio is None else trial.gain_ratio
    gain_ratio = branch(is_refinement, ratio_by_gradients, lambda: ratio_by_f)
    gain_ratio = select(numpy.isnan(gain_ratio), 0.0, gain_ratio)
    accepted = passes_on_f & numpy.isfinite(gradient @ gradient)
    accepted &= ~is_refinement | (gain_ratio > tuning.refinement_gain_ratio)

    # A refinement lowers F by less than its rounding error, which must not show as a rise.
    point = point._replace(objective=numpy.minimum(point.objective, center.objective))
    moved = Iterate(point, gradient, before.counts.add(iteration=1))
    after = branch(accepted, lambda: moved, lambda: before._replace(event=Event.REJECTED))
    after = after.spent(c_evals=1, vjps=passes_on_f)
    is_noise: Scalar = np.False_
    if oracles.jacobian.c.summary.is_open_ended:
        is_odd = (abs(gain_ratio - 1) > tuning.noise_share) & ~is_refinement
        is_creeping = is_short & (mu > tuning.creeping_mu)
        test = partial(_is_noise, oracles, center, trial, is_creeping, tuning)
        is_noise, after = once_if(is_odd, test, is_noise), after.spent(jvps=2 * is_odd)
    return Decision(after, gain_ratio, is_refinement, is_short, is_noise)


def _is_noise(
    oracles: Oracles, center: Point, trial: Trial, is_creeping: Array, tuning: OuterTuning
) -> Array:
    """Whether c has changed in a way that its derivatives cannot explain, by enough to matter."""
    norm, end = numpy_for(center.x).linalg.norm, trial.point
    first = oracles.jvp(center, end.x - center.x)
    error = end.c - center.c - first
    if oracles.jacobian.is_black_box:  # whose J at the end of the step is too costly
        is_unexplained = is_creeping & (norm(error) > norm(first))
    else:  # a smooth c follows the trapezoidal rule wherever J is nearly constant along the step
        bend = oracles.jvp(end, end.x - center.x) - first
        error -= bend / 2
        is_unexplained = norm(bend) < tuning.straight_step * norm(first)
        is_unexplained &= norm(error) > norm(bend) / 4
    effect = abs(oracles.h.gradient(center.c + error / 2) @ error)
    return is_unexplained & (effect > tuning.noise_share * trial.predicted)


def final_verdict(
    oracles: Oracles,
    iterate: Iterate,
    diagonal: Array,
    gap: Scalar,
    rounding: Rounding,
    tuning: OuterTuning,
) -> Scalar:
    """`STATIONARY` if no single variable could lower F by more than rounding, else `STALLED`."""
    if not oracles.g.is_separable:
        return Verdict.STALLED  # the driver then applies its own test
    slope = oracles.g.residual(iterate.point.x, iterate.gradient)
    allowed = (
        tuning.stationary_rounding_errors * rounding.objective
        + tolerance(tuning.stationary_share_of_gap) * gap
    )
    is_stationary = (slope**2 <= 2 * diagonal * allowed).all()
    return select(is_stationary, Verdict.STATIONARY, Verdict.STALLED)
