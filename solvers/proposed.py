"""Algorithm 1 of Marumo, Okuno and Takeda: the generalized Levenberg–Marquardt method.

The comments give the line numbers of the paper (arXiv:2204.12016). Its symbols: μ is the damping,
ρ the factor on √(F − g* − h*) in it, θ the accuracy asked of the subproblem, and α the growth of ρ.
S_{k,μ} is the set of points that solve the subproblem at x_k to that accuracy.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from lmrun import checks
from lmrun.iterate import Iterate
from lmrun.oracles import Oracles
from lmrun.solver import Event, Info, Migration, SavedState, Scalar, Solver

from .damping import against_bound
from .subproblem.apg import Apg, ApgState, with_lead
from .subproblem.model import linearized


class State(NamedTuple):
    iterate: Iterate
    inner: ApgState
    rho: Scalar  # the ρ and μ of the subproblem that `inner` belongs to
    mu: Scalar
    next_rho: Scalar


@dataclass(frozen=True)
class Proposed(Solver[State]):
    """The paper's method: Algorithm 1, with Algorithm 2 for its subproblems.

    Attributes:
        rho_min: The first ρ. The damping is μ = ρ√(F − g* − h*).
        lower_bound: g* + h*, a number of at most inf g + inf h. None asks g and h for it.
        theta: The accuracy of the subproblem, between 0 and 1. Smaller is more accurate.
        alpha: The factor on ρ after a rejected trial.
        alpha_bar: The factor on Algorithm 2's curvature estimate η after a rejected inner trial.
        beta_bar: The factor on η after an inner step.
        rho_decrease: The factor on ρ after an accepted step. It is 1 in the paper.
        check_every: The inner steps between two termination tests. It is 1 in the paper.
        warm_start: Start η at its last value. The paper starts it at ᾱμ.
    """

    rho_min: float = 1e-2
    lower_bound: Scalar = None
    theta: float = 0.5
    alpha: float = 2.0
    alpha_bar: float = 2.0
    beta_bar: float = 0.95
    rho_decrease: float = 1.0
    check_every: int = 10
    warm_start: bool = True

    runs_rounds = True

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
        rho = self.rho_min  # line 1
        mu = self._damping(iterate, rho)
        return State(iterate, self._algorithm_2(oracles, iterate, mu).start(), rho, mu, rho)

    def step(self, oracles: Oracles, state: State, budget: Array) -> State:
        """One pass through lines 3 to 8. The driver's loop is line 2, and the goto of line 7."""
        x_k, rho = state.iterate.point, state.next_rho

        # Line 3: set the damping.
        mu = self._damping(state.iterate, rho)

        # Line 4: find x in S_{k,μ}. This may use up the budget, and go on in the next call.
        iterate, inner = self._solve_subproblem(oracles, state, mu, budget)

        def test() -> tuple[Iterate, Scalar]:
            # Line 5: test for sufficient decrease. In floating point it must also be positive.
            x = oracles.evaluate(inner.x)
            decrease = x_k.objective - x.objective
            required = (1 - self.theta) / 2 * mu * jnp.sum((x.x - x_k.x) ** 2)
            holds = jnp.isfinite(decrease) & (decrease > 0) & (decrease >= required)
            return lax.cond(
                ~holds,
                lambda: (iterate.rejected(oracles, x), self.alpha * rho),  # line 6
                lambda: (iterate.moved_to(oracles, x), self.rho_decrease * rho),  # line 8
            )

        after, next_rho = lax.cond(inner.done, test, lambda: (iterate.paused(), rho))
        return State(against_bound(after, self.lower_bound), inner, rho, mu, next_rho)

    def _damping(self, iterate: Iterate, rho: Scalar) -> Array:
        return rho * jnp.sqrt(iterate.point.objective - self.lower_bound)

    def _solve_subproblem(
        self, oracles: Oracles, state: State, mu: Scalar, budget: Array
    ) -> tuple[Iterate, ApgState]:
        iterate, apg = state.iterate, self._algorithm_2(oracles, state.iterate, mu)
        eta = state.inner.eta if self.warm_start else 0.0
        first = lax.cond(iterate.event == Event.PAUSED, lambda: state.inner, lambda: apg.start(eta))
        last, counts = apg.run(first, iterate.counts, budget)
        return iterate._replace(counts=counts), last

    def _algorithm_2(self, oracles: Oracles, iterate: Iterate, mu: Scalar) -> Apg:
        model = linearized(oracles, iterate.point, iterate.gradient)
        return Apg(model, mu, self.theta, self.alpha_bar, self.beta_bar, self.check_every)

    def info(self, oracles: Oracles, state: State) -> Info:
        return state.iterate.info(state.inner.x, mu=state.mu, rho=state.rho, eta=state.inner.eta)

    def migrate(self, version: int, saved: SavedState, fresh: SavedState) -> Migration:
        """Versions 1 and 2 have no `next_rho`, which follows from how the last step ended."""
        event, factor = saved.get("iterate.event"), 1.0
        if event == Event.REJECTED:
            factor = self.alpha
        elif event == Event.ACCEPTED and saved.get("iterate.counts.iteration"):
            factor = self.rho_decrease
        next_rho = factor * (fresh | saved)["rho"]
        return Migration(with_lead(saved, "inner.") | {"next_rho": next_rho})
