"""The Jacobian of a black box, by SciPy's three schemes. No step leaves the bounds."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np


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

    def along(self, x: np.ndarray, value: np.ndarray, v: np.ndarray) -> tuple[Any, np.ndarray]:
        """Ju and u, for a u with the sizes of v. Its entries turn round or shrink near a bound."""
        lower, upper = self.bounds
        ahead, behind = upper - x, x - lower
        reach = 2 * self.relative_step * np.abs(v)
        is_clear = np.minimum(ahead, behind) >= reach
        inwards = np.where(ahead > behind, ahead, -behind) / (2 * self.relative_step)
        u = np.where(is_clear, v, np.clip(inwards, -np.abs(v), np.abs(v)))

        def on_line(t: np.ndarray) -> np.ndarray:
            return self.function(
                x + t * u if self.scheme == "cs" else np.clip(x + t * u, *self.bounds)
            )

        bounds = -np.inf if is_clear[u != 0].all() else 0.0, np.inf
        line = Differences(on_line, self.scheme, bounds, self.rounding)
        return line._column(np.zeros(1), value, 0, 1.0), u

    def sparse_jacobian(self, x: np.ndarray, value: np.ndarray, sparsity: Any) -> Any:
        """With one difference for all variables of a colour. As in SciPy, sizes count from 1 up."""
        sizes, colours = np.maximum(np.abs(x), 1), sparsity.colours
        pairs = [self.along(x, value, sizes * (colours == k)) for k in range(colours.max() + 1)]
        matrix = sparsity.expanded(np.array([slope for slope, _ in pairs]))
        steps = sum(u for _, u in pairs)
        matrix.data /= np.where(steps == 0, np.inf, steps)[matrix.indices]
        return matrix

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
