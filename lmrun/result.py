"""What a run returns."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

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
    warnings: list[str] = field(default_factory=list)

    @property
    def success(self) -> bool:
        """The run converged, or reached the objective that was asked for."""
        return self.status in (Status.CONVERGED, Status.TARGET_REACHED)

    def __repr__(self) -> str:
        work = ", ".join(f"{n:,} {name.replace('_', ' ')}" for name, n in self.counts.items())
        lines = [
            f"{self.status}: {self.message}",
            f"  method        {self.method}",
            f"  objective     {self.objective:.10g}",
            f"  stationarity  {self.stationarity:.3g}",
            f"  iterations    {self.iterations:,} ({work})",
            f"  seconds       {self.seconds:.3g}, and {self.compile_seconds:.2g} to compile",
            *(f"  warning       {warning}" for warning in self.warnings),
        ]
        return "\n".join(lines)
