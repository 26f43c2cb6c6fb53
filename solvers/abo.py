"""Aravkin, Baraldi and Orban's proximal quasi-Newton trust-region method (2022, Algorithm 3).

It treats f = h∘c as a black box, with the model m(s) = ∇f(x)ᵀs + ½sᵀBs + g(x + s) on the ℓ∞ ball
of radius Δ. For a separable g, the prox of g on that ball is the prox followed by clipping.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax
from jax.numpy.linalg import norm

from lmrun import InputError, checks
from lmrun.floats import epsilon, extreme
from lmrun.iterate import Iterate
from lmrun.oracles import Oracles
from lmrun.pytrees import static, strongly_typed
from lmrun.solver import Event, Info, Migration, SavedState, Scalar, Solver

from .subproblem.lbfgs import Lbfgs


class Inner(NamedTuple):
    """Proximal gradient on the model."""

    x: Array  # x_k + s
    b_times_step: Array
    radius: Scalar = 0.0
    tolerance: Scalar = 0.0
    steps: Scalar = 0
    done: Scalar = False


class State(NamedTuple):
    iterate: Iterate
    hessian: Lbfgs
    inner: Inner
    delta: Scalar  # the radius for the next trial
    ratio: Scalar = 0.0  # of the last trial


@dataclass(frozen=True)
class TrustRegion(Solver[State]):
    """The baseline `abo`: a proximal trust-region method with an L-BFGS model. g must be separable.

    Attributes:
        memory: The pairs in the L-BFGS matrix B.
        eta1: The least ratio of actual to predicted decrease that accepts a step.
        eta2: The least ratio that doubles the radius Δ. A rejection halves it.
        alpha: The first inner step has the length 1/(‖B‖ + 1/(alpha·Δ)).
        beta: The inner radius is at most this multiple of the first inner step.
        delta0: The first radius.
        max_inner: The most inner steps in one iteration.
    """

    memory: int = static(default=5)
    eta1: float = 0.25
    eta2: float = 0.75
    alpha: float = 1.0
    beta: float = 2.0
    delta0: float = 1.0
    max_inner: int = 10_000

    trials_per_sample = 200

    def __post_init__(self) -> None:
        checks.validate(
            self,
            memory=checks.integer(1, 1000),
            eta1=checks.fraction,
            eta2=checks.fraction,
            alpha=checks.positive,
            beta=checks.number("a number of at least 1", lambda value: value >= 1),
            delta0=checks.positive,
            max_inner=checks.integer(1),
        )
        if self.eta2 < self.eta1:
            raise InputError(f"eta2 must be at least eta1 ({self.eta1:g}), not {self.eta2:g}.")

    def configure(self, oracles: Oracles, x0: Array) -> Self:
        if not oracles.g.is_separable:
            raise InputError("abo needs a separable g: a box, ℓ1, ridge or elastic net.")
        checks.require_memory(
            f"abo with memory={self.memory}", 6 * self.memory * x0.nbytes, on_device=True
        )
        return self

    def describe(self) -> str:
        return "proximal L-BFGS trust region"

    def init(self, oracles: Oracles, x0: Array) -> State:
        hessian, inner = Lbfgs.identity(x0.size, self.memory), Inner(x0, jnp.zeros_like(x0))
        return State(Iterate.start(oracles, x0), hessian, inner, self.delta0)

    def step(self, oracles: Oracles, state: State, budget: Array) -> State:
        iterate, first = lax.cond(
            state.iterate.event == Event.PAUSED,
            lambda: (state.iterate, state.inner),
            lambda: self._first_step(oracles, state),
        )
        inner = lax.while_loop(
            lambda inner: ~inner.done & (inner.steps < first.steps + budget),
            lambda inner: self._inner_step(oracles, state, inner),
            first,
        )
        taken = inner.steps - first.steps
        iterate = iterate.spent(inner_iterations=taken, proxes=taken)
        state = state._replace(iterate=iterate.paused(), inner=inner)
        return lax.cond(inner.done, lambda: self._tested(oracles, state), lambda: state)

    def _first_step(self, oracles: Oracles, state: State) -> tuple[Iterate, Inner]:
        """s₁, which sets the inner radius, and ξ at x + s₁, which sets the inner tolerance."""
        g, x, delta = oracles.g, state.iterate.point.x, state.delta
        nu = 1 / (state.hessian.norm + 1 / (self.alpha * delta))
        x1 = _clipped_prox(oracles, x - nu * state.iterate.gradient, nu, x, delta)
        gradient1 = oracles.gradient(oracles.evaluate(x1))
        x2 = _clipped_prox(oracles, x1 - nu * gradient1, nu, x1, delta)
        s2 = x2 - x1
        xi = jnp.maximum(g.value(x1) - g.value(x2) - gradient1 @ s2 - s2 @ s2 / (2 * nu), 0)

        radius = jnp.minimum(delta, self.beta * jnp.abs(x1 - x).max())
        rounding = epsilon() * state.hessian.norm * norm(x1)  # of the test's left side
        tolerance = jnp.maximum(jnp.minimum(0.01, jnp.sqrt(xi)) * xi, rounding)
        inner = strongly_typed(Inner(x1, state.hessian.times(x1 - x), radius, tolerance))
        return state.iterate.spent(c_evals=1, vjps=1, proxes=2), inner

    def _inner_step(self, oracles: Oracles, state: State, inner: Inner) -> Inner:
        x_k, nu = state.iterate.point.x, (1 - 1e-3) / state.hessian.norm
        descended = inner.x - nu * (state.iterate.gradient + inner.b_times_step)
        x = _clipped_prox(oracles, descended, nu, x_k, inner.radius)
        b_times_step = state.hessian.times(x - x_k)
        unfinished = norm(b_times_step - inner.b_times_step - (x - inner.x) / nu) > inner.tolerance
        steps = inner.steps + 1
        return inner._replace(
            x=x,
            b_times_step=b_times_step,
            steps=steps,
            done=~unfinished | (steps >= self.max_inner),
        )

    def _tested(self, oracles: Oracles, state: State) -> State:
        before, trial = state.iterate, oracles.evaluate(state.inner.x)
        s = trial.x - before.point.x
        predicted = oracles.g.value(before.point.x) - oracles.g.value(trial.x)
        predicted -= s @ (before.gradient + state.inner.b_times_step / 2)
        ratio = (before.point.objective - trial.objective) / predicted

        after = before.settled(oracles, trial, jnp.isfinite(ratio) & (ratio >= self.eta1))
        factor = jnp.select([after.event == Event.REJECTED, ratio >= self.eta2], [0.5, 2.0], 1.0)
        # After a rejection the gradient has not changed, so the pair is skipped.
        hessian = state.hessian.updated(s, after.gradient - before.gradient)
        return State(
            after, hessian, state.inner, jnp.minimum(factor * state.delta, extreme(1e100)), ratio
        )

    def info(self, oracles: Oracles, state: State) -> Info:
        return state.iterate.info(state.inner.x, delta=state.delta, ratio=state.ratio)

    def migrate(self, version: int, saved: SavedState, fresh: SavedState) -> Migration:
        """One field has another name in versions 1 and 2."""
        return Migration({k.replace("curved", "b_times_step"): a for k, a in saved.items()})


def _clipped_prox(oracles: Oracles, x: Array, nu: Scalar, center: Array, radius: Scalar) -> Array:
    return jnp.clip(oracles.g.prox(x, nu), center - radius, center + radius)
