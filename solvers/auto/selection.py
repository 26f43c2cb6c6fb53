"""The parameters of `auto`, and its choice of a method from the problem's structure alone."""

from dataclasses import dataclass
from typing import Any

from jax import Array

from lmrun import InputError, checks
from lmrun.oracles import Oracles
from lmrun.regularizers import Separable
from lmrun.solver import Configurable, Solver

from . import constants
from .cg.policy import ConjugateGradientSteps
from .direct.banded import Banded, detect_bandwidth
from .direct.dense import Dense
from .direct.policy import BandedSteps, DenseSteps
from .method import Method
from .outer_loop import OuterLoop
from .proximal import ProximalSteps


@dataclass(frozen=True)
class Auto(Configurable):
    """A Levenberg–Marquardt method that chooses its linear algebra from the problem's structure.

    Attributes:
        subproblem: "dense", "banded", "sparse", "working_set", "cg" or "apg" (the paper's
            Algorithm 2). "auto" chooses.
        rho: The first damping, as a multiple of the curvature. None leaves it to the method.
        lower_bound: g* + h*, a number of at most inf g + inf h. None asks g and h for it, and does
            without if they do not know.
        preconditioner: Use the problem's preconditioner, if it has one.
        float32: Allow Jacobian products in float32 inside large subproblems. F, its gradient and
            the result are float64 either way.
    """

    subproblem: str = "auto"
    rho: float | None = None
    lower_bound: float | None = None
    preconditioner: bool = True
    float32: bool = True

    def __post_init__(self) -> None:
        checks.validate(
            self,
            subproblem=checks.one_of(
                "auto", "dense", "banded", "sparse", "working_set", "cg", "apg"
            ),
            rho=checks.optional(checks.positive),
            lower_bound=checks.optional(checks.finite),
            preconditioner=checks.boolean,
            float32=checks.boolean,
        )

    def configure(self, oracles: Oracles, x0: Array) -> Solver[Any]:
        method = self._method(oracles, x0)
        bound = oracles.lower_bound() if self.lower_bound is None else self.lower_bound
        title = f"auto: Levenberg–Marquardt with {method.describe(oracles)}"
        return OuterLoop(method, self.rho or method.first_rho, bound, title)

    def _method(self, oracles: Oracles, x0: Array) -> Method:
        d, n, asked = oracles.variables.size, oracles.outputs.size, self.subproblem
        if not isinstance(oracles.g, Separable):
            if asked not in ("auto", "apg"):
                raise InputError(f"subproblem={asked} needs a separable g; apg takes any.")
            return ProximalSteps()
        if asked == "apg":
            return ProximalSteps()

        uses_hook = self.preconditioner and oracles.has_preconditioner
        is_open = asked == "auto" and not uses_hook
        # The entries of a user's sparse array may leave a band, and the sparse method follows them.
        is_large = is_open and d > constants.BANDED_MIN_VARIABLES
        if asked == "banded" or (is_large and not oracles.has_sparse_jac(x0)):
            if (width := detect_bandwidth(oracles, x0)) is not None:
                return BandedSteps(Banded(width))
            if asked == "banded":
                raise InputError(
                    "subproblem=banded does not apply: no narrow band was found in JᵀJ."
                )
        if asked == "dense" or (is_open and _suits_dense(n, d)):
            checks.require_memory("subproblem=dense", 32 * d * (n + 3 * d))
            return DenseSteps(Dense.of(oracles))
        if asked in ("sparse", "working_set") or is_open:
            from . import large  # which a small fit does not have to import

            if method := large.direct_method(oracles, x0, asked):
                return method

        is_long = d + oracles.data_size() >= constants.FLOAT32_MIN_NUMBERS
        operators = oracles.cg_operators(self.float32 and is_long, uses_hook)
        return ConjugateGradientSteps(operators, _secant_pairs(oracles))


def _suits_dense(n: int, d: int) -> bool:
    fits = d <= constants.DENSE_MAX_VARIABLES and n * d <= constants.DENSE_MAX_ENTRIES
    is_cheap = d <= constants.DENSE_CHEAP_VARIABLES or n * d**2 <= constants.DENSE_MAX_OPERATIONS
    return fits and is_cheap


def _secant_pairs(oracles: Oracles) -> int:
    d = oracles.variables.size
    is_cheap = (
        d <= constants.SECANT_SHORT_VECTORS
        or oracles.footprint() >= constants.SECANT_MIN_NUMBERS_PER_VARIABLE * d
    )
    return constants.SECANT_PAIRS if is_cheap else 0
