"""What a CG solve applies many times: Jacobian products in float32, and the preconditioner hook.

Both come from one trace of the problem, so that XLA finds the forward pass that they share.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from .._jaxpr.programs import Closure
from .._jaxpr.tracing import PartialEvaluation, Tape, partially_evaluated, trace
from ..floats import float_type
from ..preconditioners import Site
from ..problem import Problem
from ..pytrees import Layout, Node, Vector, branch, ravel, static, strongly_typed
from .arguments import cast_arguments
from .jacobian import differentiate

Operator = Callable[[Vector], Vector]


@dataclass(frozen=True)
class CgOperators(Node):
    """`record` does the work that a point needs once, and `at` returns the operators there."""

    staged: PartialEvaluation
    setup: Closure | None
    has_float32: bool = static()
    has_hook: bool = static()

    @classmethod
    def of(
        cls, problem: Problem, variables: Layout, outputs: Layout, float32: bool, with_hook: bool
    ) -> Self:
        """In float32 if that is asked for and the problem's functions keep to it."""
        hook = problem.preconditioner if with_hook else None
        if float32 and float_type() == jnp.float64:
            with suppress(Exception):  # float64 constants, in a loop's state for example
                return cls._traced(problem, variables, outputs, hook, jnp.float32)
        return cls._traced(problem, variables, outputs, hook, float_type())

    @classmethod
    def _traced(
        cls, problem: Problem, variables: Layout, outputs: Layout, hook: Any, dtype: Any
    ) -> Self:
        float32 = dtype != float_type()
        args = cast_arguments(problem.args, dtype) if hook or float32 else ()
        like_x, like_c = (jax.ShapeDtypeStruct((n.size,), dtype) for n in (variables, outputs))

        def setup(x: Array, *args: Any) -> Any:
            return hook.setup(lambda x: problem.c(x, *args), variables.unravel(x), *args)

        def operators(
            shared: Any, arrays: list[Array], fixed: Any, *args: Any
        ) -> tuple[None, list[Closure]]:
            x, damping, free, room, probe = arrays
            found = _float32_products(problem, variables, outputs, x, args) if float32 else []
            if hook:
                site = Site(
                    x=variables.unravel(x),
                    damping=damping,
                    free=variables.unravel(free),
                    room=variables.unravel(room),
                    probe=outputs.unravel(probe),
                    c=lambda x: problem.c(x, *args),
                    fixed=fixed,
                )
                solve = hook(site, *args)

                def flat(v: Array) -> Array:
                    return ravel(variables.arrays(solve(variables.unravel(v)))).astype(dtype)

                found.append(trace(flat, x))
            return None, found

        once = trace(setup, like_x, source=hook, args=args) if hasattr(hook, "setup") else None
        arrays = [like_x, jax.ShapeDtypeStruct((), dtype), like_x, like_x, like_c]
        staged = partially_evaluated(operators, (), arrays, once and once.outputs, args=args)
        return cls(staged, once, float32, bool(hook))

    @property
    def dtype(self) -> Any:
        return jnp.float32 if self.has_float32 else float_type()

    def set_up_hook(self, x0: Array) -> Any:
        """What the hook's method `setup` returns, if it has one."""
        return self.setup(x0.astype(self.dtype)) if self.setup else None

    def record(
        self, x: Array, damping: Array, free: Array, room: Array, probe: Array, fixed: Any
    ) -> Tape:
        """Run the hook at this `Site`, and in float32 the forward pass: one evaluation of c."""
        site = x, damping, jnp.broadcast_to(free, x.shape), room, probe
        arrays = [array.astype(self.dtype) for array in site]
        _, tape = self.staged.record((), arrays, fixed)
        return strongly_typed(tape)

    def blank_tape(self) -> Tape:
        return tuple(jnp.zeros(like.shape, like.dtype) for like in self.staged.tape_shapes)

    def at(
        self, exact_jvp: Operator, exact_vjp: Operator, tape: Tape, dtype: Any, in_float32: Any
    ) -> tuple[Operator, Operator, Operator | None]:
        """The JVP, the VJP and the hook's v ↦ M⁻¹v (or None) on vectors of `dtype`.

        `in_float32`, which may be traced, says in which precision the products are computed.
        """
        functions = iter(self.staged.functions((), tape))

        def in_either_precision(exact: Operator) -> Operator:
            if not self.has_float32:
                return exact
            single = next(functions)
            return lambda v: branch(
                in_float32, lambda: single(v.astype(jnp.float32)).astype(dtype), lambda: exact(v)
            )

        jvp, vjp = in_either_precision(exact_jvp), in_either_precision(exact_vjp)
        if (hook := next(functions, None)) is None:
            return jvp, vjp, None
        return jvp, vjp, lambda v: hook(v.astype(self.dtype)).astype(dtype)


def _float32_products(
    problem: Problem, variables: Layout, outputs: Layout, x: Array, args: Any
) -> list[Closure]:
    unravel, like_c = variables.unravel, jax.ShapeDtypeStruct((outputs.size,), x.dtype)
    jvp, vjp = problem.jvp, problem.vjp
    if jvp and vjp:
        products = [
            trace(lambda u: ravel(jvp(unravel(x), unravel(u), *args)), x),
            trace(lambda v: ravel(vjp(unravel(x), outputs.unravel(v), *args)), like_c),
        ]
    else:
        _, forward, backward = differentiate(lambda x: ravel(problem.c(x, *args)), unravel(x))
        if forward is None:
            raise TypeError("the problem has no JVP")
        products = [
            trace(lambda u: forward(unravel(u)), x),
            trace(lambda v: ravel(backward(v)), like_c),
        ]
    if any(outputs.is_complex) or any(product.outputs.dtype != x.dtype for product in products):
        raise TypeError("the problem computes in float64 whatever it is given")
    return products
