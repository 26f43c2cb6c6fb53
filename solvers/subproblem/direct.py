"""What the methods that factorise B share: scaling, and a correction for the curvature of c."""

from abc import abstractmethod
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lmrun.iterate import Iterate
from lmrun.oracles import Oracles, Point
from lmrun.pytrees import strongly_typed
from lmrun.solver import Event, Scalar

from .method import Advice, Method, Trial, metric


class Solution(NamedTuple):
    x: Array
    predicted: Scalar  # the model's decrease, without the damping
    solves: Scalar = 1


class Work(NamedTuple):
    matrix: Array  # B, in the method's own form
    diagonal: Array
    scale: Array  # the diagonal's recent maximum
    reach: Array  # the recent maximum of |x|
    squared: Array  # D²
    center: Array  # x_k and the gradient there, for the last subproblem
    gradient: Array
    solution: Solution
    mu: Scalar = 0.0
    built_at: Scalar = -1  # the iteration that `matrix` is from
    contracting: Scalar = True  # the last step promised far less than the one before it
    done: Scalar = True
    progress: Any = None


class Direct(Method):
    #: Take the diagonal's word for the scale of a variable, and put no price on relative changes.
    bold = True

    @property
    def never_pauses(self) -> bool:
        return True

    @abstractmethod
    def matrix_shape(self, size: int) -> tuple[int, int]: ...

    @abstractmethod
    def build(
        self, oracles: Oracles, iterate: Iterate, caution: Scalar
    ) -> tuple[Iterate, Array, Array]:
        """B in some form, and its diagonal."""

    @abstractmethod
    def minimise(
        self, g: Any, matrix: Array, damping: Array, x: Array, gradient: Array
    ) -> Solution:
        """Solve the subproblem around x, where `damping` is μD²."""

    def minimise_again(self, g: Any, work: Work, gradient: Array) -> Solution:
        """Solve the last subproblem with another gradient."""
        return self.minimise(g, work.matrix, work.mu * work.squared, work.center, gradient)

    def serves(self, work: Work, advice: Advice, iteration: Array) -> Scalar:
        """Whether to update B rather than build it anew. The gradient is exact either way."""
        return False

    def updated(self, matrix: Array, step: Array, change: Array) -> Array:
        """A B that is kept, after a `step` that changed the gradient by `change`."""
        return matrix

    def init(self, oracles: Oracles, iterate: Iterate, advice: Advice) -> tuple[Iterate, Work]:
        x = iterate.point.x
        matrix, zero = jnp.zeros(self.matrix_shape(x.size)), jnp.zeros_like(x)
        return iterate, Work(
            matrix, zero, zero, jnp.abs(x), zero, x, iterate.gradient, Solution(x, 0.0)
        )

    def advance(
        self, oracles: Oracles, iterate: Iterate, work: Work, advice: Advice, budget: Array
    ) -> tuple[Iterate, Work]:
        def rebuilt() -> tuple[Iterate, Work]:
            counted, matrix, diagonal = self.build(oracles, iterate, advice.caution)
            return counted, self.with_matrix(work, iterate, matrix, diagonal)

        is_stale = self.is_stale(iterate, work, advice)
        iterate, work = lax.cond(is_stale, rebuilt, lambda: (iterate, self.kept(iterate, work)))
        work = self.damped(oracles, iterate, work, advice)
        damping = work.mu * work.squared
        solution = self.minimise(oracles.g, work.matrix, damping, work.center, work.gradient)
        work = self.with_solution(work, iterate, solution)
        return iterate.spent(inner_iterations=solution.solves), work

    def is_stale(self, iterate: Iterate, work: Work, advice: Advice) -> Array:
        k = iterate.counts.iteration
        may_keep = ~advice.careful & (iterate.event == Event.ACCEPTED) & (work.built_at >= 0)
        return (work.built_at < k) & ~(may_keep & self.serves(work, advice, k))

    def with_matrix(self, work: Work, iterate: Iterate, matrix: Array, diagonal: Array) -> Work:
        scale = jnp.maximum(work.scale / (1 if self.bold else 2), diagonal)
        k = iterate.counts.iteration
        return work._replace(matrix=matrix, diagonal=diagonal, scale=scale, built_at=k)

    def kept(self, iterate: Iterate, work: Work) -> Work:
        step, change = iterate.point.x - work.center, iterate.gradient - work.gradient
        return work._replace(matrix=self.updated(work.matrix, step, change))

    def damped(self, oracles: Oracles, iterate: Iterate, work: Work, advice: Advice) -> Work:
        """With the center, μ and D of the subproblem at `iterate`."""
        x = iterate.point.x
        work = work._replace(
            center=x, gradient=iterate.gradient, reach=jnp.maximum(jnp.abs(x), work.reach / 2)
        )
        scale = work.scale if self.bold else _restrained(work, x, advice.gap)
        scale = jnp.where(advice.careful, work.diagonal, scale)
        squared = metric(scale, oracles.g.residual(x, iterate.gradient), advice.gap)
        return work._replace(squared=squared, mu=advice.mu)

    def with_solution(self, work: Work, iterate: Iterate, solution: Solution) -> Work:
        is_first = iterate.counts.iteration == 0
        contracting = is_first | (solution.predicted < 0.1 * work.solution.predicted)
        return strongly_typed(work._replace(solution=solution, contracting=contracting, done=True))

    def current(self, oracles: Oracles, iterate: Iterate, work: Work) -> Array:
        return work.solution.x

    def trial(self, oracles: Oracles, iterate: Iterate, work: Work) -> tuple[Iterate, Work, Trial]:
        """Where the model was poor, solve once more with the error that c showed at the trial.

        This bends the step along a curved valley, as geodesic acceleration does, without second
        derivatives.
        """
        center, predicted = iterate.point, work.solution.predicted
        plain = oracles.evaluate(work.solution.x)
        step = plain.x - center.x

        def corrected() -> tuple[Iterate, Point]:
            bend = plain.c - center.c - oracles.jvp(center, step)
            gradient = iterate.gradient + oracles.vjp(center, oracles.h.curvature(center.c, bend))
            x, _, solves = self.minimise_again(oracles.g, work, gradient)
            is_small = work.squared @ (x - plain.x) ** 2 <= work.squared @ step**2 / 4
            bent = lax.cond(is_small, oracles.evaluate, lambda _: plain, x)
            counted = iterate.spent(inner_iterations=solves, c_evals=is_small, jvps=1, vjps=1)
            return counted, lax.cond(bent.objective < plain.objective, lambda: bent, lambda: plain)

        shortfall = predicted - (center.objective - plain.objective)
        was_poor = (shortfall > 0.25 * predicted) & (predicted > 1e-10 * jnp.abs(center.objective))
        was_poor &= work.built_at == iterate.counts.iteration
        iterate, point = lax.cond(was_poor, corrected, lambda: (iterate, plain))
        length = work.squared @ (point.x - center.x) ** 2
        work = work._replace(solution=work.solution._replace(x=point.x))
        return iterate, work, Trial(point, predicted, length)


def _restrained(work: Work, x: Array, gap: Scalar) -> Array:
    """A scale under which no variable makes a large relative change cheaply.

    Scaling by the diagonal alone lets a parameter of little influence, such as the rate of an
    exponential, run off to where it has none. The cap and the memory of a variable's size let it
    approach 0 and pass through.
    """

    def inverse_square(size: Array) -> Array:
        return jnp.where(size == 0, 0, jnp.minimum(1 / size**2, 1e200))

    strongest = jnp.max(work.diagonal * x**2)
    like_strongest = jnp.minimum(strongest * inverse_square(x), 1e3 * work.diagonal)
    return jnp.maximum(work.scale, jnp.maximum(like_strongest, gap * inverse_square(work.reach)))
