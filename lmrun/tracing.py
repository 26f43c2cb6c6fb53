"""Functions as pytrees: the program is static, and the arrays that it closes over are data.

This is what lets one compiled solver serve every data set of the same shape, and what lets a
linearisation outlive the compiled call that made it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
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
        values = jax.core.eval_jaxpr(self.program.jaxpr, self.data, *jax.tree.leaves(inputs))
        return jax.tree.unflatten(jax.tree.structure(self.outputs), values)

    @property
    def outputs(self) -> Any:
        """The shapes and types of the result."""
        structure, shapes = self.program.outputs
        return structure.unflatten(shapes)


def trace(function: Callable[..., Any], *inputs: Any, source: Any = None) -> Traced:
    """Run `function` once on the shapes of `inputs`. `source` is the user's function inside it."""
    closed, shapes = jax.make_jaxpr(lambda *xs: function(*xs), return_shape=True)(*inputs)
    leaves, structure = jax.tree.flatten(shapes)
    program = Program(closed.jaxpr, (structure, tuple(leaves)), source)
    return Traced(program, tuple(closed.consts))
