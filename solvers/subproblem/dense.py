"""Small problems: B = RᵀR from a QR factorisation of the Jacobian, and an active-set method."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from lmrun.iterate import Iterate
from lmrun.oracles import Oracles
from lmrun.pytrees import strongly_typed
from lmrun.solver import Scalar

from .direct import Direct, Solution, Work
from .method import Advice, Face, has_edges, loss_hessian

#: Numbers that the columns computed at one time may hold between them.
_BATCH_NUMBERS = 2_000_000


@dataclass(frozen=True)
class Dense(Direct):
    """For a few parameters. Steps are cheap, so it starts with much damping and restraint."""

    first_rho = 1.0
    polish = 60
    bold = False

    def describe(self, oracles: Oracles) -> str:
        return "dense QR" + (" with an active set" if has_edges(oracles.g) else "")

    def build(
        self, oracles: Oracles, iterate: Iterate, caution: Scalar
    ) -> tuple[Iterate, Array, Array]:
        point, size = iterate.point, iterate.point.x.size
        batch = max(1, _BATCH_NUMBERS // sum(a.size for a in (point.c, *point.tape)))
        columns = lax.map(lambda u: oracles.jvp(point, u), jnp.eye(size), batch_size=batch)
        hessian = loss_hessian(oracles.h, point.c, caution)
        if oracles.h.elementwise:
            weights = jnp.sqrt(jnp.maximum(hessian(jnp.ones_like(point.c)), 0))
            root = jnp.linalg.qr(weights[:, None] * columns.T, mode="r")
            root = jnp.pad(root, ((0, size - len(root)), (0, 0)))
        else:
            root = _root(columns @ jax.vmap(hessian)(columns).T)
        return iterate.spent(jvps=size), root, jnp.sum(root**2, axis=0)

    def serves(self, work: Work, advice: Advice, iteration: Array) -> Scalar:
        """With large residuals the curvature of c matters, which B lacks and secant updates learn.

        The sign is slow progress under heavy damping.
        """
        learning = (work.built_at < iteration - 1) & (advice.agreement > 0.25)
        return (advice.caution < 0.03) & (learning | (advice.mu > 1e-3))

    def updated(self, matrix: Array, step: Array, change: Array) -> Array:
        """The BFGS update, which on the root of B has rank one."""
        pushed = matrix @ step
        modelled, observed = pushed @ pushed, step @ change
        row = (jnp.sqrt(modelled / observed) * change - pushed @ matrix) / modelled
        is_sound = (modelled > 0) & (observed > 0.1 * modelled) & jnp.isfinite(row).all()
        return jnp.where(is_sound, matrix + jnp.outer(pushed, row), matrix)

    def minimise(
        self, g: Any, matrix: Array, damping: Array, x: Array, gradient: Array
    ) -> Solution:
        model = _Model(g, x, gradient, matrix, damping)
        solution, solves = model.minimiser()
        return Solution(solution, damping @ (solution - x) ** 2 / 2 - model.value(solution), solves)


class DenseReused(Dense):
    """For dozens to hundreds of variables, where a Jacobian costs as much as many steps."""

    first_rho = 1e-4
    bold = True

    def serves(self, work: Work, advice: Advice, iteration: Array) -> Scalar:
        converging = work.contracting & (jnp.abs(advice.agreement - 1) < 0.25)
        return converging | super().serves(work, advice, iteration)


def _root(matrix: Array) -> Array:
    """R with RᵀR = matrix, for a semidefinite matrix whose variables may differ in scale."""
    lengths = jnp.sqrt(jnp.maximum(jnp.diag(matrix), 0))
    safe = jnp.where(lengths > 0, lengths, 1)
    values, vectors = jnp.linalg.eigh(matrix / jnp.outer(safe, safe))
    return vectors.T * jnp.outer(jnp.sqrt(jnp.maximum(values, 0)), lengths)


class _ActiveSet(NamedTuple):
    x: Array
    free: Array
    last_minimum: Scalar = jnp.inf
    solves: Scalar = 0
    done: Scalar = False


@dataclass(frozen=True)
class _Model:
    g: Any
    center: Array
    gradient: Array
    root: Array
    damping: Array  # μD²

    def value(self, x: Array) -> Array:
        u = x - self.center
        quadratic = jnp.sum((self.root @ u) ** 2) + self.damping @ u**2
        return self.gradient @ u + quadratic / 2 + self.g.change(self.center, x)

    def minimiser(self) -> tuple[Array, Scalar]:
        """The solution, and the number of linear solves that it took."""
        face = self._face(self.center)
        if not has_edges(self.g):
            return self.center + self._newton(face, jnp.ones(self.center.size, bool)), 1
        end = lax.while_loop(
            lambda state: ~state.done & (state.solves < 20 + 3 * self.center.size),
            self._change_face,
            strongly_typed(_ActiveSet(self.center, face.free)),
        )
        return end.x, end.solves

    def _face(self, x: Array) -> Face:
        u = x - self.center
        return Face.at(self.g, x, self.gradient + (self.root @ u) @ self.root + self.damping * u)

    def _newton(self, face: Face, free: Array) -> Array:
        """The step to the minimum over the free variables. RᵀR is never formed."""
        shift = self.damping + face.ridge
        unit = free / jnp.sqrt(jnp.sum(self.root**2, axis=0) + shift)
        damping_rows = jnp.diag(jnp.where(free, jnp.sqrt(shift) * unit, 1))
        factor = jnp.linalg.qr(jnp.vstack([self.root * unit[None, :], damping_rows]), mode="r")
        return -unit * cho_solve((factor, False), unit * face.residual)

    def _change_face(self, state: _ActiveSet) -> _ActiveSet:
        """Move towards the face's minimum. Fix what meets an edge; at the minimum, release."""
        x, face = state.x, self._face(state.x)
        step = self._newton(face, state.free)
        edge = jnp.where(step > 0, face.upper, face.lower)
        room = jnp.where(step == 0, jnp.inf, (edge - x) / step)
        nearest = jnp.minimum(room.min(), 1)

        def moved(t: Array) -> Array:
            return jnp.where(t >= room, edge, face.clip(x + t * step))

        # Stopping at the nearest edge always descends. Projecting may fix many variables at once.
        lengths = jnp.maximum(jnp.array([1, 0.5, 0.25, 0.1, 0]), nearest)
        t = lengths[jnp.argmin(jax.vmap(lambda t: self.value(moved(t)))(lengths))]
        x, at_minimum = moved(t), nearest == 1

        released = at_minimum & ~state.free & (self._face(x).residual != 0)
        value = self.value(x)
        done = at_minimum & ~(released.any() & (value < state.last_minimum))
        return _ActiveSet(
            x=x,
            free=state.free & (t < room) | released,
            last_minimum=jnp.where(at_minimum, value, state.last_minimum),
            solves=state.solves + 1,
            done=done | ~jnp.isfinite(value),
        )
