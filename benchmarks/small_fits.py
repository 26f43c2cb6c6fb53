"""Small fits by the wall, against optimistix: the first one, a loop of them, and a batch.

`auto` has its defaults, and optimistix's Levenberg–Marquardt method has tolerances of 1e-8. The
first fit is made in a new process that has imported the library, and is the median of three. The
loop calls `least_squares` with new data in `args`. The batch is `least_squares_many`, with its
standard errors, against optimistix under `jit(vmap)`.

The first table includes compilation. The second has the median call of the loop and the median of
three later batches, and counts the fits that end over a millionth above the other's objective.
"""

from collections.abc import Callable
from statistics import median
from time import perf_counter
from typing import Any, NamedTuple

import common
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import lmrun

SEED, BATCH, LOOP, FIRST_SOLVES = 101, 10_000, 400, 3
#: For optimistix. With these its objectives agree with lmrun's to about nine digits.
TOLERANCE = 1e-8

CHANNELS, TIMES, DELAYS = np.linspace(-3, 3, 64), np.linspace(0, 6, 200), np.linspace(0, 8, 100)


def gaussian(p: Array, y: Array) -> Array:
    return p[0] * jnp.exp(-0.5 * ((CHANNELS - p[1]) / p[2]) ** 2) + p[3] - y


def oscillation(p: Array, y: Array) -> Array:
    return p[0] * jnp.exp(-p[1] * TIMES) * jnp.cos(p[2] * TIMES + p[3]) + p[4] - y


def two_decays(p: Array, y: Array) -> Array:
    return p[0] * jnp.exp(-p[1] * DELAYS) + p[2] * jnp.exp(-p[3] * DELAYS) - y


def predator_and_prey(p: Array, y: Array) -> Array:
    def slope(state: Array) -> Array:
        return state * jnp.array([p[0] - p[1] * state[1], p[2] * state[0] - p[3]])

    def midpoint_step(state: Array, _: None) -> tuple[Array, Array]:
        return (state + 0.1 * slope(state + 0.05 * slope(state)),) * 2

    return lax.scan(midpoint_step, jnp.array([1.5, 0.7]), length=60)[1].ravel() - y


class Model(NamedTuple):
    residual: Callable[[Array, Array], Array]
    typical: tuple[float, ...]  # the true parameters lie within 15% of these
    start: tuple[float, ...]
    noise: float


MODELS = {
    "Gaussian (4 × 64)": Model(gaussian, (2, 0.4, 0.8, 0.5), (1, 0.1, 1, 0), 0.05),
    "oscillation (5 × 200)": Model(oscillation, (2, 0.4, 3, 0.5, 0.3), (1, 0.6, 3, 0, 0), 0.05),
    "two decays (4 × 100)": Model(two_decays, (3, 2.5, 1, 0.3), (1, 1.5, 0.5, 0.1), 0.01),
    "ODE by `scan` (4 × 120)": Model(predator_and_prey, (1, 1, 1, 1), (0.9, 1, 1, 1.1), 0.05),
}


def rows_of(name: str, count: int) -> np.ndarray:
    model, random = MODELS[name], np.random.default_rng(SEED)
    truths = model.typical * random.uniform(0.85, 1.15, (count, len(model.typical)))
    exact = np.asarray(jax.jit(jax.vmap(model.residual, (0, None)))(truths, 0.0))
    return exact + model.noise * random.normal(size=exact.shape)


def _fitters(name: str) -> dict[str, Callable[[Any], Any]]:
    """Each as its documentation shows it."""
    import optimistix

    residual, x0 = MODELS[name].residual, np.array(MODELS[name].start, float)
    method, start = optimistix.LevenbergMarquardt(TOLERANCE, TOLERANCE), jax.device_put(x0)
    return {
        "lmrun": lambda y: lmrun.least_squares(residual, x0, (y,)).x,
        "optimistix": lambda y: (
            optimistix.least_squares(residual, method, start, y, throw=False).value
        ),
    }


def _seconds(function: Callable[[Any], Any], argument: Any) -> float:
    started = perf_counter()
    np.asarray(function(argument))
    return perf_counter() - started


def first_solve(name: str, entrant: str, y: list[float]) -> float:
    return _seconds(_fitters(name)[entrant], np.array(y))


def loop(name: str) -> dict[str, Any]:
    """The two take turns in blocks. Returns the median fit, and the total with compilation."""
    fitters, rows = _fitters(name), rows_of(name, LOOP)
    times: dict[str, list[float]] = {entrant: [] for entrant in fitters}
    for block in np.split(rows, 8):
        for entrant, fit in fitters.items():
            times[entrant] += [_seconds(fit, y) for y in block]
    return {entrant: (median(seconds), sum(seconds)) for entrant, seconds in times.items()}


def batch(name: str) -> dict[str, Any]:
    """Returns the first call and the median of the later ones, and the fits that each loses."""
    model, rows = MODELS[name], rows_of(name, BATCH)
    fitters = {
        "lmrun": lambda rows: (
            lmrun.least_squares_many(model.residual, list(model.start), (rows,)).x
        ),
        "optimistix": jax.jit(jax.vmap(_fitters(name)["optimistix"])),
    }
    first, *later = ([_seconds(fit, rows) for fit in fitters.values()] for _ in range(4))
    objective = jax.vmap(lambda p, y: jnp.sum(model.residual(p, y) ** 2))
    found = np.array([objective(fit(rows), rows) for fit in fitters.values()])
    worse = np.sum(~(found <= np.fmin(*found) * (1 + 1e-6)), axis=1)
    return dict(zip(fitters, zip(np.median(later, axis=0), first, worse, strict=True), strict=True))


def measure() -> dict[str, common.Table]:
    """The table of times with compilation, and the one without."""
    rows, totals = [], []
    for name in MODELS:
        y, entrants = rows_of(name, 1)[0].tolist(), ("lmrun", "optimistix")
        turns = [
            [common.in_child(first_solve, name, e, y) for e in entrants]
            for _ in range(FIRST_SOLVES)
        ]
        looped, batched = (np.array([*common.in_child(f, name).values()]).T for f in (loop, batch))
        first = np.median(turns, axis=0)
        totals.append([name, _cell(first, "s"), _cell(looped[1], "s"), _cell(batched[1], "s")])
        worse = "{:.0f} and {:.0f}".format(*batched[2])
        rows.append([name, _cell(1e3 * looped[0], "ms"), _cell(batched[0], "s"), worse])
    model, many = "model (parameters × points)", f"{BATCH:,} fits at once"
    with_compilation = model, "first fit", f"a whole loop of {LOOP}", many
    compiled = model, "each fit of a loop", many, "fits that end higher"
    return {
        "small fits": common.Table(with_compilation, totals),
        "compiled fits": common.Table(compiled, rows),
    }


def _cell(pair: Any, unit: str) -> str:
    ours, theirs = pair
    return f"{ours:.2g} and {theirs:.2g} {unit}: **{theirs / ours:#.2g}**"
