"""The violation of the constraints as a problem of its own, in which a saddle can be found."""

from dataclasses import dataclass
from typing import Any

from jax import Array

from ..losses import Loss
from ..oracles import Oracles
from ..regularizers import Separable


@dataclass(frozen=True)
class _Violation(Loss):
    h: Loss
    weights: Any

    elementwise = property(lambda self: self.h.elementwise)

    def value(self, y: Array) -> Array:
        return self.weights @ (y - self.h.nearest_feasible(y)) ** 2 / 2


def violation_problem(oracles: Oracles, penalties: Any) -> Oracles:
    """Within the bounds. Beside these penalties any other kind of g counts only by its domain."""
    g: Any = oracles.g
    box = Separable().replace(lower=g.lower, upper=g.upper) if g.is_separable else g
    return oracles.replace(h=_Violation(oracles.h, penalties), g=box)
