"""Compiling functions of pytrees, for calls from the host.

XLA's options apply to one program each, so the process is left as it is.
"""

import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial, wraps
from inspect import signature
from time import perf_counter
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr

from .._support.cache import Kind, cached
from .._support.device import current_device, is_on_cpu
from .._support.interrupts import deferred_interrupt
from .._support.shortcuts import falling_back, is_plain
from ..floats import float_type
from ..machine import without_garbage_collection
from ..pytrees import has_tracers
from .batched_lapack import one_matrix_at_a_time
from .callbacks import with_nan_for_hidden_errors, with_wide_callbacks
from .context import standard_arithmetic
from .jaxprs import fresh_jaxpr
from .kernels import KERNEL_OPTIONS, as_one_kernel, with_loops_as_kernels
from .primitives import FACTORISATIONS
from .sharding import placement, sharding_of
from .small_products import with_unrolled_products
from .summary import Summary, summarise

Executable = Callable[..., Any]


class _CompileTime(threading.local):
    seconds = 0.0


_compile_time = _CompileTime()


def compile_seconds() -> float:
    """The time that this thread has spent `compiling`. A run takes it off its clock."""
    return _compile_time.seconds


@contextmanager
def compiling() -> Iterator[None]:
    before, started = _compile_time.seconds, perf_counter()
    try:
        yield
    finally:
        _compile_time.seconds = before + perf_counter() - started


def compiler_options() -> dict[str, Any]:
    """XLA's older code generator compiles a solver in half the time. Later JAX no longer has it.

    It can change the last digit of a fused operation. Do not add
    xla_cpu_copy_insertion_use_region_analysis: that halves the time of a `scan`, but it lets nested
    loops overwrite a value that is still needed.
    """
    has_choice = jax.__version_info__ < (0, 11) and is_on_cpu()
    return {"xla_cpu_use_fusion_emitters": False} if has_choice and not is_plain() else {}


class Computation:
    """A function of pytrees, traced once for the shapes of its arguments, which may be abstract."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._name, self._arguments = function.__name__, arguments
        with without_garbage_collection():
            self._closed, self.outputs = fresh_jaxpr(function, *arguments)

    def __call__(self, *arguments: Any) -> Any:
        """The operations again, for use inside another traced function."""
        return self._evaluate(self._closed.jaxpr, *arguments)

    @cached_property
    def summary(self) -> Summary:
        return summarise(self._closed.jaxpr)

    def executable(self, **jit_options: Any) -> Executable:
        return self.lowered(**jit_options)()

    def lowered(self, **jit_options: Any) -> Callable[[], Executable]:
        """Do Python's part of making an executable, and return XLA's, which any thread may do."""
        plain, is_double = with_unrolled_products(self._closed.jaxpr), float_type() == np.float64
        lowered, options, device = None, compiler_options(), current_device()
        with falling_back("the kernel"):
            if (jaxpr := with_loops_as_kernels(plain)) is not plain:
                lowered = self._lower(jaxpr, **jit_options)
        if lowered is None:
            return partial(self._lower(plain, **jit_options).compile, options)

        def compile_or_do_without() -> Executable:
            with falling_back("the kernel"):
                return lowered.compile(options | KERNEL_OPTIONS)
            with jax.enable_x64(is_double), jax.default_device(device), standard_arithmetic():
                return self._lower(plain, **jit_options).compile(options)

        return compile_or_do_without

    def for_rows(self, rows: int, as_kernel: bool, lanes: int | None) -> Executable:
        """Code for so many rows of all arguments but the first, which several threads may call.

        Without a kernel, `vmap` spreads the cost of each of XLA's tasks over this many `lanes`.
        """
        shared, *own = self._arguments
        stacked = jax.tree.map(lambda a: jax.ShapeDtypeStruct((rows, *a.shape), a.dtype), own)

        def mapped(function: Executable, lanes: int | None) -> Computation:
            def chunk(shared: Any, *stacked: Any) -> Any:
                return lax.map(lambda row: function(shared, *row), stacked, batch_size=lanes)

            calls_lapack = is_on_cpu() and self.summary.may_have(FACTORISATIONS)
            whole = one_matrix_at_a_time(chunk) if calls_lapack else chunk
            return Computation(whole, shared, *stacked)

        if as_kernel:
            with falling_back("the kernel"):
                chunk = mapped(as_one_kernel(self), None)
                options = compiler_options() | KERNEL_OPTIONS
                return chunk._lower(chunk._closed.jaxpr).compile(options)
        return mapped(self, lanes).executable()

    def _evaluate(self, jaxpr: Jaxpr, *arguments: Any) -> Any:
        values = jax.core.eval_jaxpr(jaxpr, self._closed.consts, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(self.outputs), values)

    def _lower(self, jaxpr: Jaxpr, **jit_options: Any) -> Any:
        def call(*arguments: Any) -> Any:
            return self._evaluate(jaxpr, *arguments)

        call.__name__ = self._name
        jit_options |= placement(self._arguments)
        whole = with_wide_callbacks(call) if self.summary.has_callbacks else call
        with without_garbage_collection():
            return jax.jit(whole, **jit_options).lower(*self._arguments)


class Shapes(NamedTuple):
    """What decides whether the code for one tree of arguments serves another."""

    structure: Any
    leaves: tuple[tuple[Any, Any, Any], ...]
    device: Any

    @classmethod
    def of(cls, tree: Any) -> Self:
        leaves, structure = jax.tree.flatten(tree)
        arrays = (a if hasattr(a, "shape") else np.asarray(a) for a in leaves)
        kinds = tuple((a.shape, a.dtype, sharding_of(a)) for a in arrays)
        return cls(structure, kinds, current_device())

    def abstract(self) -> Any:
        leaves = (jax.ShapeDtypeStruct(*leaf, sharding=place) for *leaf, place in self.leaves)
        return self.structure.unflatten(leaves)


class CompiledMethods:
    """Calls of `function(owner, *arguments)` as compiled code, which return JAX's arrays.

    The owner is flattened once, since that takes longer than a small call.
    """

    def __init__(self, owner: Any) -> None:
        self._leaves, self._shapes = jax.tree.leaves(owner), Shapes.of(owner)
        self._code: dict[Hashable, Executable] = {}

    def __call__(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """An argument that is no array must have the same shapes in every call."""
        key = function, *[getattr(argument, "shape", None) for argument in arguments]
        if key not in self._code:
            shapes = self._shapes, Shapes.of(arguments)
            self._code[key] = _executable(function, *shapes, float_type(), is_plain())
        return self._code[key](self._leaves, *arguments)


@cached(Kind.MODEL)
def _executable(
    function: Callable[..., Any], owner: Shapes, arguments: Shapes, *settings: Hashable
) -> Executable:
    @wraps(function)
    def on_leaves(leaves: list[Any], *arguments: Any) -> Any:
        return function(owner.structure.unflatten(leaves), *arguments)

    with compiling():
        leaves = jax.tree.leaves(owner.abstract())
        computation = Computation(on_leaves, leaves, *arguments.abstract())
        code = computation.executable()

    if not computation.summary.has_callbacks:
        return code
    return deferred_interrupt()(with_nan_for_hidden_errors(code, computation.outputs))


def compiled(function: Callable[..., Any]) -> Executable:
    """For a function that only JAX can run. On the host it is compiled, and returns NumPy's arrays.

    In traced code it is simply called.
    """

    @wraps(function)
    def call(owner: Any, *arguments: Any, **named: Any) -> Any:
        if named:
            arguments = signature(function).bind(owner, *arguments, **named).args[1:]
        if has_tracers((owner, arguments)):
            return function(owner, *arguments)
        results = CompiledMethods(owner)(function, *arguments)
        return jax.tree.map(lambda array: np.asarray(array)[()], results)

    return call


def cached_jit(function: Callable[..., Any], kind: Kind = Kind.MODEL) -> Any:
    """`jax.jit`, with its code in lmrun's cache. A call's `key` is all else that it depends on."""

    @cached(kind)
    def jitted(shapes: Shapes, key: Hashable) -> Executable:
        def fresh(*arguments: Any) -> Any:  # JAX keeps code for as long as its function lives
            return function(*arguments)

        fresh.__name__ = function.__name__
        return jax.jit(fresh, **placement(shapes.abstract()))

    return lambda *arguments, key=None: jitted(Shapes.of(arguments), key)(*arguments)
