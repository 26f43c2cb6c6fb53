"""Levenberg–Marquardt on mini-batches. `auto` starts with the same steps on many examples."""

from dataclasses import dataclass
from typing import Any

from jax import Array

from lmrun import InputError, checks
from lmrun.oracles import Oracles
from lmrun.solver import Configurable, Solver

from .auto.sampled.steps import sampled_steps
from .auto.tuning import SampledTuning
from .sampling import Sampler, checked_seed


@dataclass(frozen=True)
class Stochastic(Configurable):
    """Levenberg–Marquardt with a fresh mini-batch for each step, for a c made of `Examples`.

    Attributes:
        batch_size: The examples of a mini-batch.
        growth: The factor by which a sample grows when a step overfits it. With 1 the damping
            grows instead.
        rho: The first damping, as a multiple of the curvature. None leaves it to the method.
        seed: That of the mini-batches. None stands for the run's seed, and in the library for 0.
    """

    batch_size: int = 1024
    growth: float = 1.0
    rho: float | None = None
    seed: int | None = None

    def __post_init__(self) -> None:
        checks.validate(
            self,
            batch_size=checks.integer(1),
            growth=checks.number("a number of at least 1", lambda v: v >= 1),
            rho=checks.optional(checks.positive),
            seed=checked_seed,
        )

    def configure(self, oracles: Oracles, x0: Array) -> Solver[Any]:
        sampler = Sampler.required("stochastic", oracles, self.batch_size, self.seed)
        if not oracles.g.is_separable:
            raise InputError("stochastic needs a separable g, such as bounds, L1 or Ridge.")
        return sampled_steps(sampler, SampledTuning(), self.rho, self.growth, oracles.lower_bound())
