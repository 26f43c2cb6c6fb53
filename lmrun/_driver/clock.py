"""The time of a run: the solver's own, and that of the work for its trace and its review."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from time import perf_counter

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
    _other_seconds: float = 0.0
    _other_since: float | None = None

    @contextmanager
    def solver_time(self) -> Iterator[None]:
        started = perf_counter()
        yield
        self.lap = self.agreed(perf_counter() - started)
        self.seconds += self.lap

    @contextmanager
    def other_time(self) -> Iterator[None]:
        self._other_since = perf_counter()
        try:
            yield
        finally:
            self._other_seconds, self._other_since = self._others(), None

    def _others(self) -> float:
        since = self._other_since
        return self._other_seconds + (0 if since is None else perf_counter() - since)

    @property
    def charged(self) -> float:
        """The seconds that count against the limit."""
        excess = max(self.agreed(self._others()) - WALL_ALLOWANCE, 0)
        return math.inf if self.is_cut_off else self.seconds + excess

    @contextmanager
    def deadline(self, jacobian: Jacobian) -> Iterator[None]:
        """A Jacobian by differences cannot pause. It gives up, and leaves NaN in its place."""
        remaining = self.limit + WALL_ALLOWANCE - self.seconds - self._other_seconds
        with jacobian.deadline(remaining) as was_missed:
            yield
            self.is_cut_off |= was_missed()
