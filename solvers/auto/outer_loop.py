"""The outer loop of `auto`: Algorithm 1, with a ρ that follows the gain ratio.

It keeps the paper's damping μ ∝ √(F − g* − h*) and its test for sufficient decrease. With a direct
method it runs as Python on NumPy's arrays. The same code is traced for any other method, for
batches and for `lmrun.functional`.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

from jax import Array

from lmrun.floats import tolerance
from lmrun.iterate import Iterate
from lmrun.oracles import Oracles
from lmrun.pytrees import branch, first_of, numpy_for, select
from lmrun.solver import Event, Info, Migration, SavedState, Scalar, Solver, Verdict

from ..damping import against_bound
from .acceptance import Decision, Rounding, accept_or_reject, final_verdict
from .method import Feedback, Method, Trial
from .migration import migrated
from .tuning import GOOD_GAIN_RATIO, POOR_GAIN_RATIO, SLOW_DECREASE, OuterTuning


class State(NamedTuple):
    iterate: Iterate
    inner: Any  # the method's own state
    feedback: Feedback  # with the μ of the last subproblem
    rho: Scalar  # for the next subproblem
    first_objective: Scalar
    #: Trials below the rounding error of F since F last fell, and the short ones that failed.
    refinements: Scalar = 0
    failed_refinements: Scalar = 0


@dataclass(frozen=True)
class OuterLoop(Solver[State]):
    """The solver that `Auto.configure` returns."""

    method: Method
    tuning: OuterTuning
    first_rho: float
    lower_bound: float | None
    title: str

    leaves_saddles = runs_rounds = True

    @property
    def trials_per_sample(self) -> int:  # type: ignore[override]
        return self.method.trials_per_sample

    @property
    def runs_on_host(self) -> bool:  # type: ignore[override]
        return self.method.runs_on_host

    def describe(self) -> str:
        return self.title

    def init(self, oracles: Oracles, x0: Array) -> State:
        return self.starting_from(
            oracles, against_bound(Iterate.start(oracles, x0), self.lower_bound)
        )

    def starting_from(self, oracles: Oracles, iterate: Iterate) -> State:
        objective = oracles.anchored(iterate.point)[1].objective
        feedback = Feedback(self.first_rho, self._gap(objective, objective))
        iterate, inner = self.method.init(oracles, iterate, feedback)
        return State(iterate, inner, feedback, self.first_rho, objective)

    def for_next_round(self, fresh: State, last: State) -> State:
        """The damping was right for the curvature of c, which has not changed."""
        least = tolerance(self.tuning.mu_min_next_round)
        rho = numpy_for(last.feedback.mu).clip(last.feedback.mu, least, fresh.rho)
        return fresh._replace(rho=rho, inner=self.method.for_next_round(fresh.inner, last.inner))

    def step(self, oracles: Oracles, state: State, budget: Array) -> State:
        if not oracles.h.has_linear_tails:
            return self._step(oracles, state, budget)
        before = state.iterate
        near, center = oracles.anchored(before.point)
        state = self._step(near, state._replace(iterate=before._replace(point=center)), budget)
        assert near.anchor
        after, point = state.iterate, near.unanchored(state.iterate.point)
        objective = numpy_for(point.x).minimum(point.objective, before.point.objective)
        point = point._replace(objective=objective)
        # A remote outlier doubles each evaluation, and adds a JVP to it.
        doubled = near.anchor.is_remote.any() * (after.counts.c_evals - before.counts.c_evals)
        probes = near.anchor.has_probed & (after.event != Event.PAUSED)
        after = after._replace(point=point).spent(c_evals=doubled, jvps=doubled + probes)
        return state._replace(iterate=after)

    def _step(self, oracles: Oracles, state: State, budget: Array) -> State:
        state = self._set_damping(state)
        iterate, inner = self.method.solve(
            oracles, state.iterate, state.inner, state.feedback, budget
        )
        state = state._replace(iterate=iterate, inner=inner)
        return branch(
            inner.done if self.method.can_pause else True,
            lambda: self._try_solution(oracles, state),
            lambda: state._replace(iterate=iterate.paused()),
        )

    def _set_damping(self, state: State) -> State:
        """μ = ρ√(gap / first gap), or μ = ρ where no lower bound is known."""
        first = state.first_objective
        gap = self._gap(state.iterate.point.objective, first)
        share = gap / self._gap(first, first)
        decay = 1.0 if self.lower_bound is None else self.method.damping_decay(share)
        rho = numpy_for(gap).maximum(state.rho, tolerance(self.tuning.mu_min) / decay)
        return state._replace(feedback=state.feedback._replace(mu=rho * decay, gap=gap), rho=rho)

    def _try_solution(self, oracles: Oracles, state: State) -> State:
        """Accept or reject the subproblem's solution, and prepare the next subproblem."""
        feedback, diagonal = state.feedback, state.inner.diagonal
        before, inner, trial = self.method.trial(oracles, state.iterate, state.inner, feedback)
        rounding = Rounding.at(oracles, before.point, diagonal, feedback.gap, self.tuning)
        before = before.spent(vjps=1) if oracles.h.is_piecewise else before  # for `rounding`
        decision = accept_or_reject(oracles, before, trial, feedback.mu, rounding, self.tuning)
        after = decision.iterate

        refinements, failed, is_over = self._count_refinements(
            state, trial, decision, rounding, oracles.jacobian.c.summary.is_open_ended
        )
        verdict = branch(
            is_over | (feedback.mu > tolerance(self.tuning.mu_max)),
            lambda: final_verdict(oracles, after, diagonal, feedback.gap, rounding, self.tuning),
            lambda: after.verdict,
        )
        following = self._next_feedback(feedback, before, decision, is_refining=refinements > 0)
        if self.method.forms_normal_equations:
            is_lost = self._is_lost(trial, decision, following, state.first_objective)
            verdict = select(is_lost, Verdict.STALLED, verdict)
        factor = self._rho_factor(state, decision, following)
        if oracles.h.is_piecewise:
            factor = numpy_for(after.point.x).maximum(
                factor, self._least_factor(state, trial, decision)
            )
        return State(
            iterate=against_bound(after._replace(verdict=verdict), self.lower_bound),
            inner=self.method.after_trial(oracles, inner, before, after),
            feedback=following,
            rho=factor * state.rho,
            first_objective=state.first_objective,
            refinements=refinements,
            failed_refinements=failed,
        )

    def _rho_factor(self, state: State, decision: Decision, following: Feedback) -> Array:
        """The first rule that applies decides."""
        gain_ratio, own = decision.gain_ratio, self.method.tuning
        undamping = tolerance(self.tuning.mu_undamped) / state.feedback.mu
        is_linear = abs(gain_ratio - 1) < tolerance(self.tuning.linear_tolerance)
        is_accurate = abs(gain_ratio - 1) < own.overdamped_tolerance
        is_overdamped = is_accurate & (following.progress**2 < SLOW_DECREASE)
        rules: list[tuple[Array, Scalar]] = [
            (
                decision.is_refinement & (state.refinements == 0),
                select(undamping < 1, undamping, 1.0),
            ),
            (decision.iterate.event != Event.ACCEPTED, self.tuning.rho_growth_rejected),
            (gain_ratio < POOR_GAIN_RATIO, self.tuning.rho_growth_poor),
            (is_linear, self.tuning.rho_shrink_linear),
            (is_overdamped, own.rho_shrink_overdamped),
            (gain_ratio > GOOD_GAIN_RATIO, own.rho_shrink),
        ]
        return first_of(rules, 1.0)

    def _least_factor(self, state: State, trial: Trial, decision: Decision) -> Array:
        """An envelope takes many steps, in which x would drift along a null space if μ vanished."""
        damping = state.feedback.mu * trial.squared_length
        is_negligible = damping < self.tuning.negligible_damping * trial.predicted
        return select(decision.is_refinement, state.refinements > 0, is_negligible)

    def _count_refinements(
        self,
        state: State,
        trial: Trial,
        decision: Decision,
        rounding: Rounding,
        is_open_ended: bool,
    ) -> tuple[Array, Array, Array]:
        """The two counts of `State`, and whether further refinement is pointless."""
        event, is_refinement = decision.iterate.event, decision.is_refinement | decision.is_noise
        f_has_fallen = (event == Event.ACCEPTED) & ~is_refinement
        has_failed = (event != Event.ACCEPTED) & is_refinement & decision.is_short
        has_failed |= decision.is_noise
        if is_open_ended:  # creeping up to a jump of c is no progress
            f_has_fallen &= ~decision.is_short | (state.failed_refinements == 0)
        count = select(f_has_fallen, 0, state.refinements + is_refinement)
        failed = select(f_has_fallen, 0, state.failed_refinements + has_failed)
        is_exhausted = (
            (trial.predicted <= rounding.prediction)
            | (count > self.method.tuning.max_refinements)
            | (failed > self.tuning.max_failed_refinements)
        )
        # The first refinement never ends the run, since it may still have been damped.
        return count, failed, (state.refinements > 0) & is_refinement & is_exhausted

    def _is_lost(
        self, trial: Trial, decision: Decision, feedback: Feedback, first_objective: Scalar
    ) -> Array:
        """Whether the run crawls along a direction that the normal equations have lost to rounding.

        The driver then takes the step from products with J, as it does for its certificate. Close
        to an exact fit that would find no gain significant, so there the run crawls on.
        """
        resolution = tolerance(self.tuning.normal_equations_resolution)
        is_unresolved = (feedback.mu < resolution) & (
            trial.predicted < resolution * trial.squared_length
        )
        has_gained = (decision.iterate.event == Event.ACCEPTED) & ~decision.is_refinement
        is_open = feedback.gap > resolution * abs(first_objective)
        return is_unresolved & is_open & has_gained & (feedback.progress**2 < SLOW_DECREASE)

    def _next_feedback(
        self, feedback: Feedback, before: Iterate, decision: Decision, is_refining: Array
    ) -> Feedback:
        after = decision.iterate
        closed = (before.point.objective - after.point.objective) / feedback.gap
        least = tolerance(self.tuning.min_relative_decrease)
        progress = first_of([(closed < least, least), (closed > 1, 1.0)], closed) ** 0.5
        return feedback._replace(
            gain_ratio=decision.gain_ratio,
            progress=select(after.event == Event.ACCEPTED, progress, feedback.progress),
            is_refining=is_refining,
        )

    def _gap(self, objective: Array, first_objective: Array) -> Array:
        if self.lower_bound is None:
            gap = numpy_for(objective).maximum(abs(objective), first_objective - objective)
        else:
            gap = objective - self.lower_bound
        return select(gap > 0, gap, 1.0)

    def info(self, oracles: Oracles, state: State) -> Info:
        iterate = state.iterate
        inner_iterate = self.method.inner_iterate(oracles, iterate, state.inner)
        latest = select(iterate.event == Event.ACCEPTED, iterate.point.x, inner_iterate)
        return iterate.info(latest, mu=state.feedback.mu, next_rho=state.rho)

    def migrate(self, version: int, saved: SavedState, fresh: SavedState) -> Migration:
        return migrated(version, saved, fresh)
