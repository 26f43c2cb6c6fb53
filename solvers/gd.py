"""Gradient descent. Each iteration backtracks from the same first step to Armijo's condition."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from lmrun import InputError, checks
from lmrun.iterate import Iterate
from lmrun.oracles import Oracles
from lmrun.solver import Event, Info, Scalar, Solver


class State(NamedTuple):
    iterate: Iterate
    trial: Array
    step_size: Scalar


@dataclass(frozen=True)
class GradientDescent(Solver[State]):
    """The baseline `gd`: gradient descent with Armijo's backtracking. g must be zero.

    Attributes:
        step_size: The first step size that each iteration tries.
        shrink: The factor on the step size after a rejected trial.
        armijo: The share of the linear model's decrease that a step must achieve.
    """

    step_size: float = 1.0
    shrink: float = 0.5
    armijo: float = 1e-4

    def __post_init__(self) -> None:
        checks.validate(
            self, step_size=checks.positive, shrink=checks.fraction, armijo=checks.fraction
        )

    def configure(self, oracles: Oracles, x0: Array) -> Self:
        if not oracles.g.only_fixes:
            raise InputError(
                "gd needs g = 0, and this problem has a constraint or a regularizer. "
                "Use pg, its proximal counterpart."
            )
        return self

    def describe(self) -> str:
        return "gradient descent with Armijo backtracking"

    def init(self, oracles: Oracles, x0: Array) -> State:
        return State(Iterate.start(oracles, x0), x0, self.step_size)

    def step(self, oracles: Oracles, state: State, budget: Array) -> State:
        iterate = state.iterate
        backtracking = iterate.event == Event.REJECTED
        size = jnp.where(backtracking, self.shrink * state.step_size, self.step_size)
        gradient = oracles.g.residual(iterate.point.x, iterate.gradient)  # 0 for fixed variables
        trial = oracles.evaluate(iterate.point.x - size * gradient)

        required = self.armijo * size * jnp.vdot(gradient, gradient)
        sufficient = iterate.point.objective - trial.objective >= required
        return State(iterate.settled(oracles, trial, sufficient), trial.x, size)

    def info(self, oracles: Oracles, state: State) -> Info:
        return state.iterate.info(state.trial, step_size=state.step_size)
