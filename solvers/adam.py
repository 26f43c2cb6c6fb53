"""Adam, from optax, on the whole gradient. The prox of g is taken in Adam's own metric."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lmrun import checks
from lmrun.iterate import Iterate, lost_in_rounding
from lmrun.oracles import Oracles
from lmrun.pytrees import select
from lmrun.solver import Info, Scalar, Solver, Verdict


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
    """

    learning_rate: float = 1e-3
    b1: float = 0.9
    b2: float = 0.999
    eps: float = 1e-8
    patience: int = 100
    decay: float = 0.5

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
        )

    def describe(self) -> str:
        return "Adam (optax)"

    def init(self, oracles: Oracles, x0: Array) -> State:
        import optax  # which the other solvers do not have to import

        iterate, moments = Iterate.start(oracles, x0), optax.scale_by_adam().init(x0)
        return State(iterate, x0, moments, self.learning_rate, iterate.point.objective, 0)

    def step(self, oracles: Oracles, state: State, budget: Array) -> State:
        before = state.iterate.spent(proxes=1)
        x, moments = self._update(oracles, state)
        trial = oracles.evaluate(x)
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

    def _update(self, oracles: Oracles, state: State) -> tuple[Array, Any]:
        import optax

        adam = optax.scale_by_adam(self.b1, self.b2, self.eps)
        direction, moments = adam.update(state.iterate.gradient, state.moments)
        second = optax.tree.bias_correction(moments.nu, self.b2, moments.count)
        metric = jnp.sqrt(second) + self.eps
        if not oracles.g.is_separable:  # its prox takes one step size for all variables
            direction, metric = direction * metric / metric.max(), metric.max()
        x = state.iterate.point.x - state.learning_rate * direction
        return oracles.g.prox(x, state.learning_rate / metric), moments

    def info(self, oracles: Oracles, state: State) -> Info:
        return state.iterate.info(state.trial, learning_rate=state.learning_rate)
