"""From random starts within wide bounds: `auto` beside SciPy's trf and fides.

All get the same starts and exact Jacobians. This is the part `far-starts` of bench.py.

Each of 12 models is fitted from 100 uniformly random starts. Four are stiff differential equations,
on which lmrun uses both cores and the peers one. A cell lists `multistart`, SciPy and fides, all
with their default tolerances. The peers get at most 300 trials for a run. A run arrives if its χ²
is within 0.1 of the least that any run has found. The seconds are those of a new process until a
run first arrives, compilation included, as the median over three other sets of starts. Both ratios
compare lmrun with the better peer.

The peer for the profile intervals of the signalling model is a loop of SciPy's warm-started refits
under Brent's method, on one core.
"""

import logging
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from time import perf_counter
from typing import Any

import common
import fides
import jax
import numpy as np
import scipy.optimize
import scipy.stats
from far_start_problems import KEPT_OUT, MODELS

import lmrun

ENTRANTS = "lmrun", "SciPy", "fides"
#: The starts of one search, and the seeds of those of the timed searches.
STARTS, SEEDS = 100, (1, 2, 3)
#: A run has reached the best minimum if its χ² is within this of the least that any run has found.
MARGIN = 0.1
#: The most trials of a run.
TRIALS = 300


def starts_of(name: str, seed: int = 0) -> np.ndarray:
    lower, upper = MODELS[name].bounds
    return np.random.default_rng(seed).uniform(lower, upper, (STARTS, lower.size))


def peer(entrant: str, residual: Any, data: Any, note: Callable[[Any], None] = id) -> Any:
    """A function from a start and bounds to the end of a run. `note` sees every F."""
    value = jax.jit(residual)
    jacobian = jax.jit(jax.jacfwd(residual))
    with_value = jax.jit(jax.jacfwd(lambda x, data: (residual(x, data),) * 2, has_aux=True))

    def residuals(x: Any) -> np.ndarray:
        note((r := np.asarray(value(x, data))) @ r)
        return r

    def with_scipy(start: Any, bounds: Any) -> tuple[float, np.ndarray]:
        fit = scipy.optimize.least_squares(
            residuals, start, lambda x: np.asarray(jacobian(x, data)), bounds, max_nfev=TRIALS
        )
        return 2 * fit.cost, fit.x

    def quadratic_model(x: Any) -> tuple[Any, Any, Any]:
        matrix, r = map(np.asarray, with_value(x, data))
        note(r @ r)
        return float(r @ r), 2 * r @ matrix, 2 * matrix.T @ matrix

    def with_fides(start: Any, bounds: Any) -> tuple[float, np.ndarray]:
        options = {"maxiter": TRIALS}
        optimizer = fides.Optimizer(quadratic_model, *bounds[::-1], logging.CRITICAL, options)
        with suppress(RuntimeError, ValueError):  # a derivative is not finite: keep the best point
            optimizer.minimize(np.array(start))
        return optimizer.fval_min, optimizer.x_min

    def run(start: Any, bounds: Any) -> tuple[float, Any]:
        with suppress(ValueError), warnings.catch_warnings(action="ignore"):
            return {"SciPy": with_scipy, "fides": with_fides}[entrant](start, bounds)
        return np.inf, start

    return run


def ends(name: str, entrant: str) -> list[float]:
    """F at the end of the run from each start."""
    (residual, data), bounds, starts = MODELS[name].fit(), MODELS[name].bounds, starts_of(name)
    if entrant == "lmrun":
        minima = lmrun.multistart(
            residual, starts[0], (data,), bounds=bounds, starts=starts[1:], verbose=False
        )
        return minima.objectives.tolist()
    run = peer(entrant, residual, data)
    return [run(start, bounds)[0] for start in starts]


def seconds_to_best(name: str, entrant: str, seed: int, target: float) -> float:
    """In a new process, until F is first at the target. Each entrant takes the starts in turn."""
    (residual, data), bounds = MODELS[name].fit(), MODELS[name].bounds
    starts, search, started = starts_of(name, seed), lmrun.multistart, perf_counter()
    if entrant == "lmrun":
        stop = lmrun.Stop(objective=target)
        minima = search(
            residual, starts[0], (data,), bounds=bounds, starts=starts[1:], stop=stop, verbose=False
        )
        return perf_counter() - started if minima.best.objective <= target else np.inf

    def note(objective: float) -> None:
        if objective <= target:
            raise StopIteration

    run = peer(entrant, residual, data, note)
    try:
        for start in starts:
            run(start, bounds)
    except StopIteration:
        return perf_counter() - started
    return np.inf


def profiles() -> list[list[Any]]:
    """The 95% intervals of the signalling model, with each entrant's model compiled beforehand."""
    model, rise = MODELS["signalling"], scipy.stats.chi2.ppf(0.95, 1)
    (residual, data), bounds = model.fit(), np.array(model.bounds)
    fit = lmrun.least_squares(residual, np.array(model.truth), (data,), model.bounds)
    value, jacobian = jax.jit(residual), jax.jit(jax.jacfwd(residual))
    jax.block_until_ready((value(fit.x, data), jacobian(fit.x, data)))

    def end(index: int, side: int) -> float:
        """Steps outwards that double, and then Brent's method. Refits start from the last one."""
        is_free, x = np.arange(fit.x.size) != index, fit.x.copy()

        def whole(others: np.ndarray) -> np.ndarray:
            return np.insert(others, index, x[index])

        @lru_cache
        def excess(place: float) -> float:
            x[index] = place
            refit = scipy.optimize.least_squares(
                lambda others: np.asarray(value(whole(others), data)),
                x[is_free],
                lambda others: np.asarray(jacobian(whole(others), data))[:, is_free],
                bounds[:, is_free],
            )
            x[is_free] = refit.x
            return 2 * refit.cost - fit.objective - rise

        inside, step = fit.x[index], (-0.1, 0.1)[side]
        while inside != bounds[side, index]:
            outside = float(np.clip(inside + step, *bounds[:, index]))
            if excess(outside) > 0:
                return scipy.optimize.brentq(excess, inside, outside, xtol=1e-6)
            inside, step = outside, 2 * step
        return inside

    with warnings.catch_warnings(action="ignore"):
        ours, our_ends = common.timed(lambda: fit.intervals(absolute=True, verbose=False))
    theirs, their_ends = common.timed(lambda: [[end(k, s) for k in range(6)] for s in (0, 1)])
    difference = np.abs(np.subtract(our_ends, their_ends)).max()
    return [[common.compared(ours, theirs), f"{difference:.0e}"]]


def measure() -> dict[str, common.Table]:
    rows = []
    for name in MODELS:
        found = np.array([common.in_child(ends, name, entrant) for entrant in ENTRANTS])
        target = np.nanmin(found) + MARGIN
        counts = (found <= target).sum(axis=1)
        times = [
            np.median([common.in_child(seconds_to_best, name, e, seed, target) for seed in SEEDS])
            for e in ENTRANTS
        ]
        rows.append(
            [
                name + " (tuned on)" * (name not in KEPT_OUT),
                ", ".join(map(str, counts)),
                common.as_ratio(counts[0] / max(counts[1:])),
                ", ".join(map(common.as_seconds, times)),
                common.as_ratio(min(times[1:]) / times[0]),
            ]
        )
        print(*rows[-1], flush=True)
    header = ["model", f"starts of {STARTS} that arrive", "ratio", "seconds to the first", "speed"]
    return {
        "far starts": common.Table(header, rows),
        "profiles": common.Table(
            ["time", "largest difference of an end"], common.in_child(profiles)
        ),
    }
