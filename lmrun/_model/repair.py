"""Products for a c whose value is finite where automatic differentiation gives NaN or ∞.

The chain rule meets 0·∞ in ordinary models: in (t/τ)^β at t = 0, in a sigmoid whose exponential
overflows, and behind a `where` that masks missing data. The derivative exists, and differences find
it. The driver switches to these products when it first meets such a point, since they take longer
to compile.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from .._jaxpr.programs import Closure
from .._jaxpr.stages import Stages
from .._jaxpr.tracing import Tape
from .differences import directional_difference, typical_sizes
from .jacobian import Jacobian


@dataclass(frozen=True)
class RepairedJacobian(Jacobian):
    exact: Jacobian
    typical: Any
    forms_matrix: bool = False
    is_black_box: bool = False

    is_repaired = True

    @classmethod
    def of(cls, exact: Jacobian, x0: Any) -> Self:
        typical = typical_sizes(x0)
        return cls(exact, typical, exact.forms_matrix, exact.is_black_box)

    @property
    def c(self) -> Closure:  # type: ignore[override]
        return self.exact.c

    @property
    def accuracy(self) -> Any:
        return self.exact.accuracy

    def describe(self) -> str:
        remarks = self.exact.describe(), "differences where a derivative is not finite"
        return ", ".join(filter(None, remarks))

    def deadline(self, is_late: Callable[[], bool]) -> Any:
        return self.exact.deadline(is_late)

    def given_sparse(self, x: Any) -> Any:
        return self.exact.given_sparse(x)

    def keep_data(self) -> None:
        self.exact.keep_data()

    def forget(self) -> None:
        self.exact.forget()

    def raise_failure(self) -> None:
        self.exact.raise_failure()

    def linearize(self, x: Array) -> tuple[Array, Tape]:
        return self.exact.linearize(x)

    def stages(self, x: Array, tape: Tape) -> Stages:
        return self.exact.stages(x, tape)

    def jvp(self, x: Array, tape: Tape, u: Array) -> Array:
        """The residuals whose derivative is not finite get a difference in its place."""
        pushed = self.exact.jvp(x, tape, u)
        is_sound = jnp.isfinite(pushed)

        def repaired() -> Array:
            return jnp.where(is_sound, pushed, directional_difference(self.c, x, u, self.typical))

        return lax.cond(is_sound.all() | ~jnp.isfinite(u).all(), lambda: pushed, repaired)

    def vjp(self, x: Array, tape: Tape, v: Array) -> Array:
        """Each entry that is not finite is computed again from its column of J."""
        pulled = self.exact.vjp(x, tape, v)

        def repair_one(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            pulled, broken = carry
            is_next = jnp.arange(x.size) == jnp.argmax(broken)
            entry = v @ self.jvp(x, tape, is_next.astype(float))
            return jnp.where(is_next, entry, pulled), broken & ~is_next

        def has_broken(carry: tuple[Array, Array]) -> Array:
            _, broken = carry
            return broken.any()

        broken = ~jnp.isfinite(pulled) & jnp.isfinite(v).all()
        repaired, _ = lax.while_loop(has_broken, repair_one, (pulled, broken))
        return repaired
