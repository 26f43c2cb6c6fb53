"""The dense subproblem with bounds and ℓ1 terms, by an active-set method on the root of B."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from lmrun.floats import tolerance
from lmrun.linalg import cholesky_solver, solve_normal_equations
from lmrun.pytrees import branch, numpy_for, select, vectorised, while_loop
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
    last_minimum: Scalar = np.inf  # the value at the last minimum over free variables
    solves: Scalar = 0
    done: Scalar = np.False_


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
        return ((self.root @ u) ** 2).sum()

    def value(self, x: Array) -> Array:
        u = x - self.center
        quadratic = self.curvature_along(u) + self.damping @ u**2
        return self.gradient @ u + quadratic / 2 + self.g.change(self.center, x)

    def minimiser(self) -> Solution:
        if self.g.has_faces:
            end = self.run(self.center, _BASE_SOLVES + _SOLVES_PER_VARIABLE * self.center.size)
            return self.solution(end.x, end.solves)
        face = self.g.face(self.center, self.gradient)
        return self.solution(self.center + self.newton(face, face.free), 1)

    def run(self, x: Array, most_solves: int) -> ActiveSet:
        """The active-set method, from x."""
        start = ActiveSet(x, self.face_at(x).free)
        return while_loop(lambda s: ~s.done & (s.solves < most_solves), self._change_face, start)

    def solution(self, x: Array, solves: Scalar) -> Solution:
        return Solution(x, self.damping @ (x - self.center) ** 2 / 2 - self.value(x), solves)

    def face_at(self, x: Array) -> Face:
        u = x - self.center
        return self.g.face(x, self.gradient + self.times(u) + self.damping * u)

    def newton(self, face: Face, free: Array) -> Array:
        """The step to the minimum over the free variables, each scaled to the curvature 1."""
        numpy, shift = numpy_for(face.slope), self.damping + face.ridge
        unit = free / numpy.sqrt((self.root**2).sum(axis=0) + shift)
        damping, right = numpy.where(free, numpy.sqrt(shift) * unit, 1), unit * face.slope
        root = self.root * unit[None, :]

        def by_qr() -> Array:
            columns = root.T, damping[:, None] * numpy.eye(len(unit))
            return solve_normal_equations(numpy.concatenate(columns, 1), right)

        def by_cholesky() -> Array:
            """A second solve wins back the digits that forming RᵀR has lost."""
            solve = cholesky_solver(root.T @ root + numpy.diag(damping**2))
            first = solve(right)
            return first + solve(right - (root @ first) @ root - damping**2 * first)

        is_large = len(unit) >= _CHOLESKY_SIZE
        is_damped = is_large and damping.min() ** 2 > tolerance(_CHOLESKY_DAMPING)
        return -unit * branch(is_damped, by_cholesky, by_qr)

    def _change_face(self, state: ActiveSet) -> ActiveSet:
        """Take a Newton step on the free variables, and update which ones are free.

        A variable that meets a boundary becomes fixed. At the minimum over the free variables, the
        fixed ones whose slope points inwards are released.
        """
        numpy, x, face = numpy_for(state.x), state.x, self.face_at(state.x)
        step = self.newton(face, state.free)
        boundary = numpy.where(step > 0, face.upper, face.lower)
        to_boundary = numpy.where(step == 0, np.inf, (boundary - x) / step)
        nearest = numpy.minimum(to_boundary.min(), 1)

        def moved(t: Array) -> Array:
            return numpy.where(t >= to_boundary, boundary, face.project(x + t * step))

        def best_length() -> Array:
            """The last candidate stops at the nearest boundary, which always lowers the value."""
            lengths = numpy.maximum(numpy.array([*_PROJECTED_LENGTHS, 0]), nearest)
            return lengths[vectorised(lambda t: self.value(moved(t)), lengths).argmin()]

        t = nearest if numpy is np and nearest == 1 else best_length()
        x, at_minimum = moved(t), nearest == 1

        released = at_minimum & ~state.free & (self.face_at(x).slope != 0)
        value = self.value(x)
        done = at_minimum & ~(released.any() & (value < state.last_minimum))
        return ActiveSet(
            x=x,
            free=state.free & (t < to_boundary) | released,
            last_minimum=select(at_minimum, value, state.last_minimum),
            solves=state.solves + 1,
            done=done | ~numpy.isfinite(value),
        )
