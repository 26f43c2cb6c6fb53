"""A function of pytrees, traced once for the shapes of its arguments, and then made to run."""

from collections.abc import Callable
from functools import cache, cached_property, lru_cache, wraps
from typing import Any

import jax
import numpy as np

from .._support.interrupts import deferred_interrupt
from .callbacks import make_jaxpr, with_wide_callbacks
from .fingerprint import fingerprint
from .interpreter import interpreted
from .xla import compile_lowered, compiler_options

#: NumPy does about this many operations in a few milliseconds.
QUICK_COST = 5_000_000


def shapes_in(tree: Any) -> tuple[Any, tuple[tuple[Any, Any], ...]]:
    """What decides whether code for one tree of arguments serves another. `abstract` undoes it."""
    leaves, structure = jax.tree.flatten(tree)
    arrays = (a if hasattr(a, "dtype") else np.asarray(a) for a in leaves)
    return structure, tuple((a.shape, a.dtype) for a in arrays)


def abstract(shapes: tuple[Any, tuple[tuple[Any, Any], ...]]) -> Any:
    structure, leaves = shapes
    return structure.unflatten(jax.ShapeDtypeStruct(*leaf) for leaf in leaves)


class Recorded:
    """The operations of `function` on arguments of these shapes, which may be abstract."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self.name, self.arguments = function.__name__, arguments
        # A new function each time, or JAX would serve the jaxpr of an earlier call.
        self.closed, self.outputs = make_jaxpr(lambda *xs: function(*xs))(*arguments)

    def __call__(self, *arguments: Any) -> Any:
        """The operations again, for use inside another traced function."""
        leaves = jax.tree.leaves(arguments)
        values = jax.core.eval_jaxpr(self.closed.jaxpr, self.closed.consts, *leaves)
        return jax.tree.structure(self.outputs).unflatten(values)

    @cached_property
    def is_quick(self) -> bool:
        """Whether some calls of the interpreter are over sooner than the compiler."""
        jaxpr = self.closed.jaxpr
        summary = fingerprint(jaxpr, [*jaxpr.constvars, *jaxpr.invars])
        return summary.cost <= QUICK_COST and not summary.is_open_ended

    def interpreted(self) -> Callable[..., Any]:
        return interpreted(self.closed, jax.tree.structure(self.outputs))

    def lowered(self, **options: Any) -> Any:
        """`options` are those of `jax.jit`."""

        def call(*arguments: Any) -> Any:
            return self(*arguments)

        call.__name__ = self.name
        return jax.jit(with_wide_callbacks(call), **options).lower(*self.arguments)

    def compiled(self, **options: Any) -> Callable[..., Any]:
        """`options` are those of XLA."""
        return compile_lowered(self.lowered(), **options)


def on_demand(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function of the oracles that is called a few times, and returns NumPy arrays.

    It is compiled only if the problem is too large for the interpreter.
    """

    @lru_cache(maxsize=32)
    def executable(shapes: Any) -> Callable[..., Any]:
        recorded = Recorded(function, *abstract(shapes))
        return recorded.interpreted() if recorded.is_quick else _awaited(recorded.compiled())

    @wraps(function)
    def call(*arguments: Any) -> Any:
        return executable(shapes_in(arguments))(*arguments)

    return call


def _awaited(code: Callable[..., Any]) -> Callable[..., Any]:
    def call(*arguments: Any) -> Any:
        with deferred_interrupt():
            return jax.device_get(code(*arguments))

    return call


def compiled_on_demand(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit` for a function of the oracles, with the options and callbacks that solvers have."""

    @cache
    def jitted() -> Any:  # not at import, since finding the options starts the back end
        return jax.jit(with_wide_callbacks(function), compiler_options=compiler_options())

    @wraps(function)
    def call(*arguments: Any) -> Any:
        with deferred_interrupt():
            return jax.block_until_ready(jitted()(*arguments))

    return call
