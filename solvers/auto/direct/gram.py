"""B from the rows of J, held as JᵀHJ or as its counterpart in the space of the residuals."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from lmrun.iterate import Iterate
from lmrun.losses.base import Curvature, Loss
from lmrun.oracles import ExampleSum, Oracles, Point, with_same_curvature
from lmrun.pytrees import static
from lmrun.solver import Scalar

from .active_set import ActiveSet, DenseModel
from .linear_solver import Assembly, LinearSolver, Solution, Subproblem
from .spaces import ResidualSpace, Space, VariableSpace

#: The changes of the active set in one subproblem, each of which costs a factorisation.
_FACTORISATIONS = 10


class Matrix(NamedTuple):
    space: Space
    #: How many chunks of examples are in a sum that is under way; 0 again once it is complete.
    filled: Scalar = 0


@dataclass(frozen=True)
class Gram(LinearSolver):
    #: Without it each row of J takes a VJP of the whole c.
    examples: ExampleSum | None
    in_residual_space: bool = static()
    has_diagonal_hessian: bool = static()
    has_active_set: bool = static()

    @property
    def is_summed(self) -> bool:
        """B is a sum over chunks of examples, which `with_more_chunks` forms before `assemble`."""
        return not self.in_residual_space

    def describe(self, g: Any) -> str:
        space = "residuals" if self.in_residual_space else "variables"
        by_examples = ", example by example" * bool(self.examples)
        active_set = " with an active set" * self.has_active_set
        return f"a Gram matrix in the space of the {space}{by_examples}{active_set}"

    def zero_matrix(self, oracles: Oracles, x: Array) -> Matrix:
        if self.in_residual_space:
            return Matrix(ResidualSpace.of(jnp.zeros((oracles.outputs.size, x.size))))
        return Matrix(VariableSpace.of(jnp.zeros((x.size, x.size))))

    def with_more_chunks(
        self, oracles: Oracles, point: Point, hessian: Curvature, last: Any, budget: Array
    ) -> Matrix:
        assert self.examples
        chunks, first, h = (
            sum(self.examples.chunks),
            last.filled,
            self._loss(oracles, point, hessian),
        )
        end, total = jnp.minimum(first + budget, chunks), jnp.where(first == 0, 0, last.space.gram)
        gram = self.examples.with_chunks(total, h, point.x, first, end)
        return Matrix(last.space._replace(gram=gram), end % chunks)

    def assemble(
        self, oracles: Oracles, iterate: Iterate, hessian: Curvature, last: Any
    ) -> Assembly:
        """A pass over the examples counts as a VJP for each residual of an example, or variable."""
        point, examples, space = iterate.point, self.examples, last.space
        vjps = min(examples.widest, point.x.size) if examples else point.c.size
        if self.in_residual_space:
            h = self._loss(oracles, point, hessian)
            if examples:
                root = examples.root(h, point.x)
            else:
                root = h.curvature_root(point.c, jnp.ones_like(point.c))[:, None] * oracles.rows(
                    point
                )
            space = space._replace(root=root, units=jnp.zeros_like(point.x))
        return Assembly(iterate.spent(vjps=vjps), last._replace(space=space), space.diagonal)

    def _loss(self, oracles: Oracles, point: Point, hessian: Curvature) -> Loss:
        return with_same_curvature(hessian, point.c) if self.has_diagonal_hessian else oracles.h

    def solve(self, subproblem: Subproblem) -> tuple[Solution, Matrix]:
        matrix, center = subproblem.matrix, subproblem.center
        model = _Model(*subproblem._replace(matrix=matrix.space))
        active = ActiveSet(center, jnp.broadcast_to(model.face_at(center).free, center.shape))
        if self.has_active_set:
            active = model.run(center, _FACTORISATIONS)
        face = model.face_at(active.x)
        space = matrix.space.factorised(subproblem.damping + face.ridge, active.free)
        x = active.x if self.has_active_set else active.x - space.solve(face.slope)
        return model.solution(x, active.solves + 1), matrix._replace(space=space)

    def solve_again(self, subproblem: Subproblem, x: Array, change: Array) -> Solution:
        """With the last factorisation, and so on the last face."""
        space, gradient = subproblem.matrix.space, subproblem.gradient + change
        model = _Model(*subproblem._replace(matrix=space, gradient=gradient))
        return model.solution(model.face_at(x).project(x - space.solve(change)), 1)


class _Model(DenseModel):
    """Its `root` is a `Space`."""

    root: Any

    def times(self, u: Array) -> Array:
        return self.root.times(u)

    def curvature_along(self, u: Array) -> Array:
        return u @ self.times(u)

    def newton(self, face: Any, free: Array) -> Array:
        return -self.root.factorised(self.damping + face.ridge, free).solve(face.slope)
