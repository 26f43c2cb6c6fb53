"""A g that ties variables together: Algorithm 2 on the paper's own subproblem, with D scalar."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lmrun.iterate import Iterate
from lmrun.oracles import Oracles
from lmrun.solver import Event, Scalar

from .apg import Apg, ApgState
from .method import Advice, Method, Trial, loss_hessian
from .model import linearized

#: With a tiny μ the momentum outlasts its use. Ending the subproblem restarts it.
_MAX_STEPS = 400


class Work(NamedTuple):
    inner: ApgState
    diagonal: Array  # the curvature along the first gradient
    done: Scalar = True


@dataclass(frozen=True)
class Proximal(Method):
    first_rho = 1e-2
    polish = 3

    def describe(self, oracles: Oracles) -> str:
        return "Algorithm 2 (accelerated proximal gradient)"

    def _apg(self, oracles: Oracles, iterate: Iterate, mu: Scalar) -> Apg:
        model = linearized(oracles, iterate.point, iterate.gradient)
        return Apg(model, mu, 0.5, 2.0, 0.95, check_every=1 if oracles.h.quadratic else 5)

    def init(self, oracles: Oracles, iterate: Iterate, advice: Advice) -> tuple[Iterate, Any]:
        gradient = iterate.gradient
        pushed = oracles.jvp(iterate.point, gradient)
        curvature = pushed @ loss_hessian(oracles.h, iterate.point.c, 1.0)(pushed)
        scale = jnp.maximum(curvature / (gradient @ gradient), gradient @ gradient / advice.gap / 2)
        scale = jnp.where(scale > 0, scale, 1.0)
        return iterate.spent(jvps=1), Work(self._apg(oracles, iterate, scale / 2).start(), scale)

    def advance(
        self, oracles: Oracles, iterate: Iterate, work: Work, advice: Advice, budget: Array
    ) -> tuple[Iterate, Work]:
        apg, before = self._apg(oracles, iterate, advice.mu * work.diagonal), work.inner
        # Halving η lets it follow a curvature that falls faster than β̄ can.
        eta = jnp.where(before.eta < 1e300, before.eta / 2, work.diagonal)
        inner = lax.cond(iterate.event == Event.PAUSED, lambda: before, lambda: apg.start(eta))
        inner, counts = apg.run(inner, iterate.counts, budget, _MAX_STEPS)
        done = inner.done | (inner.t >= _MAX_STEPS)
        return iterate._replace(counts=counts), Work(inner, work.diagonal, done)

    def trial(self, oracles: Oracles, iterate: Iterate, work: Work) -> tuple[Iterate, Work, Trial]:
        center, x = iterate.point, work.inner.x
        step = x - center.x
        above_tangent = oracles.h.divergence(center.c, oracles.jvp(center, step))
        predicted = -(iterate.gradient @ step + above_tangent + oracles.g.change(center.x, x))
        trial = Trial(oracles.evaluate(x), predicted, work.diagonal * (step @ step))
        return iterate.spent(jvps=1), work, trial

    def current(self, oracles: Oracles, iterate: Iterate, work: Work) -> Array:
        return work.inner.x
