"""A banded B, as when each residual ties together a few neighbouring variables.

With half-bandwidth b, columns 2b + 1 apart share no row, so 2b + 1 products give all of B.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmrun.floats import tolerance
from lmrun.iterate import Iterate
from lmrun.losses.base import Curvature
from lmrun.oracles import Oracles, near
from lmrun.pytrees import has_tracers, static
from lmrun.solver import call_on_host

from .linear_solver import Assembly, LinearSolver, Solution, Subproblem

#: The relative error within which the band must reproduce a product with a random vector.
_TOLERANCE = 1e-9
#: More than the widest band, and one more than a multiple of each block size up to 6.
_SPACING = 61
#: Moving every other one of so many stretches shows any entry that ties two eighths of x together.
_PARTS = 2, 4, 8


def detect_bandwidth(oracles: Oracles, x0: Array, widest: int) -> int | None:
    """The half-bandwidth of B if it is small, found by products near x0 and then verified.

    Should B have other entries elsewhere, the steps there are poorer but still tested.
    """
    if has_tracers((oracles, x0)):
        return None
    random, size = np.random.default_rng(0), x0.size
    x, places = near(x0, random), np.arange(size)

    def times(v: np.ndarray) -> np.ndarray:
        return np.asarray(oracles.probe(x, v).gauss_newton)

    # A band wider than tridiagonal is solved by a call of LAPACK, which needs arrays on the CPU.
    width, widest = 0, widest if jax.default_backend() == "cpu" else 1
    # Several columns, since the pattern may be in blocks. Far apart, they can share a product.
    spacing = _SPACING if size >= 5 * _SPACING else 1
    columns = size // 2 + spacing * np.arange(-2, 3)
    for group in [columns] if spacing > 1 else columns[:, None]:
        rows = np.flatnonzero(times(np.isin(places, group)))
        width = np.abs(rows[:, None] - group).min(axis=1).max(initial=width)
        if width > widest:
            return None
    period, v = 2 * width + 1, random.normal(size=size)
    products = np.array([times(places % period == colour) for colour in range(period)])
    terms = [
        products[(places + offset) % period, places] * np.pad(v, width)[width + offset :][:size]
        for offset in range(-width, width + 1)
    ]
    matches = np.abs(sum(terms) - times(v)) <= tolerance(_TOLERANCE) * sum(map(np.abs, terms))
    if not (matches.all() and products.any()):
        return None
    # A far entry may be too small for that test here, and yet decide the steps near the solution.
    for parts in _PARTS:
        is_moved = places * parts // size % 2 == 0
        is_reached = np.convolve(is_moved, np.ones(period))[width:][:size] > 0
        if times(v * is_moved)[~is_reached].any():
            return None
    return int(width)


@dataclass(frozen=True)
class Banded(LinearSolver):
    """`matrix[k, j]` is B[j + k, j]."""

    width: int = static()

    def describe(self, g: Any) -> str:
        projected = " with projection" if g.has_faces else ""
        return f"a banded factorisation (half-bandwidth {self.width}){projected}"

    def init(self, oracles: Oracles, x: Array) -> tuple[Array, None]:
        return jnp.zeros((self.width + 1, x.size)), None

    def assemble(
        self, oracles: Oracles, iterate: Iterate, hessian: Curvature, pending: Any, budget: Array
    ) -> Assembly:
        point, period = iterate.point, 2 * self.width + 1
        places = jnp.arange(point.x.size)

        def product(colour: Array) -> Array:
            seed = (places % period == colour).astype(float)
            return oracles.vjp(point, hessian.times(oracles.jvp(point, seed)))

        products = jnp.pad(lax.map(product, jnp.arange(period)), ((0, 0), (0, self.width)))
        matrix = jnp.stack([products[places % period, places + k] for k in range(self.width + 1)])
        return Assembly(iterate.spent(jvps=period, vjps=period), matrix, matrix[0])

    def solve(self, subproblem: Subproblem, pending: Any, budget: Array) -> tuple[Solution, Any]:
        return self.solve_again(subproblem, pending), pending

    def solve_again(self, subproblem: Subproblem, pending: Any) -> Solution:
        """One Newton step on the free variables, projected onto the bounds."""
        g, x, gradient, matrix, damping = subproblem
        face = g.face(x, gradient)
        bands = [matrix[0] + damping + face.ridge]
        for k in range(1, self.width + 1):  # a fixed variable is cut off from its neighbours
            bands.append(matrix[k] * (face.free & jnp.roll(face.free, -k) if g.has_faces else 1))
        step = -_solve(bands, face.slope)
        return Solution(face.project(x + step), (damping * step - face.slope) @ step / 2)


def _solve(bands: list[Array], right: Array) -> Array:
    if len(bands) == 1:
        return right / bands[0]
    if len(bands) == 2:
        diagonal, above = bands
        below = jnp.roll(above, 1)
        return lax.linalg.tridiagonal_solve(below, diagonal, above, right[:, None])[:, 0]
    return call_on_host(_lapack_solve, right, jnp.stack(bands, axis=1), right)


def _lapack_solve(result: np.ndarray, bands: np.ndarray, right: np.ndarray) -> None:
    """JAX has no banded Cholesky factorisation."""
    from scipy.linalg.lapack import dpbsv

    _, solution, failed = dpbsv(bands.T, right, lower=1)
    result[:] = np.nan if failed else solution
