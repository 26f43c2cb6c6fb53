"""Nesterov's composite method for the subproblem, with a known Lipschitz constant L.

With f(x) = h(c + J(x − x_k)): S is the weight accumulated so far, s the weighted sum of the
gradients ∇f at the iterates, v the minimiser of the estimate function that they make, and y the
point between x and v from which the next prox-gradient step is taken.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lmrun.oracles import Oracles, Point
from lmrun.pytrees import strongly_typed
from lmrun.solver import Scalar


class NesterovState(NamedTuple):
    x: Array
    gradient_sum: Array  # s, without the gradient at x
    weight: Scalar  # S
    last_weight: Scalar  # a, the weight of x
    steps: Scalar = 1


@dataclass(frozen=True)
class Nesterov:
    oracles: Oracles
    center: Point
    mu: Scalar
    lipschitz: Scalar

    def start(self, center_gradient: Array) -> NesterovState:
        """The first step, which needs no product: with S = 0, y is x_k."""
        x, a = self._descend(self.center.x, center_gradient), 2 / self.lipschitz
        return strongly_typed(NesterovState(x, jnp.zeros_like(x), a, a))

    def run(self, state: NesterovState, until: Scalar) -> NesterovState:
        """Step until `until` steps are done in all, or the iterate has blown up."""
        return lax.while_loop(
            lambda state: (state.steps < until) & jnp.isfinite(jnp.sum(state.x)), self._step, state
        )

    def _step(self, state: NesterovState) -> NesterovState:
        """Two JVPs, two VJPs and two proxes. ∇f(x) waits until here, where it is first needed."""
        x, weight = state.x, state.weight
        gradient_sum = state.gradient_sum + state.last_weight * self._gradient(x)
        q = 1 + self.mu * weight
        a = (q + jnp.sqrt(q**2 + 2 * self.lipschitz * q * weight)) / self.lipschitz
        v = self.oracles.g.prox(self.center.x - gradient_sum / q, weight / q)
        y = x + a / (weight + a) * (v - x)
        x = self._descend(y, self._gradient(y))
        return NesterovState(x, gradient_sum, weight + a, a, state.steps + 1)

    def _descend(self, y: Array, gradient: Array) -> Array:
        curvature = self.lipschitz + self.mu
        damped = gradient + self.mu * (y - self.center.x)
        return self.oracles.g.prox(y - damped / curvature, 1 / curvature)

    def _gradient(self, x: Array) -> Array:
        image = self.center.c + self.oracles.jvp(self.center, x - self.center.x)
        return self.oracles.vjp(self.center, self.oracles.h.gradient(image))
