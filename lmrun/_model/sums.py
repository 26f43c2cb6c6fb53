"""A sum over examples as solvers see it: batches of examples, and the rows of their Jacobian."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._examples.functions import Branches, Chunking, Examples, chunking_for
from .._examples.sources import Source
from .._jaxpr.programs import Closure
from .._jaxpr.tracing import trace
from ..floats import float_type
from ..linalg import gram
from ..losses import Loss, Squares
from ..losses.base import Curvature, Scaled, Segment
from ..losses.branches import ByBranch
from ..problem import Problem
from ..pytrees import Layout, Node, numpy_for, ravel, static
from .jacobian import differentiate
from .outputs import checked_output

#: The rows of J that are formed at one time hold about this many numbers,
_CHUNK_NUMBERS = 2_000_000
#: but are at least so many, since fewer make slow matrix products.
_LEAST_ROWS = 512


@dataclass(frozen=True)
class Branch(Node):
    """One `Examples` of c. Any other function of c counts as a single example."""

    source: Source
    #: From the arrays of x and from one example's row, a vector for each segment.
    function: Closure
    segments: tuple[Segment, ...] = static()
    variables: Layout = static()
    #: The indices that an evaluation takes at a time.
    chunk: int = static()

    @property
    def width(self) -> int:
        """The residuals of one example."""
        return sum(segment.width for segment in self.segments)

    def batch(self, h: Loss, indices: Array, weight: Any = 1.0) -> "Batch":
        """The examples with these indices, whose terms of h get this weight."""
        examples = self.source.examples(indices)
        terms = tuple(h.on_examples(segment, examples) for segment in self.segments)
        sizes = tuple(len(examples) * segment.width for segment in self.segments)
        rows = self.source.take(indices, float_type())
        return Batch(self, rows, Scaled(ByBranch(terms, sizes), weight), len(examples))

    def sample(self, h: Loss, key: Array, size: int) -> "Batch":
        """So many indices at random, weighted so that the loss estimates that of all examples."""
        length = self.source.length
        if size >= length:
            return self.batch(h, jnp.arange(length))
        return self.batch(h, jax.random.randint(key, (size,), 0, length), length / size)

    @property
    def rows_chunk(self) -> int:
        """The indices whose rows of J are formed at a time."""
        rows = max(_CHUNK_NUMBERS // self.variables.size, _LEAST_ROWS)
        return max(min(rows // self.width, 4 * self.chunk, self.source.length), 1)

    def root_of_chunk(self, h: Loss, x: Array, number: Array) -> Array:
        indices, is_new = self.source.chunk(number, self.rows_chunk)
        return self.batch(h, indices).root(x, is_new)


class Batch(NamedTuple):
    """Some examples of one branch, as a small problem of their own."""

    branch: Branch
    rows: Any
    h: Loss
    size: int

    def _leaves(self, x: Array) -> list[Array]:
        return self.branch.variables.arrays(self.branch.variables.unravel(x))

    def c(self, x: Array) -> Array:
        on_rows = jax.vmap(self.branch.function, (None, 0), axis_size=self.size)
        return ravel(on_rows(self._leaves(x), self.rows))

    def value(self, x: Array) -> Array:
        return self.h.value(self.c(x))

    def linearized(self, x: Array) -> tuple[Array, Any, Closure]:
        """c(x), the JVP and the VJP."""
        return differentiate(self.c, x)

    def root(self, x: Array, counted: Any = 1.0) -> Array:
        """An A with AᵀA = JᵀHJ. `counted` has a factor on the rows of each example."""
        counted = jnp.broadcast_to(counted, self.size)
        by_example = self._by_rows if self.branch.width <= x.size else self._by_columns
        root = by_example(x, self.h.gauss_newton_curvature(self.c(x), 1.0).root, counted)
        # Only the gradient decides where a run ends, and the driver repairs that one.
        return jnp.where(jnp.isfinite(root), root, 0)

    def _by_rows(self, x: Array, root: Callable[[Array], Array], counted: Array) -> Array:
        """One batched gradient for each residual of an example."""
        leaves = self._leaves(x)
        ends = np.cumsum([segment.width for segment in self.branch.segments])

        def cotangents(unit: Array) -> list[Array]:
            """H ties no examples together, so one product gives a column of each one's block."""
            parts = [jnp.tile(part, self.size) for part in jnp.split(unit, ends[:-1])]
            columns = jnp.split(root(jnp.concatenate(parts)), self.size * ends[:-1])
            return [counted[:, None] * column.reshape(self.size, -1) for column in columns]

        def rows_of_example(row: Any, own: list[Array]) -> Array:
            _, pull_back = jax.vjp(lambda leaves: self.branch.function(leaves, row), leaves)
            return jax.vmap(lambda cotangent: ravel(pull_back(cotangent)))(own)

        by_example = jax.vmap(cotangents, out_axes=1)(jnp.eye(ends[-1]))
        return lax.collapse(jax.vmap(rows_of_example)(self.rows, by_example), 0, 2)

    def _by_columns(self, x: Array, root: Callable[[Array], Array], counted: Array) -> Array:
        """One JVP for each variable, where an example has more residuals than that."""
        c, jvp, _ = self.linearized(x)
        transposed = jax.linear_transpose(root, c)
        columns = jax.vmap(lambda u: transposed(jvp(u))[0])(jnp.eye(x.size))
        factors = ravel([jnp.repeat(counted, segment.width) for segment in self.branch.segments])
        return factors[:, None] * columns.T


@dataclass(frozen=True)
class ExampleSum(Node):
    branches: tuple[Branch, ...]
    #: c is too large to be evaluated in one piece.
    is_chunked: bool
    #: Each example reads few of the variables.
    is_sparse: bool

    @classmethod
    def of(cls, problem: Problem, variables: Layout) -> Self | None:
        """None unless c has an `Examples`."""
        functions = problem.c.each() if isinstance(problem.c, Branches) else [problem.c]
        if not any(isinstance(function, Examples) for function in functions):
            return None
        branches: list[Branch] = []
        chunkings: list[Chunking] = []
        for function in functions:
            start = sum(branch.source.count * branch.width for branch in branches)
            branch, chunking = _traced_branch(function, problem.args, variables, start)
            branches += [branch] * bool(branch.width)
            chunkings += [chunking] if isinstance(function, Examples) else []
        is_chunked = any(chunking.is_chunked for chunking in chunkings)
        return cls(tuple(branches), is_chunked, all(chunking.is_sparse for chunking in chunkings))

    @property
    def count(self) -> int:
        return sum(branch.source.count for branch in self.branches)

    @property
    def widest(self) -> int:
        return max(branch.width for branch in self.branches)

    def splits(self, h: Loss) -> bool:
        """Whether h has a term for each example. A user's subclass may have changed that."""
        one: Any = np.zeros(1, int)
        terms = (h.on_examples(s, one) for branch in self.branches for s in branch.segments)
        return not h.may_have_kinks and all(term is not None for term in terms)

    def root(self, h: Loss, x: Array) -> Array:
        """The whole A with AᵀA = JᵀHJ. Its rows are in no particular order."""
        batches = (branch.batch(h, jnp.arange(branch.source.length)) for branch in self.branches)
        return jnp.concatenate([batch.root(x) for batch in batches])

    @property
    def chunks(self) -> list[int]:
        """For each branch, the number of chunks in which `with_chunks` takes it."""
        return [branch.source.chunks(branch.rows_chunk) for branch in self.branches]

    def with_chunks(self, total: Array, h: Loss, x: Array, first: Any, end: Any) -> Array:
        """`total` plus the part of JᵀHJ from these chunks, which are numbered across branches."""
        ends = list(accumulate(self.chunks))
        for branch, start, stop in zip(self.branches, [0, *ends], ends, strict=False):

            def added(number: Array, total: Array, branch: Branch = branch) -> Array:
                return total + gram(branch.root_of_chunk(h, x, number).T)

            lower, upper = (jnp.clip(n, start, stop) - start for n in (first, end))
            total = lax.fori_loop(lower, upper, added, total)
        return total


def with_same_curvature(hessian: Curvature, c: Array) -> Loss:
    """For a diagonal H: a loss that has it, and that is known to have a term for each example."""
    numpy = numpy_for(c)
    return Squares().replace(weights=numpy.maximum(hessian.times(numpy.ones_like(c)), 0) / 2)


def _traced_branch(
    function: Callable[..., Any], args: tuple[Any, ...], variables: Layout, start: int
) -> tuple[Branch, Chunking]:
    """Its values lie in c from `start` on."""
    examples = function
    if not isinstance(examples, Examples):
        examples = Examples(lambda x, _, *args: function(x, *args), np.zeros(1))
    leaves = [jax.ShapeDtypeStruct(shape, float_type()) for shape in variables.shapes]
    chunkings = []

    def on_example(leaves: list[Array], row: Any, *args: Any) -> list[Array]:
        x = variables.tree(leaves)
        chunkings.append(chunking_for(examples, x, args))
        returned = checked_output("c (the residual)", examples.function(x, *row, *args), jnp)
        return [Layout.of(a).ravel(a) for a in jax.tree.leaves(returned) if a.size]

    source = examples.source

    def first_row(indices: Array) -> Any:
        return jax.tree.map(lambda rows: rows[0], source.take(indices, float_type()))

    row = jax.eval_shape(first_row, np.zeros(1, np.int32))
    traced = trace(on_example, leaves, row, source=examples.function, args=args)
    widths = [vector.size for vector in traced.outputs]
    starts = accumulate((source.count * width for width in widths), initial=start)
    segments = tuple(Segment(at, source.count, n) for at, n in zip(starts, widths, strict=False))
    return Branch(source, traced, segments, variables, chunkings[-1].chunk), chunkings[-1]
