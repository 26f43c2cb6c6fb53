"""A solver of one's own: proximal gradient with Barzilai and Borwein's step length."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lmrun import Solver, checks
from lmrun.iterate import Iterate
from lmrun.oracles import Oracles
from lmrun.solver import Event, Info, Scalar


class State(NamedTuple):
    iterate: Iterate
    trial: Array
    length: Scalar


@dataclass(frozen=True)
class BarzilaiBorwein(Solver[State]):
    first_length: float = 1.0

    def __post_init__(self) -> None:
        checks.validate(self, first_length=checks.positive)

    def init(self, oracles: Oracles, x0: Array) -> State:
        return State(Iterate.start(oracles, x0), x0, self.first_length)

    def step(self, oracles: Oracles, state: State, budget: Array) -> State:
        before, length = state.iterate, state.length
        trial = oracles.evaluate(oracles.g.prox(before.point.x - length * before.gradient, length))
        s = trial.x - before.point.x
        sufficient = before.point.objective - trial.objective >= 1e-4 * (s @ s) / length
        after = before.spent(proxes=1).settled(oracles, trial, sufficient)

        curvature = s @ (after.gradient - before.gradient)
        secant = jnp.where(curvature > 0, (s @ s) / curvature, 2 * length)
        return State(after, trial.x, jnp.where(after.event == Event.ACCEPTED, secant, length / 2))

    def info(self, oracles: Oracles, state: State) -> Info:
        return state.iterate.info(state.trial, length=state.length)
