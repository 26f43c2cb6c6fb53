"""When a run ends, and why."""

from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

from . import checks


class Status(StrEnum):
    CONVERGED = "converged"
    TARGET_REACHED = "target_reached"
    ITERATION_LIMIT = "iteration_limit"
    TIME_LIMIT = "time_limit"
    STALLED = "stalled"
    DIVERGED = "diverged"
    NON_FINITE = "non_finite"
    INTERRUPTED = "interrupted"


class Ending(NamedTuple):
    status: Status
    message: str


@dataclass(frozen=True)
class Stop:
    """Stopping rules. The first that holds ends the run, and None turns one off.

    Attributes:
        seconds: The solver's own time, without compilation.
        iterations: Accepted outer iterations.
        objective: Stop at F(x) ≤ objective.
        stationarity: Stop at ω(x) ≤ stationarity.
    """

    seconds: float | None = None
    iterations: int | None = None
    objective: float | None = None
    stationarity: float | None = None

    def __post_init__(self) -> None:
        checks.validate(
            self,
            seconds=checks.optional(checks.nonnegative),
            iterations=checks.optional(checks.integer(0)),
            objective=checks.optional(checks.finite),
            stationarity=checks.optional(checks.nonnegative),
        )

    def goal_met(self, objective: float, stationarity: float) -> Ending | None:
        if self.objective is not None and objective <= self.objective:
            return Ending(Status.TARGET_REACHED, f"The objective reached {self.objective:g}.")
        if self.stationarity is not None and stationarity <= self.stationarity:
            return Ending(Status.CONVERGED, f"Stationarity reached {self.stationarity:g}.")
        return None

    def budget_spent(self, iterations: int, seconds: float) -> Ending | None:
        if self.iterations is not None and iterations >= self.iterations:
            message = f"The limit of {self.iterations} iterations was reached."
            return Ending(Status.ITERATION_LIMIT, message + " Raise stop.iterations to go on.")
        if self.seconds is not None and seconds >= self.seconds:
            message = f"The limit of {self.seconds:g} s was reached."
            return Ending(Status.TIME_LIMIT, message + " Raise stop.seconds to go on.")
        return None
