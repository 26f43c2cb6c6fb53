"""Searching a solver's grid within a figure's budget."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from .. import checks
from ..runs.job_config import Job, flatten
from ..runs.ranking import best_settings
from ..runs.records import Record

Runner = Callable[[list[Job]], list[Record]]

#: An extended grid has this many values on either side of its best, if `MAX_EXTENSIONS` allow.
MARGIN, MAX_EXTENSIONS = 2, 3


@dataclass(frozen=True)
class Halving:
    """Successive halving: each round keeps the better half of the grid, for twice as long.

    Attributes:
        first_seconds: For each run of the first round.
        full_seconds: For each finalist. No round takes more than half of this.
        finalists: How many grid points get a full run.
        distinct: A key in which the finalists differ. The best points for that many of its values
            pass every round, because a short run cannot tell which step length will diverge later.
    """

    first_seconds: float
    full_seconds: float
    finalists: int
    distinct: str

    def __post_init__(self) -> None:
        checks.validate(self, first_seconds=checks.positive, finalists=checks.integer(1))

    def schedule(self, points: int) -> list[tuple[int, float]]:
        """The most grid points in each round, and the seconds that each gets."""
        rounds = [(points, self.first_seconds)]
        while True:
            points, seconds = math.ceil(rounds[-1][0] / 2), 2 * rounds[-1][1]
            if points <= self.finalists or seconds > self.full_seconds / 2:
                return rounds
            rounds.append((points, seconds))

    def run(self, jobs: list[Job], run: Runner) -> list[list[Record]]:
        """The records of each round. Those of the finalists come last."""
        schedule, rounds = self.schedule(len({repr(job.config["solver"]) for job in jobs})), []
        places = [*(points for points, _ in schedule[1:]), 0]
        for (_, seconds), count in zip(schedule, places, strict=True):
            rounds.append(run([job.with_stop(seconds=seconds) for job in jobs]))
            survivors = [record.config["solver"] for record in self._survivors(rounds[-1], count)]
            jobs = [job for job in jobs if job.config["solver"] in survivors]
        return [*rounds, run(jobs)]

    def _survivors(self, records: list[Record], count: int) -> list[Record]:
        """A run of each point that goes on: the finalists so far, and others up to `count`."""
        groups = best_settings(records)
        sound = [group[0] for group in groups if not any(r.has_failed for r in group)]
        leaders: dict[object, Record] = {}
        for record in sound or groups[0][:1]:
            leaders.setdefault(record.parameters.get(self.distinct), record)
        kept = list(leaders.values())[: self.finalists]
        return kept + [r for r in sound if r not in kept][: max(count - len(kept), 0)]


def extended(
    jobs: list[Job], key: str, jobs_at: Callable[[float], list[Job]], run: Runner
) -> list[Record]:
    """The runs of a grid over `key`, which grows by factors of 10 while its best is near an end."""
    records = run(jobs)
    for _ in range(MAX_EXTENSIONS):
        values = sorted({flatten(job.config)[key] for job in jobs})
        best = best_settings(records, "oracles")[0][0]
        if best.has_failed or (value := _beyond(values, best.parameters[key])) is None:
            break
        jobs = jobs_at(value) + jobs if value < values[0] else jobs + jobs_at(value)
        records = run(jobs)
    return records


def _beyond(values: Sequence[float], best: float) -> float | None:
    below, above = values.index(best), len(values) - 1 - values.index(best)
    if min(below, above) >= MARGIN:
        return None
    return float(f"{values[0] / 10 if below < above else values[-1] * 10:.12g}")
