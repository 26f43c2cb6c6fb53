"""How much work the driver hands to a solver at a time."""

from dataclasses import dataclass
from typing import Self

from ..solver import Event
from .loop import Limits

#: A call should return after about this long, for time limits, progress and interrupts.
SLICE_SECONDS = 0.4
#: A *burst* is a call of several steps, for a problem on which a call costs as much as a step. It
#: is short, since the seconds of its rows are interpolated.
BURST_SECONDS, BURST_STEPS = 0.01, 32
#: Up to this length the trace has every step. Then it thins out, and so does the driver's overhead.
DENSE_ROWS = 10_000


@dataclass
class Pacer:
    """Sizes the calls of a solver by their measured time.

    A *sample* is a row of the trace from inside a subproblem. Samples are spaced by a count of
    inner trials and not by time, so that the trace is the same on every machine.
    """

    sample_gap: int  # inner trials between two samples
    trials: int = 1  # inner trials that fit into a slice
    since_row: int = 0  # inner trials since the last row of the trace

    @classmethod
    def after_start(cls, sample_gap: int, seconds: float) -> Self:
        """A solver's start evaluates c and a gradient, which is about what an inner trial costs."""
        return cls(sample_gap, trials=max(1, min(int(SLICE_SECONDS / 4 / seconds), sample_gap)))

    def limits(
        self, rows: int, iteration: int, seconds: float, burst: int, one_step: bool
    ) -> Limits:
        """For the next call, where `burst` steps would fit into one, each with its row."""
        if one_step or self.since_row:  # a paused subproblem gets a call to itself
            return Limits(self.budget(), steps=1)
        if rows >= DENSE_ROWS:
            stride = 1 + int(iteration * min(1e-3, SLICE_SECONDS / seconds))
            return Limits(self.budget(), iteration=iteration + stride, last_event=Event.REJECTED)
        steps = max(1, min(burst, BURST_STEPS, DENSE_ROWS - rows))
        return Limits(self.budget(), steps, last_event=Event.ACCEPTED)

    def budget(self) -> int:
        """The inner trials for the next call."""
        return min(self.trials, self.sample_gap - self.since_row)

    def sample_due(self, budget: int, seconds: float) -> bool:
        """Note a call that used its whole budget, and say whether a sample is due."""
        affordable = int(budget * SLICE_SECONDS / max(seconds, 1e-9))
        # A lone trial says little: the first of a subproblem may need no product at all.
        growth = 16 if self.trials > 1 else 2
        self.trials = max(1, min(affordable, growth * self.trials))
        self.since_row += budget
        return self.since_row >= self.sample_gap

    def recorded(self, inner_iterations: int) -> None:
        """Note a new row. Samples thin out to one for each 1% of the inner iterations."""
        self.since_row = 0
        self.sample_gap = max(self.sample_gap, inner_iterations // 100)
