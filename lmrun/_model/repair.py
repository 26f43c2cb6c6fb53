"""Products for a c whose value is finite where automatic differentiation gives NaN or ∞.

The chain rule meets 0·∞ in ordinary models: in (t/τ)^β at t = 0, in a sigmoid whose exponential
overflows, and behind a `where` that masks missing data. The derivative exists, and differences find
it. The driver switches to these products when it first meets such a point. The same code runs
traced and on the host.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from jax import Array

from .._jaxpr.programs import Closure
from .._jaxpr.stages import Stages
from .._jaxpr.tracing import Tape
from ..pytrees import branch, numpy_for, while_loop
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

    def _for_host(self) -> Self:
        return self.replace(exact=self.exact.on_host)

    def at_base(self, base: Any, args: Any) -> Self:
        return self.replace(exact=self.exact.at_base(base, args))

    def calling_back(self) -> Any:
        return self.exact.calling_back()

    def given_sparse(self, x: Any) -> Any:
        return self.exact.given_sparse(x)

    def keep_data(self) -> None:
        self.exact.keep_data()

    def forget(self) -> None:
        self.exact.forget()

    def linearize(self, x: Array) -> tuple[Array, Tape]:
        return self.exact.linearize(x)

    def stages(self, x: Array, tape: Tape) -> Stages:
        return self.exact.stages(x, tape)

    def stage_products(self, *arguments: Any) -> Any:
        return self.exact.stage_products(*arguments)  # type: ignore[attr-defined]

    def columns(self, x: Array, tape: Tape, colours: Any = None) -> Any:
        if numpy_for(x) is not np:
            return super().columns(x, tape, colours)
        columns = np.array(self.exact.columns(x, tape, colours))
        labels = np.arange(x.size) if colours is None else colours
        for colour in np.flatnonzero(~np.isfinite(columns).all(axis=1)):
            columns[colour] = self._completed(columns[colour], x, 1.0 * (labels == colour))
        return columns

    def jvp(self, x: Array, tape: Tape, u: Array) -> Array:
        numpy, pushed = numpy_for(x), self.exact.jvp(x, tape, u)
        is_broken = ~numpy.isfinite(pushed).all() & numpy.isfinite(u).all()
        return branch(is_broken, lambda: self._completed(pushed, x, u), lambda: pushed)

    def _completed(self, pushed: Array, x: Array, u: Array) -> Array:
        """The residuals whose derivative is not finite get a difference in its place."""
        numpy, difference = numpy_for(x), directional_difference(self.c, x, u, self.typical)
        return numpy.where(numpy.isfinite(pushed), pushed, difference)

    def vjp(self, x: Array, tape: Tape, v: Array) -> Array:
        """Each entry that is not finite is computed again from its column of J."""
        numpy, pulled = numpy_for(x), self.exact.vjp(x, tape, v)

        def repair_one(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            pulled, broken = carry
            is_next = numpy.arange(x.size) == broken.argmax()
            entry = v @ self.jvp(x, tape, is_next.astype(float))
            return numpy.where(is_next, entry, pulled), broken & ~is_next

        broken = ~numpy.isfinite(pulled) & numpy.isfinite(v).all()
        return while_loop(lambda carry: carry[1].any(), repair_one, (pulled, broken))[0]

    def rows(self, x: Array, tape: Tape) -> Any:
        return self.columns(x, tape).T if numpy_for(x) is np else super().rows(x, tape)
