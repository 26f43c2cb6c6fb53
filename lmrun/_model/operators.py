"""What a CG solve applies many times: Jacobian products in float32, and the preconditioner hook.

Both come from one trace of the problem, so that XLA finds the forward pass that they share.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from ..floats import float_type
from ..preconditioners import Site
from ..pytrees import Node, branch, ravel, static, strongly_typed
from .arguments import cast_arguments
from .jacobian import differentiate
from .recall import recall_key, recalled
from .tracing import Staged, Tape, Traced, stage, trace

if TYPE_CHECKING:
    from ..oracles import Oracles, Point

Operator = Callable[[Array], Array]


@dataclass(frozen=True)
class CgOperators(Node):
    """`record` does the work that a point needs once, and `at` returns the operators there."""

    staged: Staged
    setup: Traced | None
    has_float32: bool = static()
    has_hook: bool = static()

    @classmethod
    def of(cls, oracles: "Oracles", float32: bool, with_hook: bool) -> Self:
        """In float32 if that is asked for and the problem's functions keep to it."""
        hook = oracles.problem.preconditioner if with_hook else None
        float32 &= oracles.jacobian.is_retraceable and float_type() == jnp.float64
        problem = oracles.problem

        def traced() -> Any:
            if float32:
                with suppress(Exception):  # float64 constants, in a loop's state for example
                    return cls._traced(oracles, hook, jnp.float32)
            return cls._traced(oracles, hook, float_type())

        functions = (problem.c, problem.jvp, problem.vjp, hook)
        key = recall_key(functions, problem.args, "operators", oracles.variables, float32)
        return recalled(key, problem.args, traced)

    @classmethod
    def _traced(cls, oracles: "Oracles", hook: Any, dtype: Any) -> Self:
        problem, variables, outputs = oracles.problem, oracles.variables, oracles.outputs
        float32 = dtype != float_type()
        args = cast_arguments(problem.args, dtype) if hook or float32 else ()
        like_x, like_c = (jax.ShapeDtypeStruct((n.size,), dtype) for n in (variables, outputs))

        def setup(x: Array, *args: Any) -> Any:
            return hook.setup(lambda x: problem.c(x, *args), variables.unravel(x), *args)

        def operators(
            shared: Any, arrays: list[Array], fixed: Any, *args: Any
        ) -> tuple[None, list[Traced]]:
            x, damping, free, room, probe = arrays
            found = _float32_products(oracles, x, like_c, args) if float32 else []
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
        staged = stage(operators, (), arrays, once and once.outputs, args=args)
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
        return strongly_typed(self.staged.record((), arrays, fixed)[1])

    def blank_tape(self) -> Tape:
        return tuple(jnp.zeros(like.shape, like.dtype) for like in self.staged.tape_shapes)

    def at(
        self, oracles: "Oracles", point: "Point", tape: Tape, dtype: Any, in_float32: Any
    ) -> tuple[Operator, Operator, Operator | None]:
        """The JVP, the VJP and the hook's v ↦ M⁻¹v (or None) on vectors of `dtype`.

        `in_float32`, which may be traced, says in which precision the products are computed.
        """
        found: list[Any] = self.staged.functions((), tape)

        def product(place: int, exact: Any, v: Array) -> Array:
            return branch(
                self.has_float32 and in_float32,
                lambda: found[place](v.astype(jnp.float32)).astype(dtype),
                lambda: exact(point, v),
            )

        jvp, vjp = partial(product, 0, oracles.jvp), partial(product, 1, oracles.vjp)

        def precondition(v: Array) -> Array:
            return found[-1](v.astype(self.dtype)).astype(dtype)

        return jvp, vjp, precondition if self.has_hook else None


def _float32_products(oracles: "Oracles", x: Array, like_c: Any, args: Any) -> list[Traced]:
    problem, unravel = oracles.problem, oracles.variables.unravel
    jvp, vjp = problem.jvp, problem.vjp
    if jvp and vjp:
        products = [
            trace(lambda u: ravel(jvp(unravel(x), unravel(u), *args)), x),
            trace(lambda v: ravel(vjp(unravel(x), oracles.outputs.unravel(v), *args)), like_c),
        ]
    else:
        _, forward, backward = differentiate(lambda x: ravel(problem.c(x, *args)), unravel(x))
        if forward is None:
            raise TypeError("the problem has no JVP")
        products = [
            trace(lambda u: forward(unravel(u)), x),
            trace(lambda v: ravel(backward(v)), like_c),
        ]
    if any(oracles.outputs.is_complex) or any(
        product.outputs.dtype != x.dtype for product in products
    ):
        raise TypeError("the problem computes in float64 whatever it is given")
    return products
