"""Proximal gradient with step 1/L, where L grows until the quadratic upper bound holds."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lmrun import checks
from lmrun.iterate import Iterate
from lmrun.oracles import Oracles
from lmrun.solver import Info, Scalar, Solver


class State(NamedTuple):
    iterate: Iterate
    trial: Array
    lipschitz: Scalar


@dataclass(frozen=True)
class ProximalGradient(Solver[State]):
    """The baseline `pg`: proximal gradient with the step size 1/L, and backtracking on L.

    Attributes:
        lipschitz_min: The first L.
        alpha: The factor on L after a rejected trial.
        lipschitz_decrease: The factor on L after an accepted step.
    """

    lipschitz_min: float = 1e-2
    alpha: float = 2.0
    lipschitz_decrease: float = 1.0

    def __post_init__(self) -> None:
        checks.validate(
            self,
            lipschitz_min=checks.positive,
            alpha=checks.above_one,
            lipschitz_decrease=checks.up_to_one,
        )

    def describe(self) -> str:
        return "proximal gradient with backtracking"

    def init(self, oracles: Oracles, x0: Array) -> State:
        return State(Iterate.start(oracles, x0), x0, self.lipschitz_min)

    def step(self, oracles: Oracles, state: State, budget: Array) -> State:
        iterate = state.iterate
        lipschitz = state.lipschitz * iterate.factor(self.alpha, self.lipschitz_decrease)
        x, gradient = iterate.point.x, iterate.gradient
        trial = oracles.evaluate(oracles.g.prox(x - gradient / lipschitz, 1 / lipschitz))

        step = trial.x - x
        rise = oracles.h.value(trial.c) - oracles.h.value(iterate.point.c)
        bound_holds = rise <= jnp.vdot(step, gradient + lipschitz / 2 * step)
        iterate = iterate.spent(proxes=1).settled(oracles, trial, bound_holds)
        return State(iterate, trial.x, lipschitz)

    def info(self, oracles: Oracles, state: State) -> Info:
        return state.iterate.info(state.trial, lipschitz=state.lipschitz)
