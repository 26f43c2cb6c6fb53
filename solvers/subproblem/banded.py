"""Problems whose B is banded, as when each residual ties together a few neighbouring variables.

With half-bandwidth b, columns 2b + 1 apart share no row, so 2b + 1 products give all of B.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.buffer_callback import buffer_callback
from scipy.linalg.lapack import dpbsv

from lmrun.iterate import Iterate
from lmrun.oracles import Oracles
from lmrun.pytrees import static
from lmrun.solver import Scalar
from lmrun.xla import compiled_on_demand

from .direct import Direct, Solution
from .method import Face, has_edges, loss_hessian

MAX_BANDWIDTH = 12


@compiled_on_demand
def _product_near(oracles: Oracles, x: Array, v: Array) -> Array:
    point = oracles.evaluate(oracles.g.prox(x, 0.0))
    return oracles.vjp(point, loss_hessian(oracles.h, point.c, 1.0)(oracles.jvp(point, v)))


def detect_bandwidth(oracles: Oracles, x0: Array) -> int | None:
    """The half-bandwidth of B if it is small, found by products near x0 and then verified.

    Should B have other entries elsewhere, the steps there are poorer but still tested.
    """
    random, size = np.random.default_rng(0), x0.size
    start = np.asarray(x0)
    # Away from x0, where an entry of B may be zero by chance.
    x = start + 0.01 * np.where(start == 0, 1, start) * random.uniform(0.5, 1, size)
    places = np.arange(size)

    def times(v: np.ndarray) -> np.ndarray:
        product = np.asarray(_product_near(oracles, x, v.astype(float)))
        oracles.jacobian.raise_failure()
        return product

    # A band wider than tridiagonal is solved by LAPACK in place, which takes the CPU's memory.
    width, widest = 0, MAX_BANDWIDTH if jax.default_backend() == "cpu" else 1
    for column in size // 2 + np.arange(-2, 3):  # several, since the pattern may be in blocks
        width = np.abs(np.flatnonzero(times(places == column)) - column).max(initial=width)
        if width > widest:
            return None
    period, v = 2 * width + 1, random.normal(size=size)
    combs = np.array([times(places % period == colour) for colour in range(period)])
    terms = [
        combs[(places + offset) % period, places] * np.pad(v, width)[width + offset :][:size]
        for offset in range(-width, width + 1)
    ]
    matches = np.abs(sum(terms) - times(v)) <= 1e-9 * sum(map(np.abs, terms))
    return int(width) if matches.all() and combs.any() else None


@dataclass(frozen=True)
class Banded(Direct):
    """`matrix[k, j]` is B[j + k, j]."""

    width: int = static()

    first_rho = 0.1
    shrink = 0.1
    polish = 30

    def describe(self, oracles: Oracles) -> str:
        projected = " with projection" if has_edges(oracles.g) else ""
        return f"a banded factorisation (half-bandwidth {self.width}){projected}"

    def matrix_shape(self, size: int) -> tuple[int, int]:
        return self.width + 1, size

    def build(
        self, oracles: Oracles, iterate: Iterate, caution: Scalar
    ) -> tuple[Iterate, Array, Array]:
        point, period = iterate.point, 2 * self.width + 1
        hessian, places = loss_hessian(oracles.h, point.c, caution), jnp.arange(point.x.size)

        def comb(colour: Array) -> Array:
            teeth = (places % period == colour).astype(float)
            return oracles.vjp(point, hessian(oracles.jvp(point, teeth)))

        combs = jnp.pad(lax.map(comb, jnp.arange(period)), ((0, 0), (0, self.width)))
        matrix = jnp.stack([combs[places % period, places + k] for k in range(self.width + 1)])
        return iterate.spent(jvps=period, vjps=period), matrix, matrix[0]

    def minimise(
        self, g: Any, matrix: Array, damping: Array, x: Array, gradient: Array
    ) -> Solution:
        face = Face.at(g, x, gradient)
        bands = [matrix[0] + damping + face.ridge]
        for k in range(1, self.width + 1):  # a fixed variable is cut off from its neighbours
            bands.append(matrix[k] * (face.free & jnp.roll(face.free, -k) if has_edges(g) else 1))
        step = -_solve(bands, face.residual)
        return Solution(face.clip(x + step), (damping * step - face.residual) @ step / 2)


def _solve(bands: list[Array], right: Array) -> Array:
    if len(bands) == 1:
        return right / bands[0]
    if len(bands) == 2:
        diagonal, above = bands
        below = jnp.roll(above, 1)
        return lax.linalg.tridiagonal_solve(below, diagonal, above, right[:, None])[:, 0]
    result = jax.ShapeDtypeStruct(right.shape, right.dtype)
    return buffer_callback(_lapack_solve, result)(jnp.stack(bands, axis=1), right)


def _lapack_solve(context: Any, result: Any, bands: Any, right: Any) -> None:
    """JAX has no banded Cholesky factorisation."""
    _, solution, failed = dpbsv(np.asarray(bands).T, np.asarray(right), lower=1)
    np.asarray(result)[:] = np.nan if failed else solution
