"""Seeded mini-batches from a sum over examples, for the solvers that take them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lmrun import InputError, checks
from lmrun.losses import Loss
from lmrun.oracles import Batch, ExampleSum, Oracles
from lmrun.pytrees import Node, static
from lmrun.solver import Scalar

T = TypeVar("T")

#: A small branch, such as the boundary beside an interior, gets at least this share of a batch.
_LEAST_SHARE = 1 / 8
#: As `trials_per_sample`: F inside an iteration would take a pass over all the data.
NO_SAMPLES = 2**30

checked_seed = checks.optional(checks.integer(0, 2**32 - 1))


@dataclass(frozen=True)
class Sampler(Node):
    """A mini-batch follows from the seed and its number, so a resumed run draws the same."""

    examples: ExampleSum
    seed: Any
    #: For each branch, the indices in a mini-batch.
    sizes: tuple[int, ...] = static()

    @classmethod
    def of(cls, examples: ExampleSum, batch_size: int, seed: int | None) -> Self:
        def size(source: Any) -> int:
            share = max(source.count / examples.count, _LEAST_SHARE)
            return min(max(round(share * batch_size / source.shards), 1), source.length)

        sizes = tuple(size(branch.source) for branch in examples.branches)
        return cls(examples, np.uint32(seed or 0), sizes)

    @classmethod
    def required(cls, name: str, oracles: Oracles, batch_size: int, seed: int | None) -> Self:
        """For the solver `name`, which cannot do without."""
        if (examples := oracles.examples()) is None:
            raise InputError(
                f"{name} needs a c that is made of lmrun.Examples, as in problem=mnist and "
                "problem=pinn, with no jac, no jvp and no constraints."
            )
        if not examples.splits(oracles.h):
            raise InputError(
                f"{name} needs one of lmrun's smooth losses, with a term for each example."
            )
        return cls.of(examples, batch_size, seed)

    def _pairs(self) -> Any:
        return zip(self.examples.branches, self.sizes, strict=True)

    @property
    def batch_size(self) -> int:
        return sum(size * branch.source.shards for branch, size in self._pairs())

    @property
    def residuals(self) -> int:
        return sum(size * branch.source.shards * branch.width for branch, size in self._pairs())

    @property
    def share(self) -> float:
        """Of all examples, in one mini-batch."""
        return self.batch_size / self.examples.count

    def batches(self, h: Loss, number: Scalar) -> list[Batch]:
        """A mini-batch, in one part for each branch."""
        key = jax.random.fold_in(jax.random.key(self.seed, impl="threefry2x32"), number)
        return [
            branch.sample(h, jax.random.fold_in(key, place), size)
            for place, (branch, size) in enumerate(self._pairs())
        ]

    def estimate(self, term: Callable[[Batch], T], h: Loss, first: Scalar, count: Scalar = 1) -> T:
        """The sum of `term` over all examples, as `count` mini-batches from `first` on show it."""

        def of_batch(number: Scalar) -> T:
            return jax.tree.map(lambda *parts: sum(parts), *map(term, self.batches(h, number)))

        def added(number: Scalar, mean: T) -> T:
            return jax.tree.map(lambda a, b: a + b / count, mean, of_batch(number))

        zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(of_batch, first))
        return lax.fori_loop(first, first + count, added, zero)
