"""The heuristics of `auto`, and a way to run it with any of them switched off."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from math import inf
from typing import Any, NamedTuple
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np
from ablation_cases import Case
from jax import Array

from lmrun import InputError, Result, Solver, Stop
from lmrun._driver.run import Run
from lmrun.losses import Huber
from lmrun.oracles import Oracles
from lmrun.pytrees import strongly_typed
from lmrun.solver import Info
from lmrun.solvers.auto import Auto, constants


class Heuristic(NamedTuple):
    #: Words of `Result.method`, or "robust" for such a loss, in the runs that it can affect.
    methods: tuple[str, ...]
    #: The values in `solvers/auto/constants.py` that switch it off.
    off: dict[str, Any]


def _for(*methods: str, **off: Any) -> Heuristic:
    return Heuristic(methods, off)


HEURISTICS = {
    "more damping after a poor step": _for("auto", RHO_GROWTH_POOR=1),
    "no damping for a linear model": _for("auto", LINEAR_TOLERANCE=0),
    "reweighting of robust losses": _for("robust", REWEIGHT_ROBUST_LOSSES=False),
    "undamped step before the end": _for("auto", MU_UNDAMPED=inf),
    "refinement by gradients": _for("auto", REFINEMENT_GAIN_RATIO=inf, MAX_FAILED_REFINEMENTS=0),
    "few refinements where they are costly": _for(
        *("CG", "Algorithm 2", "sparse", "stored"),
        **dict.fromkeys(("REFINEMENTS_CG", "REFINEMENTS_PROXIMAL", "REFINEMENTS_ON_HOST"), 60),
    ),
    "running maximum of the diagonal": _for(
        "QR", "banded", SCALING_MEMORY=0, SCALING_MEMORY_DENSE=0
    ),
    "decay of that maximum": _for("QR", SCALING_MEMORY_DENSE=1),
    "damping of relative changes": _for("QR", MAX_RELATIVE_DAMPING=0),
    "damping by magnitude": _for("QR", MAGNITUDE_DAMPING=0),
    "second-order correction": _for("QR", "banded", "sparse", CORRECTION_SHORTFALL=inf),
    "reuse of the Jacobian": _for("QR", REUSE_TOLERANCE=0),
    "BFGS for large residuals": _for("QR", LARGE_RESIDUAL_PROGRESS=0),
    "uniform scaling for weights": _for("QR", ONE_UNIT_MAX_MEAN=0),
    "less damping for a sparse problem": _for(
        "sparse", "stored", FIRST_RHO_SPARSE=constants.FIRST_RHO
    ),
    "late decay of that damping": _for("sparse", "stored", SPARSE_DECAY_ONSET=1),
    "fast fall of damping that is in the way": _for("sparse", "stored", OVERDAMPED_TOLERANCE=0),
    "no running maximum for a sparse problem": _for("sparse", SCALING_MEMORY_SPARSE=1),
    "slower fall of the damping": _for("CG", RHO_SHRINK_CG=constants.RHO_SHRINK),
    "less damping with a preconditioner": _for("given", FIRST_RHO_HOOK=constants.FIRST_RHO),
    "adaptive iteration limit": _for("CG", CG_LIMIT_FACTOR=1),
    "early end of CG": _for("CG", CG_NEGLIGIBLE_GAIN=0),
    "long CG solves before the end": _for("CG", CG_ITERATIONS_REFINING=constants.CG_ITERATIONS),
    "secant updates": _for("secant", SECANT_PAIRS=0),
    "slower growth of the limit with secants": _for(
        "secant", CG_GROWTH_TOLERANCE_SECANTS=constants.CG_GROWTH_TOLERANCE
    ),
    "reset of the secant pairs": _for("secant", SECANT_RESET_GAIN_RATIO=-inf),
    "fallback to quasi-Newton steps": _for("secant", QUASI_NEWTON_FALLBACK=False),
    "uniform scaling first": _for("diagonal", MIXED_UNITS_RATIO=-1, UNIFORM_WEIGHT_GROWTH=1),
    "detection of mixed units": _for("diagonal", MIXED_UNITS_RATIO=1e300),
    "Jacobi scaling when progress is slow": _for("diagonal", ACCURATE_MODEL_TOLERANCE=0),
    "line search": _for("CG", MAX_STEP_LENGTH=1),
    "adaptive restarts": _for("Algorithm 2", ADAPTIVE_RESTARTS=False),
    "allowance for the rounding of a prox": _for("Algorithm 2", PROX_ROUNDING_ERRORS=1),
}
#: These spend oracle calls to save time, so only the clock can judge them.
TIME_SAVERS = {
    "float32 products": _for("float32", FLOAT32_MIN_NUMBERS=10**15),
    "no secant updates on long vectors": _for("CG", SECANT_MIN_NUMBERS_PER_VARIABLE=0),
    "inexact subproblems with a working set": _for("working set", WORKING_SET_GAIN=0),
    "limited growth of a working set": _for("stored", WORKING_SET_INTAKE=10**9),
}
_DEFAULTS = {
    name: getattr(constants, name) for h in (HEURISTICS | TIME_SAVERS).values() for name in h.off
}
#: A run is given up after so many iterations. One with CG or Algorithm 2 also has a limit on calls.
MAX_ITERATIONS, MAX_ITERATIVE_CALLS = 500, 10_000


@dataclass(frozen=True)
class _WithConstants(Solver[Any]):
    """`auto` with its constants as traced arguments, so that one compilation serves all values."""

    solver: Solver[Any]
    values: dict[str, Any]

    leaves_saddles = True

    @property
    def trials_per_sample(self) -> int:
        return self.solver.trials_per_sample

    def describe(self) -> str:
        return self.solver.describe()

    def init(self, oracles: Oracles, x0: Array) -> Any:
        with patch.multiple(constants, **self.values):
            return self.solver.init(oracles, x0)

    def step(self, oracles: Oracles, state: Any, budget: Array) -> Any:
        with patch.multiple(constants, **self.values):
            return self.solver.step(oracles, state, budget)

    def info(self, oracles: Oracles, state: Any) -> Info:
        return self.solver.info(oracles, state)


class Ablation:
    """Runs of `auto` on one case, through the ordinary driver. Use it under `jax.enable_x64`."""

    def __init__(self, case: Case) -> None:
        self.case, self.stop = case, Stop(iterations=MAX_ITERATIONS, objective=case.target)
        self.runs: dict[Any, Run] = {}  # by the structure of the solver, which decides its code
        self.first = Run(case.problem, self, self.stop)  # type: ignore[arg-type]
        self.own_start = self.first.x0
        self.runs[jax.tree.structure(self.first.solver)] = self.first

    def configure(self, oracles: Oracles, x0: Array, **changes: Any) -> _WithConstants:
        values = {k: type(v)(changes.get(k, v)) for k, v in _DEFAULTS.items()}
        with patch.multiple(constants, **values):
            return _WithConstants(Auto(self.case.subproblem).configure(oracles, x0), values)

    def affects(self, heuristic: Heuristic) -> bool:
        is_robust = isinstance(self.case.problem.h, Huber)
        return any(word in self.first.title + " robust" * is_robust for word in heuristic.methods)

    def results(
        self, limits: Sequence[float] | None = None, **changes: Any
    ) -> Iterator[Result | None]:
        """A result for each start with these constants changed, or None if F is not finite there.

        `limits` are the oracle calls after which each run is given up.
        """
        solver = self.configure(self.first.oracles, jnp.asarray(self.own_start), **changes)
        solver = strongly_typed(solver)
        structure = jax.tree.structure(solver)
        if structure not in self.runs:
            self.runs[structure] = Run(self.case.problem, solver, self.stop)
        run = self.runs[structure]
        is_direct = "CG" not in run.title and "Algorithm 2" not in run.title
        limits = limits or [inf if is_direct else MAX_ITERATIVE_CALLS] * len(self.case.starts)
        for start, limit in zip(self.case.starts, limits, strict=True):
            x0 = self.own_start if start is None else np.asarray(start)
            was_repaired, result = run.is_repaired, _solve(run, solver, x0, limit)
            # A run that has met a derivative that is not finite stays repaired. Treat all alike.
            yield result if run.is_repaired == was_repaired else _solve(run, solver, x0, limit)


def oracle_calls(counts: Mapping[str, Any]) -> int:
    return counts["c_evals"] + counts["jvps"] + counts["vjps"]


def _solve(run: Run, solver: Solver[Any], x0: np.ndarray, limit: float) -> Result | None:
    def give_up_at_limit(run: Run) -> None:
        if oracle_calls(run.rows[-1]) > limit:
            run.interrupt("Too many oracle calls.")

    run.solver, run.x0, run.warnings, run.interruption = solver, x0, (), None
    run.inputs = jax.tree.leaves((solver, run.oracles))
    try:
        run.start(run.oracles.g.prox(jnp.asarray(x0), 1e-300))
    except InputError:
        return None
    return run.finish(give_up_at_limit)
