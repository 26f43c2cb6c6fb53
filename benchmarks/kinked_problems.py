"""Regressions and imaging problems whose losses have kinks."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sparse
from scipy.optimize import linprog

import lmrun
from lmrun.losses import Absolute, Maximum, Norms, Quantile, Squares

LEVEL = 0.9
REGRESSIONS = {"ℓ1": Absolute(), "quantile": Quantile(LEVEL), "Chebyshev": Maximum()}
TV_WEIGHTS = {"denoising": 0.2, "deblurring": 0.004}


def misfit(x: Any, matrix: Any, data: Any) -> Any:
    return data - matrix @ x


def regression(kind: str, seed: int, rows: int = 5000, columns: int = 50) -> lmrun.Problem:
    """The columns' units span six orders, and the noise has heavy tails."""
    random = np.random.default_rng(seed)
    units = 10 ** random.uniform(-3, 3, columns)
    matrix = random.normal(size=(rows, columns)) * units
    matrix[:, 0] = units[0]
    noise = random.uniform(-1, 1, rows) if kind == "Chebyshev" else random.standard_t(2, rows)
    args = matrix, matrix @ (random.normal(size=columns) / units) + noise
    return lmrun.Problem(c=misfit, x0=np.zeros(columns), args=args, h=REGRESSIONS[kind])


def by_linprog(kind: str, matrix: Any, data: Any, is_dual: bool, method: str = "highs") -> float:
    """The least value of a regression's loss."""
    (n, d), free = matrix.shape, (None, None)
    left, right = (LEVEL - 1, LEVEL) if kind == "quantile" else (-1, 1)
    if kind != "Chebyshev" and is_dual:
        form = {"c": -data, "A_eq": matrix.T, "b_eq": np.zeros(d), "bounds": (left, right)}
    elif kind != "Chebyshev":
        form = {"c": np.repeat([0, right, -left], [d, n, n]), "b_eq": data}
        form["A_eq"] = sparse.hstack([matrix, sparse.eye(n), -sparse.eye(n)])
        form["bounds"] = [free] * d + [(0, None)] * (2 * n)
    else:
        rows, limits = np.c_[np.r_[matrix, -matrix], -np.ones(2 * n)], np.r_[data, -data]
        cost = np.eye(d + 1)[d]
        primal = {"c": cost, "A_ub": rows, "b_ub": limits, "bounds": free}
        form = {"c": limits, "A_eq": rows.T, "b_eq": -cost} if is_dual else primal
    return abs(linprog(**form, method=method).fun)


def differences(image: Any) -> Any:
    """To the next pixel below and to the right, along a last axis."""
    down = jnp.diff(image, axis=0, append=image[-1:])
    return jnp.stack([down, jnp.diff(image, axis=1, append=image[:, -1:])], axis=-1)


def blurred(image: Any) -> Any:
    """The mean over 3 × 3 pixels, with black beyond the edges."""
    padded, (rows, columns) = jnp.pad(image, 1), image.shape
    return sum(padded[i : i + rows, j : j + columns] for i in range(3) for j in range(3)) / 9


def _denoising(image: Any, seen: Any) -> dict[str, Any]:
    return {"fit": image - seen, "edges": differences(image)}


def _deblurring(image: Any, seen: Any) -> dict[str, Any]:
    return {"fit": blurred(image) - seen, "edges": differences(image)}


def total_variation(kind: str, seed: int, size: int = 128) -> lmrun.Problem:
    """Discs of random brightness on a ramp."""
    random, grid = np.random.default_rng(seed), np.mgrid[:size, :size] / size
    image = 0.3 * grid[0]
    for row, column, radius, brightness in random.uniform(0, [1, 1, 0.25, 1], (12, 4)):
        image[np.hypot(grid[0] - row, grid[1] - column) < radius] = brightness
    c, noise = (_denoising, 0.1) if kind == "denoising" else (_deblurring, 0.01)
    seen = np.asarray(c(image, 0)["fit"]) + random.normal(0, noise, image.shape)
    loss = {"fit": Squares(), "edges": Norms(TV_WEIGHTS[kind])}
    return lmrun.Problem(c=c, x0=seen, args=(seen,), h=loss)
