"""L-BFGS with the zoom line search, both from optax.

With g = 0 the iterates are those of `optax.lbfgs`. Under bounds or an ℓ1 term, the direction comes
from the shortest subgradient, and the search follows its projection onto a face where g is smooth.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from lmrun import InputError, checks
from lmrun.iterate import Iterate, lost_in_rounding
from lmrun.oracles import Oracles, Point
from lmrun.pytrees import select, static
from lmrun.regularizers import Face
from lmrun.solver import Counts, Event, Info, Scalar, Solver, Verdict

#: After a failed search the memory is cleared, and the next search starts this much shorter.
_SHRINK = 1e-3


class Evaluated(NamedTuple):
    """A point with F and the gradient of its smooth part, which is all that optax keeps of it."""

    x: Array
    objective: Array
    gradient: Array


class State(NamedTuple):
    point: Evaluated
    trial: Array
    memory: Any
    counts: Counts
    reach: Scalar = 1.0  # the factor on the direction
    event: Scalar = Event.ACCEPTED
    verdict: Scalar = Verdict.CONTINUE


@dataclass(frozen=True)
class Lbfgs(Solver[State]):
    """The baseline `lbfgs`: optax's L-BFGS. g must be separable.

    Attributes:
        memory: The pairs of steps and changes of the gradient that it keeps.
        max_line_search: The most evaluations in one line search.
    """

    memory: int = static(default=10)
    max_line_search: int = 20

    def __post_init__(self) -> None:
        checks.validate(self, memory=checks.integer(1), max_line_search=checks.integer(1))

    def configure(self, oracles: Oracles, x0: Array) -> Self:
        if not oracles.g.is_separable:
            raise InputError("lbfgs needs a separable g, such as bounds or an ℓ1 term. Use pg.")
        checks.require_memory(
            f"memory={self.memory}", 4 * 8 * self.memory * x0.size, on_device=True
        )
        return self

    def describe(self) -> str:
        return "L-BFGS with a zoom line search (optax)"

    def init(self, oracles: Oracles, x0: Array) -> State:
        start = Iterate.start(oracles, x0)
        point = Evaluated(x0, start.point.objective, start.gradient)
        return State(point, x0, self._inverse_hessian().init(x0), start.counts)

    def step(self, oracles: Oracles, state: State, budget: Array) -> State:
        point = state.point
        face = oracles.g.face(point.x, point.gradient)
        scaled, memory = self._inverse_hessian().update(face.slope, state.memory, point.x)
        direction = _descending(face, point.x, -state.reach * scaled)
        trial, evaluations = self._search(oracles, face, point, direction)

        is_lower = jnp.isfinite(trial.objective) & (trial.objective < point.objective)
        here = Point(point.x, jnp.zeros(0), point.objective, ())
        is_lost = lost_in_rounding(oracles, here, point.gradient, face.project(point.x + direction))
        was_steepest = state.memory.count == 0
        has_stalled = ~is_lower & was_steepest & (is_lost | ~jnp.isfinite(direction).all())
        counts = state.counts.add(iteration=is_lower, c_evals=evaluations, vjps=evaluations)
        return State(
            point=select(is_lower, trial, point),
            trial=trial.x,
            # Only the weights and the count need clearing, which spares a pass over the pairs.
            memory=memory._replace(
                count=memory.count * is_lower,
                weights_memory=jnp.where(is_lower, memory.weights_memory, 0),
            ),
            counts=counts,
            reach=jnp.where(is_lower | ~was_steepest, 1.0, _SHRINK * state.reach),
            event=jnp.where(is_lower, Event.ACCEPTED, Event.REJECTED),
            verdict=jnp.where(has_stalled, Verdict.STALLED, Verdict.CONTINUE),
        )

    def _inverse_hessian(self) -> Any:
        import optax  # which the other solvers do not have to import

        return optax.scale_by_lbfgs(self.memory)

    def _search(
        self, oracles: Oracles, face: Face, start: Evaluated, direction: Array
    ) -> tuple[Evaluated, Array]:
        """The point that the line search ends at, and the evaluations that it took."""
        import optax

        def evaluated(x: Array) -> Evaluated:
            point = oracles.evaluate(x)
            return Evaluated(x, point.objective, oracles.gradient(point))

        def is_stopped(z: Array) -> Array:
            return (direction != 0) & ((z <= face.lower) | (z >= face.upper))

        def slope_of_g(x: Array) -> Array:
            return jnp.where(direction != 0, oracles.g.residual(x, jnp.zeros_like(x)), 0)

        def along_the_path(z: Array) -> tuple[Array, Array]:
            x, objective, gradient = evaluated(face.project(z))
            return objective, jnp.where(is_stopped(z), 0, gradient + slope_of_g(x))

        zoom = optax.scale_by_zoom_linesearch(self.max_line_search, initial_guess_strategy="one")
        known = {"value": start.objective, "grad": face.slope}
        step, found = zoom.update(
            direction, zoom.init(start.x), start.x, value_fn=_with_gradient(along_the_path), **known
        )
        # The search has not kept the gradient of a variable that the projection stopped.
        x, lacks_gradient = face.project(start.x + step), is_stopped(start.x + step).any()
        end = lax.cond(
            lacks_gradient,
            lambda: evaluated(x),
            lambda: Evaluated(x, found.value, found.grad - slope_of_g(x)),
        )
        return end, found.info.num_linesearch_steps + lacks_gradient

    def info(self, oracles: Oracles, state: State) -> Info:
        _, objective, gradient = state.point
        return Info(state.trial, state.counts, state.event, state.verdict, objective, gradient, {})


def _descending(face: Face, x: Array, direction: Array) -> Array:
    """`direction` without what would leave the face at once, or else the steepest descent."""
    leaves = jnp.where(direction > 0, x >= face.upper, x <= face.lower)
    within = jnp.where(face.free & ~leaves, direction, 0)
    steepest = -face.slope * jnp.linalg.norm(direction) / jnp.linalg.norm(face.slope)
    return jnp.where(within @ face.slope < 0, within, steepest)


def _with_gradient(both: Callable[[Array], tuple[Array, Array]]) -> Callable[[Array], Array]:
    """A function that optax can differentiate, from one that returns a value and its gradient."""
    value = jax.custom_vjp(lambda x: both(x)[0])
    value.defvjp(both, lambda gradient, weight: (weight * gradient,))
    return lambda x: value(x)
