"""Recover u(z, 0) from noisy samples of a solution of u_tt = u_zz − exp(u) on the unit square."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_factor, cho_solve

from lmrun import InputError, Problem, checks
from lmrun.losses import Squares
from lmrun.preconditioners import Site


def true_start(z: np.ndarray) -> np.ndarray:
    bump = np.where((z >= 0.4) & (z <= 0.5), 1 - np.cos(20 * np.pi * z), 0)
    return np.sin(6 * np.pi * z) + bump


@partial(jax.jit, static_argnums=1)
def simulate(start: Array, steps: int) -> Array:
    """u at the interior points of the time levels 1, …, T. Levels 0 and 1 both equal `start`."""
    cells = len(start) + 1

    def advance(levels: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        before, now = levels
        padded = jnp.pad(now, 1)
        acceleration = cells**2 * (padded[2:] - 2 * now + padded[:-2]) - jnp.exp(now)
        return (now, 2 * now - before + acceleration / steps**2), now

    return lax.scan(advance, (start, start), length=steps)[1]


def residuals(start: Array, steps: int, places: Array, observed: Array) -> Array:
    return simulate(start, steps).ravel()[places] - observed


@dataclass(frozen=True)
class LinearWave:
    """A preconditioner: JᵀHJ of the equation linearised about u = 0, which sine modes solve."""

    def setup(self, c: Any, x0: Array, steps: int, places: Array, observed: Array) -> Array:
        cells = len(x0) + 1
        # The places are in random order, so the first ones stand for all.
        level, cell = jnp.divmod(places[: 16 * cells], len(x0))
        numbers = jnp.arange(1, cells, dtype=jnp.float32)  # in which sines cost a third as much
        modes = (2 / cells) ** 0.5 * jnp.sin(jnp.pi / cells * jnp.outer(numbers, numbers))
        frequencies = jnp.hypot(2 * cells * jnp.sin(jnp.pi / 2 / cells * numbers), 1)
        half_turns = jnp.arcsin(frequencies / (2 * steps))  # of each mode, in one time step
        phases = jnp.outer((2 * level + 1).astype(numbers.dtype), half_turns)
        jacobian = (modes[cell] * jnp.cos(phases)) @ (modes / jnp.cos(half_turns)[:, None])
        return (2 / len(jacobian) * jacobian.T @ jacobian).astype(x0.dtype)

    def __call__(self, site: Site, *args: Any) -> Callable[[Array], Array]:
        # The floor covers what the linear equation misses.
        shift = site.damping + 1e-3 * jnp.diag(site.fixed).mean()
        factor = cho_factor(site.fixed + shift * jnp.eye(len(site.x), dtype=site.x.dtype))
        return partial(cho_solve, factor)


@dataclass(frozen=True)
class Wave:
    """The initial state of a nonlinear wave, from noisy observations.

    Attributes:
        cells: The intervals in space. There is one variable fewer.
        steps: The intervals in time, which must be at least `cells`.
        observations: The number of mesh points that are observed.
        noise: The standard deviation of the observations' errors.
    """

    cells: int = 64
    steps: int = 256
    observations: int = 128
    noise: float = 0.01

    def __post_init__(self) -> None:
        checks.validate(self, cells=checks.integer(2), steps=checks.integer(2))
        if self.steps < self.cells:
            raise InputError(
                f"steps must be at least cells ({self.cells}), not {self.steps}: "
                "with longer time steps the scheme is unstable."
            )
        points = (self.cells - 1) * self.steps
        checks.require_memory(
            f"a mesh of {self.cells} × {self.steps}", 8 * 8 * points, on_device=True
        )
        checks.validate(self, observations=checks.integer(1, points), noise=checks.nonnegative)

    def build(self, seed: int = 0) -> Problem:
        """The problem, with all of its randomness drawn from `seed`."""
        z = np.arange(1, self.cells) / self.cells
        truth = true_start(z)
        with jax.enable_x64(True):
            field = np.asarray(simulate(truth, self.steps))
        random = np.random.default_rng(seed)
        places = random.choice(field.size, self.observations, replace=False)
        observed = field.ravel()[places] + random.normal(0, self.noise, self.observations)
        return Problem(
            c=residuals,
            args=(self.steps, places, observed),
            h=Squares(1 / self.observations),
            x0=np.zeros_like(z),
            # Beyond that its factorisation costs more than the products that it saves.
            preconditioner=LinearWave() if self.cells <= 2048 else None,
            metrics=lambda x: {
                "relative_error": float(np.linalg.norm(x - truth) / np.linalg.norm(truth)),
                "max_error": np.abs(x - truth).max(),
            },
            plot=partial(_plot, z),
        )


def _plot(z: np.ndarray, x: np.ndarray, figure: Any) -> None:
    axes = figure.subplots()
    fine = np.linspace(0, 1, 1000)
    axes.plot(fine, true_start(fine), color="grey", label="truth")
    axes.plot(z, x, "o", markersize=3.5, label="recovered")
    axes.set(xlabel="$z$", ylabel="$u(z, 0)$")
    figure.legend(loc="outside upper center", ncols=2)
