"""The predictions ⟨uᵢ, vⱼ⟩ at the rated pairs, and their Jacobian products.

U is stacked on V as one matrix X, and a rating is an edge between two of its rows. Every product
costs edges × rank. On a CPU, XLA's gather and scatter are a hundred times too slow for this, so
there Numba kernels work in place on XLA's buffers. Other devices take the pure JAX path.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numba
import numpy as np
from jax import Array

from lmrun._support import numba_kernels
from lmrun.solver import call_on_host


class Graph(NamedTuple):
    """The edges, and each row's incident edges in compressed sparse row form."""

    heads: Any
    tails: Any
    row_starts: Any
    neighbours: Any
    incident: Any

    @classmethod
    def of(cls, heads: np.ndarray, tails: np.ndarray, rows: int) -> Self:
        ends = np.concatenate([heads, tails])
        order = np.argsort(ends, kind="stable")
        row_starts = np.concatenate([[0], np.cumsum(np.bincount(ends, minlength=rows))])
        parts = heads, tails, row_starts, np.concatenate([tails, heads])[order], order % len(heads)
        return cls(*(part.astype(np.uint32) for part in parts))


class PureJax:
    """Differentiable, for any device."""

    @staticmethod
    def predict(x: Array, graph: Graph) -> Array:
        return jnp.sum(x[graph.heads] * x[graph.tails], axis=1)

    @staticmethod
    def jvp(x: Array, u: Array, graph: Graph) -> Array:
        return jnp.sum(u[graph.heads] * x[graph.tails] + x[graph.heads] * u[graph.tails], axis=1)

    @staticmethod
    def vjp(x: Array, v: Array, graph: Graph) -> Array:
        """Row by row, since on a GPU the transpose of `jvp` takes four times as long."""
        rows = graph.heads[graph.incident] + graph.tails[graph.incident] - graph.neighbours
        terms = v[graph.incident, None] * x[graph.neighbours]
        return jax.ops.segment_sum(terms, rows, len(x), indices_are_sorted=True)


class Numba:
    """For the CPU. Each output entry is summed by one thread, so results are reproducible."""

    @staticmethod
    def predict(x: Array, graph: Graph) -> Array:
        return _call(_predict, graph.heads.shape, x, graph.heads, graph.tails)

    @staticmethod
    def jvp(x: Array, u: Array, graph: Graph) -> Array:
        return _call(_jvp, graph.heads.shape, x, u, graph.heads, graph.tails)

    @staticmethod
    def vjp(x: Array, v: Array, graph: Graph) -> Array:
        return _call(_vjp, x.shape, x, v, graph.row_starts, graph.neighbours, graph.incident)


@numba_kernels.kernel
def _predict(part: int, parts: int, out: Any, x: Any, heads: Any, tails: Any) -> None:
    for edge in range(len(out) * part // parts, len(out) * (part + 1) // parts):
        xi, xj = x[heads[edge]], x[tails[edge]]
        total = x.dtype.type(0)
        for k in range(len(xi)):
            total += xi[k] * xj[k]
        out[edge] = total


@numba_kernels.kernel
def _jvp(part: int, parts: int, out: Any, x: Any, u: Any, heads: Any, tails: Any) -> None:
    for edge in range(len(out) * part // parts, len(out) * (part + 1) // parts):
        xi, xj, ui, uj = x[heads[edge]], x[tails[edge]], u[heads[edge]], u[tails[edge]]
        total = x.dtype.type(0)
        for k in range(len(xi)):
            total += ui[k] * xj[k] + xi[k] * uj[k]
        out[edge] = total


@numba_kernels.kernel
def _vjp(
    part: int, parts: int, out: Any, x: Any, v: Any, starts: Any, neighbours: Any, incident: Any
) -> None:
    # Threads get equal numbers of edges, not of rows.
    total = np.int64(starts[-1]) + 1
    first = np.searchsorted(starts[:-1], total * part // parts)
    last = np.searchsorted(starts[:-1], total * (part + 1) // parts)
    for row in range(first, last):
        target = out[row]
        target[:] = 0
        at, end = np.int64(starts[row]), np.int64(starts[row + 1])
        while at + 4 <= end:  # four neighbours a pass, for a quarter of the loads and stores
            a, b = x[neighbours[at]], x[neighbours[at + 1]]
            c, d = x[neighbours[at + 2]], x[neighbours[at + 3]]
            va, vb = v[incident[at]], v[incident[at + 1]]
            vc, vd = v[incident[at + 2]], v[incident[at + 3]]
            for k in range(len(target)):
                target[k] += va * a[k] + vb * b[k] + vc * c[k] + vd * d[k]
            at += 4
        for rest in range(at, end):
            a, va = x[neighbours[rest]], v[incident[rest]]
            for k in range(len(target)):
                target[k] += va * a[k]


def _call(kernel: Any, shape: tuple[int, ...], *inputs: Array) -> Array:
    result = jax.ShapeDtypeStruct(shape, inputs[0].dtype)
    # Compile now, while tracing, rather than on the solver's clock.
    operands: list[Any] = [result, *inputs]
    arrays = [
        numba.types.Array(numba.from_dtype(a.dtype), a.ndim, "C", readonly=a is not result)
        for a in operands
    ]
    kernel.compile((numba.int64, numba.int64, *arrays))
    return call_on_host(_filling(kernel), result, *inputs)


@cache
def _filling(kernel: Any) -> Callable[..., None]:
    def fill(out: np.ndarray, *inputs: np.ndarray) -> None:
        for array in inputs:
            array.flags.writeable = False
        numba_kernels.in_parts(kernel, len(inputs[-1]) * inputs[0].shape[1], out, *inputs)

    return fill
