"""A B that the host holds and factorises, for a large problem whose loss is a sum.

Compiled code computes the products that give J, and calls NumPy for the rest. It knows the host's
*analysis* of the problem only by a number, so it serves every problem of the same shapes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import count
from typing import Any, NamedTuple, Self
from weakref import WeakValueDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmrun._support.cache import CACHE, Kind
from lmrun.iterate import Iterate
from lmrun.losses.base import Curvature
from lmrun.oracles import Oracles, Point
from lmrun.pytrees import static, strongly_typed
from lmrun.solver import Scalar, call_on_host

from .linear_solver import Assembly, LinearSolver, Solution, Subproblem
from .working_set import HostModel, Limits, Search

#: Products that are computed together may cost this many operations, some tenths of a second,
_PIECE_COST = 2e8
#: and hold this many numbers in one array.
_PIECE_NUMBERS = 4_000_000
#: J has not changed if it gives the gradient within this share of the terms that make that up.
_SAME_JACOBIAN = 1e-12


#: Each is a `Stored` or a sparse `Analysis`, whose method `matrix` makes B from the products. The
#: oracles of its problem keep it alive.
_analyses: WeakValueDictionary[int, Any] = WeakValueDictionary()
_numbers = count()


class Weights(NamedTuple):
    """With `Pending.products` this makes B. Its point tells one B from another."""

    x: Any
    diagonal: Any  # of H


class Pending(NamedTuple):
    products: Any  # with the sum of the unit vectors of each colour
    search: Search
    filled: Scalar = 0  # how many products there are; 0 again once they are complete
    is_solving: Scalar = False


@dataclass(frozen=True)
class OnHost(LinearSolver):
    number: Any
    #: For each variable, or for each residual if J is formed by rows.
    colours: Any
    limits: Limits
    count: int = static()
    #: The products that one inner trial computes.
    piece: int = static()
    by_rows: bool = static()
    title: str = static()

    @classmethod
    def of(
        cls,
        oracles: Oracles,
        analysis: Any,
        colours: Any,
        limits: Limits,
        title: str,
        by_rows: bool = False,
    ) -> Self:
        _analyses[number := next(_numbers)] = analysis
        oracles.keep(analysis)
        total, cost = int(colours.max()) + 1, oracles.cost_per_column()
        affordable = min(_PIECE_COST / cost, _PIECE_NUMBERS / oracles.largest_product())
        pieces = -(-total // max(1, int(affordable)))  # rounded up
        return cls(number, colours, limits, total, -(-total // pieces), by_rows, title)

    @property
    def can_pause(self) -> bool:
        return True

    def describe(self, g: Any) -> str:
        return self.title

    def init(self, oracles: Oracles, x: Array) -> tuple[Weights, Pending]:
        products = jnp.zeros((self.count, x.size if self.by_rows else oracles.outputs.size))
        return Weights(x, jnp.zeros(oracles.outputs.size)), Pending(products, Search.at(x))

    def assemble(
        self, oracles: Oracles, iterate: Iterate, hessian: Curvature, pending: Any, budget: Array
    ) -> Assembly:
        """Where H has blocks, the products are those of its root times J, with weights of 1."""
        point = iterate.point
        counted, rest, trials = self._with_more_products(oracles, iterate, hessian, pending, budget)
        ones = jnp.ones_like(point.c)
        diagonal_of_h = ones if oracles.has_blocks else jnp.maximum(hessian.times(ones), 0)
        weights = Weights(point.x, diagonal_of_h)
        diagonal = _call(_assemble, point.x, self.number, rest.products, weights, rest.filled)
        return Assembly(counted, weights, diagonal, rest, trials)

    def _with_more_products(
        self, oracles: Oracles, iterate: Iterate, hessian: Curvature, pending: Any, budget: Array
    ) -> tuple[Iterate, Pending, Array]:
        """Also the inner trials that they have taken."""
        point, has_blocks = iterate.point, oracles.has_blocks
        is_current = not has_blocks and self._is_current(oracles, iterate, pending)
        missing = jnp.where(is_current, 0, self.count)
        missing -= pending.filled
        pieces = jnp.minimum(-(-missing // self.piece), budget)

        def add_piece(index: Array, products: Array) -> Array:
            first = jnp.minimum(pending.filled + index * self.piece, self.count - self.piece)
            piece = self._piece(oracles, point, first)
            piece = jax.vmap(hessian.root)(piece) if has_blocks else piece
            return lax.dynamic_update_slice_in_dim(products, piece, first, 0)

        products = lax.fori_loop(0, pieces, add_piece, pending.products)
        added = jnp.minimum(pieces * self.piece, missing)
        rest = pending._replace(products=products, filled=(pending.filled + added) % self.count)
        return iterate.spent(**{"vjps" if self.by_rows else "jvps": added}), rest, pieces

    def _piece(self, oracles: Oracles, point: Point, first: Array) -> Array:
        product = oracles.vjp if self.by_rows else oracles.jvp

        def of_colour(colour: Array) -> Array:
            return product(point, (self.colours == colour).astype(float))

        colours = first + jnp.arange(self.piece)
        try:
            return jax.vmap(of_colour)(colours)
        except (NotImplementedError, ValueError):  # a callback or a primitive that has no vmap rule
            return lax.map(of_colour, colours)

    def _is_current(self, oracles: Oracles, iterate: Iterate, pending: Pending) -> Scalar:
        """Whether the last J still holds, as that of a linear c does. Only a whole J shows it."""
        if self.count < len(self.colours):
            return False
        slopes, rows = oracles.h.gradient(iterate.point.c), pending.products
        rows = rows if self.by_rows else rows.T
        allowed = _SAME_JACOBIAN * jnp.linalg.norm(slopes) * jnp.linalg.norm(rows, axis=0)
        is_same = jnp.all(jnp.abs(slopes @ rows - iterate.gradient) <= allowed)
        return is_same & (pending.filled == 0) & (iterate.counts.iteration > 0)

    def is_assembling(self, pending: Any) -> Scalar:
        return pending.filled > 0

    def start(self, subproblem: Subproblem, pending: Any) -> Any:
        """A working set grows much faster than it shrinks. So the first one does not start full."""
        g, x = subproblem.g, subproblem.center
        is_crowded = jnp.sum(g.is_smooth_at(x)) > self.limits.first_members
        nearest_zero = jnp.clip(jnp.zeros_like(x), *g.bounds)
        x = jnp.where(is_crowded & (pending.search.solves == 0), nearest_zero, x)
        return pending._replace(search=Search.at(x))

    def solve(self, subproblem: Subproblem, pending: Any, budget: Array) -> tuple[Solution, Any]:
        inputs = self._inputs(subproblem, pending)
        search = _call(_advance, pending.search, inputs, pending.search, budget)
        solution = _solution(subproblem, search, search.solves - pending.search.solves)
        return solution, pending._replace(search=search, is_solving=~search.done)

    def is_solving(self, pending: Any) -> Scalar:
        return pending.is_solving

    def solve_again(self, subproblem: Subproblem, pending: Any) -> Solution:
        x = _call(_correct, subproblem.center, self._inputs(subproblem, pending), pending.search.x)
        return Solution(x, 0.0)

    def _inputs(self, subproblem: Subproblem, pending: Pending) -> "_Inputs":
        g, center, gradient, weights, damping = subproblem
        vectors = [center, gradient, damping, *g.weights, *g.bounds]
        return _Inputs(self.number, pending.products, weights, self.limits, vectors)


def _solution(subproblem: Subproblem, search: Search, solves: Array) -> Solution:
    damping = subproblem.damping @ (search.x - subproblem.center) ** 2 / 2
    return Solution(search.x, damping - search.value, solves)


class _Inputs(NamedTuple):
    """The subproblem, as the host gets it."""

    number: Any
    products: Any
    weights: Weights
    limits: Limits
    #: The remaining fields of a `HostModel`.
    vectors: list[Any]

    def model(self) -> HostModel:
        matrix = _matrix(self.number, self.products, self.weights)
        return HostModel(matrix, self.limits, *np.broadcast_arrays(*self.vectors))


def _call(fill: Callable[..., None], like: Any, *arguments: Any) -> Any:
    return call_on_host(fill, strongly_typed(like), *strongly_typed(arguments))


def _matrix(number: Any, products: np.ndarray, weights: Weights) -> Any:
    """The last B is kept with its factor, and only that one, since it may be large."""

    def formed() -> Any:
        CACHE.clear(Kind.FACTORISATION)  # so that two are never held at once
        return _analyses[int(number)].matrix(products, weights.diagonal, weights.x)

    key = int(number), *(array.tobytes() for array in weights)
    return CACHE.get_or_make(Kind.FACTORISATION, key, formed)


@np.errstate(all="ignore")
def _assemble(diagonal: Any, number: Any, products: Any, weights: Weights, filled: Any) -> None:
    CACHE.clear(Kind.FACTORISATION)
    diagonal[:] = 0.0 if filled else _matrix(number, products, weights).diagonal


@np.errstate(all="ignore")
def _advance(after: Search, inputs: _Inputs, search: Search, budget: Any) -> None:
    jax.tree.map(np.copyto, after, inputs.model().run(search, int(budget)))


@np.errstate(all="ignore")
def _correct(corrected: np.ndarray, inputs: _Inputs, x: np.ndarray) -> None:
    corrected[:] = inputs.model().corrected(x)
