"""The policy for steps from a factorisation: the scaling D, when to form B, and a correction."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lmrun.floats import extreme, tolerance
from lmrun.iterate import Iterate
from lmrun.oracles import Oracles, Point
from lmrun.pytrees import branch, select, strongly_typed
from lmrun.solver import Event, Scalar

from ..method import Feedback, Method, Trial, floored_scaling, looks_like_weights
from ..tuning import POOR_GAIN_RATIO, SIGNIFICANT_DECREASE, DenseTuning, DirectTuning
from .bending import Bending, DenseBending, DiagonalBending, Secant
from .dense import CHEAP_VARIABLES, Dense, bfgs_update
from .line_search import best_on_the_line
from .linear_solver import LinearSolver, Solution, Subproblem


class State(NamedTuple):
    matrix: Any  # B, in the linear solver's own form
    diagonal: Array  # of B
    max_diagonal: Array  # the running maxima of that diagonal and of |x|
    max_magnitude: Array
    scaling: Array  # D²
    center: Array  # x_k, the gradient and μ of the last subproblem
    gradient: Array
    solution: Solution
    pending: Any
    mu: Scalar = 0.0
    assembled_at: Scalar = -1  # the iteration at which B was formed
    is_contracting: Scalar = True  # the last predicted decrease was far below the one before it
    done: Scalar = True
    has_one_unit: Scalar = False  # as far as x₀ and the first B show
    bending: Bending | None = None  # only for an envelope

    @property
    def damping(self) -> Array:
        return self.mu * self.scaling + (self.bending.damping if self.bending else 0)

    def subproblem(self, g: Any) -> Subproblem:
        return Subproblem(g, self.center, self.gradient, self.matrix, self.damping)


class _Corrections(NamedTuple):
    iterate: Iterate  # with their work counted
    point: Point
    left: Scalar


@dataclass(frozen=True)
class DirectSteps(Method):
    """Form B at each iterate, and scale the variables by its diagonal (Jacobi scaling)."""

    linear_solver: LinearSolver
    tuning: DirectTuning

    @property
    def forms_normal_equations(self) -> bool:
        return self.linear_solver.forms_normal_equations

    @property
    def can_pause(self) -> bool:
        return self.linear_solver.can_pause

    @property
    def trials_per_sample(self) -> int:
        return self.linear_solver.trials_per_sample

    def describe(self, oracles: Oracles) -> str:
        return self.linear_solver.describe(oracles.g)

    def init(self, oracles: Oracles, iterate: Iterate, feedback: Feedback) -> tuple[Iterate, State]:
        x, zero = iterate.point.x, jnp.zeros_like(iterate.point.x)
        matrix, pending = self.linear_solver.init(oracles, x)
        state = State(
            matrix, zero, zero, jnp.abs(x), zero, x, iterate.gradient, Solution(x, 0.0), pending
        )
        bending = self._first_bending(oracles, zero) if oracles.h.is_piecewise else None
        return iterate, state._replace(bending=bending)

    def _first_bending(self, oracles: Oracles, zero: Array) -> Bending:
        return DiagonalBending(zero, zero)

    def for_next_round(self, fresh: State, last: State) -> State:
        return fresh._replace(bending=last.bending)

    def after_trial(self, oracles: Oracles, state: State, before: Iterate, after: Iterate) -> State:
        if not state.bending:
            return state
        updated = state.bending.updated(Secant.between(oracles, before, after))
        return state._replace(bending=select(self.tuning.estimates_bending, updated, state.bending))

    def solve(
        self, oracles: Oracles, iterate: Iterate, state: State, feedback: Feedback, budget: Array
    ) -> tuple[Iterate, State]:
        def set_up() -> tuple[Iterate, State, Array]:
            counted, updated, rest = lax.cond(
                self._needs_new_matrix(oracles, iterate, state, feedback),
                lambda: self._assemble(oracles, iterate, state, feedback, budget),
                lambda: (iterate, self._keep_matrix(iterate, state), budget),
            )
            started = branch(
                self.linear_solver.is_assembling(updated.pending),
                lambda: _paused_at(updated, iterate.point.x),
                lambda: self._start_subproblem(oracles, iterate, updated, feedback),
            )
            return counted, started, rest

        is_under_way = self.linear_solver.is_solving(state.pending)
        counted, ready, rest = branch(is_under_way, lambda: (iterate, state, budget), set_up)
        return branch(
            self.linear_solver.is_assembling(ready.pending),
            lambda: (counted, ready),
            lambda: self._minimise(oracles, counted, ready, rest),
        )

    def _needs_new_matrix(
        self, oracles: Oracles, iterate: Iterate, state: State, feedback: Feedback
    ) -> Array:
        return state.assembled_at < iterate.counts.iteration

    def _keep_matrix(self, iterate: Iterate, state: State) -> State:
        return state

    def _assemble(
        self, oracles: Oracles, iterate: Iterate, state: State, feedback: Feedback, budget: Array
    ) -> tuple[Iterate, State, Array]:
        """Work on B, and return what is left of the budget too."""
        hessian = self.loss_hessian(oracles.h, iterate.point.c, feedback.progress)
        new = self.linear_solver.assemble(oracles, iterate, hessian, state.pending, budget)
        partial = state._replace(pending=new.pending)
        complete = partial._replace(
            matrix=state.bending.added_to(new.matrix) if state.bending else new.matrix,
            diagonal=new.diagonal,
            max_diagonal=jnp.maximum(self.tuning.scaling_memory * state.max_diagonal, new.diagonal),
            assembled_at=iterate.counts.iteration,
            has_one_unit=self._has_one_unit(state, iterate.point.x, new.diagonal),
        )
        is_partial = self.linear_solver.is_assembling(new.pending)
        after = branch(is_partial, lambda: partial, lambda: complete)
        return new.iterate, after, budget - new.trials

    def _has_one_unit(self, state: State, x: Array, diagonal: Array) -> Scalar:
        return state.has_one_unit

    def _scaling(self, state: State, gap: Scalar) -> Array:
        return state.max_diagonal

    def _start_subproblem(
        self, oracles: Oracles, iterate: Iterate, state: State, feedback: Feedback
    ) -> State:
        x, gradient = iterate.point.x, iterate.gradient
        magnitude = jnp.maximum(jnp.abs(x), self.tuning.magnitude_memory * state.max_magnitude)
        state = state._replace(center=x, gradient=gradient, max_magnitude=magnitude, mu=feedback.mu)
        # A scaling from earlier iterates could hold a variable still and so feign convergence.
        scaling = jnp.where(
            feedback.is_refining, state.diagonal, self._scaling(state, feedback.gap)
        )
        slope = oracles.g.residual(x, gradient)
        state = state._replace(scaling=floored_scaling(scaling, slope, feedback.gap))
        pending = self.linear_solver.start(state.subproblem(oracles.g), state.pending)
        return strongly_typed(state._replace(pending=pending))

    def _minimise(
        self, oracles: Oracles, iterate: Iterate, state: State, budget: Array
    ) -> tuple[Iterate, State]:
        subproblem = state.subproblem(oracles.g)
        solution, pending = self.linear_solver.solve(subproblem, state.pending, budget)
        state = state._replace(pending=pending)
        is_contracting = (iterate.counts.iteration == 0) | (
            solution.predicted < self.tuning.contraction * state.solution.predicted
        )
        solved = state._replace(solution=solution, is_contracting=is_contracting, done=True)
        return iterate.spent(inner_iterations=solution.solves), branch(
            self.linear_solver.is_solving(pending),
            lambda: _paused_at(state, solution.x),
            lambda: strongly_typed(solved),
        )

    def inner_iterate(self, oracles: Oracles, iterate: Iterate, state: State) -> Array:
        return state.solution.x

    def trial(
        self, oracles: Oracles, iterate: Iterate, state: State
    ) -> tuple[Iterate, State, Trial]:
        center, (x, predicted, _) = iterate.point, state.solution
        if state.bending:
            step = x - center.x
            curvature = state.mu * state.scaling @ step**2 + state.bending.along(step)
            best, gain = best_on_the_line(oracles, iterate, x, curvature)
            searched = best, gain - state.bending.along(best - center.x) / 2
            x, predicted = select(self.tuning.searches_envelopes, searched, (x, predicted))
            iterate = iterate.spent(jvps=1, vjps=1)  # the VJP is that of `after_trial`
        plain = oracles.evaluate(x)
        is_significant = predicted > tolerance(SIGNIFICANT_DECREASE) * jnp.abs(center.objective)
        may_correct = is_significant & (state.assembled_at == iterate.counts.iteration)

        def falls_short(last: _Corrections) -> Array:
            shortfall = predicted - (center.objective - last.point.objective)
            return (last.left > 0) & (shortfall > self.tuning.correction_shortfall * predicted)

        def corrected(last: _Corrections) -> _Corrections:
            counted, point = self._corrected(oracles, last.iterate, state, last.point)
            has_helped = point.objective < last.point.objective
            return _Corrections(counted, point, has_helped * (last.left - 1))

        first = _Corrections(iterate, plain, may_correct * self.tuning.corrections)
        counted, point, _ = lax.while_loop(falls_short, corrected, strongly_typed(first))
        squared_length = state.scaling @ (point.x - center.x) ** 2
        state = state._replace(solution=state.solution._replace(x=point.x))
        return counted, state, Trial(point, predicted, squared_length)

    def _corrected(
        self, oracles: Oracles, iterate: Iterate, state: State, plain: Point
    ) -> tuple[Iterate, Point]:
        """Add the error of the linearisation at `plain` to c, and solve again.

        This bends the step along a curved valley. The better of the two points is returned.
        """
        center = iterate.point
        step = plain.x - center.x
        error = plain.c - center.c - oracles.jvp(center, step)
        gradient = iterate.gradient + oracles.vjp(center, oracles.h.curvature(center.c, error))
        subproblem = state.subproblem(oracles.g)._replace(gradient=gradient)
        x, _, solves = self.linear_solver.solve_again(subproblem, state.pending)
        if oracles.h.is_piecewise:  # `plain` is not the end of the subproblem's step
            x = oracles.g.nearest_feasible(plain.x + (x - state.solution.x))

        longest = self.tuning.max_correction * (state.scaling @ step**2)
        is_small = state.scaling @ (x - plain.x) ** 2 <= longest
        bent = lax.cond(is_small, oracles.evaluate, lambda _: plain, x)
        counted = iterate.spent(inner_iterations=solves, c_evals=is_small, jvps=1, vjps=1)
        return counted, lax.cond(bent.objective < plain.objective, lambda: bent, lambda: plain)


def _paused_at(state: State, x: Array) -> State:
    return state._replace(solution=state.solution._replace(x=x), done=jnp.array(False))


@dataclass(frozen=True)
class RelativeSteps(DirectSteps):
    """D also damps relative changes, and is uniform for the weights of a network."""

    tuning: DenseTuning

    def _scaling(self, state: State, gap: Scalar) -> Array:
        return branch(
            self._may_have_one_unit(state) and state.has_one_unit,
            lambda: jnp.full_like(state.diagonal, state.max_diagonal.mean()),
            lambda: jnp.maximum(state.max_diagonal, _relative_scaling(state, gap, self.tuning)),
        )

    def _may_have_one_unit(self, state: State) -> bool:
        return state.center.size > self.tuning.one_unit_min_variables

    def _has_one_unit(self, state: State, x: Array, diagonal: Array) -> Scalar:
        return branch(
            self._may_have_one_unit(state) and state.assembled_at < 0,
            lambda: looks_like_weights(x, diagonal, self.tuning),
            lambda: state.has_one_unit,
        )


@dataclass(frozen=True)
class DenseSteps(RelativeSteps):
    """A dense B is kept and updated while that works."""

    linear_solver: Dense

    @property
    def takes_few_steps(self) -> bool:
        return self.linear_solver.size <= CHEAP_VARIABLES

    def _first_bending(self, oracles: Oracles, zero: Array) -> Bending:
        if oracles.has_constraints or zero.size <= self.tuning.dense_bending_max_variables:
            return DenseBending(jnp.diag(zero))
        return super()._first_bending(oracles, zero)

    def _needs_new_matrix(
        self, oracles: Oracles, iterate: Iterate, state: State, feedback: Feedback
    ) -> Array:
        """The gradient is exact either way, so an old B changes the path but not the answer."""
        iteration, gain_ratio = iterate.counts.iteration, feedback.gain_ratio
        is_accurate = jnp.abs(gain_ratio - 1) < self.tuning.reuse_tolerance
        is_converging = state.is_contracting & is_accurate
        updates_work = (state.assembled_at < iteration - 1) & (gain_ratio > POOR_GAIN_RATIO)
        has_large_residuals = (feedback.progress < self.tuning.large_residual_progress) & (
            updates_work | (feedback.mu > self.tuning.large_residual_mu)
        )
        has_moved = (iterate.event == Event.ACCEPTED) & (state.assembled_at >= 0)
        may_keep = has_moved & ~feedback.is_refining & (is_converging | has_large_residuals)
        may_keep &= not oracles.h.is_piecewise  # whose Hessian jumps from step to step
        return super()._needs_new_matrix(oracles, iterate, state, feedback) & ~may_keep

    def _keep_matrix(self, iterate: Iterate, state: State) -> State:
        step, change = iterate.point.x - state.center, iterate.gradient - state.gradient
        return state._replace(
            matrix=bfgs_update(state.matrix, step, change, self.tuning.min_secant_curvature)
        )


def _relative_scaling(state: State, gap: Scalar, tuning: DenseTuning) -> Array:
    """A D² under which no variable can make a large relative change at little cost."""

    def inverse_square(size: Array) -> Array:
        return jnp.where(size == 0, 0, jnp.minimum(1 / size**2, extreme(1e200)))  # against overflow

    x, diagonal = state.center, state.diagonal
    most_influence = jnp.max(diagonal * x**2)
    like_most_influential = jnp.minimum(
        most_influence * inverse_square(x), tuning.max_relative_damping * diagonal
    )
    by_magnitude = tuning.magnitude_damping * gap * inverse_square(state.max_magnitude)
    return jnp.maximum(like_most_influential, by_magnitude)
