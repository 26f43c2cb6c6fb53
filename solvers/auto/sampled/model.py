"""F and its Gauss–Newton model at one point, as a sample of the examples shows them."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from lmrun.linalg import gram
from lmrun.oracles import Batch, Oracles, sampled_diagonal
from lmrun.solver import Scalar

from ...sampling import Sampler
from ..direct.spaces import ResidualSpace, Space, VariableSpace


@dataclass(frozen=True)
class Sample:
    """The `count` mini-batches from the number `first` on. Each method makes one pass over them."""

    oracles: Oracles
    sampler: Sampler
    x: Array
    first: Scalar
    count: Scalar

    def _estimate(self, term: Any) -> Any:
        return self.sampler.estimate(term, self.oracles.h, self.first, self.count)

    def following(self) -> "Sample":
        """Another one, of the same size."""
        return Sample(self.oracles, self.sampler, self.x, self.first + self.count, self.count)

    def objectives(self, points: Array) -> Array:
        losses = self._estimate(lambda batch: jax.lax.map(batch.value, points))
        return losses + jax.vmap(self.oracles.g.value)(points)

    def loss_and_gradient(self) -> tuple[Array, Array]:
        return self._estimate(lambda batch: jax.value_and_grad(batch.value)(self.x))

    def times(self, u: Array) -> Array:
        """Bu."""

        def term(batch: Batch) -> Array:
            c, jvp, vjp = batch.linearized(self.x)
            return vjp(batch.h.gauss_newton_curvature(c, 1.0).times(jvp(u)))

        return self._estimate(term)

    def outcome(self, point: Array) -> tuple[Array, Array]:
        """F at `point`, and what the error of the linearisation there adds to the gradient."""

        def term(batch: Batch) -> tuple[Array, Array]:
            c, jvp, vjp = batch.linearized(self.x)
            error = (there := batch.c(point)) - c - jvp(point - self.x)
            return batch.h.value(there), vjp(batch.h.gauss_newton_curvature(c, 1.0).times(error))

        loss, bend = self._estimate(term)
        return loss + self.oracles.g.value(point), bend

    # The rest looks at the first mini-batch only.

    def diagonal(self, samples: int) -> Array:
        """An estimate of that of B, from so many VJPs."""

        def term(batch: Batch) -> Array:
            c, _, vjp = batch.linearized(self.x)
            return sampled_diagonal(batch.h, self.x, c, vjp, samples, self.first)

        return self.sampler.estimate(term, self.oracles.h, self.first)

    def space(self) -> Space:
        batches = self.sampler.batches(self.oracles.h, self.first)
        root = jnp.concatenate([batch.root(self.x) for batch in batches])
        return ResidualSpace.of(root) if len(root) < self.x.size else VariableSpace.of(gram(root.T))
