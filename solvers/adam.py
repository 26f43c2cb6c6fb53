"""Adam, from optax, on the whole gradient or on mini-batches.

The prox of g is taken in Adam's own metric.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lmrun import checks
from lmrun.iterate import Iterate, lost_in_rounding
from lmrun.oracles import Oracles
from lmrun.pytrees import select, strongly_typed
from lmrun.solver import Info, Scalar, Solver, Verdict

from .sampling import NO_SAMPLES, Sampler, checked_seed


class State(NamedTuple):
    iterate: Iterate
    trial: Array
    moments: Any
    learning_rate: Scalar
    lowest: Scalar  # F, since the learning rate last fell
    waited: Scalar  # iterations since then without a new lowest F


@dataclass(frozen=True)
class Adam(Solver[State]):
    """The baseline `adam`: optax's Adam, with a learning rate that falls on a plateau.

    Attributes:
        learning_rate: The first learning rate.
        b1, b2: The decay rates of the gradient's first and second moments.
        eps: What is added to the root of the second moment.
        patience: The iterations without a new lowest F that make a plateau.
        decay: The factor on the learning rate after a plateau. With 1 it stays constant.
        batch_size: The examples of a mini-batch, for a c made of `Examples`. An iteration is then
            an epoch. None takes the whole gradient.
        seed: That of the mini-batches. None stands for the run's seed, and in the library for 0.
    """

    learning_rate: float = 1e-3
    b1: float = 0.9
    b2: float = 0.999
    eps: float = 1e-8
    patience: int = 100
    decay: float = 0.5
    batch_size: int | None = None
    seed: int | None = None

    def __post_init__(self) -> None:
        rate = checks.number("a number of at least 0 and below 1", lambda v: 0 <= v < 1)
        checks.validate(
            self,
            learning_rate=checks.positive,
            b1=rate,
            b2=rate,
            eps=checks.positive,
            patience=checks.integer(1),
            decay=checks.up_to_one,
            batch_size=checks.optional(checks.integer(1)),
            seed=checked_seed,
        )

    def configure(self, oracles: Oracles, x0: Array) -> Solver[Any]:
        plain = self.replace(batch_size=None, seed=None)
        if self.batch_size is None:
            return plain
        return Epochs(plain, Sampler.required("batch_size", oracles, self.batch_size, self.seed))

    def describe(self) -> str:
        return "Adam (optax)"

    def init(self, oracles: Oracles, x0: Array) -> State:
        import optax  # which the other solvers do not have to import

        iterate, moments = Iterate.start(oracles, x0), optax.scale_by_adam().init(x0)
        return State(iterate, x0, moments, self.learning_rate, iterate.point.objective, 0)

    def step(self, oracles: Oracles, state: State, budget: Array) -> State:
        iterate = state.iterate
        x, moments = self.updated(oracles, state, iterate.point.x, iterate.gradient, state.moments)
        return self.judged(oracles, state._replace(iterate=iterate.spent(proxes=1)), x, moments)

    def judged(self, oracles: Oracles, state: State, x: Array, moments: Any) -> State:
        """End an iteration at x."""
        before, trial = state.iterate, oracles.evaluate(x)
        is_finite = jnp.isfinite(trial.objective)
        after = lax.cond(
            is_finite,
            lambda: before.moved_to(oracles, trial),
            lambda: before.rejected(oracles, trial),
        )

        objective = after.point.objective
        waited = jnp.where(objective < state.lowest, 0, state.waited + 1)
        is_plateau = waited >= self.patience
        has_stalled = is_plateau & lost_in_rounding(oracles, before.point, before.gradient, x)
        factor = jnp.where(is_finite, jnp.where(is_plateau, self.decay, 1.0), 0.5)
        return State(
            iterate=after._replace(verdict=jnp.where(has_stalled, Verdict.STALLED, after.verdict)),
            trial=x,
            moments=select(is_finite, moments, state.moments),
            learning_rate=factor * state.learning_rate,
            lowest=jnp.where(is_plateau, objective, jnp.minimum(objective, state.lowest)),
            waited=jnp.where(is_plateau, 0, waited),
        )

    def updated(
        self, oracles: Oracles, state: State, x: Array, gradient: Array, moments: Any
    ) -> tuple[Array, Any]:
        import optax

        adam = optax.scale_by_adam(self.b1, self.b2, self.eps)
        direction, moments = adam.update(gradient, moments)
        second = optax.tree.bias_correction(moments.nu, self.b2, moments.count)
        metric = jnp.sqrt(second) + self.eps
        if not oracles.g.is_separable:  # its prox takes one step size for all variables
            direction, metric = direction * metric / metric.max(), metric.max()
        x = x - state.learning_rate * direction
        return oracles.g.prox(x, state.learning_rate / metric), moments

    def info(self, oracles: Oracles, state: State) -> Info:
        return state.iterate.info(state.trial, learning_rate=state.learning_rate)


class Epoch(NamedTuple):
    outer: State
    x: Array
    moments: Any
    steps: Scalar = 0  # since the start of the run


@dataclass(frozen=True)
class Epochs(Solver[Epoch]):
    """Adam on mini-batches. After as many examples as there are, F on all of them ends an epoch."""

    adam: Adam
    sampler: Sampler

    trials_per_sample = NO_SAMPLES

    def describe(self) -> str:
        return f"{self.adam.describe()} on mini-batches of {self.sampler.batch_size:,} examples"

    def init(self, oracles: Oracles, x0: Array) -> Epoch:
        outer = self.adam.init(oracles, x0)
        return Epoch(outer, x0, outer.moments)

    def step(self, oracles: Oracles, state: Epoch, budget: Array) -> Epoch:
        def on_batch(number: Array, carry: tuple[Array, Any]) -> tuple[Array, Any]:
            x, moments = carry
            gradient = self.sampler.estimate(lambda b: jax.grad(b.value)(x), oracles.h, number)
            return self.adam.updated(oracles, state.outer, x, gradient, moments)

        length = round(1 / self.sampler.share)
        steps = jnp.minimum(budget, length - state.steps % length)
        end = state.steps + steps
        x, moments = lax.fori_loop(state.steps, end, on_batch, (state.x, state.moments))
        iterate = state.outer.iterate.spent(inner_iterations=steps, proxes=steps)

        def ended() -> Epoch:
            before = state.outer._replace(iterate=iterate.spent(c_evals=1, vjps=1))
            outer = self.adam.judged(oracles, before, x, moments)
            return strongly_typed(Epoch(outer, outer.iterate.point.x, outer.moments, end))

        paused = Epoch(state.outer._replace(iterate=iterate.paused(), trial=x), x, moments, end)
        return lax.cond(end % length == 0, ended, lambda: paused)

    def info(self, oracles: Oracles, state: Epoch) -> Info:
        return self.adam.info(oracles, state.outer)
