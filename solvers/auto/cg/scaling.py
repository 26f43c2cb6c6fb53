"""D² for the CG method: a mixture of uniform scaling and Jacobi scaling.

Jacobi scaling, by diag(B), makes the steps independent of the units of x. But diag(B) is known only
from noisy samples, and a variable of little curvature, such as a network's rarely used weight, then
moves far beyond where the model holds. So one number scales all variables, unless x₀ shows mixed
units or progress is slow although the model is accurate.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from lmrun.iterate import Iterate
from lmrun.oracles import Operator, Oracles, sampled_diagonal, weighted_noise
from lmrun.pytrees import first_of
from lmrun.solver import Scalar

from ..method import Feedback, floored_scaling, has_mixed_units
from ..tuning import SLOW_DECREASE, CgTuning

#: Random keys set aside for each iteration, which is at least the samples that it takes.
_KEYS_PER_ITERATION = 8


class Scaling(NamedTuple):
    diagonal: Array  # an estimate of diag(B); with a preconditioner hook it is `uniform`
    uniform: Array  # one curvature for all variables
    uniform_weight: Scalar = 1.0  # the share of `uniform` in D²
    samples: Scalar = 0  # those that `diagonal` still needs for the present subproblem

    @classmethod
    def from_gradient(cls, oracles: Oracles, iterate: Iterate, gap: Scalar) -> Self:
        """Uniform scaling, by the curvature at which a gradient step would close the gap."""
        slope = oracles.g.residual(iterate.point.x, iterate.gradient)
        uniform = slope @ slope / (2 * gap)
        return cls(uniform, uniform)

    @classmethod
    def from_samples(
        cls, oracles: Oracles, iterate: Iterate, gap: Scalar, tuning: CgTuning
    ) -> Self:
        point, samples = iterate.point, tuning.diagonal_samples
        diagonal = _sample_diagonal(oracles, iterate, lambda v: oracles.vjp(point, v), samples)
        uniform = jnp.maximum(cls.from_gradient(oracles, iterate, gap).uniform, diagonal.mean())
        is_mixed = has_mixed_units(point.x, diagonal, tuning.mixed_units_ratio)
        return cls(diagonal, uniform, 1.0 - is_mixed, samples)

    def adapted(
        self, feedback: Feedback, iteration_limit: Array, has_moved: Array, tuning: CgTuning
    ) -> Self:
        """With the mixture for a new subproblem, and the number of samples that it needs."""
        error, growth = jnp.abs(feedback.gain_ratio - 1), tuning.uniform_weight_growth
        is_slow = (iteration_limit > tuning.many_iterations) | (
            feedback.progress**2 < SLOW_DECREASE
        )
        rules: list[tuple[Array, Scalar]] = [
            (feedback.is_refining, 0),
            # The smaller the model's error is, the further it can be trusted to hold.
            (is_slow & (error < tuning.accurate_model_tolerance), error / growth),
            (feedback.gain_ratio < tuning.poor_gain_ratio, growth),
        ]
        factor = first_of(rules, 1.0)
        weight = jnp.minimum(factor * self.uniform_weight, 1)

        is_current = (self.uniform_weight < 1) & ~has_moved & ~feedback.is_refining
        samples = tuning.diagonal_samples * ((weight < 1) & ~is_current)
        return self._replace(uniform_weight=weight, samples=samples)

    def resampled(self, oracles: Oracles, iterate: Iterate, vjp: Operator) -> Self:
        """With a new estimate of the diagonal, if the present subproblem needs one."""

        def estimate() -> Array:
            new = _sample_diagonal(oracles, iterate, vjp, self.samples)
            return jnp.where(jnp.isfinite(new), new, self.diagonal)

        diagonal = lax.cond(self.samples > 0, estimate, lambda: self.diagonal)
        return self._replace(diagonal=diagonal, samples=jnp.zeros_like(self.samples))

    def squared(self, slope: Array, gap: Scalar) -> Array:
        """D², where F has this slope."""
        if not self.diagonal.ndim:
            return self.uniform
        mixed = (1 - self.uniform_weight) * self.diagonal + self.uniform_weight * self.uniform
        return floored_scaling(mixed, slope * (self.uniform_weight < 1), gap)


def probe(oracles: Oracles, iterate: Iterate) -> Array:
    """A random vector whose covariance is the Hessian of h. It is the same in every run."""
    return weighted_noise(oracles.h, iterate.point.c, _seed(iterate))


def _sample_diagonal(oracles: Oracles, iterate: Iterate, vjp: Operator, samples: Scalar) -> Array:
    point = iterate.point
    return sampled_diagonal(oracles.h, point.x, point.c, vjp, samples, _seed(iterate))


def _seed(iterate: Iterate) -> Scalar:
    return _KEYS_PER_ITERATION * iterate.counts.iteration
