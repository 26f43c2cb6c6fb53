"""The parameters of `auto`, and its choice of a method from the problem's structure alone."""

from dataclasses import dataclass, field
from typing import Any

from jax import Array

from lmrun import InputError, checks
from lmrun.oracles import Oracles
from lmrun.solver import Configurable, Solver

from .cg.policy import ConjugateGradientSteps
from .direct.banded import Banded, detect_bandwidth
from .direct.dense import CHEAP_VARIABLES, Dense
from .direct.policy import DenseSteps, DirectSteps
from .method import Method
from .outer_loop import OuterLoop
from .proximal import ProximalSteps
from .tuning import SelectionTuning, Tuning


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
        tuning: Other numbers for its heuristics, as an `lmrun.solvers.auto.Tuning`.
    """

    subproblem: str = "auto"
    rho: float | None = None
    lower_bound: float | None = None
    preconditioner: bool = True
    float32: bool = True
    tuning: Tuning | None = field(default=None, repr=False)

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
        if not isinstance(self.tuning, Tuning | None):
            raise InputError(
                f"tuning must be an lmrun.solvers.auto.Tuning, not {self.tuning!r:.60}."
            )

    def configure(self, oracles: Oracles, x0: Array) -> Solver[Any]:
        tuning = self.tuning or Tuning()
        method = self._method(oracles, x0, tuning)
        bound = oracles.lower_bound() if self.lower_bound is None else self.lower_bound
        title = f"auto: Levenberg–Marquardt with {method.describe(oracles)}"
        return OuterLoop(
            method, tuning.outer, method.first_rho if self.rho is None else self.rho, bound, title
        )

    def _method(self, oracles: Oracles, x0: Array, tuning: Tuning) -> Method:
        d, n, asked = oracles.variables.size, oracles.outputs.size, self.subproblem
        limits = tuning.selection
        if not oracles.g.is_separable:
            if asked not in ("auto", "apg"):
                raise InputError(f"subproblem={asked} needs a separable g; apg takes any.")
            return ProximalSteps(tuning.apg)
        if asked == "apg":
            return ProximalSteps(tuning.apg)

        uses_hook = self.preconditioner and oracles.has_preconditioner
        is_open = asked == "auto" and not uses_hook
        # The entries of a user's sparse array may leave a band, and the sparse method follows them.
        # So may those of an envelope, whose constraints come and go.
        is_large = is_open and d > limits.banded_min_variables and not oracles.h.is_piecewise
        if asked == "banded" or (is_large and not oracles.has_sparse_jac(x0)):
            if (width := detect_bandwidth(oracles, x0, limits.max_bandwidth)) is not None:
                return DirectSteps(Banded(width), tuning.banded)
            if asked == "banded":
                raise InputError(
                    "subproblem=banded does not apply: no narrow band was found in JᵀJ."
                )
        if asked == "dense" or (is_open and _suits_dense(n, d, limits)):
            checks.require_memory("subproblem=dense", 32 * d * (n + 3 * d))
            return DenseSteps(Dense.of(oracles), tuning.dense)
        if asked in ("sparse", "working_set") or is_open:
            from . import large  # which a small fit does not have to import

            if method := large.direct_method(oracles, x0, asked, tuning):
                return method

        is_long = d + oracles.data_size() >= limits.float32_min_numbers
        operators = oracles.cg_operators(self.float32 and is_long, uses_hook)
        return ConjugateGradientSteps(operators, tuning.cg, _secant_pairs(oracles, limits))


def _suits_dense(n: int, d: int, limits: SelectionTuning) -> bool:
    fits = d <= limits.dense_max_variables and n * d <= limits.dense_max_entries
    is_cheap = d <= CHEAP_VARIABLES or n * d**2 <= limits.dense_max_operations
    return fits and is_cheap


def _secant_pairs(oracles: Oracles, limits: SelectionTuning) -> int:
    d = oracles.variables.size
    is_cheap = (
        d <= limits.secant_short_vectors
        or oracles.footprint() >= limits.secant_min_numbers_per_variable * d
    )
    return limits.secant_pairs if is_cheap else 0
