"""How a program is run: `choose_engine` decides, and a `Computation` carries that out.

XLA's options apply to one program each, so the process is left as it is.
"""

from collections.abc import Callable, Hashable
from enum import Enum
from functools import cached_property, partial, wraps
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr

from .._support.cache import Kind, cached
from .._support.interrupts import deferred_interrupt
from .._support.shortcuts import falling_back, is_plain
from ..floats import float_type
from ..machine import without_garbage_collection
from ..pytrees import has_tracers, is_tracer
from .batched_lapack import one_matrix_at_a_time
from .callbacks import with_wide_callbacks
from .context import standard_promotion
from .interpreter import interpreted
from .jaxprs import fresh_jaxpr
from .kernels import (
    KERNEL_OPTIONS,
    as_one_kernel,
    fits_one_kernel,
    on_calling_thread,
    with_loops_as_kernels,
)
from .primitives import FACTORISATIONS
from .sharding import mesh_of, placement, sharding_of
from .small_products import with_unrolled_products
from .summary import Summary, summarise

#: NumPy does about this many operations in a few milliseconds.
QUICK_COST = 5_000_000
#: The interpreter runs a program of this cost once in the time that XLA takes to compile it.
_ONE_RUN_COST = 400_000
#: The same for a `scan` of so many operations.
_ONE_RUN_SCAN = 30_000

Executable = Callable[..., Any]


class Engine(Enum):
    EAGER = "JAX, one operation at a time"
    INTERPRETER = "NumPy"
    XLA = "compiled code"
    KERNEL = "compiled code in one piece"


class Use(Enum):
    FEW_CALLS = "so few that compiling may not pay"
    WHOLE_SOLVES = "thousands of calls, each of which is a solve"
    TRACED_FOR_EACH_CALL = "a check of each fit in a loop"


def choose_engine(program: Summary, use: Use, passes: int = 1) -> Engine:
    """The engine with which the work is over soonest. A call runs `program` this many times."""
    if is_plain():
        return Engine.XLA
    if use == Use.WHOLE_SOLVES:
        return Engine.KERNEL if fits_one_kernel(program) else Engine.XLA
    if use == Use.FEW_CALLS:
        is_quick = passes * program.cost <= QUICK_COST and not program.is_open_ended
    else:
        is_quick = program.cost <= _ONE_RUN_COST
    return Engine.INTERPRETER if is_quick else Engine.XLA


def compiler_options() -> dict[str, Any]:
    """XLA's older code generator compiles a solver in half the time. Later JAX no longer has it.

    It can change the last digit of a fused operation. Do not add
    xla_cpu_copy_insertion_use_region_analysis: that halves the time of a `scan`, but it lets nested
    loops overwrite a value that is still needed.
    """
    has_choice = jax.__version_info__ < (0, 11) and jax.default_backend() == "cpu"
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

    def executable(self, engine: Engine = Engine.XLA, **jit_options: Any) -> Executable:
        return self.prepared(engine, **jit_options)()

    def prepared(self, engine: Engine, **jit_options: Any) -> Callable[[], Executable]:
        """Do Python's part of making an executable, and return XLA's, which any thread may do."""
        if engine == Engine.INTERPRETER:
            return partial(interpreted, self._closed, jax.tree.structure(self.outputs))
        plain, is_double = with_unrolled_products(self._closed.jaxpr), float_type() == np.float64
        lowered, options = None, compiler_options()
        with falling_back("the kernel"):
            if (jaxpr := with_loops_as_kernels(plain)) is not plain:
                lowered = self._lowered(jaxpr, **jit_options)
        if lowered is None:
            return partial(self._lowered(plain, **jit_options).compile, options)

        def compile_or_do_without() -> Executable:
            with falling_back("the kernel"):
                return lowered.compile(options | KERNEL_OPTIONS)
            with jax.enable_x64(is_double), standard_promotion():
                return self._lowered(plain, **jit_options).compile(options)

        return compile_or_do_without

    def for_short_calls(self, engine: Engine) -> tuple[Executable, Engine]:
        """Code for calls of microseconds, and the engine that it has got.

        The function must return a vector whose first entry is never negative.
        """

        def compiled(function: Executable, **options: Any) -> Executable:
            # Code that is compiled ahead of time is slow to call if it has a callback.
            whole = with_wide_callbacks(on_calling_thread(function))
            call = jax.jit(whole, compiler_options=compiler_options() | options)
            with deferred_interrupt():
                jax.block_until_ready(call(*self._arguments))
            return call

        if engine == Engine.KERNEL:
            with falling_back("the kernel"):
                return compiled(as_one_kernel(self), **KERNEL_OPTIONS), engine
        return compiled(self), Engine.XLA

    def for_rows(self, engine: Engine, rows: int, lanes: int | None) -> Executable:
        """Code for so many rows of all arguments but the first, which several threads may call.

        Without a kernel, `vmap` spreads the cost of each of XLA's tasks over this many `lanes`.
        """
        shared, *own = self._arguments
        stacked = jax.tree.map(lambda a: jax.ShapeDtypeStruct((rows, *a.shape), a.dtype), own)

        def mapped(function: Executable, lanes: int | None) -> Computation:
            def chunk(shared: Any, *stacked: Any) -> Any:
                return lax.map(lambda row: function(shared, *row), stacked, batch_size=lanes)

            calls_lapack = self.summary.may_have(FACTORISATIONS)
            whole = one_matrix_at_a_time(chunk) if calls_lapack else chunk
            return Computation(whole, shared, *stacked)

        if engine == Engine.KERNEL:
            with falling_back("the kernel"):
                chunk = mapped(as_one_kernel(self), None)
                options = compiler_options() | KERNEL_OPTIONS
                return chunk._lowered(chunk._closed.jaxpr).compile(options)
        return mapped(self, lanes).executable()

    def _evaluate(self, jaxpr: Jaxpr, *arguments: Any) -> Any:
        values = jax.core.eval_jaxpr(jaxpr, self._closed.consts, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(self.outputs), values)

    def _lowered(self, jaxpr: Jaxpr, **jit_options: Any) -> Any:
        def call(*arguments: Any) -> Any:
            return self._evaluate(jaxpr, *arguments)

        call.__name__ = self._name
        jit_options |= placement(self._arguments)
        with without_garbage_collection():
            return jax.jit(with_wide_callbacks(call), **jit_options).lower(*self._arguments)


def run_once(function: Callable[[], Any], engine: Engine) -> Any:
    """`function()`, eagerly or with the interpreter for JAX's operations. NumPy does its own."""
    if engine == Engine.EAGER:
        return function()
    returned = None

    def traced_part() -> list[Any]:
        nonlocal returned
        returned = function()
        return [leaf for leaf in jax.tree.leaves(returned) if is_tracer(leaf)]

    closed, shapes = fresh_jaxpr(traced_part)
    values = iter(interpreted(closed, jax.tree.structure(shapes), _ONE_RUN_SCAN)())
    return jax.tree.map(lambda leaf: next(values) if is_tracer(leaf) else leaf, returned)


class Shapes(NamedTuple):
    """What decides whether the code for one tree of arguments serves another."""

    structure: Any
    leaves: tuple[tuple[Any, Any, Any], ...]

    @classmethod
    def of(cls, tree: Any) -> Self:
        leaves, structure = jax.tree.flatten(tree)
        arrays = (a if hasattr(a, "shape") else np.asarray(a) for a in leaves)
        return cls(structure, tuple((a.shape, a.dtype, sharding_of(a)) for a in arrays))

    def abstract(self) -> Any:
        leaves = (jax.ShapeDtypeStruct(*leaf, sharding=place) for *leaf, place in self.leaves)
        return self.structure.unflatten(leaves)


def on_demand(function: Callable[..., Any]) -> Executable:
    """For a function of the oracles that is called a few times, and returns NumPy arrays.

    It is compiled only if the problem is too large for the interpreter. In traced code it is
    simply called.
    """

    @cached(Kind.HELPER)
    def executable(shapes: Shapes, plain: bool) -> Executable:
        computation = Computation(function, *shapes.abstract())
        is_spread = mesh_of(shapes.abstract()) is not None
        engine = Engine.XLA if is_spread else choose_engine(computation.summary, Use.FEW_CALLS)
        code = computation.executable(engine)
        return code if engine == Engine.INTERPRETER else _awaited(code, jax.device_get)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        if has_tracers(arguments):
            return function(*arguments)
        return executable(Shapes.of(arguments), is_plain())(*arguments)

    return call


def cached_jit(function: Callable[..., Any], kind: Kind = Kind.HELPER, **options: Any) -> Any:
    """`jax.jit`, with its code in lmrun's cache. A call's `key` is all else that it depends on."""

    @cached(kind)
    def jitted(shapes: Shapes, key: Hashable) -> Executable:
        def fresh(*arguments: Any) -> Any:  # JAX keeps code for as long as its function lives
            return function(*arguments)

        fresh.__name__ = function.__name__
        return jax.jit(fresh, **options, **placement(shapes.abstract()))

    return lambda *arguments, key=None: jitted(Shapes.of(arguments), key)(*arguments)


def compiled_on_demand(function: Callable[..., Any]) -> Executable:
    """`jax.jit` for a function of the oracles, with the callbacks that solvers have."""
    code = cached_jit(with_wide_callbacks(function))
    return wraps(function)(_awaited(code, jax.block_until_ready))


def _awaited(code: Executable, wait: Callable[[Any], Any]) -> Executable:
    def call(*arguments: Any) -> Any:
        with deferred_interrupt():
            return wait(code(*arguments))

    return call
