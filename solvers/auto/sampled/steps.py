"""Levenberg–Marquardt on a fresh sample for each step, which grows when the steps overfit it.

A step has these stages, and an *inner trial* is one pass over the sample in any of them:

    begin       draw the sample, and take its gradient
    iterate     CG solves the subproblem, preconditioned by the Gram matrix of one mini-batch
    correct     the error of the linearisation joins the right side, and CG starts again
    validate    a second sample decides how far to go

After some steps F is evaluated on all the data. That ends an iteration, accepted if F fell.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lmrun.floats import tolerance
from lmrun.iterate import Iterate
from lmrun.oracles import Oracles
from lmrun.pytrees import first_of, select, static, strongly_typed
from lmrun.regularizers import Face
from lmrun.solver import Event, Info, Scalar, Solver, Verdict

from ...damping import against_bound
from ...sampling import NO_SAMPLES, Sampler
from ..cg.krylov import Krylov, System
from ..direct.spaces import Space
from ..method import floored_scaling, looks_like_weights
from ..tuning import GOOD_GAIN_RATIO, POOR_GAIN_RATIO, DenseTuning, SampledTuning
from .model import Sample

#: The shares of a step among which the second sample chooses.
_LENGTHS = 0, 1, 1 / 2, 1 / 4
#: The confirmed share that is assumed for a new size of sample.
_UNKNOWN = 1.0


class Stage(IntEnum):
    BEGIN = 0
    ITERATE = 1
    CORRECT = 2
    VALIDATE = 3
    EVALUATE = 4


class Step(NamedTuple):
    """The step that is under way. Its values of F are those of its sample."""

    objective: Array
    gradient: Array
    damping: Array
    krylov: Krylov
    #: The solution of the subproblem, its predicted decrease, and the best point with corrections.
    plain: Array
    predicted: Scalar
    best: Array
    lowest: Scalar
    #: The part of the right side that the corrections so far have accounted for.
    bend: Array
    solves: Scalar = 0


class Search(NamedTuple):
    """What the steps between two iterations carry on."""

    x: Array
    step: Step
    diagonal: Array  # a running mean of estimates of that of B
    has_one_unit: Scalar
    mu: Scalar
    least_mu: Scalar
    stage: Scalar = Stage.BEGIN
    drawn: Scalar = 0  # the mini-batches of earlier steps
    batches: Scalar = 1.0  # those of a sample, which is rounded up
    #: A running mean of the share of a step's decrease that its second sample has confirmed.
    confirmed: Scalar = _UNKNOWN
    passes: Scalar = 0.0  # the work since the last iteration, in passes over all the data
    trials: Scalar = 0


class State(NamedTuple):
    iterate: Iterate
    search: Search
    preconditioner: Space | None


@dataclass(frozen=True)
class SampledSteps(Solver[State]):
    sampler: Sampler
    tuning: SampledTuning
    first_mu: float
    #: The factor on the size of a sample. It ends at the number of examples.
    growth: float
    lower_bound: float | None
    has_preconditioner: bool = static()

    trials_per_sample = NO_SAMPLES

    def describe(self) -> str:
        return f"Levenberg–Marquardt on mini-batches of {self.sampler.batch_size:,} examples"

    def init(self, oracles: Oracles, x0: Array) -> State:
        sample = Sample(oracles, self.sampler, x0, 0, 1)
        diagonal = sample.diagonal(self.tuning.first_diagonal_samples)
        dense = DenseTuning()
        has_one_unit = x0.size > dense.one_unit_min_variables and looks_like_weights(
            x0, diagonal, dense
        )
        zero, number = jnp.zeros_like(x0), jnp.zeros(())
        space = jax.eval_shape(sample.space) if self.has_preconditioner else None
        blank = jax.tree.map(jnp.zeros_like, space)
        step = Step(number, zero, zero, _start(zero), x0, number, x0, number, zero)
        iterate = against_bound(Iterate.start(oracles, x0), self.lower_bound)
        least_mu = tolerance(self.tuning.mu_min)
        return State(
            iterate, Search(x0, step, diagonal, has_one_unit, self.first_mu, least_mu), blank
        )

    def step(self, oracles: Oracles, state: State, budget: Array) -> State:
        """XLA copies what passes through a branch, so each loop leaves out the large arrays."""
        end = state.search.trials + budget

        def is_open(search: Search) -> Array:
            return (search.stage != Stage.EVALUATE) & (search.trials < end)

        def one_step(carry: tuple[Search, Any]) -> tuple[Search, Any]:
            search, space = lax.cond(
                carry[0].stage == Stage.BEGIN,
                lambda: strongly_typed(self._begin(oracles, self._counted(carry[0]))),
                lambda: carry,
            )
            stages = [
                lambda s: strongly_typed(self._iterate(oracles, s, space)),
                lambda s: strongly_typed(self._correct(oracles, s)),
                lambda s: strongly_typed(self._validate(oracles, s)),
            ]
            return lax.while_loop(
                lambda s: is_open(s) & (s.stage != Stage.BEGIN),
                lambda s: lax.switch(s.stage - Stage.ITERATE, stages, self._counted(s)),
                search,
            ), space

        first = state.search, state.preconditioner
        search, space = lax.while_loop(lambda carry: is_open(carry[0]), one_step, first)
        before = state.iterate.spent(inner_iterations=search.trials - state.search.trials)
        iterate, search = lax.cond(
            search.stage == Stage.EVALUATE,
            lambda: strongly_typed(self._evaluate(oracles, before, search)),
            lambda: (before.paused(), search),
        )
        return State(iterate, search, space)

    def _counted(self, search: Search) -> Search:
        passes = search.passes + self._count(search) * self.sampler.share
        return search._replace(trials=search.trials + 1, passes=passes)

    def has_outgrown_the_data(self, search: Search) -> Array:
        return search.batches * self.sampler.share > 1

    def _count(self, search: Search) -> Array:
        return jnp.ceil(jnp.minimum(search.batches, 1 / self.sampler.share)).astype(int)

    def _sample(self, oracles: Oracles, search: Search) -> Sample:
        return Sample(oracles, self.sampler, search.x, search.drawn, self._count(search))

    def _face(self, oracles: Oracles, search: Search) -> Face:
        face = oracles.g.face(search.x, search.step.gradient)
        return face._replace(free=jnp.broadcast_to(face.free, search.x.shape))

    def _begin(self, oracles: Oracles, search: Search) -> tuple[Search, Space | None]:
        sample, memory = self._sample(oracles, search), self.tuning.diagonal_memory
        loss, gradient = sample.loss_and_gradient()
        objective = loss + oracles.g.value(search.x)
        estimate = jnp.nan_to_num(sample.diagonal(1), posinf=0)
        diagonal = memory * search.diagonal + (1 - memory) * estimate
        search = search._replace(diagonal=diagonal, step=search.step._replace(gradient=gradient))

        face = self._face(oracles, search)
        scaling = jnp.where(search.has_one_unit, diagonal.mean(), diagonal)
        damping = search.mu * floored_scaling(scaling, face.slope, jnp.abs(objective)) + face.ridge
        space = sample.space().factorised(damping, face.free) if self.has_preconditioner else None
        krylov, x, zero = _start(-face.slope * face.free), search.x, jnp.zeros_like(search.x)
        step = Step(objective, gradient, damping, krylov, x, 0.0, x, jnp.inf, zero)
        return search._replace(step=step, stage=Stage.ITERATE), space

    def _iterate(self, oracles: Oracles, search: Search, space: Space | None) -> Search:
        step = search.step
        system = System(
            jvp=lambda u: u,  # B is applied as a whole, since no sample is held at one time
            vjp=lambda v: v,
            hessian=self._sample(oracles, search).times,
            precondition=space.solve if space else lambda r: r / step.damping,
            damping=step.damping,
            free=self._face(oracles, search).free,
            tolerance=self.tuning.residual_reduction,
        )
        krylov = system.run(step.krylov, step.krylov.steps + 1)
        is_exact = self.has_preconditioner & (self._count(search) == 1)
        is_done = krylov.solved | is_exact | (krylov.steps >= self.tuning.cg_iterations)
        stage = jnp.where(is_done, Stage.CORRECT, Stage.ITERATE)
        return search._replace(step=step._replace(krylov=krylov), stage=stage)

    def _correct(self, oracles: Oracles, search: Search) -> Search:
        step, face, tuning = search.step, self._face(oracles, search), self.tuning
        point = face.project(step.best + step.krylov.u)
        objective, bend = self._sample(oracles, search).outcome(point)
        predicted = step.krylov.gain + (step.damping - face.ridge) @ step.krylov.u**2 / 2
        plain, predicted = select(
            step.solves == 0, (point, predicted), (step.plain, step.predicted)
        )
        step = step._replace(plain=plain, predicted=predicted)

        has_helped = objective < step.lowest
        best, lowest = select(has_helped, (point, objective), (step.best, step.lowest))
        falls_short = step.objective - lowest < (1 - tuning.correction_shortfall) * step.predicted
        goes_on = has_helped & falls_short & (step.solves < tuning.corrections)
        krylov = _start((step.bend - bend) * face.free)
        step = step._replace(
            krylov=krylov, best=best, lowest=lowest, bend=bend, solves=step.solves + 1
        )
        return search._replace(step=step, stage=jnp.where(goes_on, Stage.ITERATE, Stage.VALIDATE))

    def _validate(self, oracles: Oracles, search: Search) -> Search:
        step, tuning, lengths = search.step, self.tuning, jnp.array(_LENGTHS)[:, None]
        curve = search.x + lengths * (step.plain - search.x) + lengths**2 * (step.best - step.plain)
        points = self._face(oracles, search).project(jnp.where(lengths == 0, search.x, curve))
        objectives = self._sample(oracles, search).following().objectives(points)
        chosen = jnp.argmin(jnp.nan_to_num(objectives, nan=jnp.inf))

        own_gain, gain = step.objective - step.lowest, objectives[0] - objectives[chosen]
        gain_ratio = own_gain / step.predicted
        is_poor = ~(gain_ratio > POOR_GAIN_RATIO)
        share = jnp.clip(jnp.nan_to_num(gain / own_gain), 0, 1)
        confirmed = jnp.where(is_poor, search.confirmed, (search.confirmed + share) / 2)
        grows = (confirmed < tuning.least_confirmed_share) & self._may_grow(search)
        rules: list[tuple[Array, Scalar]] = [
            (grows, 1.0),
            (is_poor, tuning.mu_growth),
            (chosen == 0, tuning.mu_growth_unconfirmed),
            ((gain_ratio > GOOD_GAIN_RATIO) & (chosen == 1), tuning.mu_shrink),
        ]
        search = search._replace(
            x=points[chosen],
            mu=jnp.maximum(first_of(rules, 1.0) * search.mu, search.least_mu),
            confirmed=jnp.where(grows, _UNKNOWN, confirmed),
            drawn=search.drawn + 2 * self._count(search),
            batches=search.batches * jnp.where(grows, self.growth, 1),
        )
        is_over = self.has_outgrown_the_data(search) & grows
        is_due = (search.passes >= tuning.passes) | is_over | (search.mu > tuning.mu_max)
        return search._replace(stage=jnp.where(is_due, Stage.EVALUATE, Stage.BEGIN))

    def _may_grow(self, search: Search) -> Array:
        return (self.growth > 1) & ~self.has_outgrown_the_data(search)

    def _evaluate(self, oracles: Oracles, last: Iterate, search: Search) -> tuple[Iterate, Search]:
        """A pass over a sample has counted as that share of a JVP and of a VJP."""
        passes = jnp.round(search.passes).astype(int)
        before = last.spent(jvps=passes, vjps=passes)
        trial = oracles.evaluate(search.x)
        is_lower = jnp.isfinite(trial.objective) & (trial.objective < before.point.objective)
        rejected = before.spent(c_evals=1)._replace(event=Event.REJECTED)
        after = lax.cond(is_lower, lambda: before.moved_to(oracles, trial), lambda: rejected)
        verdict = jnp.where(search.mu > self.tuning.mu_max, Verdict.STALLED, Verdict.CONTINUE)
        iterate = against_bound(after._replace(verdict=verdict), self.lower_bound)

        # Samples that have misled must grow. Failing that, the steps must stay shorter for good.
        was_misled, may_grow = (
            ~is_lower & jnp.any(search.x != before.point.x),
            self._may_grow(search),
        )
        mu = jnp.where(was_misled & ~may_grow, self.tuning.mu_growth, 1) * search.mu
        return iterate, search._replace(
            x=after.point.x,
            mu=mu,
            least_mu=jnp.where(mu > search.mu, mu, search.least_mu),
            batches=search.batches * jnp.where(was_misled & may_grow, self.growth, 1),
            passes=0.0,
            stage=Stage.BEGIN,
        )

    def info(self, oracles: Oracles, state: State) -> Info:
        examples = self._count(search := state.search) * self.sampler.batch_size
        return state.iterate.info(search.x, mu=search.mu, examples=examples)


def _start(right: Array) -> Krylov:
    return Krylov.start(right, right)


def sampled_steps(
    sampler: Sampler, tuning: SampledTuning, mu: float | None, growth: float, bound: Any
) -> SampledSteps:
    fits = tuning.affords_gram(sampler.residuals, sampler.examples.branches[0].variables.size)
    return SampledSteps(sampler, tuning, tuning.first_mu if mu is None else mu, growth, bound, fits)
