"""A dense B, held as the R of a QR factorisation of the weighted Jacobian, so that B = RᵀR."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from lmrun.iterate import Iterate
from lmrun.linalg import triangular_root
from lmrun.losses.base import Curvature
from lmrun.oracles import Oracles
from lmrun.pytrees import static, strongly_typed
from lmrun.solver import Scalar

from .active_set import ActiveSet, DenseModel
from .linear_solver import Assembly, LinearSolver, Solution, Subproblem

#: With so few variables a factorisation costs little beside the JVPs, however many residuals.
CHEAP_VARIABLES = 50

# These numbers place the pauses, so that a time limit holds.
#: A Jacobian that costs more operations than this, some tenths of a second, is formed in pieces.
_WHOLE_JACOBIAN_COST = 2e8
_PIECES_AT_THAT_COST = 10
#: From this many variables on, the active-set method may take long, and it pauses.
_PAUSING_SIZE = 24
#: Beyond this many variables one linear solve takes so long that each gets a row of the trace.
_SLOW_SOLVE_SIZE = 500
#: Linear solves for `solve_again` at a size that pauses. It starts from the last active set.
_SOLVES_WITHOUT_PAUSE = 5


class Pending(NamedTuple):
    columns: Array  # the rows of Jᵀ, where they are computed in pieces
    active: ActiveSet
    filled: Scalar = 0  # how many columns there are; 0 again once B is complete
    solving: Scalar = False


@dataclass(frozen=True)
class Dense(LinearSolver):
    size: int = static()
    #: The columns of J that one inner trial computes, or 0 for all at once.
    piece: int = static()
    active_set_pauses: bool = static()

    forms_normal_equations = False

    @classmethod
    def of(cls, oracles: Oracles) -> Self:
        size, affordable = oracles.variables.size, _WHOLE_JACOBIAN_COST / oracles.cost_per_column()
        piece = 0 if affordable >= size else max(1, int(affordable / _PIECES_AT_THAT_COST))
        return cls(size, piece, oracles.g.has_faces and size >= _PAUSING_SIZE)

    @property
    def can_pause(self) -> bool:
        return bool(self.piece or self.active_set_pauses)

    @property
    def trials_per_sample(self) -> int:
        return 1 if self.size > _SLOW_SOLVE_SIZE else super().trials_per_sample

    def describe(self, g: Any) -> str:
        return "dense QR" + (" with an active set" if g.has_faces else "")

    def init(self, oracles: Oracles, x: Array) -> tuple[Array, Pending | None]:
        matrix = jnp.zeros((self.size, self.size))
        if not self.can_pause:
            return matrix, None
        columns = jnp.zeros((self.size if self.piece else 0, oracles.outputs.size))
        return matrix, Pending(columns, ActiveSet(x, jnp.ones(self.size, bool)))

    def assemble(
        self, oracles: Oracles, iterate: Iterate, hessian: Curvature, pending: Any, budget: Array
    ) -> Assembly:
        if not self.piece:
            columns = oracles.columns(iterate.point, jnp.arange(self.size))
            root, diagonal = _factorise(oracles, columns, hessian)
            return Assembly(iterate.spent(jvps=self.size), root, diagonal, pending)

        def add_piece(index: Array, columns: Array) -> Array:
            indices = pending.filled + index * self.piece + jnp.arange(self.piece)
            return columns.at[indices].set(oracles.columns(iterate.point, indices), mode="drop")

        missing_pieces = -((pending.filled - self.size) // self.piece)  # rounded up
        pieces = jnp.minimum(missing_pieces, budget)
        columns = lax.fori_loop(0, pieces, add_piece, pending.columns)
        filled = jnp.minimum(pending.filled + pieces * self.piece, self.size)
        root, diagonal = lax.cond(
            filled == self.size,
            lambda: _factorise(oracles, columns, hessian),
            lambda: (jnp.zeros((self.size, self.size)), jnp.zeros(self.size)),
        )
        counted = iterate.spent(jvps=filled - pending.filled)
        rest = pending._replace(columns=columns, filled=filled % self.size)
        return Assembly(counted, root, diagonal, rest, pieces)

    def is_assembling(self, pending: Any) -> Scalar:
        return pending.filled > 0 if self.piece else False

    def start(self, subproblem: Subproblem, pending: Any) -> Any:
        if not self.active_set_pauses:
            return pending
        return pending._replace(active=DenseModel(*subproblem).start())

    def solve(self, subproblem: Subproblem, pending: Any, budget: Array) -> tuple[Solution, Any]:
        model = DenseModel(*subproblem)
        if not self.active_set_pauses:
            return model.minimiser(), pending
        active = model.run(pending.active, budget)
        solution = model.solution(active.x, active.solves - pending.active.solves)
        return solution, pending._replace(active=active, solving=~active.done)

    def is_solving(self, pending: Any) -> Scalar:
        return pending.solving if self.active_set_pauses else False

    def solve_again(self, subproblem: Subproblem, pending: Any) -> Solution:
        model = DenseModel(*subproblem)
        if not self.active_set_pauses:
            return model.minimiser()
        start = strongly_typed(ActiveSet(pending.active.x, pending.active.free))
        end = model.run(start, _SOLVES_WITHOUT_PAUSE)
        return model.solution(end.x, end.solves)


def bfgs_update(root: Array, step: Array, change: Array, min_curvature: Scalar) -> Array:
    """R after a `step` that changed the gradient by `change`. On R the update has rank one."""
    image = root @ step
    modelled, observed = image @ image, step @ change
    row = (jnp.sqrt(modelled / observed) * change - image @ root) / modelled
    has_curvature = (modelled > 0) & (observed > min_curvature * modelled)
    return jnp.where(has_curvature & jnp.isfinite(row).all(), root + jnp.outer(image, row), root)


def _factorise(oracles: Oracles, columns: Array, hessian: Curvature) -> tuple[Array, Array]:
    """R and the diagonal of B, from the rows `columns` of Jᵀ."""
    if oracles.h.elementwise:
        weights = jnp.sqrt(jnp.maximum(hessian.times(jnp.ones(oracles.outputs.size)), 0))
        root = triangular_root(weights[None, :] * columns)
    elif oracles.h.has_root:
        root = triangular_root(jax.vmap(hessian.root)(columns))
    else:
        root = _semidefinite_root(columns @ jax.vmap(hessian.times)(columns).T)
    return root, jnp.sum(root**2, axis=0)


def _semidefinite_root(matrix: Array) -> Array:
    """R with RᵀR = matrix. The matrix is first scaled to a unit diagonal, for accuracy."""
    lengths = jnp.sqrt(jnp.maximum(jnp.diag(matrix), 0))
    safe = jnp.where(lengths > 0, lengths, 1)
    values, vectors = jnp.linalg.eigh(matrix / jnp.outer(safe, safe))
    return vectors.T * jnp.outer(jnp.sqrt(jnp.maximum(values, 0)), lengths)
