"""Steps for a g that is not separable: Algorithm 2 on the paper's subproblem, with a scalar D."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lmrun.floats import extreme
from lmrun.iterate import Iterate
from lmrun.oracles import Oracles
from lmrun.pytrees import select
from lmrun.solver import Counts, Event, Scalar

from ..proposed import Proposed
from ..subproblem.apg import MAX_ETA, Apg, ApgState
from ..subproblem.model import linearized
from .method import Feedback, Method, Trial
from .tuning import ApgTuning


class State(NamedTuple):
    apg: ApgState
    diagonal: Array  # D², which is the curvature along the first gradient
    done: Scalar = True


@dataclass(frozen=True)
class ProximalSteps(Method):
    tuning: ApgTuning

    def describe(self, oracles: Oracles) -> str:
        return "Algorithm 2 (accelerated proximal gradient)"

    def init(self, oracles: Oracles, iterate: Iterate, feedback: Feedback) -> tuple[Iterate, State]:
        gradient = iterate.gradient
        image, squared_norm = oracles.jvp(iterate.point, gradient), gradient @ gradient
        curvature = image @ self.loss_hessian(oracles.h, iterate.point.c, 1.0).times(image)
        scaling = jnp.maximum(curvature / squared_norm, squared_norm / feedback.gap / 2)
        scaling = jnp.where(scaling > 0, scaling, 1.0)
        first = self._algorithm_2(oracles, iterate, scaling / Proposed.alpha_bar).start()  # η = D²
        return iterate.spent(jvps=1), State(first, scaling)

    def solve(
        self, oracles: Oracles, iterate: Iterate, state: State, feedback: Feedback, budget: Array
    ) -> tuple[Iterate, State]:
        apg, last = self._algorithm_2(oracles, iterate, feedback.mu * state.diagonal), state.apg
        eta = jnp.where(last.eta < extreme(MAX_ETA), last.eta, state.diagonal)
        inner = lax.cond(iterate.event == Event.PAUSED, lambda: last, lambda: apg.start(eta))
        inner, counts = apg.run(inner, iterate.counts, budget, self.tuning.max_steps)
        done = inner.done | (inner.t >= self.tuning.max_steps)
        return iterate._replace(counts=counts), State(inner, state.diagonal, done)

    def trial(
        self, oracles: Oracles, iterate: Iterate, state: State, feedback: Feedback
    ) -> tuple[Iterate, State, Trial]:
        center, x = iterate.point, state.apg.x
        step = x - center.x
        above_tangent = oracles.h.divergence(center.c, oracles.jvp(center, step))
        predicted = -(iterate.gradient @ step + above_tangent + oracles.g.change(center.x, x))
        trial = Trial(oracles.evaluate(x), predicted, state.diagonal * (step @ step))
        return iterate.spent(jvps=1), state, trial

    def inner_iterate(self, oracles: Oracles, iterate: Iterate, state: State) -> Array:
        return state.apg.x

    def _algorithm_2(self, oracles: Oracles, iterate: Iterate, mu: Scalar) -> Apg:
        model = linearized(oracles, iterate.point, iterate.gradient)
        of_the_paper = Proposed.theta, Proposed.alpha_bar, Proposed.beta_bar
        check_every = 1 if oracles.h.quadratic else self.tuning.check_every
        return RestartedApg(model, mu, *of_the_paper, check_every, tuning=self.tuning)


@dataclass(frozen=True)
class RestartedApg(Apg):
    """Algorithm 2 sets its momentum by μ, but g often adds curvature. So the momentum is dropped
    whenever it carries x̄ against the gradient, along which z moves (O'Donoghue and Candès, 2015).
    """

    tuning: ApgTuning = field(kw_only=True)

    def _trial(self, state: ApgState, counts: Counts) -> tuple[ApgState, Counts]:
        after, counts = super()._trial(state, counts)
        move_of_x = after.x - state.x
        move_of_z = move_of_x + (after.lead - state.lead)
        overshoots = (move_of_z @ move_of_x < 0) & self.tuning.adaptive_restarts
        return select(overshoots, after.at_rest()._replace(b=0.0), after), counts

    def _rounding_error(self, eta: Array, x: Array) -> Array:
        return self.tuning.prox_rounding_errors * super()._rounding_error(eta, x)
