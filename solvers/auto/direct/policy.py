"""The policy for steps from a factorisation: the scaling D, when to form B, and a correction."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from lmrun.floats import extreme, tolerance
from lmrun.iterate import Iterate
from lmrun.oracles import Oracles, Point
from lmrun.pytrees import branch, numpy_for, select, while_loop
from lmrun.solver import Event, Scalar

from ...sampling import NO_SAMPLES
from ..method import Feedback, Method, Trial, floored_scaling, looks_like_weights
from ..tuning import POOR_GAIN_RATIO, SIGNIFICANT_DECREASE, DenseTuning, DirectTuning
from .bending import Bending, DenseBending, DiagonalBending, Secant
from .dense import Dense, bfgs_update
from .gram import Gram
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
    mu: Scalar = 0.0
    assembled_at: Scalar = -1  # the iteration at which B was formed
    is_contracting: Scalar = np.True_  # the last predicted decrease was far below the one before it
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

    runs_on_host = True

    @property
    def forms_normal_equations(self) -> bool:
        return self.linear_solver.forms_normal_equations

    @property
    def can_pause(self) -> bool:
        return False

    def describe(self, oracles: Oracles) -> str:
        return self.linear_solver.describe(oracles.g)

    def init(self, oracles: Oracles, iterate: Iterate, feedback: Feedback) -> tuple[Iterate, State]:
        x = iterate.point.x
        matrix, zero = self.linear_solver.zero_matrix(oracles, x), numpy_for(x).zeros_like(x)
        state = State(matrix, zero, zero, abs(x), zero, x, iterate.gradient, Solution(x, 0.0))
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
        """Set the subproblem up. `trial` solves it."""
        counted, ready = branch(
            self._needs_new_matrix(oracles, iterate, state, feedback),
            lambda: self._assemble(oracles, iterate, state, feedback),
            lambda: (iterate, self._keep_matrix(iterate, state)),
        )
        return counted, self._with_subproblem(oracles, iterate, ready, feedback)

    def _needs_new_matrix(
        self, oracles: Oracles, iterate: Iterate, state: State, feedback: Feedback
    ) -> Array:
        return state.assembled_at < iterate.counts.iteration

    def _keep_matrix(self, iterate: Iterate, state: State) -> State:
        return state

    def _assemble(
        self, oracles: Oracles, iterate: Iterate, state: State, feedback: Feedback
    ) -> tuple[Iterate, State]:
        x, hessian = (
            iterate.point.x,
            self.loss_hessian(oracles.h, iterate.point.c, feedback.progress),
        )
        counted, matrix, diagonal = self.linear_solver.assemble(
            oracles, iterate, hessian, state.matrix
        )
        remembered = self.tuning.scaling_memory * state.max_diagonal
        return counted, state._replace(
            matrix=state.bending.added_to(matrix) if state.bending else matrix,
            diagonal=diagonal,
            max_diagonal=numpy_for(x).maximum(remembered, diagonal),
            assembled_at=iterate.counts.iteration,
            has_one_unit=self._has_one_unit(state, x, diagonal),
        )

    def _has_one_unit(self, state: State, x: Array, diagonal: Array) -> Scalar:
        return state.has_one_unit

    def _scaling(self, state: State, gap: Scalar, g: Any) -> Array:
        return state.max_diagonal

    def _with_subproblem(
        self, oracles: Oracles, iterate: Iterate, state: State, feedback: Feedback
    ) -> State:
        x, gradient = iterate.point.x, iterate.gradient
        magnitude = numpy_for(x).maximum(abs(x), self.tuning.magnitude_memory * state.max_magnitude)
        state = state._replace(center=x, gradient=gradient, max_magnitude=magnitude, mu=feedback.mu)
        # A scaling from earlier iterates could hold a variable still and so feign convergence.
        scaling = select(
            feedback.is_refining, state.diagonal, self._scaling(state, feedback.gap, oracles.g)
        )
        slope = oracles.g.residual(x, gradient)
        return state._replace(scaling=floored_scaling(scaling, slope, feedback.gap))

    def _solved(self, oracles: Oracles, iterate: Iterate, state: State) -> tuple[Iterate, State]:
        solution, matrix = self.linear_solver.solve(state.subproblem(oracles.g))
        is_contracting = (iterate.counts.iteration == 0) | (
            solution.predicted < self.tuning.contraction * state.solution.predicted
        )
        state = state._replace(matrix=matrix, solution=solution, is_contracting=is_contracting)
        return iterate.spent(inner_iterations=solution.solves), state

    def inner_iterate(self, oracles: Oracles, iterate: Iterate, state: State) -> Array:
        return state.solution.x

    def trial(
        self, oracles: Oracles, iterate: Iterate, state: State, feedback: Feedback
    ) -> tuple[Iterate, State, Trial]:
        iterate, state = self._solved(oracles, iterate, state)
        center, (x, predicted, _) = iterate.point, state.solution
        if state.bending:
            step = x - center.x
            curvature = state.mu * state.scaling @ step**2 + state.bending.along(step)
            best, gain = best_on_the_line(oracles, iterate, x, curvature)
            searched = best, gain - state.bending.along(best - center.x) / 2
            x, predicted = select(self.tuning.searches_envelopes, searched, (x, predicted))
            iterate = iterate.spent(jvps=1, vjps=1)  # the VJP is that of `after_trial`
        plain = oracles.evaluate(x)
        is_significant = predicted > tolerance(SIGNIFICANT_DECREASE) * abs(center.objective)
        may_correct = is_significant & (state.assembled_at == iterate.counts.iteration)

        def falls_short(last: _Corrections) -> Array:
            shortfall = predicted - (center.objective - last.point.objective)
            return (last.left > 0) & (shortfall > self.tuning.correction_shortfall * predicted)

        def corrected(last: _Corrections) -> _Corrections:
            counted, point = self._corrected(oracles, last.iterate, state, last.point)
            has_helped = point.objective < last.point.objective
            return _Corrections(counted, point, has_helped * (last.left - 1))

        first = _Corrections(iterate, plain, may_correct * self.tuning.corrections)
        counted, point, _ = while_loop(falls_short, corrected, first)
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
        change = oracles.vjp(center, oracles.h.curvature(center.c, error))
        subproblem = state.subproblem(oracles.g)
        x, _, solves = self.linear_solver.solve_again(subproblem, state.solution.x, change)
        if oracles.h.is_piecewise:  # `plain` is not the end of the subproblem's step
            x = oracles.g.nearest_feasible(plain.x + (x - state.solution.x))

        longest = self.tuning.max_correction * (state.scaling @ step**2)
        is_small = state.scaling @ (x - plain.x) ** 2 <= longest
        bent = branch(is_small, lambda: oracles.evaluate(x), lambda: plain)
        counted = iterate.spent(inner_iterations=solves, c_evals=is_small, jvps=1, vjps=1)
        return counted, branch(bent.objective < plain.objective, lambda: bent, lambda: plain)


@dataclass(frozen=True)
class RelativeSteps(DirectSteps):
    """D also damps relative changes, and is uniform for the weights of a network."""

    tuning: DenseTuning

    def _scaling(self, state: State, gap: Scalar, g: Any) -> Array:
        numpy, is_boxed = numpy_for(state.center), self._is_boxed(state, g)
        return branch(
            self._may_have_one_unit(state) and state.has_one_unit,
            lambda: numpy.full_like(state.diagonal, state.max_diagonal.mean()),
            lambda: numpy.maximum(
                state.max_diagonal, _relative_scaling(state, gap, is_boxed, self.tuning)
            ),
        )

    def _is_boxed(self, state: State, g: Any) -> Any:
        return False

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

    def _first_bending(self, oracles: Oracles, zero: Array) -> Bending:
        if oracles.has_constraints or zero.size <= self.tuning.dense_bending_max_variables:
            return DenseBending(numpy_for(zero).diag(zero))
        return super()._first_bending(oracles, zero)

    def trial(
        self, oracles: Oracles, iterate: Iterate, state: State, feedback: Feedback
    ) -> tuple[Iterate, State, Trial]:
        if oracles.g.has_faces and not oracles.h.is_piecewise:
            oracles = oracles.replace(g=self._short_of_bounds(oracles.g, iterate, feedback))
        return super().trial(oracles, iterate, state, feedback)

    def first_rho(self, oracles: Oracles) -> Any:
        if oracles.h.is_piecewise or not oracles.g.has_faces:
            return self.tuning.first_rho
        lower, upper = oracles.g.enclosing_box()
        is_box = numpy_for((lower, upper)).all(upper - lower < np.inf)
        return select(is_box, self.tuning.first_rho_in_a_box, self.tuning.first_rho)

    def _is_boxed(self, state: State, g: Any) -> Any:
        """The variables whose bounds are near enough to limit their steps."""
        lower, upper = g.enclosing_box()
        return not state.bending and upper - lower < self.tuning.box_width * state.max_magnitude

    def _short_of_bounds(self, g: Any, iterate: Iterate, feedback: Feedback) -> Any:
        """g with its bounds drawn towards x, as long as the run is far from a minimum."""
        x, tuning = iterate.point.x, self.tuning
        is_nonlinear = abs(feedback.gain_ratio - 1) > tolerance(tuning.landing_tolerance)
        is_far = is_nonlinear & (feedback.progress > tuning.landing_progress)
        is_far = select(feedback.is_refining, False, is_far | (iterate.counts.iteration == 0))

        def drawn_in(bound: Any) -> Any:
            halfway = x + (1 - tuning.kept_distance) * (bound - x)
            return select(is_far & (tuning.kept_distance > 0), halfway, bound + 0 * x)

        bounds = {"lower": g.lower, "upper": g.upper}
        return g.replace(**{side: drawn_in(b) for side, b in bounds.items() if b is not None})

    def _needs_new_matrix(
        self, oracles: Oracles, iterate: Iterate, state: State, feedback: Feedback
    ) -> Array:
        """The gradient is exact either way, so an old B changes the path but not the answer."""
        iteration, gain_ratio = iterate.counts.iteration, feedback.gain_ratio
        is_accurate = abs(gain_ratio - 1) < self.tuning.reuse_tolerance
        is_converging = state.is_contracting & is_accurate
        updates_work = (state.assembled_at < iteration - 1) & (gain_ratio > POOR_GAIN_RATIO)
        has_large_residuals = (feedback.progress < self.tuning.large_residual_progress) & (
            updates_work | (feedback.mu > self.tuning.large_residual_mu)
        )
        has_moved = (iterate.event == Event.ACCEPTED) & (state.assembled_at >= 0)
        is_coarse = numpy_for(iterate.point.x).logical_not(feedback.is_refining)
        may_keep = has_moved & is_coarse & (is_converging | has_large_residuals)
        may_keep &= not oracles.h.is_piecewise  # whose Hessian jumps from step to step
        return super()._needs_new_matrix(oracles, iterate, state, feedback) & ~may_keep

    def _keep_matrix(self, iterate: Iterate, state: State) -> State:
        step, change = iterate.point.x - state.center, iterate.gradient - state.gradient
        return state._replace(
            matrix=bfgs_update(state.matrix, step, change, self.tuning.min_secant_curvature)
        )


@dataclass(frozen=True)
class GramSteps(RelativeSteps):
    """Compiled steps, which keep the matrix on the device. A sum over examples can pause."""

    linear_solver: Gram

    runs_on_host = False
    can_pause = property(lambda self: self.linear_solver.is_summed)
    trials_per_sample = property(lambda self: NO_SAMPLES)

    def solve(
        self, oracles: Oracles, iterate: Iterate, state: State, feedback: Feedback, budget: Array
    ) -> tuple[Iterate, State]:
        set_up, point = super().solve, iterate.point
        if not self.can_pause:
            return set_up(oracles, iterate, state, feedback, budget)
        hessian = self.loss_hessian(oracles.h, point.c, feedback.progress)
        matrix = branch(
            self._needs_new_matrix(oracles, iterate, state, feedback),
            lambda: self.linear_solver.with_more_chunks(
                oracles, point, hessian, state.matrix, budget
            ),
            lambda: state.matrix,
        )
        summed = state._replace(matrix=matrix, done=matrix.filled == 0)
        paused = summed._replace(solution=state.solution._replace(x=point.x))
        return branch(
            summed.done,
            lambda: set_up(oracles, iterate, summed, feedback, budget),
            lambda: (iterate, paused),
        )


def _relative_scaling(state: State, gap: Scalar, is_boxed: Any, tuning: DenseTuning) -> Array:
    """A D² under which no variable can make a large relative change at little cost."""
    numpy = numpy_for(state.center)

    def inverse_square(size: Array) -> Array:
        return (size != 0) * numpy.minimum(1 / size**2, extreme(1e200))  # against overflow

    x, diagonal = state.center, state.diagonal
    most_influence = (diagonal * x**2).max()
    like_most_influential = numpy.minimum(
        most_influence * inverse_square(x), tuning.max_relative_damping * diagonal
    )
    by_magnitude = tuning.magnitude_damping * gap * inverse_square(state.max_magnitude)
    return numpy.maximum(like_most_influential, numpy.where(is_boxed, 0, by_magnitude))
