"""`auto`: choose the method for the subproblem from the problem's structure alone."""

from dataclasses import dataclass, replace
from typing import Any

import jax
from jax import Array

from lmrun import InputError, checks
from lmrun.oracles import Oracles
from lmrun.regularizers import Separable
from lmrun.solver import Configurable, Solver

from .adaptive import Adaptive
from .subproblem.banded import Banded, detect_bandwidth
from .subproblem.cg import ConjugateGradients
from .subproblem.dense import Dense, DenseReused
from .subproblem.method import Method
from .subproblem.products import Products
from .subproblem.proximal import Proximal


@dataclass(frozen=True)
class Auto(Configurable):
    """Chooses the method; `Adaptive` runs it. docs/methods.md describes the parameters."""

    subproblem: str = "auto"
    rho: float | None = None
    lower_bound: float | None = None
    preconditioner: bool = True
    float32: bool = True

    def __post_init__(self) -> None:
        checks.validate(
            self,
            subproblem=checks.one_of("auto", "dense", "banded", "cg", "apg"),
            rho=checks.optional(checks.positive),
            lower_bound=checks.optional(checks.finite),
            preconditioner=checks.boolean,
            float32=checks.boolean,
        )

    def configure(self, oracles: Oracles, x0: Array) -> Solver[Any]:
        if not self.preconditioner:
            oracles = oracles.replace(problem=replace(oracles.problem, preconditioner=None))
        method = self._method(oracles, x0)
        bound = oracles.lower_bound() if self.lower_bound is None else self.lower_bound
        title = f"auto: Levenberg–Marquardt with {method.describe(oracles)}"
        return Adaptive(method, self.rho or method.first_rho, bound, title)

    def _method(self, oracles: Oracles, x0: Array) -> Method:
        d, n, asked = oracles.variables.size, oracles.outputs.size, self.subproblem
        if not isinstance(oracles.g, Separable):
            if asked not in ("auto", "apg"):
                raise InputError(f"subproblem={asked} needs a separable g; apg takes any.")
            return Proximal()
        if asked == "apg":
            return Proximal()
        free_choice = asked == "auto" and not oracles.problem.preconditioner
        if asked == "banded" or (free_choice and d > 100):
            if (width := detect_bandwidth(oracles, x0)) is not None:
                return Banded(width)
            if asked == "banded":
                raise InputError("subproblem=banded does not apply: JᵀJ has no narrow band.")
        is_small = d <= 500 and n * d <= 5e7 and (d <= 50 or n * d**2 <= 1e9)
        if asked == "dense" or (free_choice and is_small):
            checks.require_memory("subproblem=dense", 32 * d * (n + 3 * d))
            return (Dense if d < 24 else DenseReused).of(oracles)
        data = sum(leaf.size for leaf in jax.tree.leaves(oracles.jacobian))
        single = self.float32 and oracles.jacobian.is_retraceable and d + data >= 100_000
        products = Products.of(oracles, single)
        return ConjugateGradients(products, _secant_pairs(oracles))


def _secant_pairs(oracles: Oracles) -> int:
    """In each CG step a pair costs four passes over x, which should be little beside a product."""
    d, footprint = oracles.variables.size, oracles.footprint()
    products_are_costly = footprint >= max(20 * d, 100_000)
    # Without a hook they save so many products that short vectors are reason enough.
    return 10 * (products_are_costly or (d <= 20_000 and not oracles.problem.preconditioner))
