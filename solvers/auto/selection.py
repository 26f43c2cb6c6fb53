"""The parameters of `auto`, and its choice of a method from the problem's structure alone."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

from jax import Array

from lmrun import InputError, checks
from lmrun.oracles import ExampleSum, Oracles
from lmrun.solver import Configurable, Solver

from ..sampling import checked_seed
from .by_rows import gram_method, with_sampled_start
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
        subproblem: "dense", "banded", "sparse", "working_set", "gram", "cg" or "apg" (the
            paper's Algorithm 2). "auto" chooses.
        rho: The first damping, as a multiple of the curvature. None leaves it to the method.
        lower_bound: g* + h*, a number of at most inf g + inf h. None asks g and h for it, and does
            without if they do not know.
        preconditioner: Use the problem's preconditioner, if it has one and is not small.
        float32: Allow Jacobian products in float32 inside large subproblems. F, its gradient and
            the result are float64 either way.
        tuning: Other numbers for its heuristics, as an `lmrun.solvers.auto.Tuning`.
        seed: That of the samples on which a large sum over examples starts. None stands for the
            run's seed, and in the library for 0.
    """

    subproblem: str = "auto"
    rho: float | None = None
    lower_bound: float | None = None
    preconditioner: bool = True
    float32: bool = True
    tuning: Tuning | None = field(default=None, repr=False)
    seed: int | None = None

    def __post_init__(self) -> None:
        checks.validate(
            self,
            subproblem=checks.one_of(
                "auto", "dense", "banded", "sparse", "working_set", "gram", "cg", "apg"
            ),
            rho=checks.optional(checks.positive),
            lower_bound=checks.optional(checks.finite),
            preconditioner=checks.boolean,
            float32=checks.boolean,
            seed=checked_seed,
        )
        if not isinstance(self.tuning, Tuning | None):
            raise InputError(
                f"tuning must be an lmrun.solvers.auto.Tuning, not {self.tuning!r:.60}."
            )

    def for_refits(self) -> Self:
        """For a start beside the minimum, where F is wanted and not the last digits of x."""
        tuning = self.tuning or Tuning()
        dense = replace(tuning.dense, first_rho=1e-4, first_rho_in_a_box=1e-4, max_refinements=1)
        return replace(self, tuning=replace(tuning, dense=dense))

    def configure(self, oracles: Oracles, x0: Array) -> Solver[Any]:
        tuning, examples = self.tuning or Tuning(), self._examples(oracles)
        method = self._method(oracles, x0, examples, tuning)
        bound = oracles.lower_bound() if self.lower_bound is None else self.lower_bound
        title = f"auto: Levenberg–Marquardt with {method.describe(oracles)}"
        rho = method.first_rho(oracles) if self.rho is None else self.rho
        exact = OuterLoop(method, tuning.outer, rho, bound, title)
        if examples and self.subproblem == "auto":
            return with_sampled_start(exact, oracles, examples, tuning.sampled, self.seed)
        return exact

    def for_limits(self, oracles: Oracles, x0: Array) -> Solver[Any] | None:
        tuning = self.tuning or Tuning()
        if self.subproblem != "auto" or not tuning.selection.takes_newton_steps:
            return None
        from .newton.selection import interior_point  # which loads the sparse solvers

        return interior_point(oracles, x0, tuning)

    def _examples(self, oracles: Oracles) -> ExampleSum | None:
        """If the method may make use of them. A sparse Jacobian is better formed as a whole."""
        if self.subproblem == "gram":
            return oracles.examples()
        if self.subproblem != "auto" or oracles.has_preconditioner or not oracles.g.is_separable:
            return None
        examples = oracles.examples()
        return None if examples is None or examples.is_sparse else examples

    def _method(
        self, oracles: Oracles, x0: Array, examples: ExampleSum | None, tuning: Tuning
    ) -> Method:
        asked, limits = self.subproblem, tuning.selection
        if not oracles.g.is_separable and asked not in ("auto", "apg"):
            raise InputError(f"subproblem={asked} needs a separable g; apg takes any.")
        if asked == "apg" or not oracles.g.is_separable:
            return ProximalSteps(tuning.apg)

        d, uses_hook, method = x0.size, self.preconditioner and oracles.has_preconditioner, None
        # Rows are cheaper than columns, and every other matrix would grow with the data.
        is_chunked = bool(examples and examples.is_chunked)
        if asked == "gram" or is_chunked or (examples and d > CHEAP_VARIABLES):
            method = gram_method(oracles, x0, examples, tuning, asked == "gram")
        is_open = asked == "auto" and (not uses_hook or _has_cheap_jacobian(oracles, limits))
        if method := method or _by_columns(oracles, x0, asked, is_open and not is_chunked, tuning):
            return method
        if is_open and not examples and (method := gram_method(oracles, x0, None, tuning)):
            return method

        is_long = d + oracles.data_size() >= limits.float32_min_numbers
        operators = oracles.cg_operators(self.float32 and is_long, uses_hook)
        return ConjugateGradientSteps(operators, tuning.cg, _secant_pairs(oracles, limits))


def _by_columns(
    oracles: Oracles, x0: Array, asked: str, is_open: bool, tuning: Tuning
) -> Method | None:
    """A direct method that forms J by JVPs: the one that is asked for, or if `is_open` the best."""
    d, n, limits = oracles.variables.size, oracles.outputs.size, tuning.selection
    # The entries of a user's sparse array may leave a band, and the sparse method follows them.
    # So may those of an envelope, whose constraints come and go.
    is_large = is_open and d > limits.banded_min_variables and not oracles.h.is_piecewise
    if asked == "banded" or (is_large and not oracles.has_sparse_jac(x0)):
        detect = partial(detect_bandwidth, oracles, x0, limits.max_bandwidth)
        if (width := oracles.remembered("bandwidth", detect)) is not None:
            return DirectSteps(Banded(width), tuning.banded)
        if asked == "banded":
            raise InputError("subproblem=banded does not apply: no narrow band was found in JᵀJ.")
    if asked == "dense" or (is_open and _suits_dense(n, d, limits)):
        checks.require_memory("subproblem=dense", 32 * d * (n + 3 * d))
        return DenseSteps(Dense(), tuning.dense)
    if asked in ("sparse", "working_set") or is_open:
        from . import large  # which a small fit does not have to import

        return large.direct_method(oracles, x0, asked, tuning)
    return None


def _has_cheap_jacobian(oracles: Oracles, limits: SelectionTuning) -> bool:
    d, cost = oracles.variables.size, oracles.jacobian.cost_per_column
    return d <= limits.hook_min_variables and d * cost <= limits.hook_min_operations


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
