"""Small problems: B = RᵀR from a QR factorisation of the Jacobian, and an active-set method."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from lmrun.iterate import Iterate
from lmrun.oracles import Oracles
from lmrun.pytrees import select, static, strongly_typed
from lmrun.solver import Scalar

from .active_set import ActiveSet, DenseModel
from .direct import Direct, Solution, Work
from .method import Advice, has_edges, loss_hessian

#: A Jacobian that costs more operations than this, some tenths of a second, is built in pieces.
_WHOLE_JACOBIAN_COST = 2e8
_PIECES_AT_THAT_COST = 10
#: From this many variables on, the active-set method may take long, and it pauses.
_PAUSING_SIZE = 24
#: Beyond this many variables one linear solve takes so long that each gets a row of the trace.
_SLOW_SOLVE_SIZE = 500
#: Linear solves for the corrected step, which starts from the active set of the plain one.
_CORRECTION_SOLVES = 5


class Progress(NamedTuple):
    """How far a subproblem has come that may pause."""

    columns: Array  # the rows of Jᵀ, where they are computed in pieces
    active: ActiveSet
    filled: Scalar = 0  # how many columns there are; 0 again once B is built
    solving: Scalar = False  # B and D are ready


@dataclass(frozen=True)
class Dense(Direct):
    """For a few parameters. Steps are cheap, so it starts with much damping and restraint."""

    size: int = static()
    #: The columns of J that one inner trial computes, or 0 for all at once.
    piece: int = static()
    active_set_pauses: bool = static()

    first_rho = 1.0
    polish = 60
    bold = False

    @classmethod
    def of(cls, oracles: Oracles) -> Self:
        size, jacobian = oracles.variables.size, oracles.jacobian
        share = _WHOLE_JACOBIAN_COST / max(jacobian.c.program.fingerprint.cost, 1)
        is_whole = share >= size or jacobian.forms_matrix
        piece = 0 if is_whole else max(1, int(share / _PIECES_AT_THAT_COST))
        return cls(size, piece, has_edges(oracles.g) and size >= _PAUSING_SIZE)

    @property
    def never_pauses(self) -> bool:
        return not (self.piece or self.active_set_pauses)

    @property
    def trials_per_sample(self) -> int:
        return 1 if self.size > _SLOW_SOLVE_SIZE else super().trials_per_sample

    def describe(self, oracles: Oracles) -> str:
        return "dense QR" + (" with an active set" if has_edges(oracles.g) else "")

    def matrix_shape(self, size: int) -> tuple[int, int]:
        return size, size

    def build(
        self, oracles: Oracles, iterate: Iterate, caution: Scalar
    ) -> tuple[Iterate, Array, Array]:
        columns = oracles.columns(iterate.point, jnp.arange(self.size))
        return iterate.spent(jvps=self.size), *_factorised(oracles, iterate, columns, caution)

    def init(self, oracles: Oracles, iterate: Iterate, advice: Advice) -> tuple[Iterate, Work]:
        iterate, work = super().init(oracles, iterate, advice)
        if self.never_pauses:
            return iterate, work
        columns = jnp.zeros((self.size * bool(self.piece), oracles.outputs.size))
        active = ActiveSet(work.center, jnp.ones(self.size, bool))
        return iterate, work._replace(progress=Progress(columns, active))

    def advance(
        self, oracles: Oracles, iterate: Iterate, work: Work, advice: Advice, budget: Array
    ) -> tuple[Iterate, Work]:
        if self.never_pauses:
            return super().advance(oracles, iterate, work, advice, budget)
        iterate, work, budget = lax.cond(
            work.progress.solving,
            lambda: (iterate, work, budget),
            lambda: self._set_up(oracles, iterate, work, advice, budget),
        )
        work = work._replace(done=jnp.array(False))
        return lax.cond(
            work.progress.solving,
            lambda: self._solve(oracles, iterate, work, budget),
            lambda: (iterate, work),
        )

    def _set_up(
        self, oracles: Oracles, iterate: Iterate, work: Work, advice: Advice, budget: Array
    ) -> tuple[Iterate, Work, Array]:
        """Work on B, and start the subproblem once B is ready. Return the rest of `budget` too."""

        def rebuilt() -> tuple[Iterate, Work, Array]:
            if self.piece:
                return self._build_pieces(oracles, iterate, work, advice, budget)
            counted, *matrix = self.build(oracles, iterate, advice.caution)
            return counted, self.with_matrix(work, iterate, *matrix), budget

        def started() -> Work:
            ready = self.damped(oracles, iterate, work, advice)
            active = _model(oracles.g, ready, ready.gradient).start()
            return ready._replace(progress=ready.progress._replace(active=active, solving=True))

        is_stale = self.is_stale(iterate, work, advice)
        iterate, work, budget = lax.cond(
            is_stale, rebuilt, lambda: (iterate, self.kept(iterate, work), budget)
        )
        return iterate, lax.cond(work.progress.filled == 0, started, lambda: work), budget

    def _build_pieces(
        self, oracles: Oracles, iterate: Iterate, work: Work, advice: Advice, budget: Array
    ) -> tuple[Iterate, Work, Array]:
        def add_piece(index: Array, columns: Array) -> Array:
            indices = work.progress.filled + index * self.piece + jnp.arange(self.piece)
            return columns.at[indices].set(oracles.columns(iterate.point, indices), mode="drop")

        before = work.progress.filled
        pieces = jnp.minimum(-((before - self.size) // self.piece), budget)
        columns = lax.fori_loop(0, pieces, add_piece, work.progress.columns)
        filled = jnp.minimum(before + pieces * self.piece, self.size)
        partial = work._replace(
            progress=work.progress._replace(columns=columns, filled=filled % self.size)
        )

        def built() -> Work:
            matrix = _factorised(oracles, iterate, columns, advice.caution)
            return self.with_matrix(partial, iterate, *matrix)

        after = lax.cond(filled == self.size, built, lambda: partial)
        return iterate.spent(jvps=filled - before), after, budget - pieces

    def _solve(
        self, oracles: Oracles, iterate: Iterate, work: Work, budget: Array
    ) -> tuple[Iterate, Work]:
        model, before = _model(oracles.g, work, work.gradient), work.progress.active
        if self.active_set_pauses:
            active = model.run(before, budget)
        else:
            x, _, solves = model.minimiser()
            active = strongly_typed(before._replace(x=x, solves=solves, done=True))
        work = work._replace(progress=work.progress._replace(active=active, solving=~active.done))
        solved = self.with_solution(work, iterate, model.solution(active.x, active.solves))
        counted = iterate.spent(inner_iterations=active.solves - before.solves)
        return counted, lax.cond(active.done, lambda: solved, lambda: work)

    def current(self, oracles: Oracles, iterate: Iterate, work: Work) -> Array:
        if self.never_pauses:
            return work.solution.x
        unfinished = select(work.progress.solving, work.progress.active.x, iterate.point.x)
        return select(work.done, work.solution.x, unfinished)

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
        return DenseModel(g, x, gradient, matrix, damping).minimiser()

    def minimise_again(self, g: Any, work: Work, gradient: Array) -> Solution:
        if not self.active_set_pauses:
            return super().minimise_again(g, work, gradient)
        model, plain = _model(g, work, gradient), work.progress.active
        end = model.run(strongly_typed(ActiveSet(plain.x, plain.free)), _CORRECTION_SOLVES)
        return model.solution(end.x, end.solves)


class DenseReused(Dense):
    """For dozens to hundreds of variables, where a Jacobian costs as much as many steps."""

    first_rho = 1e-4
    bold = True

    def serves(self, work: Work, advice: Advice, iteration: Array) -> Scalar:
        converging = work.contracting & (jnp.abs(advice.agreement - 1) < 0.25)
        return converging | super().serves(work, advice, iteration)


def _model(g: Any, work: Work, gradient: Array) -> DenseModel:
    return DenseModel(g, work.center, gradient, work.matrix, work.mu * work.squared)


def _factorised(
    oracles: Oracles, iterate: Iterate, columns: Array, caution: Scalar
) -> tuple[Array, Array]:
    """R with RᵀR = B, and the diagonal of B, from the rows `columns` of Jᵀ."""
    c = iterate.point.c
    hessian = loss_hessian(oracles.h, c, caution)
    if oracles.h.elementwise:
        weights = jnp.sqrt(jnp.maximum(hessian(jnp.ones_like(c)), 0))
        root = jnp.linalg.qr(weights[:, None] * columns.T, mode="r")
        root = jnp.pad(root, ((0, len(columns) - len(root)), (0, 0)))
    else:
        root = _root(columns @ jax.vmap(hessian)(columns).T)
    return root, jnp.sum(root**2, axis=0)


def _root(matrix: Array) -> Array:
    """R with RᵀR = matrix, for a semidefinite matrix whose variables may differ in scale."""
    lengths = jnp.sqrt(jnp.maximum(jnp.diag(matrix), 0))
    safe = jnp.where(lengths > 0, lengths, 1)
    values, vectors = jnp.linalg.eigh(matrix / jnp.outer(safe, safe))
    return vectors.T * jnp.outer(jnp.sqrt(jnp.maximum(values, 0)), lengths)
