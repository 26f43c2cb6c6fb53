"""A function of pytrees, traced once for the shapes of its arguments, and then made to run."""

from collections.abc import Callable
from functools import cached_property, lru_cache, partial, wraps
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr

from .._support.interrupts import deferred_interrupt
from .._support.shortcuts import falling_back, is_plain
from ..floats import float_type
from ..machine import without_garbage_collection
from ..pytrees import has_tracers
from .callbacks import with_wide_callbacks
from .fingerprint import summary_of
from .interpreter import interpreted
from .kernels import KERNEL_OPTIONS, with_loops_as_kernels
from .rewriting import make_jaxpr
from .transformations import standard_promotion
from .xla import compiler_options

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
        with without_garbage_collection():
            self.closed, self.outputs = make_jaxpr(lambda *xs: function(*xs))(*arguments)

    def __call__(self, *arguments: Any) -> Any:
        """The operations again, for use inside another traced function."""
        return self._evaluate(self.closed.jaxpr, *arguments)

    def _evaluate(self, jaxpr: Jaxpr, *arguments: Any) -> Any:
        values = jax.core.eval_jaxpr(jaxpr, self.closed.consts, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(self.outputs), values)

    @cached_property
    def is_quick(self) -> bool:
        """Whether some calls of the interpreter are over sooner than the compiler."""
        summary = summary_of(self.closed.jaxpr)
        return summary.cost <= QUICK_COST and not (summary.is_open_ended or is_plain())

    def interpreted(self) -> Callable[..., Any]:
        return interpreted(self.closed, jax.tree.structure(self.outputs))

    def lowered(self, **options: Any) -> Callable[[], Callable[..., Any]]:
        """Do Python's part of compiling, and return XLA's. `options` are those of `jax.jit`."""
        plain, is_double = self.closed.jaxpr, float_type() == np.float64
        lowered, for_xla = None, compiler_options()
        with falling_back("the kernel"):
            if (jaxpr := with_loops_as_kernels(plain)) is not plain:
                lowered = self._lowered(jaxpr, options)
        if lowered is None:
            return partial(self._lowered(plain, options).compile, for_xla)

        def compile_or_do_without() -> Callable[..., Any]:
            with falling_back("the kernel"):
                return lowered.compile(for_xla | KERNEL_OPTIONS)
            with jax.enable_x64(is_double), standard_promotion():  # this may be another thread
                return self._lowered(plain, options).compile(for_xla)

        return compile_or_do_without

    def compiled(self, **xla_options: Any) -> Callable[..., Any]:
        if not xla_options:
            return self.lowered()()
        return self._lowered(self.closed.jaxpr, {}).compile(compiler_options() | xla_options)

    def _lowered(self, jaxpr: Jaxpr, options: dict[str, Any]) -> Any:
        def call(*arguments: Any) -> Any:
            return self._evaluate(jaxpr, *arguments)

        call.__name__ = self.name
        with without_garbage_collection():
            return jax.jit(with_wide_callbacks(call), **options).lower(*self.arguments)


def on_demand(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function of the oracles that is called a few times, and returns NumPy arrays.

    It is compiled only if the problem is too large for the interpreter. In traced code it is
    simply called.
    """

    @lru_cache(maxsize=32)
    def executable(shapes: Any, plain: bool) -> Callable[..., Any]:
        recorded = Recorded(function, *abstract(shapes))
        return recorded.interpreted() if recorded.is_quick else _awaited(recorded.compiled())

    @wraps(function)
    def call(*arguments: Any) -> Any:
        if has_tracers(arguments):
            return function(*arguments)
        return executable(shapes_in(arguments), is_plain())(*arguments)

    return call


def _awaited(code: Callable[..., Any]) -> Callable[..., Any]:
    def call(*arguments: Any) -> Any:
        with deferred_interrupt():
            return jax.device_get(code(*arguments))

    return call


def compiled_on_demand(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit` for a function of the oracles, with the callbacks that solvers have."""
    jitted = jax.jit(with_wide_callbacks(function))

    @wraps(function)
    def call(*arguments: Any) -> Any:
        with deferred_interrupt():
            return jax.block_until_ready(jitted(*arguments))

    return call
