"""The heuristics of `auto`, and a way to run it with any of them switched off."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from math import inf
from typing import Any, NamedTuple

import numpy as np
from ablation_cases import Case

from lmrun import InputError, Result, Stop
from lmrun._driver.prepare import Prepared
from lmrun._driver.run import Run, Watch
from lmrun._driver.setup import Setup
from lmrun.solvers.auto import Auto
from lmrun.solvers.auto.tuning import Tuning


class Heuristic(NamedTuple):
    #: Words of `Result.method`, or "robust" for such a loss, in the runs that it can affect.
    methods: tuple[str, ...]
    #: The values that switch it off, by the part of `Tuning` and the field.
    off: dict[tuple[str, str], Any]


def _for(methods: str, parts: str, **off: Any) -> Heuristic:
    changes = {(part, name): value for part in parts.split() for name, value in off.items()}
    return Heuristic(tuple(methods.split(", ")), changes)


_CG, _EVERY_METHOD = Tuning().cg, "dense banded sparse cg apg"
HEURISTICS = {
    "more damping after a poor step": _for("auto", "outer", rho_growth_poor=1),
    "no damping for a linear model": _for("auto", "outer", linear_tolerance=0),
    "reweighting of robust losses": _for("robust", _EVERY_METHOD, reweights_robust_losses=False),
    "undamped step before the end": _for("auto", "outer", mu_undamped=inf),
    "refinement by gradients": _for(
        "auto", "outer", refinement_gain_ratio=inf, max_failed_refinements=0
    ),
    "few refinements where they are costly": _for(
        "CG, Algorithm 2, sparse, stored", "cg apg sparse", max_refinements=60
    ),
    "running maximum of the diagonal": _for("QR, banded", "dense banded", scaling_memory=0),
    "decay of that maximum": _for("QR", "dense", scaling_memory=1),
    "damping of relative changes": _for("QR", "dense", max_relative_damping=0),
    "damping by magnitude": _for("QR", "dense", magnitude_damping=0),
    "second-order correction": _for(
        "QR, banded, sparse", "dense banded sparse", correction_shortfall=inf
    ),
    "reuse of the Jacobian": _for("QR", "dense", reuse_tolerance=0),
    "BFGS for large residuals": _for("QR", "dense", large_residual_progress=0),
    "steps short of the bounds": _for("active set", "dense", kept_distance=0),
    "no damping by magnitude in a box": _for("active set", "dense", box_width=0),
    "more damping at a start in a box": _for("active set", "dense", first_rho_in_a_box=0.1),
    "noise floor of an integrator": _for("forward mode", "outer", noise_share=inf),
    "uniform scaling for weights": _for("QR", "dense", one_unit_max_mean=0),
    "less damping for a sparse problem": _for("sparse, stored", "sparse", first_rho=_CG.first_rho),
    "late decay of that damping": _for("sparse, stored", "sparse", decay_onset=1),
    "fast fall of damping that is in the way": _for(
        "sparse, stored", "sparse", overdamped_tolerance=0
    ),
    "no running maximum for a sparse problem": _for("sparse", "sparse", scaling_memory=1),
    "slower fall of the damping": _for("CG", "cg", rho_shrink=Tuning().dense.rho_shrink),
    "less damping with a preconditioner": _for("given", "cg", first_rho_with_hook=_CG.first_rho),
    "adaptive iteration limit": _for("CG", "cg", limit_factor=1),
    "early end of CG": _for("CG", "cg", negligible_gain=0),
    "long CG solves before the end": _for("CG", "cg", iterations_refining=_CG.iterations),
    "secant updates": _for("secant", "selection", secant_pairs=0),
    "slower growth of the limit with secants": _for(
        "secant", "cg", growth_tolerance_with_secants=_CG.growth_tolerance
    ),
    "reset of the secant pairs": _for("secant", "cg", secant_reset_gain_ratio=-inf),
    "fallback to quasi-Newton steps": _for("secant", "cg", quasi_newton_fallback=False),
    "uniform scaling first": _for("diagonal", "cg", mixed_units_ratio=-1, uniform_weight_growth=1),
    "detection of mixed units": _for("diagonal", "cg", mixed_units_ratio=1e300),
    "Jacobi scaling when progress is slow": _for("diagonal", "cg", accurate_model_tolerance=0),
    "line search": _for("CG", "cg", max_step_length=1),
    "adaptive restarts": _for("Algorithm 2", "apg", adaptive_restarts=False),
    "allowance for the rounding of a prox": _for("Algorithm 2", "apg", prox_rounding_errors=1),
    "line search on an envelope": _for("rounds", "dense sparse", searches_envelopes=False),
    "majorant near a kink": _for("rounds", "dense sparse", reweights_robust_losses=False),
    "curvature of c in an envelope": _for("rounds", "dense sparse", estimates_bending=False),
    "no fall of negligible damping": _for("rounds", "outer", negligible_damping=-inf),
    "damping kept between rounds": _for("rounds", "outer", mu_min_next_round=1e20),
    "wide start of a quadratic program": _for("interior", "newton", wide_start=1),
}
#: These spend oracle calls to save time, so only the clock can judge them.
TIME_SAVERS = {
    "float32 products": _for("float32", "selection", float32_min_numbers=10**15),
    "no secant updates on long vectors": _for("CG", "selection", secant_min_numbers_per_variable=0),
    "inexact subproblems with a working set": _for("working set", "sparse", working_set_gain=0),
    "limited growth of a working set": _for("stored", "sparse", working_set_intake=10**9),
}
#: A run is given up after so many iterations. One with CG or Algorithm 2 also has a limit on calls.
MAX_ITERATIONS, MAX_ITERATIVE_CALLS = 500, 10_000


def tuning_with(changes: Mapping[tuple[str, str], Any]) -> Tuning:
    """Each number that any heuristic changes is an array, so one compilation serves all values."""
    tuning = Tuning()
    for heuristic in (HEURISTICS | TIME_SAVERS).values():
        for part, name in heuristic.off:
            usual = getattr(getattr(Tuning(), part), name)
            value = type(usual)(changes.get((part, name), usual))
            value = value if part == "selection" else np.asarray(value)
            tuning = replace(tuning, **{part: replace(getattr(tuning, part), **{name: value})})
    return tuning


class Ablation:
    """Runs of `auto` on one case, through the ordinary driver. Use it under `jax.enable_x64`."""

    def __init__(self, case: Case, iterations: int = MAX_ITERATIONS) -> None:
        self.case, self.stop = case, Stop(iterations=iterations, objective=case.target)
        self.usual = Setup.of(case.problem, self._choice({}))

    def _choice(self, off: Mapping[tuple[str, str], Any]) -> Auto:
        tuning = tuning_with(off)
        selection = replace(tuning.selection, takes_newton_steps=not self.case.in_rounds)
        return Auto(self.case.subproblem, tuning=replace(tuning, selection=selection))

    def affects(self, heuristic: Heuristic) -> bool:
        words = self.usual.solver.describe() + " robust" * self.usual.oracles.h.is_robust
        return any(word in words for word in heuristic.methods)

    def results(
        self, limits: Sequence[float] | None = None, off: Mapping[tuple[str, str], Any] = {}
    ) -> Iterator[Result | None]:
        """A result for each start with these numbers changed, or None if F is not finite there.

        `limits` are the oracle calls after which each run is given up.
        """
        oracles, own_start = self.usual.oracles, self.usual.x0
        setup = Setup.for_prepared(Prepared(oracles, own_start, ()), self._choice(off))
        is_direct = not any(word in setup.solver.describe() for word in ("CG", "Algorithm 2"))
        limits = limits or [inf if is_direct else MAX_ITERATIVE_CALLS] * len(self.case.starts)
        for start, limit in zip(self.case.starts, limits, strict=True):
            x0 = oracles.g.nearest_feasible(own_start if start is None else np.array(start, float))
            yield self._solve(setup._replace(x0=np.asarray(x0)), limit)

    def _solve(self, setup: Setup, limit: float) -> Result | None:
        def give_up_at_limit(run: Run) -> None:
            if oracle_calls(run.rows[-1]) > limit:
                run.interrupt("Too many oracle calls.")

        try:
            run = Run(setup, self.stop)
        except InputError:
            return None
        return run.finish(Watch(give_up_at_limit))


def oracle_calls(counts: Mapping[str, Any]) -> int:
    return counts["c_evals"] + counts["jvps"] + counts["vjps"]
