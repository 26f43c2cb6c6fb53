"""When a run ends, and why."""

from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

from . import checks


class Status(StrEnum):
    """Why a run ended. A status compares equal to its name in lower case, such as "converged".

    Attributes:
        CONVERGED: The point is stationary, to `Stop.stationarity` or to the limit of precision.
        TARGET_REACHED: F reached `Stop.objective`.
        ITERATION_LIMIT, TIME_LIMIT: A budget ran out.
        STALLED: No step lowers F, but the point could not be shown to be stationary.
        DIVERGED: F at an iterate is not finite, or is far above F(x0).
        NON_FINITE: A derivative is not finite, `lower_bound` is wrong, or F failed its final check.
        INTERRUPTED: A signal or the callback ended the run.
        INFEASIBLE: No point near x meets the constraints.
    """

    CONVERGED = "converged"
    TARGET_REACHED = "target_reached"
    ITERATION_LIMIT = "iteration_limit"
    TIME_LIMIT = "time_limit"
    STALLED = "stalled"
    DIVERGED = "diverged"
    NON_FINITE = "non_finite"
    INTERRUPTED = "interrupted"
    INFEASIBLE = "infeasible"


class Ending(NamedTuple):
    """A status, and a sentence that explains it."""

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
        """The ending, if a point with these values meets a target."""
        if self.objective is not None and objective <= self.objective:
            return Ending(Status.TARGET_REACHED, f"The objective reached {self.objective:g}.")
        if self.stationarity is not None and stationarity <= self.stationarity:
            return Ending(Status.CONVERGED, f"Stationarity reached {self.stationarity:g}.")
        return None

    def budget_spent(self, iterations: int, seconds: float) -> Ending | None:
        """The ending, if a run that has come this far must stop."""
        if self.iterations is not None and iterations >= self.iterations:
            message = f"The limit of {self.iterations} iterations was reached."
            return Ending(Status.ITERATION_LIMIT, message + " Raise stop.iterations to go on.")
        if self.seconds is not None and seconds >= self.seconds:
            message = f"The limit of {self.seconds:g} s was reached."
            return Ending(Status.TIME_LIMIT, message + " Raise stop.seconds to go on.")
        return None
