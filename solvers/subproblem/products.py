"""The operators of the CG method: Jacobian products in float32, and the preconditioner hook.

Both come from one trace of the problem, so that XLA finds the forward pass that they share.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from lmrun.jacobian import differentiate
from lmrun.oracles import Oracles
from lmrun.preconditioners import Site
from lmrun.prepare import cast_arguments
from lmrun.pytrees import Node, ravel, static, strongly_typed
from lmrun.tracing import Staged, Tape, Traced, stage, trace

from .method import Face


class Operators(NamedTuple):
    """At one point; each is None where it is not to be had."""

    jvp: Traced | None
    vjp: Traced | None
    precondition: Traced | None


@dataclass(frozen=True)
class Products(Node):
    staged: Staged
    setup: Traced | None
    single: bool = static()
    has_hook: bool = static()

    @classmethod
    def of(cls, oracles: Oracles, single: bool) -> Self:
        """In float32 if that is asked for and the problem's functions keep to it."""
        if single:
            try:
                return cls._traced(oracles, jnp.float32)
            except Exception:  # float64 constants, in a loop's state for example
                pass
        return cls._traced(oracles, jnp.float64)

    @classmethod
    def _traced(cls, oracles: Oracles, dtype: Any) -> Self:
        problem, variables, outputs = oracles.problem, oracles.variables, oracles.outputs
        hook, single = problem.preconditioner, dtype == jnp.float32
        args = cast_arguments(problem, dtype) if hook or single else ()
        like_x, like_c = (jax.ShapeDtypeStruct((n.size,), dtype) for n in (variables, outputs))

        def setup(x: Array, *args: Any) -> Any:
            return hook.setup(lambda x: problem.c(x, *args), variables.unravel(x), *args)  # type: ignore[union-attr]

        def operators(
            shared: Any, arrays: list[Array], fixed: Any, *args: Any
        ) -> tuple[None, list[Traced]]:
            x, damping, free, room, probe = arrays
            found = _single_products(oracles, x, like_c, args) if single else []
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
                    return _packed(variables.arrays(solve(variables.unravel(v)))).astype(dtype)

                found.append(trace(flat, x))
            return None, found

        once = trace(setup, like_x, source=hook, args=args) if hasattr(hook, "setup") else None
        arrays = [like_x, jax.ShapeDtypeStruct((), dtype), like_x, like_x, like_c]
        staged = stage(operators, (), arrays, once and once.outputs, args=args)
        return cls(staged, once, single, bool(hook))

    @property
    def dtype(self) -> Any:
        return jnp.float32 if self.single else jnp.float64

    def fixed(self, x0: Array) -> Any:
        return self.setup(x0.astype(self.dtype)) if self.setup else None

    def record(self, x: Array, damping: Array, face: Face, probe: Array, fixed: Any) -> Tape:
        """The forward pass in float32, and the hook: what the operators at x need."""
        free, room = jnp.broadcast_to(face.free, x.shape), face.room(x)
        arrays = [a.astype(self.dtype) for a in (x, damping, free, room, probe)]
        return strongly_typed(self.staged.record((), arrays, fixed)[1])

    def blank_tape(self) -> Tape:
        arrays, _ = self.staged.outer.outputs
        return tuple(jnp.zeros(arrays[at].shape, arrays[at].dtype) for at in self.staged.taped)

    def operators(self, tape: Tape) -> Operators:
        found = self.staged.functions((), tape)
        jvp, vjp = found[:2] if self.single else (None, None)
        return Operators(jvp, vjp, found[-1] if self.has_hook else None)


def _single_products(oracles: Oracles, x: Array, like_c: Any, args: Any) -> list[Traced]:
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
            trace(lambda v: _packed(backward(v)), like_c),
        ]
    if any(oracles.outputs.is_complex) or any(
        product.outputs.dtype != x.dtype for product in products
    ):
        raise TypeError("the problem computes in float64 whatever it is given")
    return products


def _packed(tree: Any) -> Array:
    """`ravel`. XLA's CPU code for a concatenation fused with its inputs is not vectorised."""
    first, *others = map(jnp.ravel, jax.tree.leaves(tree))
    vector, start = jnp.pad(first, (0, sum(map(len, others)))), len(first)
    for part in others:
        vector = jax.lax.dynamic_update_slice(vector, part.astype(vector.dtype), (start,))
        start += len(part)
    return vector
