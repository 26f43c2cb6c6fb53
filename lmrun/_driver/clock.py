"""The time of a run: the solver's own, and that of the work for its trace and its review."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from time import perf_counter, process_time

from .._jaxpr.execution import compile_seconds
from .pacing import SLICE_SECONDS

#: By how much the work off the clock may carry a run beyond its limit by the wall.
WALL_ALLOWANCE = 0.5


@dataclass
class Clock:
    limit: float
    #: From a time to that on which all processes of the run agree.
    agreed: Callable[[float], float] = float
    #: The solver's own time, and the last stretch of it.
    seconds: float = 0.0
    lap: float = 0.0
    #: The time ran out inside a step, whose work was dropped.
    is_cut_off: bool = False
    _suspensions: int = 0
    _other_seconds: float = 0.0
    #: The time of the lap or of the other work that is under way, and else 0.
    _read_lap: Callable[[], float] = float
    _read_other: Callable[[], float] = float

    def note_suspension(self) -> None:
        """The process was stopped and has been continued. A signal handler may call this."""
        self._suspensions += 1

    def _stopwatch(self) -> Callable[[], float]:
        """By the wall, or across a suspension by the processor. It leaves compilation out."""
        suspensions, processor, wall = self._suspensions, process_time(), perf_counter()
        compiled = compile_seconds()

        def read() -> float:
            seconds = perf_counter() - wall
            if self._suspensions != suspensions:
                seconds = min(seconds, process_time() - processor)
            return max(seconds - (compile_seconds() - compiled), 1e-9)

        return read

    def start_lap(self) -> None:
        self._read_lap = self._stopwatch()

    def end_lap(self) -> None:
        self.lap, self._read_lap = self.agreed(self._read_lap()), float
        self.seconds += self.lap

    @contextmanager
    def other_time(self) -> Iterator[None]:
        self._read_other = self._stopwatch()
        try:
            yield
        finally:
            self._other_seconds, self._read_other = self._others(), float

    def _others(self) -> float:
        return self._other_seconds + self._read_other()

    @property
    def charged(self) -> float:
        """The seconds that count against the limit."""
        excess = max(self.agreed(self._others()) - WALL_ALLOWANCE, 0)
        return math.inf if self.is_cut_off else self.seconds + excess

    @property
    def is_overdue(self) -> bool:
        """Whether even a step that is under way must be given up."""
        spent = self.seconds + self._read_lap() + self._others()
        return self.agreed(spent) > self.limit + WALL_ALLOWANCE

    @property
    def is_long_lap(self) -> bool:
        return self.agreed(self._read_lap()) > SLICE_SECONDS
