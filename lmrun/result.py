"""What a run returns."""

import warnings
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

from .covariance import estimate_covariance
from .oracles import Oracles
from .pytrees import ravel
from .stop import Status


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The outcome of a run.

    Attributes:
        x: The best point found, in the shape of x0, as float64 NumPy arrays.
        objective: F(x).
        stationarity: ω(x) for a separable g, else the norm of the gradient mapping.
        status: Why the run ended. `message` says it in words.
        method: The method that ran.
        iterations: Accepted outer iterations.
        seconds: The solver's own time, without `compile_seconds`.
        counts: Inner iterations and oracle calls.
        trace: One row for each iterate, rejected trial and sample inside a subproblem.
    """

    x: Any
    objective: float
    stationarity: float
    status: Status
    message: str
    method: str
    iterations: int
    seconds: float
    compile_seconds: float
    counts: dict[str, int]
    trace: pd.DataFrame
    warnings: list[str]
    _oracles: Oracles

    @property
    def success(self) -> bool:
        """The run converged, or reached the objective that was asked for."""
        return self.status in (Status.CONVERGED, Status.TARGET_REACHED)

    def covariance(self, absolute: bool = False) -> np.ndarray:
        """s²(JᵀWJ)⁻¹ over the flattened x, with s² = F / (n − rank), for a sum of squares.

        With `absolute`, the weights are taken as exact inverse variances and s² is 1. A variable
        on a bound gets NaN, and one that the data do not determine an infinite variance. Both
        raise a `RuntimeWarning` and are added to `warnings`.
        """
        with jax.enable_x64(True):
            matrix, remarks = estimate_covariance(self._oracles, ravel(self.x), absolute)
        for remark in remarks:
            warnings.warn(remark, RuntimeWarning, stacklevel=2)
            if remark not in self.warnings:
                self.warnings.append(remark)
        return matrix

    def standard_errors(self, absolute: bool = False) -> Any:
        """The roots of the covariance's diagonal, in the shape of x."""
        return self._oracles.variables.unravel(np.sqrt(np.diag(self.covariance(absolute))))

    def __repr__(self) -> str:
        work = ", ".join(f"{n:,} {name.replace('_', ' ')}" for name, n in self.counts.items())
        lines = [
            f"{self.status}: {self.message}",
            f"  x             {_brief(self.x)}",
            f"  method        {self.method}",
            f"  objective     {self.objective:.10g}",
            f"  stationarity  {self.stationarity:.3g}",
            f"  iterations    {self.iterations:,} ({work})",
            f"  seconds       {self.seconds:.3g}, and {self.compile_seconds:.2g} to compile",
            *(f"  warning       {warning}" for warning in self.warnings),
        ]
        return "\n".join(lines)


def _brief(x: Any) -> str:
    leaves = jax.tree.leaves(x)
    if (size := sum(np.size(leaf) for leaf in leaves)) > 12:
        return f"{size:,} values" + (f" in {len(leaves)} arrays" if len(leaves) > 1 else "")
    return str(
        jax.tree.map(lambda a: np.vectorize(lambda v: float(f"{v:.7g}"), [float])(a).tolist(), x)
    )
