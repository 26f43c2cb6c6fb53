"""Robust phase retrieval: a signal from the squares of its measurements, of which some are wrong.

F(x) is the mean of |(aᵢᵀx)² − bᵢ|. With enough measurements its minimisers are exactly the signal
and its negative.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lmrun import Problem, checks
from lmrun.losses import Absolute


class Instance(NamedTuple):
    matrix: np.ndarray
    measured: np.ndarray
    signal: np.ndarray
    start: np.ndarray

    def error(self, x: Any) -> float:
        """Relative to the signal, whose sign no measurement shows."""
        distances = (np.linalg.norm(x - sign * self.signal) for sign in (1, -1))
        return float(min(distances) / np.linalg.norm(self.signal))


def residuals(x: Any, matrix: Any, measured: Any) -> Any:
    return (matrix @ x) ** 2 - measured


@dataclass(frozen=True)
class PhaseRetrieval:
    """A signal from the squares of its measurements, with a share of them corrupted.

    Attributes:
        dim: The number of variables.
        oversampling: The measurements for each variable.
        corrupted: The share of the measurements that are replaced by random numbers.
        condition: The ratio of the largest to the least singular value by which the Gaussian
            matrix is multiplied.
    """

    dim: int = 100
    oversampling: float = 8.0
    corrupted: float = 0.2
    condition: float = 1.0

    def __post_init__(self) -> None:
        at_least_one = checks.number("a number of at least 1", lambda v: v >= 1)
        share = checks.number("a number of at least 0 and below 1", lambda v: 0 <= v < 1)
        checks.validate(self, dim=checks.integer(1), oversampling=at_least_one)
        checks.validate(self, corrupted=share, condition=at_least_one)
        size = 64 * self.oversampling * self.dim**2
        checks.require_memory("the measurements", size, on_device=True)

    def instance(self, seed: int = 0) -> Instance:
        random, count = np.random.default_rng(seed), round(self.oversampling * self.dim)
        rotation, _ = np.linalg.qr(random.normal(size=(self.dim, self.dim)))
        mixing = rotation * np.geomspace(1, 1 / self.condition, self.dim) @ rotation.T
        matrix = random.normal(size=(count, self.dim)) @ mixing
        signal = random.normal(size=self.dim) / np.sqrt(self.dim)
        measured = (matrix @ signal) ** 2
        wrong = random.choice(count, round(self.corrupted * count), replace=False)
        measured[wrong] = 10 * measured.mean() * np.abs(random.normal(size=len(wrong)))
        return Instance(matrix, measured, signal, _spectral_start(matrix, measured))

    def build(self, seed: int = 0) -> Problem:
        """The problem, with all of its randomness drawn from `seed`."""
        instance = self.instance(seed)

        def errors(x: Any) -> dict[str, float]:
            return {"relative_error": instance.error(x)}

        return Problem(
            c=residuals,
            x0=instance.start,
            args=(instance.matrix, instance.measured),
            h=Absolute(1 / len(instance.measured)),
            metrics=errors,
            track=errors,
            plot=partial(_plot, instance),
        )


def _spectral_start(matrix: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """The rows with the least measurements, which outliers spare, are nearly orthogonal to x."""
    basis, triangle = np.linalg.qr(matrix)
    small = basis[measured <= np.median(measured)]
    direction = np.linalg.solve(triangle, np.linalg.eigh(small.T @ small)[1][:, 0])
    return direction * np.sqrt(np.median(measured) / np.median((matrix @ direction) ** 2))


def _plot(instance: Instance, x: np.ndarray, figure: Any) -> None:
    entries, fit = figure.subplots(1, 2)
    for point, colour, label in ((instance.start, "grey", "start"), (x, "C0", "result")):
        signed = point * (-1 if point @ instance.signal < 0 else 1)
        entries.plot(instance.signal, signed, ".", color=colour, markersize=4, label=label)
    entries.set(xlabel="entry of the true signal", ylabel="entry of $x$")
    fit.loglog((instance.matrix @ x) ** 2, instance.measured, ".", color="C0", markersize=2)
    fit.set(xlabel=r"$(a_i^\top x)^2$", ylabel="measurement $b_i$")
    figure.legend(loc="outside upper center", ncols=2)
