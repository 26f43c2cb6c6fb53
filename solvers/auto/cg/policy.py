"""The policy for steps from truncated, preconditioned conjugate gradients (CG).

CG runs on the variables that no bound holds. Its step is projected, and a line search then
lengthens or shortens it. The iteration limit of CG follows the gain ratio.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lmrun.floats import extreme, float_type, tolerance
from lmrun.iterate import Iterate
from lmrun.oracles import CgOperators, Oracles
from lmrun.pytrees import first_of, select, static
from lmrun.regularizers import Face
from lmrun.solver import Event, Scalar, Scratch

from ..method import Feedback, Method, Trial
from ..tuning import GOOD_GAIN_RATIO, CgTuning
from .krylov import Krylov, System
from .line_search import line_search
from .scaling import Scaling, probe
from .secants import Secants


class State(NamedTuple):
    krylov: Krylov
    scaling: Scaling
    secants: Secants
    hook_setup: Any  # what the set-up of the problem's preconditioner returned
    tape: Scratch  # of `CgOperators`, kept so that a pause does not repeat its forward pass
    iteration_limit: Scalar  # a real number, which is rounded when it is applied
    in_float32: Scalar
    norm: Scalar = 1.0  # CG sees the right side divided by its norm, which keeps float32 in range
    mu: Scalar = 0.0
    gap: Scalar = 1.0
    done: Scalar = True

    @property
    def diagonal(self) -> Array:
        return self.scaling.diagonal

    def damping(self, face: Face) -> Array:
        """The diagonal that CG adds to B: μD² and the curvature of g."""
        return self.mu * self.scaling.squared(face.slope, self.gap) + face.ridge


@dataclass(frozen=True)
class ConjugateGradientSteps(Method):
    operators: CgOperators
    tuning: CgTuning
    secant_pairs: int = static(default=0)

    def first_rho(self, oracles: Oracles) -> float:
        return self.tuning.first_rho_with_hook if self.operators.has_hook else self.tuning.first_rho

    def describe(self, oracles: Oracles) -> str:
        return (
            f"{'projected ' * oracles.g.has_faces}CG, "
            f"{'the given' if self.operators.has_hook else 'a diagonal'} preconditioner"
            f"{' with secant updates' * bool(self.secant_pairs)}"
            f"{', float32 products' * self.operators.has_float32}"
        )

    def init(self, oracles: Oracles, iterate: Iterate, feedback: Feedback) -> tuple[Iterate, State]:
        point, operators = iterate.point, self.operators
        if operators.has_hook:
            scaling = Scaling.from_gradient(oracles, iterate, feedback.gap)
        else:
            scaling = Scaling.from_samples(oracles, iterate, feedback.gap, self.tuning)
        return iterate.spent(vjps=scaling.samples), State(
            krylov=Krylov.start(iterate.gradient, point.c),
            scaling=scaling,
            secants=Secants.empty(point.x.size, self.secant_pairs, operators.dtype),
            hook_setup=operators.set_up_hook(point.x),
            tape=Scratch(operators.blank_tape()),
            iteration_limit=self.tuning.iterations,
            in_float32=operators.has_float32,
        )

    def solve(
        self, oracles: Oracles, iterate: Iterate, state: State, feedback: Feedback, budget: Array
    ) -> tuple[Iterate, State]:
        x, is_new = iterate.point.x, iterate.event != Event.PAUSED
        face = oracles.g.face(x, iterate.gradient)
        state = self._adapt(state, feedback, iterate)

        def record() -> Any:
            shift = jnp.mean(feedback.mu * state.scaling.uniform + face.ridge)
            room, noise = face.distance_to_boundary(x), probe(oracles, iterate)
            return self.operators.record(x, shift, face.free, room, noise, state.hook_setup)

        tape = lax.cond(is_new | ~state.tape.is_valid, record, lambda: state.tape.arrays)
        state = state._replace(tape=Scratch(tape, True))
        iterate = iterate.spent(c_evals=is_new & self.operators.has_float32)  # its forward pass

        run = partial(self._run_cg, oracles, iterate, state, feedback, face, budget)
        # Where secant pairs are cheap, so are CG's own vectors. One loop then serves both
        # precisions, which saves a fifth of the time to compile.
        if not self.operators.has_float32 or self.secant_pairs:
            return run(float_type())
        return lax.cond(state.in_float32, lambda: run(jnp.float32), lambda: run(jnp.float64))

    def _adapt(self, state: State, feedback: Feedback, iterate: Iterate) -> State:
        """Set the iteration limit, the precision and the preconditioner of a new subproblem."""
        is_new = iterate.event != Event.PAUSED
        limit = self._next_iteration_limit(state, feedback)
        in_float32 = (
            state.in_float32
            & ~feedback.is_refining
            & (limit < self.tuning.float32_max_iterations)
            & jnp.isfinite(state.krylov.gain)
        )
        scaling = state.scaling
        if not self.operators.has_hook:
            adapted = scaling.adapted(
                feedback, state.iteration_limit, iterate.has_moved, self.tuning
            )
            scaling = select(is_new, adapted, scaling)
        # During refinement the changes of the gradient are mostly rounding errors.
        is_outdated = feedback.is_refining | (
            feedback.gain_ratio < self.tuning.secant_reset_gain_ratio
        )
        return state._replace(
            scaling=scaling,
            secants=state.secants.forgotten(is_new & is_outdated),
            iteration_limit=jnp.where(is_new, limit, state.iteration_limit),
            in_float32=jnp.where(is_new, in_float32, state.in_float32),
            mu=feedback.mu,
            gap=feedback.gap,
        )

    def _next_iteration_limit(self, state: State, feedback: Feedback) -> Array:
        gain_ratio, factor = feedback.gain_ratio, self.tuning.limit_factor
        first = self.tuning.iterations
        allowed = (
            self.tuning.growth_tolerance_with_secants
            if self.secant_pairs
            else self.tuning.growth_tolerance
        )
        was_truncated = ~state.krylov.solved & (state.krylov.steps > 0)
        grows = was_truncated & (jnp.abs(gain_ratio - 1) < allowed)
        grows |= (state.iteration_limit < first) & (gain_ratio > GOOD_GAIN_RATIO)
        shrinks = gain_ratio < self.tuning.poor_gain_ratio
        limit = first_of([(grows, factor), (shrinks, 1 / factor)], 1.0) * state.iteration_limit

        least = jnp.where(bool(self.secant_pairs) & self.tuning.quasi_newton_fallback, 1.0, first)
        least = jnp.where(feedback.is_refining, self.tuning.iterations_refining, least)
        return jnp.clip(limit, least, self.tuning.max_iterations)

    def _run_cg(
        self,
        oracles: Oracles,
        iterate: Iterate,
        state: State,
        feedback: Feedback,
        face: Face,
        budget: Array,
        dtype: Any,
    ) -> tuple[Iterate, State]:
        point = iterate.point
        in_float32 = state.in_float32 if self.secant_pairs else dtype != float_type()
        exact = partial(oracles.jvp, point), partial(oracles.vjp, point)
        jvp, vjp, precondition = self.operators.at(*exact, state.tape.arrays, dtype, in_float32)
        if precondition is None:
            scaling = state.scaling.resampled(oracles, iterate, lambda v: vjp(v.astype(dtype)))
            iterate = iterate.spent(vjps=state.scaling.samples)
            state = state._replace(scaling=scaling)
            diagonal = scaling.squared(face.slope, state.gap) + state.damping(face)
            precondition = partial(jnp.multiply, (1 / diagonal).astype(dtype))

        system = System(
            jvp=jvp,
            vjp=vjp,
            hessian=self.loss_hessian(oracles.h, point.c, feedback.progress).times,
            precondition=state.secants.improving(precondition),
            damping=state.damping(face).astype(dtype),
            free=face.free,
            tolerance=tolerance(self.tuning.residual_reduction),
            negligible_gain=jnp.where(feedback.is_refining, 0, self.tuning.negligible_gain),
        )
        norm = jnp.maximum(jnp.linalg.norm(face.slope), extreme(1e-300))  # never 0
        first = lax.cond(
            iterate.event == Event.PAUSED,
            lambda: state.krylov.cast(dtype),
            lambda: Krylov.start(-face.slope / norm, point.c).cast(dtype),
        )
        limit = jnp.round(state.iteration_limit)
        last = system.run(first, jnp.minimum(limit, first.steps + budget))
        taken, done = last.steps - first.steps, last.solved | (last.steps >= limit)
        iterate = iterate.spent(inner_iterations=taken, jvps=taken, vjps=taken - (first.steps == 0))
        return iterate, state._replace(krylov=last, norm=norm, done=done)

    def inner_iterate(self, oracles: Oracles, iterate: Iterate, state: State) -> Array:
        face = oracles.g.face(iterate.point.x, iterate.gradient)
        return face.project(iterate.point.x + state.norm * state.krylov.u)

    def trial(
        self, oracles: Oracles, iterate: Iterate, state: State, feedback: Feedback
    ) -> tuple[Iterate, State, Trial]:
        center = iterate.point
        face = oracles.g.face(center.x, iterate.gradient)
        u, image = state.norm * state.krylov.u, state.norm * state.krylov.image
        scaling = state.scaling.squared(face.slope, state.gap)
        predicted = state.norm**2 * state.krylov.gain + state.mu / 2 * jnp.sum(scaling * u**2)

        def path(t: Array) -> Array:
            return face.project(center.x + t * u)

        found = line_search(oracles, center, path, image, state.gap, self.tuning)
        # A lengthened step need only gain what the test asks of the original one.
        lengthening = jnp.maximum(found.t, 1)
        squared_length = jnp.sum(scaling * (found.point.x - center.x) ** 2) / lengthening**2
        trial = Trial(found.point, predicted, squared_length, found.decrease_at_one / predicted)
        return iterate.spent(c_evals=found.retried), state, trial

    def after_trial(self, oracles: Oracles, state: State, before: Iterate, after: Iterate) -> State:
        """Add the step's secant pair, with the damping that the next system will have too."""
        face = oracles.g.face(before.point.x, before.gradient)
        step = after.point.x - before.point.x
        change = after.gradient - before.gradient + state.damping(face) * step
        return state._replace(secants=state.secants.updated(step, change))
