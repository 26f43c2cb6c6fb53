"""What the outer loop asks of a method for the subproblem

    minimise  ∇ᵀu + ½uᵀBu + μ/2·‖Du‖² + g(x_k + u).

Here ∇ is the gradient of h∘c at x_k, and B = JᵀHJ is the Gauss–Newton matrix, with J the Jacobian
of c and H the Hessian of h. The diagonal D carries the units of x and F, so μ is a pure number.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jax import Array

from lmrun.iterate import Iterate
from lmrun.losses.base import Curvature, Loss
from lmrun.oracles import Oracles, Point
from lmrun.pytrees import Node, has_tracers, numpy_for
from lmrun.solver import Scalar, Solver

from .tuning import DenseTuning, MethodTuning


class Feedback(NamedTuple):
    """What the outer loop tells a method about the run so far."""

    mu: Scalar
    #: F − g* − h*. Where that is not known, a number of the same order.
    gap: Scalar
    #: The last trial's actual decrease over its predicted one.
    gain_ratio: Scalar = 1.0
    #: The square root of the share of the gap that the last accepted step closed.
    progress: Scalar = 1.0
    #: Steps gain less than the rounding error of F. The run may end on the next one, so the method
    #: must use no approximation that could make a point look stationary.
    is_refining: Scalar = np.False_


class Trial(NamedTuple):
    """A method's proposal for the next iterate."""

    point: Point
    #: The decrease of the model, without its damping term.
    predicted: Array
    #: ‖Du‖².
    squared_length: Array
    #: The gain ratio of the model's own step, if a line search has made `point` another one.
    gain_ratio: Array | None = None


class Method(Node, ABC):
    """A policy for steps. Its state has the fields `done` and `diagonal`, which estimates B's."""

    tuning: MethodTuning
    runs_on_host: ClassVar[bool] = False

    @property
    def forms_normal_equations(self) -> bool:
        """B is written out, which squares the condition of J."""
        return False

    @property
    def can_pause(self) -> bool:
        return True

    @property
    def trials_per_sample(self) -> int:
        return Solver.trials_per_sample

    def first_rho(self, oracles: Oracles) -> Any:
        return self.tuning.first_rho

    def damping_decay(self, share: Array) -> Scalar:
        """μ/ρ when this share of the first gap is left. With an onset of 1 it is the paper's."""
        return numpy_for(share).minimum(share / self.tuning.decay_onset, 1) ** 0.5

    def loss_hessian(self, h: Loss, c: Array, progress: Scalar) -> Curvature:
        """For a robust loss H moves from its majorant to its Hessian as progress slows."""
        return h.gauss_newton_curvature(c, progress * self.tuning.reweights_robust_losses)

    @abstractmethod
    def describe(self, oracles: Oracles) -> str: ...

    @abstractmethod
    def init(self, oracles: Oracles, iterate: Iterate, feedback: Feedback) -> tuple[Iterate, Any]:
        """The iterate with any work counted, and the method's state."""

    @abstractmethod
    def solve(
        self, oracles: Oracles, iterate: Iterate, state: Any, feedback: Feedback, budget: Array
    ) -> tuple[Iterate, Any]:
        """Start a subproblem, or after a pause go on with it, for at most `budget` inner trials."""

    @abstractmethod
    def trial(
        self, oracles: Oracles, iterate: Iterate, state: Any, feedback: Feedback
    ) -> tuple[Iterate, Any, Trial]:
        """Evaluate F at the solution. The caller counts one evaluation of c."""

    def for_next_round(self, fresh: Any, last: Any) -> Any:
        return fresh

    def after_trial(self, oracles: Oracles, state: Any, before: Iterate, after: Iterate) -> Any:
        """Learn from a step. After a rejected trial both iterates are at the same point."""
        return state

    @abstractmethod
    def inner_iterate(self, oracles: Oracles, iterate: Iterate, state: Any) -> Array:
        """The point that the subproblem has reached, for the trace."""


def floored_scaling(diagonal: Array, slope: Array, gap: Scalar) -> Array:
    """D² from an estimate of diag(B), made positive.

    A variable with this slope of F and less curvature than the floor could lower F by more than the
    gap, which is impossible. For a sum of squares and the exact diagonal the floor never binds.
    """
    numpy = numpy_for(slope)
    scaling = numpy.maximum(diagonal, slope**2 / (2 * gap))
    return numpy.where(scaling > 0, scaling, 1.0)


def has_mixed_units(x: Array, diagonal: Array, ratio: Scalar) -> Array:
    """A small unit makes a variable large and its curvature small."""
    return diagonal.mean() * (x @ x) > ratio * diagonal @ x**2


def looks_like_weights(x: Array, diagonal: Array, tuning: DenseTuning) -> Array:
    is_centred = x.mean() ** 2 < tuning.one_unit_max_mean**2 * (x**2).mean()
    return is_centred & ~has_mixed_units(x, diagonal, tuning.mixed_units_ratio)


def has_boundaries(g: Any) -> bool:
    """Whether variables may meet bounds or kinks on their way, and are not merely fixed."""
    return g.has_faces and (has_tracers(g) or not g.only_fixes)
