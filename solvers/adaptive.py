"""The outer loop of `auto`: the paper's frame, with every choice made for speed and accuracy.

It keeps the damping μ = ρ√(F − g* − h*), the test for sufficient decrease and a monotone F. It
adds a ρ that also falls, and a metric that removes the units of x and F.

A trial is *blind* when its predicted decrease is within the rounding error of F. The first blind
trial drops the damping, to make sure that the damping was not what kept the step short. Later ones
are judged by gradients, which see further than F does. When those too are down to rounding, the
run ends, and it has converged if no variable alone could lower F.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from lmrun.iterate import Iterate
from lmrun.oracles import Oracles
from lmrun.pytrees import strongly_typed
from lmrun.regularizers import Separable
from lmrun.solver import EPSILON, Event, Info, Scalar, Solver, Verdict

from .damping import against_bound
from .subproblem.method import Advice, Method, Trial


class State(NamedTuple):
    iterate: Iterate
    work: Any
    advice: Advice  # with the μ of the last subproblem
    rho: Scalar  # for the next one
    first_objective: Scalar
    blind: Scalar = 0  # blind trials since F last showed progress
    blind_rejections: Scalar = 0


class _Noise(NamedTuple):
    """Rounding errors, from the change that the last digit of every variable makes to c."""

    objective: Array  # generously, the error of F
    residual: Array  # the model's decrease that errors in c and in the gradient alone cause
    size: Array  # ‖Dx‖², or the gap where x is near 0

    @classmethod
    def at(cls, oracles: Oracles, state: State) -> Self:
        point, gap = state.iterate.point, state.advice.gap
        size = jnp.sum(state.work.diagonal * point.x**2)
        residual = EPSILON**2 * (size + gap)
        relative = EPSILON * (jnp.abs(point.objective) + jnp.sqrt(2 * gap) * jnp.sqrt(size))
        return cls(16 * (relative + residual + oracles.h.resolution), residual, size + gap)


class _Judgement(NamedTuple):
    iterate: Iterate
    agreement: Array  # the actual decrease over the predicted one
    blind: Array
    is_short: Array


@dataclass(frozen=True)
class Adaptive(Solver[State]):
    method: Method
    first_rho: float
    lower_bound: float | None
    title: str

    leaves_saddles = True

    @property
    def trials_per_sample(self) -> int:  # type: ignore[override]
        return self.method.trials_per_sample

    def describe(self) -> str:
        return self.title

    def init(self, oracles: Oracles, x0: Array) -> State:
        iterate = self._against_bound(Iterate.start(oracles, x0))
        objective = iterate.point.objective
        advice = strongly_typed(Advice(self.first_rho, self._gap(objective, objective)))
        return State(*self.method.init(oracles, iterate, advice), advice, self.first_rho, objective)

    def step(self, oracles: Oracles, state: State, budget: Array) -> State:
        first = state.first_objective
        gap = self._gap(state.iterate.point.objective, first)
        fade = 1.0 if self.lower_bound is None else jnp.sqrt(gap / self._gap(first, first))
        rho = jnp.maximum(state.rho, 1e-32 / fade)
        advice = state.advice._replace(mu=rho * fade, gap=gap)
        iterate, work = self.method.advance(oracles, state.iterate, state.work, advice, budget)
        state = state._replace(iterate=iterate.paused(), work=work, advice=advice, rho=rho)

        def concluded() -> State:
            iterate, work, trial = self.method.trial(oracles, state.iterate, state.work)
            noise = _Noise.at(oracles, state)
            judgement = _judge(oracles, iterate, trial, advice.mu, noise)
            work = self.method.observed(oracles, work, iterate, judgement.iterate)
            tried = state._replace(iterate=iterate, work=work)
            return strongly_typed(self._learnt(oracles, tried, trial, judgement, noise))

        return (
            concluded()
            if self.method.never_pauses
            else lax.cond(work.done, concluded, lambda: state)
        )

    def _learnt(
        self, oracles: Oracles, state: State, trial: Trial, judgement: _Judgement, noise: _Noise
    ) -> State:
        """The next ρ, the advice for the next subproblem, and whether the run ends."""
        after, agreement, blind, is_short = judgement
        accepted, mu = after.event == Event.ACCEPTED, state.advice.mu
        factor = jnp.select(
            [
                blind & (state.blind == 0),
                ~accepted,
                agreement < 0.25,
                jnp.abs(agreement - 1) < 1e-9,  # c is linear
                agreement > 0.75,
            ],
            [jnp.minimum(1e-16 / mu, 1), 4.0, 2.0, 1e-4, self.method.shrink],
            1.0,
        )
        progressed = accepted & ~blind
        count = jnp.where(progressed, 0, state.blind + blind)
        rejections = jnp.where(
            progressed, 0, state.blind_rejections + (blind & is_short & ~accepted)
        )
        spent = (
            (trial.predicted <= noise.residual) | (count > self.method.polish) | (rejections > 4)
        )
        ends = ((state.blind > 0) & blind & spent) | (mu > 1e40)
        verdict = lax.cond(
            ends, lambda: _final_verdict(oracles, after, state, noise), lambda: after.verdict
        )

        progress = (state.iterate.point.objective - after.point.objective) / state.advice.gap
        caution = jnp.where(accepted, jnp.sqrt(jnp.clip(progress, 1e-12, 1)), state.advice.caution)
        return state._replace(
            iterate=self._against_bound(after._replace(verdict=verdict)),
            advice=state.advice._replace(agreement=agreement, caution=caution, careful=count > 0),
            rho=factor * state.rho,
            blind=count,
            blind_rejections=rejections,
        )

    def _gap(self, objective: Array, first_objective: Array) -> Array:
        if self.lower_bound is None:
            gap = jnp.maximum(jnp.abs(objective), first_objective - objective)
        else:
            gap = objective - self.lower_bound
        return jnp.where(gap > 0, gap, 1.0)

    def _against_bound(self, iterate: Iterate) -> Iterate:
        return iterate if self.lower_bound is None else against_bound(iterate, self.lower_bound)

    def info(self, oracles: Oracles, state: State) -> Info:
        iterate = state.iterate
        latest = jnp.where(
            iterate.event == Event.ACCEPTED,
            iterate.point.x,
            self.method.current(oracles, iterate, state.work),
        )
        return iterate.info(latest, mu=state.advice.mu, next_rho=state.rho)


def _judge(oracles: Oracles, before: Iterate, trial: Trial, mu: Array, noise: _Noise) -> _Judgement:
    """Accept or reject: by the paper's test with θ = ½, or for a blind trial by the gradients."""
    center, point = before.point, trial.point
    blind, is_short = trial.predicted <= noise.objective, trial.length <= 1e-8 * noise.size
    decrease = center.objective - point.objective
    sufficient = (decrease > 0) & (decrease >= mu / 4 * trial.length)
    harmless = is_short & (decrease >= -noise.objective) & jnp.any(point.x != center.x)
    plausible = jnp.isfinite(decrease) & jnp.where(blind, harmless, sufficient)
    gradient = lax.cond(plausible, lambda: oracles.gradient(point), lambda: before.gradient)

    def by_gradients() -> Array:
        """The decrease by the trapezoidal rule, in which nothing large cancels."""
        if not isinstance(oracles.g, Separable):  # the values of g are too coarse for it
            return jnp.ones(())
        smooth = (before.gradient + gradient) @ (point.x - center.x) / 2
        return -(smooth + oracles.g.change(center.x, point.x)) / jnp.abs(trial.predicted)

    seen = decrease / trial.predicted if trial.agreement is None else trial.agreement
    agreement = jnp.nan_to_num(lax.cond(blind, by_gradients, lambda: seen))
    accepted = plausible & jnp.isfinite(gradient @ gradient) & (~blind | (agreement > 0.1))
    # A blind step lowers F by less than its rounding error, which must not show as a rise.
    point = point._replace(objective=jnp.minimum(point.objective, center.objective))
    moved = strongly_typed(Iterate(point, gradient, before.counts.add(iteration=1)))
    after = lax.cond(accepted, lambda: moved, lambda: before._replace(event=Event.REJECTED))
    return _Judgement(after.spent(c_evals=1, vjps=plausible), agreement, blind, is_short)


def _final_verdict(oracles: Oracles, iterate: Iterate, state: State, noise: _Noise) -> Array:
    if not isinstance(oracles.g, Separable):
        return jnp.array(Verdict.STALLED, int)  # the driver then tests for stationarity
    residual = oracles.g.residual(iterate.point.x, iterate.gradient)
    tolerance = 64 * noise.objective + 1e-12 * state.advice.gap
    stationary = jnp.all(residual**2 <= 2 * state.work.diagonal * tolerance)
    return jnp.where(stationary, Verdict.STATIONARY, Verdict.STALLED).astype(int)
