"""Large problems: truncated, preconditioned conjugate gradients on the free variables.

The step is then projected, and stretched or shortened along its direction. How many CG steps a
subproblem gets depends on how well the last model predicted: an accurate solution of a poor model
is wasted work.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lmrun.iterate import Iterate
from lmrun.oracles import Oracles
from lmrun.solver import Event, Scalar

from .krylov import Krylov, Operator, System
from .method import Advice, Face, Method, Trial, has_edges, loss_hessian, metric
from .products import Operators, Products
from .search import search


class Work(NamedTuple):
    krylov: Krylov
    diagonal: Array  # a random estimate of B's; with a preconditioner hook, one number
    fixed: Any  # from the hook's set-up
    effort: Scalar  # the CG steps that a subproblem may take
    single: Scalar  # products are still float32
    norm: Scalar = 1.0  # of the right side, which CG sees divided by it
    mu: Scalar = 0.0
    gap: Scalar = 1.0
    overdamped: Scalar = False  # these two stay on once they are on
    ending: Scalar = False
    stretch: Scalar = 1.0  # the length along the step to try first
    done: Scalar = True


@dataclass(frozen=True)
class ConjugateGradients(Method):
    products: Products

    shrink = 0.5
    polish = 6

    @property
    def first_rho(self) -> float:
        return 1e-2 if self.products.has_hook else 0.1

    @property
    def least_effort(self) -> float:
        """CG steps for a subproblem. A good preconditioner makes the first few count."""
        return 3.0 if self.products.has_hook else 10.0

    def describe(self, oracles: Oracles) -> str:
        return (
            f"{'projected ' * has_edges(oracles.g)}CG, "
            f"{'the given' if self.products.has_hook else 'a diagonal'} preconditioner"
            f"{', float32 products' * self.products.single}"
        )

    def init(self, oracles: Oracles, iterate: Iterate, advice: Advice) -> tuple[Iterate, Any]:
        point = iterate.point
        if self.products.has_hook:
            residual = oracles.g.residual(point.x, iterate.gradient)
            diagonal = residual @ residual / (2 * advice.gap)
        else:
            diagonal = _sampled_diagonal(oracles, iterate, lambda v: oracles.vjp(point, v), 6)
            iterate = iterate.spent(vjps=6)
        krylov = Krylov.start(iterate.gradient, point.c)
        fixed = self.products.fixed(point.x)
        return iterate, Work(krylov, diagonal, fixed, self.least_effort, self.products.single)

    def advance(
        self, oracles: Oracles, iterate: Iterate, work: Work, advice: Advice, budget: Array
    ) -> tuple[Iterate, Work]:
        point, is_new = iterate.point, iterate.event != Event.PAUSED
        face = Face.at(oracles.g, point.x, iterate.gradient)
        work = self._adapted(work, advice, is_new)

        shift = jnp.mean(advice.mu * work.diagonal + face.ridge)
        fast = self.products.at(point.x, shift, face, _probe(oracles, iterate, 0), work.fixed)
        iterate = iterate.spent(c_evals=self.products.single)  # float32 has its own forward pass

        def solve(single: bool) -> tuple[Iterate, Work]:
            return self._solve(oracles, iterate, work, face, fast, single, advice.caution, budget)

        if not self.products.single:
            return solve(False)
        return lax.cond(work.single, lambda: solve(True), lambda: solve(False))

    def _solve(
        self,
        oracles: Oracles,
        iterate: Iterate,
        work: Work,
        face: Face,
        fast: Operators,
        single: bool,
        caution: Scalar,
        budget: Array,
    ) -> tuple[Iterate, Work]:
        point, dtype = iterate.point, jnp.float32 if single else float
        jvp: Any = fast.jvp if single else partial(oracles.jvp, point)
        vjp: Any = fast.vjp if single else partial(oracles.vjp, point)
        if not self.products.has_hook:
            refresh = (iterate.event == Event.ACCEPTED) & (iterate.counts.iteration > 0)

            def refreshed() -> Array:
                new = _sampled_diagonal(oracles, iterate, lambda v: vjp(v.astype(dtype)), 2)
                return _blended(work.diagonal, new)

            work = work._replace(diagonal=lax.cond(refresh, refreshed, lambda: work.diagonal))
            iterate = iterate.spent(vjps=2 * refresh)

        squared = self._metric(work, face)
        damping = work.mu * squared + face.ridge
        inverse = (1 / (metric(work.diagonal, face.residual, work.gap) + damping)).astype(dtype)

        def precondition(r: Array) -> Array:
            if fast.precondition is None:
                return inverse * r
            return face.free * fast.precondition(r.astype(self.products.dtype)).astype(dtype)

        hessian = loss_hessian(oracles.h, point.c, caution)
        system = System(jvp, vjp, hessian, precondition, damping.astype(dtype), face.free)
        norm = jnp.maximum(jnp.linalg.norm(face.residual), 1e-300)  # keeps float32 in its range
        first = lax.cond(
            iterate.event == Event.PAUSED,
            lambda: work.krylov.cast(dtype),
            lambda: Krylov.start(-face.residual / norm, point.c).cast(dtype),
        )
        last = system.run(first, jnp.minimum(jnp.round(work.effort), first.steps + budget))
        taken, done = last.steps - first.steps, last.solved | (last.steps >= jnp.round(work.effort))
        iterate = iterate.spent(inner_iterations=taken, jvps=taken, vjps=taken - (first.steps == 0))
        return iterate, work._replace(krylov=last, norm=norm, done=done)

    def _adapted(self, work: Work, advice: Advice, is_new: Array) -> Work:
        """The effort and the precision for a new subproblem."""
        was_cut_short = ~work.krylov.solved & (work.krylov.steps > 0)
        deserved_more = was_cut_short & (jnp.abs(advice.agreement - 1) < 0.1)
        factor = jnp.select([deserved_more, advice.agreement < 0.5], [1.5, 1 / 1.5], 1.0)
        effort = jnp.clip(factor * work.effort, self.least_effort, 10_000)
        effort = jnp.where(advice.careful, jnp.maximum(effort, 50), effort)
        # Long solves mean a condition number at which float32 no longer tells the truth.
        single = work.single & ~advice.careful & (effort < 100) & jnp.isfinite(work.krylov.gain)
        return work._replace(
            effort=jnp.where(is_new, effort, work.effort),
            single=jnp.where(is_new, single, work.single),
            mu=advice.mu,
            gap=advice.gap,
            overdamped=work.overdamped | (advice.mu > 3),
            ending=work.ending | advice.careful,
        )

    def _metric(self, work: Work, face: Face) -> Array:
        """D². Each variable's own curvature frees the steps from units. But in some problems it
        lets weak variables (a network's rarely used weights) move far beyond where the model
        holds, which shows as a large μ. From then until the end of the run one number serves all.
        """
        if self.products.has_hook:
            return work.diagonal
        own = metric(work.diagonal, face.residual, work.gap)
        return jnp.where(work.overdamped & ~work.ending, work.diagonal.mean(), own)

    def current(self, oracles: Oracles, iterate: Iterate, work: Work) -> Array:
        face = Face.at(oracles.g, iterate.point.x, iterate.gradient)
        return face.clip(iterate.point.x + work.norm * work.krylov.u)

    def trial(self, oracles: Oracles, iterate: Iterate, work: Work) -> tuple[Iterate, Work, Trial]:
        center = iterate.point
        face = Face.at(oracles.g, center.x, iterate.gradient)
        u, pushed = work.norm * work.krylov.u, work.norm * work.krylov.pushed
        squared = self._metric(work, face)
        predicted = work.norm**2 * work.krylov.gain + work.mu / 2 * jnp.sum(squared * u**2)

        found = search(
            oracles, center, lambda t: face.clip(center.x + t * u), pushed, work.stretch, work.gap
        )
        # A stretched step must gain what the test asks of the unstretched one.
        length = jnp.sum(squared * (found.point.x - center.x) ** 2) / jnp.maximum(found.t, 1) ** 2
        gained = found.point.objective < center.objective - 1e-8 * jnp.abs(center.objective)
        work = work._replace(stretch=jnp.where(gained, jnp.maximum(found.t, 1), 1))
        trial = Trial(found.point, predicted, length, found.decrease_at_one / predicted)
        return iterate.spent(c_evals=found.retried), work, trial


def _probe(oracles: Oracles, iterate: Iterate, index: Scalar) -> Array:
    """A random vector with the covariance of h's Hessian; the same in every run."""
    key = jax.random.key(8 * iterate.counts.iteration + index, impl="rbg")
    noise = jax.random.uniform(key, iterate.point.c.shape, float, -(3**0.5), 3**0.5)
    majorant = oracles.h.majorant(iterate.point.c)
    if majorant is None:
        return oracles.h.curvature_root(iterate.point.c, noise)
    return jnp.sqrt(majorant) * noise


def _sampled_diagonal(oracles: Oracles, iterate: Iterate, vjp: Operator, samples: int) -> Array:
    """diag(B) is the mean square of Jᵀ·probe, which follows each variable's unit exactly."""

    def add(index: Array, total: Array) -> Array:
        return total + vjp(_probe(oracles, iterate, index)).astype(float) ** 2 / samples

    return lax.fori_loop(0, samples, add, jnp.zeros_like(iterate.point.x))


def _blended(old: Array, new: Array) -> Array:
    """A running mean, in which the old estimate first takes the new one's overall size."""
    known = old > 0
    growth = jnp.sum(jnp.where(known, new / old, 0)) / jnp.maximum(known.sum(), 1)
    blended = 0.7 * growth * old + 0.3 * new
    return jnp.where(jnp.isfinite(blended), blended, old)
