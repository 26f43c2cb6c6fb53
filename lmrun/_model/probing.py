"""Tests on the host, by which a solver learns about the problem before it starts."""

from typing import Any

import numpy as np

from ..losses import Loss

#: The relative distance from x0 at which J is sampled. At x0 an entry may be zero by chance.
_OFFSET = 0.01


def near(x0: Any, random: np.random.Generator) -> np.ndarray:
    start = np.asarray(x0)
    return start + _OFFSET * np.where(start == 0, 1, start) * random.uniform(0.5, 1, start.size)


def has_diagonal_hessian(h: Loss, c: Any) -> bool:
    """Whether h is a sum with a term for each entry, at c or at random points of that size.

    Such a Hessian multiplies each entry by its own number.
    """
    if h.elementwise:
        return True
    random, size = np.random.default_rng(0), c if isinstance(c, int) else c.size
    factors, inside = random.uniform(1, 2, size), random.uniform(0.25, 0.75, size)

    def is_diagonal(point: np.ndarray, if_not_finite: bool) -> bool:
        on_ones, found = (np.asarray(h.curvature(point, v)) for v in (factors**0, factors))
        if not np.isfinite(found).all():
            return if_not_finite
        return np.allclose(found, factors * on_ones, rtol=1e-9, atol=1e-12 * np.abs(found).max())

    if not isinstance(c, int):
        return is_diagonal(c, False)
    # A robust loss of a residual vector's length is a sum of squares up to some size.
    return is_diagonal(inside, False) and all(is_diagonal(s * inside, True) for s in (30, 1e4))
