"""The functions that users pass as c: `Examples`, and a tree of several functions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import checks
from .._jaxpr.tracing import trace
from .._support.device import is_on_cpu
from ..errors import InputError
from ..floats import float_type
from .sources import Source, checked_data

#: Up to this many operations all examples are evaluated at once, and the tape is kept.
_WHOLE_COST = 2e7
#: Otherwise a chunk takes about this many, so that its arrays stay in the processor's cache.
_CHUNK_COST, _LEAST_CHUNK = 1e6, 32
#: An accelerator needs so many, or it spends its time on starting kernels.
_ACCELERATOR_CHUNK_COST = 1e8
#: The cost of an example is the mean over so many, which share the work on x alone.
_TRIAL_ROWS = 4096
#: An example whose operations are this many times fewer than the variables reads only few of them.
_SPARSE_RATIO = 16


class Examples:
    """A sum over examples: `c(x, *args)` stacks `function(x, *row, *args)` over the rows.

    With this one fact lmrun forms Jacobians a row at a time, works through the data in chunks, and
    starts on a sample of them.

    Args:
        function: The residuals of one example, as a JAX function.
        data: Arrays, or pytrees of them, whose first axis counts the examples. One may be a
            `numpy.memmap`, or a JAX array that is sharded over several devices.

    Raises:
        InputError: If the first axes differ. The message names them.
    """

    def __init__(self, function: Callable[..., Any], *data: Any) -> None:
        if not callable(function):
            raise InputError(f"Examples takes a function first, not {function!r:.60}.")
        self.function, self.data = function, checked_data(data)
        self.source = Source.of(self.data)

    def __repr__(self) -> str:
        name = getattr(self.function, "__name__", type(self.function).__name__)
        return f"Examples({name}, {self.source.count:,} rows)"

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.function, *self.data)  # a `Source` holds for one process only

    def __call__(self, x: Any, *args: Any) -> Any:
        source, dtype = self.source, _precision_of(x)
        on_rows = jax.vmap(lambda *row: self.function(x, *row, *args))
        if not (chunking := chunking_for(self, x, args)).is_chunked:
            return on_rows(*source.whole(dtype))

        @jax.checkpoint  # derivatives evaluate a chunk again, so that no tape grows with the data
        def on_chunk(number: Array) -> Any:
            indices, _ = source.chunk(number, chunking.chunk)
            return on_rows(*source.take(indices, dtype))

        chunks = lax.map(on_chunk, jnp.arange(source.chunks(chunking.chunk)))
        return jax.tree.map(source.joined, chunks)


@dataclass(frozen=True)
class Chunking:
    """How an `Examples` is evaluated."""

    source: Source
    #: About the operations of one example, with those that read its row.
    cost: float
    variables: int

    @property
    def is_sparse(self) -> bool:
        """Then c stays in one piece, in which its pattern can be found."""
        return self.source.is_local and _SPARSE_RATIO * self.cost < self.variables

    @property
    def is_chunked(self) -> bool:
        is_small = self.source.count * self.cost <= _WHOLE_COST
        return not (self.source.is_local and (is_small or self.is_sparse))

    @property
    def chunk(self) -> int:
        """The indices of a chunk."""
        cost = _CHUNK_COST if is_on_cpu() else _ACCELERATOR_CHUNK_COST
        return min(max(int(cost / self.cost), _LEAST_CHUNK), self.source.length)


def chunking_for(examples: Examples, x: Any, args: tuple[Any, ...]) -> Chunking:
    source, dtype = examples.source, _precision_of(x)
    if error := checks.signature_error(examples.function, 1 + len(examples.data) + len(args)):
        raise InputError(
            f"the function of Examples does not take x, a row of each of the {len(examples.data)} "
            f"data and the {len(args)} values of args: {error}."
        )
    rows = jax.eval_shape(lambda i: source.take(i, dtype), np.zeros(_TRIAL_ROWS, np.int32))
    on_rows = jax.vmap(lambda *row: examples.function(x, *row, *args))
    cost = trace(on_rows, *rows).summary.cost + sum(a.size for a in jax.tree.leaves(rows))
    variables = sum(getattr(leaf, "size", 0) for leaf in jax.tree.leaves(x))
    return Chunking(source, max(cost / (_TRIAL_ROWS * source.shards), 1), variables)


def _precision_of(x: Any) -> np.dtype[Any]:
    """The data follow x, so that products in float32 are in float32 throughout."""
    types = {getattr(leaf, "dtype", None) for leaf in jax.tree.leaves(x)} - {None}
    return np.dtype(np.float32) if types == {np.dtype(np.float32)} else float_type()


@dataclass(frozen=True, eq=False)
class Branches:
    """A dict or a tuple of functions, as one function that returns a dict or a tuple."""

    functions: Any

    def __call__(self, x: Any, *args: Any) -> Any:
        return jax.tree.map(lambda f: f(x, *args), self.functions, is_leaf=callable)

    def each(self) -> list[Any]:
        return jax.tree.leaves(self.functions, callable)


def data_in(c: Any) -> list[Any]:
    """The arrays of all `Examples` among the branches of c."""
    functions = c.each() if isinstance(c, Branches) else [c]
    return jax.tree.leaves([f.data for f in functions if isinstance(f, Examples)])


def as_function(c: Any) -> Callable[..., Any]:
    if callable(c):
        return c
    each = Branches(c).each() if isinstance(c, dict | tuple | list) else []
    if not (each and all(map(callable, each))):
        raise InputError(
            f"c (the residual) must be a function, or a dict or a tuple of functions, "
            f"not {c!r:.60}."
        )
    return Branches(c)
