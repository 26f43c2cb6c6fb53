"""B from the rows of J, held as JᵀHJ or as its counterpart in the space of the residuals."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from lmrun.iterate import Iterate
from lmrun.losses.base import Curvature
from lmrun.oracles import ExampleSum, Oracles, with_same_curvature
from lmrun.pytrees import static, strongly_typed
from lmrun.solver import Scalar

from ...sampling import NO_SAMPLES
from .active_set import DenseModel
from .linear_solver import Assembly, LinearSolver, Solution, Subproblem
from .spaces import ResidualSpace, Space, VariableSpace

#: The changes of the active set in one subproblem, each of which costs a factorisation.
_FACTORISATIONS = 10


class Pending(NamedTuple):
    space: Space
    #: The solution of the last subproblem, and the gradient for which it was found.
    x: Array
    gradient: Array
    #: How many chunks are in the sum; 0 again once it is complete.
    filled: Scalar = 0


@dataclass(frozen=True)
class Gram(LinearSolver):
    #: Without it each row of J takes a VJP of the whole c.
    examples: ExampleSum | None
    in_residual_space: bool = static()
    has_diagonal_hessian: bool = static()
    has_active_set: bool = static()

    @property
    def can_pause(self) -> bool:
        return not self.in_residual_space

    @property
    def trials_per_sample(self) -> int:
        return NO_SAMPLES

    def describe(self, g: Any) -> str:
        space = "residuals" if self.in_residual_space else "variables"
        by_examples = ", example by example" * bool(self.examples)
        active_set = " with an active set" * self.has_active_set
        return f"a Gram matrix in the space of the {space}{by_examples}{active_set}"

    def init(self, oracles: Oracles, x: Array) -> tuple[None, Pending]:
        if self.in_residual_space:
            return None, Pending(ResidualSpace.of(jnp.zeros((oracles.outputs.size, x.size))), x, x)
        return None, Pending(VariableSpace.of(jnp.zeros((x.size, x.size))), x, x)

    def assemble(
        self, oracles: Oracles, iterate: Iterate, hessian: Curvature, pending: Any, budget: Array
    ) -> Assembly:
        """A pass over the examples counts as a VJP for each residual of an example, or variable."""
        point, examples = iterate.point, self.examples
        h = with_same_curvature(hessian, point.c) if self.has_diagonal_hessian else oracles.h
        vjps = min(examples.widest, point.x.size) if examples else point.c.size
        if examples and not self.in_residual_space:
            chunks, first = sum(examples.chunks), pending.filled
            end = jnp.minimum(first + budget, chunks)
            total = jnp.where(first == 0, 0, pending.space.gram)
            space: Space = pending.space._replace(
                gram=examples.with_chunks(total, h, point.x, first, end)
            )
            pending = pending._replace(space=space, filled=end % chunks)
            counted = iterate.spent(vjps=vjps * (end == chunks))
            return Assembly(counted, None, space.diagonal, pending, end - first)
        if examples:
            root = examples.root(h, point.x)
        else:
            lengths = h.curvature_root(point.c, jnp.ones_like(point.c))
            root = lengths[:, None] * oracles.rows(point, jnp.arange(point.c.size))
        space = pending.space._replace(root=root, units=jnp.zeros_like(point.x))
        return Assembly(
            iterate.spent(vjps=vjps), None, space.diagonal, pending._replace(space=space)
        )

    def is_assembling(self, pending: Any) -> Scalar:
        return False if self.in_residual_space else pending.filled > 0

    def solve(self, subproblem: Subproblem, pending: Any, budget: Array) -> tuple[Solution, Any]:
        model = _Model(*subproblem._replace(matrix=pending.space))
        active = model.start()
        if self.has_active_set:
            active = model.run(active, _FACTORISATIONS)
        face = model.face_at(active.x)
        space = pending.space.factorised(subproblem.damping + face.ridge, active.free)
        x = active.x if self.has_active_set else active.x - space.solve(face.slope)
        solved = Pending(space, x, subproblem.gradient, pending.filled)
        return strongly_typed(model.solution(x, active.solves + 1)), solved

    def solve_again(self, subproblem: Subproblem, pending: Any) -> Solution:
        """With the last factorisation, and so on the last face."""
        model = _Model(*subproblem._replace(matrix=pending.space))
        x = pending.x - pending.space.solve(subproblem.gradient - pending.gradient)
        return model.solution(model.face_at(pending.x).project(x), 1)


class _Model(DenseModel):
    """Its `root` is a `Space`."""

    root: Any

    def times(self, u: Array) -> Array:
        return self.root.times(u)

    def curvature_along(self, u: Array) -> Array:
        return u @ self.times(u)

    def newton(self, face: Any, free: Array) -> Array:
        return -self.root.factorised(self.damping + face.ridge, free).solve(face.slope)
