"""D² for the CG method: between one number for all variables, and each one's own curvature.

Its own curvature frees a variable from its unit. But that is known only from noisy samples, and it
lets weak variables (a network's rarely used weights) run far beyond where the model holds. So one
number serves all, unless the start shows units or the run crawls although the model is right.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from lmrun.iterate import Iterate
from lmrun.oracles import Oracles
from lmrun.solver import Scalar

from .krylov import Operator
from .method import Advice, metric

#: Samples for an estimate of the diagonal, and for an update of one.
_ANEW, _UPDATE = 6, 2


class Scaling(NamedTuple):
    diagonal: Array  # an estimate of B's; with a preconditioner hook, `common`
    common: Array
    evenness: Scalar = 1.0  # the weight of `common` in D²
    samples: Scalar = 0  # what `diagonal` needs for the present subproblem

    @classmethod
    def uniform(cls, oracles: Oracles, iterate: Iterate, gap: Scalar) -> Self:
        """The curvature at which a step along the gradient would close the gap."""
        residual = oracles.g.residual(iterate.point.x, iterate.gradient)
        common = residual @ residual / (2 * gap)
        return cls(common, common)

    @classmethod
    def sampled(cls, oracles: Oracles, iterate: Iterate, gap: Scalar) -> Self:
        point = iterate.point
        diagonal = _estimate(oracles, iterate, lambda v: oracles.vjp(point, v), _ANEW)
        common = jnp.maximum(cls.uniform(oracles, iterate, gap).common, diagonal.mean())
        # A small unit makes a variable large and its curvature small.
        shows_units = diagonal.mean() * (point.x @ point.x) > 10 * diagonal @ point.x**2
        return cls(diagonal, common, 1.0 - shows_units, _ANEW)

    def adapted(self, advice: Advice, is_laborious: Array, has_moved: Array) -> Self:
        """For a new subproblem. The better the model was, the further a crawl frees variables."""
        error = jnp.abs(advice.agreement - 1)
        crawls = (error < 0.01) & (is_laborious | (advice.caution**2 < 0.2))
        factor = jnp.select(
            [advice.careful, crawls, advice.agreement < 0.5], [0, error / 10, 10], 1
        )
        evenness = jnp.minimum(factor * self.evenness, 1)
        is_recent = (self.evenness < 1) & ~advice.careful
        samples = jnp.where(is_recent, _UPDATE * has_moved, _ANEW) * (evenness < 1)
        return self._replace(evenness=evenness, samples=samples)

    def refreshed(self, oracles: Oracles, iterate: Iterate, vjp: Operator) -> Self:
        """With the samples taken. In an update the old estimate first takes the new one's size."""

        def blended() -> Array:
            old, new = self.diagonal, _estimate(oracles, iterate, vjp, self.samples)
            growth = jnp.sum(jnp.where(old > 0, new / old, 0)) / jnp.maximum(jnp.sum(old > 0), 1)
            mean = jnp.where(self.samples == _ANEW, new, 0.7 * growth * old + 0.3 * new)
            return jnp.where(jnp.isfinite(mean), mean, old)

        diagonal = lax.cond(self.samples > 0, blended, lambda: self.diagonal)
        return self._replace(diagonal=diagonal, samples=jnp.zeros_like(self.samples))

    def squared(self, residual: Array, gap: Scalar) -> Array:
        if not self.diagonal.ndim:
            return self.common
        mixed = (1 - self.evenness) * self.diagonal + self.evenness * self.common
        return metric(mixed, residual * (self.evenness < 1), gap)


def probe(oracles: Oracles, iterate: Iterate, index: Scalar) -> Array:
    """A random vector with the covariance of h's Hessian; the same in every run."""
    key = jax.random.key(8 * iterate.counts.iteration + index, impl="rbg")
    noise = jax.random.uniform(key, iterate.point.c.shape, float, -(3**0.5), 3**0.5)
    majorant = oracles.h.majorant(iterate.point.c)
    if majorant is None:
        return oracles.h.curvature_root(iterate.point.c, noise)
    return jnp.sqrt(majorant) * noise


def _estimate(oracles: Oracles, iterate: Iterate, vjp: Operator, samples: Scalar) -> Array:
    """diag(B) is the mean square of Jᵀ·probe, which follows each variable's unit exactly."""

    def add(index: Array, total: Array) -> Array:
        return total + vjp(probe(oracles, iterate, index)).astype(float) ** 2 / samples

    return lax.fori_loop(0, samples, add, jnp.zeros_like(iterate.point.x))
