"""Functions as pytrees: the program is static, and the arrays that it closes over are data.

This is what lets one compiled solver serve every data set of the same shape, and what lets a
linearisation outlive the compiled call that made it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr

from .pytrees import Node, static


@dataclass(frozen=True, eq=False)
class Program:
    """A traced function. Two are equal when the same function did the same operations.

    The function's identity alone would not do: it may read a global that has changed since.
    """

    jaxpr: Jaxpr = field(repr=False)
    outputs: Any
    source: Any

    @cached_property
    def text(self) -> str:
        return str(self.jaxpr)

    def __hash__(self) -> int:
        return hash(self.text)

    def __eq__(self, other: Any) -> bool:
        return self is other or (
            isinstance(other, Program)
            and (self.text, self.outputs) == (other.text, other.outputs)
            and (self.source is other.source or (self.source == other.source) is True)
        )


@dataclass(frozen=True)
class Traced(Node):
    program: Program = static()
    data: tuple[Any, ...] = ()

    def __call__(self, *inputs: Any) -> Any:
        jaxpr, arrays = self.program.jaxpr, [*self.data, *jax.tree.leaves(inputs)]
        constants = len(jaxpr.constvars)
        values = jax.core.eval_jaxpr(jaxpr, arrays[:constants], *arrays[constants:])
        return self.program.outputs[0].unflatten(values)

    @property
    def outputs(self) -> Any:
        """The shapes and types of the result."""
        structure, shapes = self.program.outputs
        return structure.unflatten(shapes)


def trace(
    function: Callable[..., Any], *inputs: Any, source: Any = None, args: Sequence[Any] = ()
) -> Traced:
    """Run `function(*inputs, *args)` once on shapes. `source` is the user's function inside it.

    The arrays and floats in `args` become data, so that new values need no new program. Should
    the function need their values, for a mask or for NumPy, it gets them.
    """
    structure: Any
    leaves, structure = jax.tree.flatten(tuple(args))
    places = [at for at, leaf in enumerate(leaves) if _is_data(leaf)]

    def with_data(data: Sequence[Any], *inputs: Any) -> Any:
        given = dict(zip(places, data, strict=True))
        return function(
            *inputs, *structure.unflatten(given.get(*pair) for pair in enumerate(leaves))
        )

    make: Any = partial(jax.make_jaxpr, return_shape=True)
    data = [leaves[at] for at in places]
    try:
        closed, shapes = make(with_data)(data, *inputs)
    except (TypeError, IndexError, ValueError):
        if not data:
            raise
        closed = None
    if closed is None:
        (closed, shapes), data = make(lambda *xs: function(*xs, *args))(*inputs), []
    outputs, output_structure = jax.tree.flatten(shapes)
    program = Program(closed.jaxpr, (output_structure, tuple(outputs)), source)
    return Traced(program, (*closed.consts, *data))


def _is_data(leaf: Any) -> bool:
    is_array = isinstance(leaf, np.ndarray | jax.Array) and leaf.dtype.kind in "biuf"
    return is_array or isinstance(leaf, float)


@dataclass(frozen=True)
class Staged(Node):
    """A function that returns functions: the costly outer part runs once, the inner ones often."""

    outer: Traced
    inner: tuple[Program, ...] = static()

    def __call__(self, *inputs: Any) -> list[Traced]:
        return [Traced(*pair) for pair in zip(self.inner, self.outer(*inputs), strict=True)]


def stage(
    function: Callable[..., Sequence[Traced]], *inputs: Any, source: Any, args: Sequence[Any]
) -> Staged:
    programs: list[Program] = []

    def outer(*arguments: Any) -> list[tuple[Any, ...]]:
        inner = function(*arguments)
        programs[:] = [traced.program for traced in inner]
        return [traced.data for traced in inner]

    return Staged(trace(outer, *inputs, source=source, args=args), tuple(programs))
