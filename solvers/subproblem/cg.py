"""Large problems: truncated, preconditioned conjugate gradients on the free variables.

The step is then projected, and stretched or shortened along its direction. How many CG steps a
subproblem gets depends on how well the last model predicted: an accurate solution of a poor model
is wasted work.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lmrun.iterate import Iterate
from lmrun.oracles import Oracles
from lmrun.pytrees import select, static
from lmrun.solver import Event, Scalar, Scratch

from .krylov import Krylov, System
from .method import Advice, Face, Method, Trial, has_edges, loss_hessian
from .products import Operators, Products
from .scaling import Scaling, probe
from .search import search
from .secants import Secants


class Work(NamedTuple):
    krylov: Krylov
    scaling: Scaling
    secants: Secants
    fixed: Any  # from the hook's set-up
    tape: Scratch  # for the float32 products and the hook, kept for after a pause
    effort: Scalar  # the CG steps that a subproblem may take
    single: Scalar  # products are still float32
    norm: Scalar = 1.0  # of the right side, which CG sees divided by it
    mu: Scalar = 0.0
    gap: Scalar = 1.0
    stretch: Scalar = 1.0  # the length along the step to try first
    done: Scalar = True

    @property
    def diagonal(self) -> Array:
        return self.scaling.diagonal


@dataclass(frozen=True)
class ConjugateGradients(Method):
    products: Products
    memory: int = static(default=0)  # secant pairs

    shrink = 0.5
    polish = 6

    @property
    def first_rho(self) -> float:
        return 1e-2 if self.products.has_hook else 0.1

    @property
    def usual_effort(self) -> float:
        """CG steps for a subproblem. A good preconditioner makes the first few count."""
        return 3.0 if self.products.has_hook else 5.0 if self.memory else 10.0

    def describe(self, oracles: Oracles) -> str:
        return (
            f"{'projected ' * has_edges(oracles.g)}CG, "
            f"{'the given' if self.products.has_hook else 'a diagonal'} preconditioner"
            f"{' with secant updates' * bool(self.memory)}"
            f"{', float32 products' * self.products.single}"
        )

    def init(self, oracles: Oracles, iterate: Iterate, advice: Advice) -> tuple[Iterate, Any]:
        point, products = iterate.point, self.products
        estimate = Scaling.uniform if products.has_hook else Scaling.sampled
        scaling = estimate(oracles, iterate, advice.gap)
        return iterate.spent(vjps=scaling.samples), Work(
            krylov=Krylov.start(iterate.gradient, point.c),
            scaling=scaling,
            secants=Secants.empty(point.x.size, self.memory, products.dtype),
            fixed=products.fixed(point.x),
            tape=Scratch(products.blank_tape()),
            effort=self.usual_effort,
            single=products.single,
        )

    def advance(
        self, oracles: Oracles, iterate: Iterate, work: Work, advice: Advice, budget: Array
    ) -> tuple[Iterate, Work]:
        point = iterate.point
        face = Face.at(oracles.g, point.x, iterate.gradient)
        work = self._adapted(work, advice, iterate)

        def record() -> Any:
            shift = jnp.mean(advice.mu * work.scaling.common + face.ridge)
            noise = probe(oracles, iterate, 0)
            return self.products.record(point.x, shift, face, noise, work.fixed)

        is_new = iterate.event != Event.PAUSED
        tape = lax.cond(is_new | ~work.tape.is_valid, record, lambda: work.tape.arrays)
        fast, work = self.products.operators(tape), work._replace(tape=Scratch(tape, True))
        # float32 has a forward pass of its own.
        iterate = iterate.spent(c_evals=is_new & self.products.single)

        def solve(single: bool) -> tuple[Iterate, Work]:
            return self._solve(oracles, iterate, work, face, fast, single, advice, budget)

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
        advice: Advice,
        budget: Array,
    ) -> tuple[Iterate, Work]:
        point, dtype = iterate.point, jnp.float32 if single else float
        jvp: Any = fast.jvp if single else partial(oracles.jvp, point)
        vjp: Any = fast.vjp if single else partial(oracles.vjp, point)
        if not self.products.has_hook:
            scaling = work.scaling.refreshed(oracles, iterate, lambda v: vjp(v.astype(dtype)))
            iterate, work = iterate.spent(vjps=work.scaling.samples), work._replace(scaling=scaling)

        squared = work.scaling.squared(face.residual, work.gap)
        damping = work.mu * squared + face.ridge
        inverse = (1 / (squared + damping)).astype(dtype)

        def base(r: Array) -> Array:
            if fast.precondition is None:
                return inverse * r
            return fast.precondition(r.astype(self.products.dtype)).astype(dtype)

        improved = work.secants.improving(base, dtype)
        hessian = loss_hessian(oracles.h, point.c, advice.caution)
        negligible = jnp.where(advice.careful, 0, 1e-2 * self.products.has_hook)
        system = System(jvp, vjp, hessian, improved, damping.astype(dtype), face.free, negligible)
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

    def _adapted(self, work: Work, advice: Advice, iterate: Iterate) -> Work:
        """The effort, the precision and the preconditioner for a new subproblem."""
        is_new = iterate.event != Event.PAUSED
        effort = self._effort(work, advice)
        # Long solves mean a condition number at which float32 no longer tells the truth.
        single = work.single & ~advice.careful & (effort < 100) & jnp.isfinite(work.krylov.gain)

        scaling = work.scaling
        if not self.products.has_hook:
            has_moved = (iterate.event == Event.ACCEPTED) & (iterate.counts.iteration > 0)
            scaling = select(is_new, scaling.adapted(advice, work.effort > 10, has_moved), scaling)
        # Where the model fails the curvature has changed; near the end the pairs are rounding.
        is_outdated = (advice.agreement < 0.25) | advice.careful
        return work._replace(
            scaling=scaling,
            secants=work.secants.forgotten(is_new & is_outdated),
            effort=jnp.where(is_new, effort, work.effort),
            single=jnp.where(is_new, single, work.single),
            mu=advice.mu,
            gap=advice.gap,
        )

    def _effort(self, work: Work, advice: Advice) -> Array:
        was_cut_short = ~work.krylov.solved & (work.krylov.steps > 0)
        # Outer steps teach the secants, so with them it takes a better model to prefer CG steps.
        tolerance = 0.02 if self.memory else 0.1
        deserved_more = was_cut_short & (jnp.abs(advice.agreement - 1) < tolerance)
        deserved_more |= (work.effort < self.usual_effort) & (advice.agreement > 0.75)
        factor = jnp.select([deserved_more, advice.agreement < 0.5], [1.5, 1 / 1.5], 1.0)
        # One step is a quasi-Newton step, which keeps the curvature of c that B lacks.
        least = 1 if self.memory and not self.products.has_hook else self.usual_effort
        return jnp.clip(factor * work.effort, jnp.where(advice.careful, 50, least), 10_000)

    def observed(self, oracles: Oracles, work: Work, before: Iterate, after: Iterate) -> Work:
        face = Face.at(oracles.g, before.point.x, before.gradient)
        damping = work.mu * work.scaling.squared(face.residual, work.gap) + face.ridge
        step = after.point.x - before.point.x
        change = after.gradient - before.gradient + damping * step
        return work._replace(secants=work.secants.updated(step, change))

    def current(self, oracles: Oracles, iterate: Iterate, work: Work) -> Array:
        face = Face.at(oracles.g, iterate.point.x, iterate.gradient)
        return face.clip(iterate.point.x + work.norm * work.krylov.u)

    def trial(self, oracles: Oracles, iterate: Iterate, work: Work) -> tuple[Iterate, Work, Trial]:
        center = iterate.point
        face = Face.at(oracles.g, center.x, iterate.gradient)
        u, pushed = work.norm * work.krylov.u, work.norm * work.krylov.pushed
        squared = work.scaling.squared(face.residual, work.gap)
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
