"""What a loss with a prox is, and the smooth loss that stands in for it during one round.

With multipliers λ and penalties ρ, that is the Moreau envelope at a shifted point:

    the least value over z of  h(z) + ρ/2·‖y + λ/ρ − z‖².

Its gradient is a subgradient of h at the best z, and becomes the next λ.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array

from ..floats import extreme
from ..pytrees import numpy_for, select
from .base import Curvature, Loss, Split


class Kinked(Loss):
    """A convex loss with a prox. Its penalties are equal wherever that ties entries together."""

    has_linear_tails = property(lambda self: not self.is_constraint)

    @property
    def is_smooth(self) -> bool:
        return False

    @abstractmethod
    def proximal_split(self, y: Array, multipliers: Array, penalties: Array) -> Split: ...

    def moreau_envelope(self, multipliers: Array, penalties: Array) -> "Envelope":
        return Envelope(self, multipliers, penalties)

    def natural_penalties(self, y: Array, compliance: Array, scale: Array) -> Array:
        """The kinks are rounded off as widely as y is large. At y = 0 the rest of F decides."""
        numpy = numpy_for(y)
        weights = self.entry_weights() * numpy.ones_like(y)
        weights = numpy.where(weights > 0, weights, weights.max() + extreme(1e-100))
        by_value = abs(self.value(y) - self.value(0 * y)) / ((weights * y) ** 2).sum()
        by_compliance = 1 / (weights**2 * compliance).mean()
        return weights**2 * first_positive(by_value, by_compliance)

    def entry_weights(self) -> Any:
        """The factors that bring all entries of y into the same unit."""
        return 1.0

    def envelope_curvature(self, y: Array, multipliers: Array, penalties: Array, v: Array) -> Array:
        """The envelope's Hessian at y times v. A loss that runs on NumPy has it in its model."""
        envelope = Envelope(self, multipliers, penalties)
        if self.runs_on_numpy:
            return self.envelope_model(envelope, y, 0.0).times(v)
        return Loss.curvature(envelope, y, v)

    def envelope_model(self, envelope: "Envelope", y: Array, share: Any) -> Curvature:
        """Where the envelope is flat, a parabola with its slope takes the place of a majorant."""
        numpy, penalty = numpy_for(y), envelope.penalty.max()
        shifted = numpy.linalg.norm(envelope.multipliers + penalty * y)
        flat = share * numpy.linalg.norm(envelope.gradient(y)) / select(shifted > 0, shifted, 1)
        flat = numpy.minimum(flat, 1)

        def mixed(v: Array, whole: Array, flat: Array) -> Array:
            curved = envelope.curvature(y, v) / select(penalty > 0, penalty, 1)
            return whole * (flat * v + (1 - flat) * curved)

        # The root is exact for a piecewise linear h, where the Hessian is ρ times a projector.
        return Curvature(
            lambda v: mixed(v, penalty, flat), lambda v: mixed(v, penalty**0.5, flat**0.5)
        )


@dataclass(frozen=True)
class Envelope(Loss):
    term: Kinked
    multipliers: Array
    penalty: Array

    infimum = property(lambda self: self.term.infimum)
    elementwise = property(lambda self: self.term.elementwise)
    has_root = property(lambda self: self.term.has_root)
    has_linear_tails = property(lambda self: self.term.has_linear_tails)
    is_piecewise = may_have_kinks = property(lambda self: True)

    def hessian_blocks(self, size: int) -> np.ndarray | None:
        return self.term.hessian_blocks(size)

    def value(self, y: Array) -> Array:
        point, slope = self.term.proximal_split(y, self.multipliers, self.penalty)
        return self.term.value(point) + (slope * (slope / self.penalty)).sum() / 2

    def gradient(self, y: Array) -> Array:
        return self.term.proximal_split(y, self.multipliers, self.penalty).slope

    def curvature(self, y: Array, v: Array) -> Array:
        return self.term.envelope_curvature(y, self.multipliers, self.penalty, v)

    def gauss_newton_curvature(self, y: Array, share: Any) -> Curvature:
        return self.term.envelope_model(self, y, share)


def first_positive(*candidates: Array) -> Array:
    """The first that is positive and finite. If none is, the last one, with 1 in place of ∞."""
    numpy, (*others, chosen) = numpy_for(candidates), candidates
    chosen = numpy.where(numpy.isfinite(chosen), chosen, 1)
    for candidate in reversed(others):
        chosen = numpy.where((candidate > 0) & numpy.isfinite(candidate), candidate, chosen)
    return chosen
