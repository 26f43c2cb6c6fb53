"""Algorithm 1 of Marumo, Okuno and Takeda: the generalized Levenberg–Marquardt method.

The paper's symbols: μ is the damping, ρ its factor on √(F − g* − h*), θ the accuracy asked of the
subproblem, and α the growth of ρ on a rejection. Algorithm 2 is in `subproblem/apg.py`.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from lmrun import checks
from lmrun.iterate import Iterate
from lmrun.oracles import Oracles
from lmrun.solver import Event, Info, Scalar, Solver

from .damping import against_bound
from .subproblem.apg import Apg, ApgState
from .subproblem.model import linearized


class State(NamedTuple):
    iterate: Iterate
    inner: ApgState
    rho: Scalar  # ρ and μ are those of the subproblem that `inner` belongs to
    mu: Scalar


@dataclass(frozen=True)
class Proposed(Solver[State]):
    """The paper's method. docs/methods.md describes the parameters."""

    rho_min: float = 1e-2
    lower_bound: Scalar = None
    theta: float = 0.5
    alpha: float = 2.0
    alpha_bar: float = 2.0
    beta_bar: float = 0.95
    rho_decrease: float = 1.0
    check_every: int = 10
    warm_start: bool = True

    def __post_init__(self) -> None:
        checks.validate(
            self,
            rho_min=checks.positive,
            lower_bound=checks.optional(checks.finite),
            theta=checks.fraction,
            alpha=checks.above_one,
            alpha_bar=checks.above_one,
            beta_bar=checks.fraction,
            rho_decrease=checks.up_to_one,
            check_every=checks.integer(1),
            warm_start=checks.boolean,
        )

    def configure(self, oracles: Oracles, x0: Array) -> Self:
        if self.lower_bound is not None:
            return self
        return self.replace(lower_bound=oracles.lower_bound() or 0.0)

    def describe(self) -> str:
        return "Algorithm 1 with Algorithm 2"

    def init(self, oracles: Oracles, x0: Array) -> State:
        iterate = against_bound(Iterate.start(oracles, x0), self.lower_bound)
        apg = self._subproblem(oracles, iterate, self.rho_min)
        return State(iterate, apg.start(), self.rho_min, apg.mu)

    def step(self, oracles: Oracles, state: State, budget: Array) -> State:
        iterate = state.iterate
        rho = state.rho * iterate.factor(rejected=self.alpha, accepted=self.rho_decrease)
        apg = self._subproblem(oracles, iterate, rho)

        eta = state.inner.eta if self.warm_start else 0.0
        inner = lax.cond(iterate.event == Event.PAUSED, lambda: state.inner, lambda: apg.start(eta))
        inner, counts = apg.run(inner, iterate.counts, budget)
        iterate = iterate._replace(counts=counts)

        def judged() -> Iterate:
            trial = oracles.evaluate(inner.x)
            required = (1 - self.theta) / 2 * apg.mu * jnp.sum((trial.x - iterate.point.x) ** 2)
            sufficient = iterate.point.objective - trial.objective >= required
            return against_bound(iterate.settled(oracles, trial, sufficient), self.lower_bound)

        return State(lax.cond(inner.done, judged, iterate.paused), inner, rho, apg.mu)

    def _subproblem(self, oracles: Oracles, iterate: Iterate, rho: Scalar) -> Apg:
        mu = rho * jnp.sqrt(iterate.point.objective - self.lower_bound)
        model = linearized(oracles, iterate.point, iterate.gradient)
        return Apg(model, mu, self.theta, self.alpha_bar, self.beta_bar, self.check_every)

    def info(self, oracles: Oracles, state: State) -> Info:
        return state.iterate.info(state.inner.x, mu=state.mu, rho=state.rho, eta=state.inner.eta)
