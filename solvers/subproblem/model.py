"""The smooth part of the subproblem, as a function of the step u = x − x_k:

    H̄(u) = h(c + Ju) + μ/2·‖u‖²,    c = c(x_k),  J = ∇c(x_k).

The inner methods form their points as affine combinations of earlier ones. Each point therefore
carries an *image*, an affine function of u that combines in the same way and from which the
gradient follows with at most one product.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from lmrun.oracles import Oracles, Point


@dataclass(frozen=True)
class Model:
    """The image of u is c + Ju: moving costs a JVP, and a gradient a VJP."""

    oracles: Oracles
    center: Point
    center_gradient: Array

    vjps_per_gradient = 1

    def center_image(self) -> Array:
        return self.center.c

    def gradient(self, image: Array) -> Array:
        """The gradient of h(c + Ju), without the damping."""
        return self.oracles.vjp(self.center, self.oracles.h.gradient(image))

    def gradient_change(self, image: Array, change: Array, before: Array) -> Array:
        """How a `change` of the image changes its gradient, which was `before`."""
        return self.gradient(image + change) - before

    def move(self, image: Array, step: Array) -> tuple[Array, Array]:
        """The change of the image along `step`, and how far h(c + Ju) ends above its tangent."""
        change = self.oracles.jvp(self.center, step)
        return change, self.oracles.h.divergence(image, change)


class QuadraticModel(Model):
    """For a quadratic h the gradient is affine in u, and serves as the image: it is free."""

    vjps_per_gradient = 0

    def center_image(self) -> Array:
        return self.center_gradient

    def gradient(self, image: Array) -> Array:
        return image

    def gradient_change(self, image: Array, change: Array, before: Array) -> Array:
        return change

    def move(self, image: Array, step: Array) -> tuple[Array, Array]:
        change_of_c = self.oracles.jvp(self.center, step)
        change_of_loss_gradient = self.oracles.h.curvature(self.center.c, change_of_c)
        return self.oracles.vjp(self.center, change_of_loss_gradient), jnp.vdot(
            change_of_c, change_of_loss_gradient
        ) / 2


def linearized(oracles: Oracles, center: Point, gradient: Array) -> Model:
    return (QuadraticModel if oracles.h.quadratic else Model)(oracles, center, gradient)
