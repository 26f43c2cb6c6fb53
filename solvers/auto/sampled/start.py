"""`auto` on many examples: steps on a growing sample, and exact ones once that is all the data."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lmrun.oracles import Oracles
from lmrun.pytrees import select, strongly_typed
from lmrun.solver import Event, Info, Migration, SavedState, Scalar, Solver, Verdict

from ...sampling import NO_SAMPLES
from .. import outer_loop
from . import steps


class State(NamedTuple):
    sampled: steps.State
    exact: outer_loop.State
    is_exact: Scalar = False


@dataclass(frozen=True)
class SampledStart(Solver[State]):
    sampled: steps.SampledSteps
    exact: outer_loop.OuterLoop

    leaves_saddles = True
    trials_per_sample = NO_SAMPLES

    def describe(self) -> str:
        size = self.sampled.sampler.batch_size
        return f"{self.exact.describe()}, after a start on samples of {size:,} and more"

    def init(self, oracles: Oracles, x0: Array) -> State:
        exact = jax.eval_shape(lambda: strongly_typed(self.exact.init(oracles, x0)))
        return State(self.sampled.init(oracles, x0), jax.tree.map(jnp.zeros_like, exact))

    def step(self, oracles: Oracles, state: State, budget: Array) -> State:
        def on_samples(state: State) -> State:
            sampled = self.sampled.step(oracles, state.sampled, budget)
            iterate = sampled.iterate
            is_open = iterate.verdict == Verdict.CONTINUE
            is_over = is_open & self.sampled.has_outgrown_the_data(sampled.search)
            is_over |= iterate.verdict == Verdict.STALLED
            is_over &= iterate.event != Event.PAUSED
            state = state._replace(sampled=sampled)
            return lax.cond(is_over, lambda: self._handed_over(oracles, state), lambda: state)

        def on_all(state: State) -> State:
            return state._replace(
                exact=strongly_typed(self.exact.step(oracles, state.exact, budget))
            )

        return lax.cond(state.is_exact, on_all, on_samples, state)

    def _handed_over(self, oracles: Oracles, state: State) -> State:
        last = state.sampled.iterate
        first = self.exact.starting_from(oracles, last._replace(verdict=Verdict.CONTINUE))
        exact = first._replace(rho=jnp.minimum(state.sampled.search.mu, first.rho))
        return strongly_typed(State(state.sampled, exact, True))

    def info(self, oracles: Oracles, state: State) -> Info:
        exact = self.exact.info(oracles, state.exact)
        columns = {"mu": state.exact.feedback.mu, "examples": self.sampled.sampler.examples.count}
        sampled = self.sampled.info(oracles, state.sampled)
        return select(state.is_exact, exact._replace(columns=columns), sampled)

    def migrate(self, version: int, saved: SavedState, fresh: SavedState) -> Migration:
        return Migration.of_part("exact.", self.exact, version, saved, fresh)
