"""The chained Rosenbrock function: Σ (xᵢ − 1)² + 100·(xᵢ₊₁ − xᵢ²)² over i < d."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from lmrun import InputError, Problem, checks


def residuals(x: Array) -> Array:
    return jnp.concatenate([x[:-1] - 1, 10 * (x[1:] - x[:-1] ** 2)])


def _metrics(x: np.ndarray) -> dict[str, float]:
    return {"max_error": np.abs(x - 1).max()}


@dataclass(frozen=True)
class Rosenbrock:
    """The chained Rosenbrock function as a sum of squares. Its minimum is 0, at (1, …, 1).

    Attributes:
        dim: The number of variables.
        start: Every entry of x0, or a list of all of them.
    """

    dim: int = 10_000
    start: Any = 0.5

    def __post_init__(self) -> None:
        checks.validate(self, dim=checks.integer(2), start=checks.several(checks.finite))
        if len(self.start) not in (1, self.dim):
            raise InputError(f"start must be one number or a list of {self.dim}.")
        checks.require_memory(f"dim={self.dim}", 8 * checks.VECTORS_HELD * self.dim, on_device=True)

    def build(self, seed: int = 0) -> Problem:
        """The problem. It has no randomness, so `seed` changes nothing."""
        track = (lambda x: {"x1": x[0], "x2": x[1]}) if self.dim == 2 else None
        x0 = np.full(self.dim, self.start)
        return Problem(c=residuals, x0=x0, metrics=_metrics, track=track, minimum=0.0)
