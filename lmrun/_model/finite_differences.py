"""The Jacobian of a black box, by SciPy's three schemes. No step leaves the bounds."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

SCHEMES = "2-point", "3-point", "cs"


@dataclass(frozen=True)
class Differences:
    function: Callable[[np.ndarray], np.ndarray]
    scheme: str
    bounds: tuple[Any, Any]
    #: The relative rounding error of the function's results.
    rounding: float

    @property
    def relative_step(self) -> float:
        """The step that balances the errors of truncation and of rounding."""
        return self.rounding ** (1 / 2 if self.scheme == "2-point" else 1 / 3)

    @property
    def accuracy(self) -> float:
        return self.rounding / (1 if self.scheme == "cs" else self.relative_step)

    def jacobian(self, x: np.ndarray, value: np.ndarray) -> np.ndarray:
        """Steps are in proportion to the variables, so that units do not matter.

        The step of a variable near 0 is then lost in the rounding of the model's other terms. Its
        column is taken again, with the size at which it would matter as much as they do.
        """
        sizes = np.where(x == 0, 1, np.abs(x))
        columns = np.array([self._column(x, value, j, size) for j, size in enumerate(sizes)])
        if self.scheme == "cs":  # no difference is taken, so nothing is lost
            return columns.T
        lengths = np.nan_to_num(np.linalg.norm(columns, axis=1))
        model_size = max(np.linalg.norm(value), np.max(np.abs(x) * lengths))
        telling = np.where(lengths > 0, model_size / lengths, np.inf)
        telling = np.minimum(telling, np.maximum(np.abs(x), 1))
        for j in np.flatnonzero(telling > 100 * sizes).tolist():
            columns[j] = self._column(x, value, j, telling[j] / 10)
        return columns.T

    def _column(self, x: np.ndarray, value: np.ndarray, j: int, size: float) -> np.ndarray:
        lower, upper = (np.broadcast_to(bound, x.shape)[j] for bound in self.bounds)
        if lower == upper:
            return np.zeros_like(value)
        if self.scheme == "cs":
            step = 1e-20 * max(size, 1e-200)
            return self.function(x + 1j * step * (np.arange(x.size) == j)).imag / step

        def slope(step: float) -> np.ndarray:
            moved = x.copy()
            moved[j] = np.clip(x[j] + step, lower, upper)
            return (self.function(moved) - value) / (moved[j] - x[j])

        step, ahead, behind = self.relative_step * size, upper - x[j], x[j] - lower
        if self.scheme == "3-point" and step <= min(ahead, behind):
            forward, backward = slope(step), slope(-step)
            one_sided = np.where(np.isfinite(forward), forward, backward)
            return np.where(np.isfinite(forward + backward), (forward + backward) / 2, one_sided)

        def towards(sign: float, room: float) -> np.ndarray:
            if self.scheme == "2-point":
                return slope(sign * min(step, room))
            near = sign * min(step, room / 2)
            return 2 * slope(near) - slope(2 * near)

        first, second = sorted([(1, ahead), (-1, behind)], key=lambda s: -min(s[1], 2 * step))
        column = towards(*first)
        return column if np.isfinite(column).all() or not second[1] else towards(*second)
