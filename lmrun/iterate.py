"""The outer iterate x_k with its bookkeeping: the part of the state that all solvers have."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from .oracles import Oracles, Point
from .precision import lost_in_rounding
from .pytrees import strongly_typed
from .solver import Counts, Event, Info, Scalar, Verdict


class Iterate(NamedTuple):
    point: Point
    gradient: Array  # of the smooth part
    counts: Counts
    event: Scalar = Event.ACCEPTED
    verdict: Scalar = Verdict.CONTINUE

    @classmethod
    def start(cls, oracles: Oracles, x0: Array) -> Self:
        point = oracles.evaluate(x0)
        return strongly_typed(cls(point, oracles.gradient(point), Counts(c_evals=1, vjps=1)))

    def spent(self, **work: Scalar) -> Self:
        """With more work counted, such as `jvps=1`."""
        return self._replace(counts=self.counts.add(**work))

    def paused(self) -> Self:
        return self._replace(event=jnp.asarray(Event.PAUSED, int))

    def moved_to(self, oracles: Oracles, trial: Point) -> Self:
        """Accept `trial`. This counts the evaluation that made it, and the gradient there."""
        counts = self.counts.add(iteration=1, c_evals=1, vjps=1)
        return strongly_typed(type(self)(trial, oracles.gradient(trial), counts))

    def settled(self, oracles: Oracles, trial: Point, test_passed: Array) -> Self:
        """Accept `trial` if it passed the solver's test and lowers F; else reject it."""

        def rejected() -> "Iterate":
            stalled = lost_in_rounding(oracles, self.point, self.gradient, trial.x)
            verdict = jnp.where(stalled, Verdict.STALLED, Verdict.CONTINUE)
            return self.spent(c_evals=1)._replace(event=Event.REJECTED, verdict=verdict)

        lower = jnp.isfinite(trial.objective) & (trial.objective < self.point.objective)
        return lax.cond(test_passed & lower, lambda: self.moved_to(oracles, trial), rejected)

    def factor(self, rejected: Scalar, accepted: Scalar) -> Array:
        """`rejected` or `accepted` after such a step, and 1 at the start and after a pause."""
        has_moved = (self.event == Event.ACCEPTED) & (self.counts.iteration > 0)
        return jnp.select([self.event == Event.REJECTED, has_moved], [rejected, accepted], 1.0)

    def info(self, latest: Array, **columns: Scalar) -> Info:
        """`latest` is the last trial point or inner iterate: after an acceptance, x_k itself."""
        known = self.point.objective, self.gradient
        return Info(latest, self.counts, self.event, self.verdict, *known, columns)
