"""Drusvyatskiy and Paquette's prox-linear method (2019, Algorithm 6).

The damping μ is fixed, each subproblem gets a fixed number of accelerated steps, and its last
point is the next iterate, untested. With too small an L the method diverges.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lmrun import checks
from lmrun.iterate import Iterate, lost_in_rounding
from lmrun.oracles import Oracles
from lmrun.solver import Event, Info, Solver, Verdict

from .subproblem.nesterov import Nesterov, NesterovState


class State(NamedTuple):
    iterate: Iterate
    inner: NesterovState


@dataclass(frozen=True)
class ProxLinear(Solver[State]):
    """The baseline `dp`: the prox-linear method, with a fixed damping and no test of its steps.

    Attributes:
        mu: The damping.
        lipschitz: L, a bound on the curvature of the linearised loss. With too small a value the
            run diverges.
    """

    mu: float = 1.0
    lipschitz: float = 1e4

    def __post_init__(self) -> None:
        checks.validate(self, mu=checks.positive, lipschitz=checks.positive)

    def describe(self) -> str:
        return "prox-linear method with fixed damping"

    def init(self, oracles: Oracles, x0: Array) -> State:
        return State(Iterate.start(oracles, x0), NesterovState(x0, jnp.zeros_like(x0), 0.0, 0.0, 0))

    def step(self, oracles: Oracles, state: State, budget: Array) -> State:
        iterate = state.iterate
        method = Nesterov(oracles, iterate.point, self.mu, self.lipschitz)
        ratio = self.lipschitz / self.mu
        planned = jnp.maximum(1, jnp.ceil(1 + jnp.sqrt(ratio / 2) * jnp.log(ratio)))

        is_new = iterate.event != Event.PAUSED
        first = lax.cond(is_new, lambda: method.start(iterate.gradient), lambda: state.inner)
        inner = method.run(first, jnp.minimum(planned, first.steps - is_new + budget))
        n = inner.steps - first.steps
        iterate = iterate.spent(
            inner_iterations=n + is_new, jvps=2 * n, vjps=2 * n, proxes=2 * n + is_new
        )
        done = (inner.steps >= planned) | ~jnp.isfinite(jnp.sum(inner.x))
        return State(
            lax.cond(done, lambda: _moved(oracles, iterate, inner.x), iterate.paused), inner
        )

    def info(self, oracles: Oracles, state: State) -> Info:
        return state.iterate.info(state.inner.x, mu=self.mu)


def _moved(oracles: Oracles, before: Iterate, x: Array) -> Iterate:
    """Without a test on F, the method can gain after F stops showing it: ω decides when it ends."""
    after = before.moved_to(oracles, oracles.evaluate(x))
    old, new = (oracles.stationarity(it.point.x, it.gradient) for it in (before, after))
    stalled = lost_in_rounding(oracles, before.point, before.gradient, x) & (new >= old)
    return after._replace(verdict=jnp.where(stalled, Verdict.STALLED, after.verdict))
