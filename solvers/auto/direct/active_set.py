"""The dense subproblem with bounds and ℓ1 terms, by an active-set method on the root of B."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_factor, cho_solve

from lmrun.floats import tolerance
from lmrun.linalg import solve_normal_equations
from lmrun.pytrees import branch, strongly_typed
from lmrun.regularizers import Face
from lmrun.solver import Scalar

from .linear_solver import Solution

#: The lengths at which a step is tried with projection, which may fix many variables at once.
_PROJECTED_LENGTHS = (1, 0.5, 0.25, 0.1)
#: A guard against cycling: a subproblem gets this many solves, and this many for each variable.
_BASE_SOLVES, _SOLVES_PER_VARIABLE = 20, 3
#: From this size on Cholesky's method is several times as fast as QR. It squares the condition
#: number, so it is used only while the damping, as a share of the curvature, bounds that.
_CHOLESKY_SIZE, _CHOLESKY_DAMPING = 100, 1e-11


class ActiveSet(NamedTuple):
    x: Array
    free: Array
    last_minimum: Scalar = jnp.inf  # the value at the last minimum over free variables
    solves: Scalar = 0
    done: Scalar = False


@dataclass(frozen=True)
class DenseModel:
    """A `Subproblem` whose matrix is R, with B = RᵀR."""

    g: Any
    center: Array
    gradient: Array
    root: Array
    damping: Array  # μD²

    def times(self, u: Array) -> Array:
        return (self.root @ u) @ self.root

    def curvature_along(self, u: Array) -> Array:
        return jnp.sum((self.root @ u) ** 2)

    def value(self, x: Array) -> Array:
        u = x - self.center
        quadratic = self.curvature_along(u) + self.damping @ u**2
        return self.gradient @ u + quadratic / 2 + self.g.change(self.center, x)

    def minimiser(self) -> Solution:
        if self.g.has_faces:
            end = self.run(self.start(), jnp.inf)
            return self.solution(end.x, end.solves)
        step = self.newton(self.face_at(self.center), jnp.ones(self.center.size, bool))
        return self.solution(self.center + step, 1)

    def start(self) -> ActiveSet:
        free = jnp.broadcast_to(self.face_at(self.center).free, self.center.shape)
        return strongly_typed(ActiveSet(self.center, free))

    def run(self, state: ActiveSet, budget: Scalar) -> ActiveSet:
        """Go on for at most `budget` linear solves."""
        limit = _BASE_SOLVES + _SOLVES_PER_VARIABLE * self.center.size
        until = jnp.minimum(state.solves + budget, limit)
        end = lax.while_loop(lambda s: ~s.done & (s.solves < until), self._change_face, state)
        return end._replace(done=end.done | (end.solves >= limit))

    def solution(self, x: Array, solves: Scalar) -> Solution:
        return Solution(x, self.damping @ (x - self.center) ** 2 / 2 - self.value(x), solves)

    def face_at(self, x: Array) -> Face:
        u = x - self.center
        return self.g.face(x, self.gradient + self.times(u) + self.damping * u)

    def newton(self, face: Face, free: Array) -> Array:
        """The step to the minimum over the free variables, each scaled to the curvature 1."""
        shift = self.damping + face.ridge
        unit = free / jnp.sqrt(jnp.sum(self.root**2, axis=0) + shift)
        damping, right = jnp.where(free, jnp.sqrt(shift) * unit, 1), unit * face.slope

        def by_qr() -> Array:
            columns = self.root.T * unit[:, None], damping[:, None] * jnp.eye(len(unit))
            return solve_normal_equations(lax.concatenate(columns, 1), right)

        def by_cholesky() -> Array:
            """A second solve wins back the digits that forming RᵀR has lost."""
            root = self.root * unit[None, :]
            factor = cho_factor(root.T @ root + jnp.diag(damping**2), lower=True)
            first = cho_solve(factor, right)
            return first + cho_solve(factor, right - (root @ first) @ root - damping**2 * first)

        is_damped = len(unit) >= _CHOLESKY_SIZE and damping.min() ** 2 > tolerance(
            _CHOLESKY_DAMPING
        )
        return -unit * branch(is_damped, by_cholesky, by_qr)

    def _change_face(self, state: ActiveSet) -> ActiveSet:
        """Take a Newton step on the free variables, and update which ones are free.

        A variable that meets a boundary becomes fixed. At the minimum over the free variables, the
        fixed ones whose slope points inwards are released.
        """
        x, face = state.x, self.face_at(state.x)
        step = self.newton(face, state.free)
        boundary = jnp.where(step > 0, face.upper, face.lower)
        to_boundary = jnp.where(step == 0, jnp.inf, (boundary - x) / step)
        nearest = jnp.minimum(to_boundary.min(), 1)

        def moved(t: Array) -> Array:
            return jnp.where(t >= to_boundary, boundary, face.project(x + t * step))

        # The last of these stops at the nearest boundary, which always lowers the value.
        lengths = jnp.maximum(jnp.array([*_PROJECTED_LENGTHS, 0]), nearest)
        t = lengths[jnp.argmin(jax.vmap(lambda t: self.value(moved(t)))(lengths))]
        x, at_minimum = moved(t), nearest == 1

        released = at_minimum & ~state.free & (self.face_at(x).slope != 0)
        value = self.value(x)
        done = at_minimum & ~(released.any() & (value < state.last_minimum))
        return ActiveSet(
            x=x,
            free=state.free & (t < to_boundary) | released,
            last_minimum=jnp.where(at_minimum, value, state.last_minimum),
            solves=state.solves + 1,
            done=done | ~jnp.isfinite(value),
        )
