"""The time of a run: the solver's own, and that of the work for its trace and its review."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from time import perf_counter, process_time

from .._model.jacobian import Jacobian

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
    #: The time ran out inside a black box's Jacobian.
    is_cut_off: bool = False
    _suspensions: int = 0
    _other_seconds: float = 0.0
    _read_other: Callable[[], float] | None = None

    def note_suspension(self) -> None:
        """The process was stopped and has been continued. A signal handler may call this."""
        self._suspensions += 1

    def _stopwatch(self) -> Callable[[], float]:
        """By the wall, or across a suspension by the processor, which has not counted that."""
        suspensions, processor, wall = self._suspensions, process_time(), perf_counter()

        def read() -> float:
            seconds = perf_counter() - wall
            is_unbroken = self._suspensions == suspensions
            return seconds if is_unbroken else min(seconds, process_time() - processor)

        return read

    @contextmanager
    def solver_time(self) -> Iterator[None]:
        read = self._stopwatch()
        yield
        self.lap = self.agreed(read())
        self.seconds += self.lap

    @contextmanager
    def other_time(self) -> Iterator[None]:
        self._read_other = self._stopwatch()
        try:
            yield
        finally:
            self._other_seconds, self._read_other = self._others(), None

    def _others(self) -> float:
        return self._other_seconds + (self._read_other() if self._read_other else 0)

    @property
    def charged(self) -> float:
        """The seconds that count against the limit."""
        excess = max(self.agreed(self._others()) - WALL_ALLOWANCE, 0)
        return math.inf if self.is_cut_off else self.seconds + excess

    @contextmanager
    def deadline(self, jacobian: Jacobian) -> Iterator[None]:
        """A Jacobian by differences cannot pause. It gives up, and leaves NaN in its place."""
        remaining = self.limit + WALL_ALLOWANCE - self.seconds - self._other_seconds
        read = self._stopwatch()
        with jacobian.deadline(lambda: read() > remaining) as was_missed:
            yield
            self.is_cut_off |= was_missed()
