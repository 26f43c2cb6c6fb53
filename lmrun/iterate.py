"""The outer iterate x_k with its bookkeeping: the part of the state that all solvers have."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .floats import epsilon
from .oracles import Oracles, Point
from .pytrees import first_of, strongly_typed
from .solver import Counts, Event, Info, Scalar, Verdict


class Iterate(NamedTuple):
    """The outer iterate x_k, and the work that led to it.

    Attributes:
        point: x_k, with c and F there.
        gradient: The gradient of the smooth part h(c(x)) at x_k.
        counts: The iterations and oracle calls so far.
        event: How the last step ended, as an `Event`.
        verdict: The solver's reason to end the run, as a `Verdict`.
    """

    point: Point
    gradient: Array
    counts: Counts
    event: Scalar = Event.ACCEPTED
    verdict: Scalar = Verdict.CONTINUE

    @classmethod
    def start(cls, oracles: Oracles, x0: Array) -> Self:
        """The iterate at x0, with its evaluation and its gradient counted."""
        point = oracles.evaluate(x0)
        iterate = cls(point, oracles.gradient(point), Counts(c_evals=1, vjps=1))
        return iterate if type(x0) is np.ndarray else strongly_typed(iterate)

    @property
    def has_moved(self) -> Array:
        """The last step was accepted. At the start there was none."""
        return (self.event == Event.ACCEPTED) & (self.counts.iteration > 0)

    def spent(self, **work: Scalar) -> Self:
        """With more work counted, such as `jvps=1`."""
        return type(self)(self.point, self.gradient, self.counts.add(**work), *self[3:])

    def paused(self) -> Self:
        """The same iterate, marked as being inside an unfinished subproblem."""
        return self._replace(event=jnp.asarray(Event.PAUSED, int))

    def moved_to(self, oracles: Oracles, trial: Point) -> Self:
        """Accept `trial`. This counts the evaluation that made it, and the gradient there."""
        counts = self.counts.add(iteration=1, c_evals=1, vjps=1)
        return strongly_typed(type(self)(trial, oracles.gradient(trial), counts))

    def rejected(self, oracles: Oracles, trial: Point) -> Self:
        """Reject `trial`, and count its evaluation. End the run if no shorter step can help."""
        stalled = lost_in_rounding(oracles, self.point, self.gradient, trial.x)
        verdict = jnp.where(stalled, Verdict.STALLED, Verdict.CONTINUE)
        return self.spent(c_evals=1)._replace(event=Event.REJECTED, verdict=verdict)

    def settled(self, oracles: Oracles, trial: Point, test_passed: Array) -> Self:
        """Accept `trial` if it passed the solver's test and lowers F; else reject it."""
        is_lower = jnp.isfinite(trial.objective) & (trial.objective < self.point.objective)
        return lax.cond(
            test_passed & is_lower,
            lambda: self.moved_to(oracles, trial),
            lambda: self.rejected(oracles, trial),
        )

    def factor(self, rejected: Scalar, accepted: Scalar) -> Array:
        """`rejected` or `accepted` after such a step, and 1 at the start and after a pause."""
        return first_of([(self.event == Event.REJECTED, rejected), (self.has_moved, accepted)], 1.0)

    def info(self, latest: Array, **columns: Scalar) -> Info:
        """What `Solver.info` returns.

        Args:
            latest: The last trial point or inner iterate. After an acceptance it is x_k itself.
            columns: The solver's own columns of the trace.
        """
        known = self.point.objective, self.gradient
        return Info(latest, self.counts, self.event, self.verdict, *known, columns)


def lost_in_rounding(oracles: Oracles, point: Point, gradient: Array, trial: Array) -> Array:
    """Whether the step to `trial` is too short for F or for x to register it.

    By convexity no model of F gains more than the first-order estimate used here, and a shorter
    step gains less, so a solver whose step was rejected has nothing left to try.
    """
    step = trial - point.x
    gain = oracles.g.value(point.x) - oracles.g.value(trial) - jnp.vdot(gradient, step)
    unmoved = jnp.all(jnp.abs(step) <= 2 * epsilon() * jnp.abs(point.x))
    return unmoved | (jnp.abs(gain) <= 2 * epsilon() * jnp.abs(point.objective))
