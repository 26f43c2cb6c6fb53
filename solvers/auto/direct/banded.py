"""A banded B, as when each residual ties together a few neighbouring variables.

With half-bandwidth b, columns 2b + 1 apart share no row, so 2b + 1 products give all of B.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.linalg import solveh_banded

from lmrun.floats import tolerance
from lmrun.iterate import Iterate
from lmrun.losses.base import Curvature
from lmrun.oracles import Oracles, near
from lmrun.pytrees import has_tracers, mapped, numpy_for, static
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
    times, width = oracles.gauss_newton_at(x), 0
    # Several columns, since the pattern may be in blocks. Far apart, they can share a product.
    spacing = _SPACING if size >= 5 * _SPACING else 1
    columns = size // 2 + spacing * np.arange(-2, 3)
    for group in [columns] if spacing > 1 else columns[:, None]:
        rows = np.flatnonzero(times(1.0 * np.isin(places, group)))
        width = np.abs(rows[:, None] - group).min(axis=1).max(initial=width)
        if width > widest:
            return None
    period, v = 2 * width + 1, random.normal(size=size)
    products = np.array([times(1.0 * (places % period == colour)) for colour in range(period)])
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

    def zero_matrix(self, oracles: Oracles, x: Array) -> Array:
        return numpy_for(x).zeros((self.width + 1, x.size))

    def assemble(
        self, oracles: Oracles, iterate: Iterate, hessian: Curvature, last: Any
    ) -> Assembly:
        point, period = iterate.point, 2 * self.width + 1
        numpy, size = numpy_for(point.x), point.x.size
        colours = numpy.tile(numpy.arange(period), size // period + 1)[:size]

        def product(colour: Array) -> Array:
            seed = (colours == colour).astype(float)
            return oracles.vjp(point, hessian.times(oracles.jvp(point, seed)))

        products, places = mapped(product, numpy.arange(period)), numpy.arange(size)
        products = numpy.concatenate([products, numpy.zeros((period, self.width))], axis=1)
        of_diagonal = colours * products.shape[1] + places
        matrix = products.take(of_diagonal + numpy.arange(self.width + 1)[:, None])
        return Assembly(iterate.spent(jvps=period, vjps=period), matrix, matrix[0])

    def solve(self, subproblem: Subproblem) -> tuple[Solution, Any]:
        """One Newton step on the free variables, projected onto the bounds."""
        g, x, gradient, matrix, damping = subproblem
        numpy, face = numpy_for(x), g.face(x, gradient)
        bands = [matrix[0] + damping + face.ridge, *matrix[1:]]
        for k in range(1, self.width + 1) if g.has_faces else ():
            bands[k] = bands[k] * (face.free & numpy.roll(face.free, -k))  # cuts off a fixed one
        step = -_solve(bands, face.slope)
        return Solution(face.project(x + step), (damping * step - face.slope) @ step / 2), matrix


def _solve(bands: list[Any], right: Array) -> Any:
    if len(bands) == 1:
        return right / bands[0]
    if numpy_for(right) is np:
        return _by_lapack(bands, right)
    if len(bands) == 2:
        diagonal, above = bands
        below = jnp.roll(above, 1)
        return lax.linalg.tridiagonal_solve(below, diagonal, above, right[:, None])[:, 0]
    return call_on_host(_fill_by_lapack, right, jnp.stack(bands), right)


def _by_lapack(bands: Any, right: Any) -> np.ndarray:
    try:
        return solveh_banded(bands, right, lower=True, check_finite=False)
    except np.linalg.LinAlgError:
        return np.nan * right


def _fill_by_lapack(result: np.ndarray, bands: np.ndarray, right: np.ndarray) -> None:
    """JAX has no banded Cholesky factorisation."""
    result[:] = _by_lapack(bands, right)
