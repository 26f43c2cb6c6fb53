"""What `multistart` returns."""

from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from ..pytrees import Layout
from ..result import Result
from ..stop import Status

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_SHOWN = 5


@dataclass(frozen=True, eq=False, repr=False)
class Minima:
    """The outcome of `multistart`. Each array has the starts along its first axis, x0 first.

    Attributes:
        best: The `Result` at the best minimum.
        objectives: F at the end of each run. It is NaN if the run failed or never began.
        status: The text of each run's `Status`, or "dropped", "failed" or "not_begun".
        minimum: The row of `to_frame` that each run has reached, or -1.
    """

    best: Result
    objectives: np.ndarray
    status: np.ndarray
    minimum: np.ndarray
    _variables: Layout
    _starts: np.ndarray
    _ends: np.ndarray
    #: For each minimum, the run that stands for it.
    _firsts: list[int]
    #: The runs that have reached the best objective, be it at symmetric copies of one minimum.
    _is_least: np.ndarray

    @property
    def starts(self) -> Any:
        """The starts, in the shape of x0 with a first axis more."""
        return self._variables.unravel_rows(self._starts)

    @property
    def x(self) -> Any:
        """The ends of the runs, in that shape too."""
        return self._variables.unravel_rows(self._ends)

    def __len__(self) -> int:
        """The number of distinct minima."""
        return len(self._firsts)

    @property
    def _counts(self) -> np.ndarray:
        return np.bincount(self.minimum[self.minimum >= 0])

    def to_frame(self) -> "pd.DataFrame":
        """A row for each distinct minimum, the best first: F, x, and how many starts reached it."""
        import pandas as pd

        firsts, names = self._firsts, self._variables.labels(range(self._variables.size))
        parts = [
            pd.DataFrame({"objective": self.objectives[firsts]}),
            pd.DataFrame(self._ends[firsts], columns=names),
            pd.DataFrame({"starts": self._counts, "status": self.status[firsts]}),
        ]
        return pd.concat(parts, axis=1).rename_axis("minimum")

    def plot(self, path: str | PathLike[str] | None = None) -> "Figure":
        """Draw the sorted objectives of all starts.

        Args:
            path: As for `Result.plot`.
        """
        from .._fit.picture import KINDS_OF_END, draw_waterfall

        is_minimum = np.isin(self.status, [Status.CONVERGED, Status.TARGET_REACHED])
        kinds = np.where(is_minimum, ~self._is_least, -1)
        title = f"{self._is_least.sum():,} of {len(self.status):,} starts reach "
        title += f"$F$ = {self.best.objective:.6g}"
        objectives = np.where(
            self._is_least, self.best.objective, self.objectives
        )  # hides rounding
        return draw_waterfall(objectives, np.array(KINDS_OF_END)[kinds], title, path)

    def __repr__(self) -> str:
        outcomes = zip(*np.unique(self.status, return_counts=True), strict=True)
        lines = [f"{len(self.status):,} starts: " + ", ".join(f"{n:,} {s}" for s, n in outcomes)]
        for run, count in zip(self._firsts[:_SHOWN], self._counts, strict=False):
            remark = f" ({self.status[run]})" * (self.status[run] != Status.CONVERGED)
            lines.append(f"  F = {self.objectives[run]:<12.7g} from {count:,}{remark}")
        return "\n".join(lines + [f"  and {len(self) - _SHOWN:,} more"] * (len(self) > _SHOWN))
