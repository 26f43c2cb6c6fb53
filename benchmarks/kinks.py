"""Losses with kinks, against linprog, a subgradient method, Clarabel and a primal–dual method.

Each time is the median of three whole calls, once compiled. The last column is a call with the
defaults, which goes on to full accuracy and certifies it.

The regressions have 5,000 rows and 50 columns in mixed units. The target is within 1e-8 of the
optimum of linprog, which gets the fastest of its two methods on the two forms.

Phase retrieval has 500 variables and 4,000 measurements, a fifth of them corrupted. The target is
an error of 1e-8. The subgradient method gets 20 s, and the best of eight or ten schedules.

The images have 128 × 128 pixels, and the target is within 1e-5 of the minimum.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product
from math import inf
from time import perf_counter
from typing import Any

import common
import kinked_problems as problems
import numpy as np
import scipy.sparse as sparse

import lmrun
from lmrun import Stop
from lmrun.problems.phase_retrieval import Instance, PhaseRetrieval

SEED, TURNS, LIMIT_SECONDS = 101, 3, 20.0
ERROR, GAP = 1e-8, 1e-5
#: An entrant returns its seconds, which are infinite if it has missed the target.
Entrant = Callable[[], float]


def _timed(has_arrived: Callable[[], bool]) -> float:
    seconds, is_there = common.timed(has_arrived)
    return seconds if is_there else inf


def _auto(problem: lmrun.Problem, target: float) -> Entrant:
    stop = Stop(LIMIT_SECONDS, objective=target)
    return partial(_timed, lambda: lmrun.solve(problem, stop=stop).status == "target_reached")


def _row(name: str, title: str, own: Entrant, peer: Entrant, whole: Callable[[], Any]) -> list[str]:
    """`whole` is a solve with lmrun's defaults, which has been compiled."""
    turns = [(own(), peer())]
    turns += [(own(), peer() if turns[0][1] < inf else inf) for _ in range(TURNS - 1)]
    (ours, theirs), (seconds, result) = np.median(turns, axis=0), common.timed(whole)
    to_the_end = common.as_seconds(seconds) if result.success else result.status
    cells = common.as_seconds(ours), f"{common.as_seconds(theirs)}, {title}"
    return [name, *cells, common.as_ratio(theirs / ours), to_the_end]


def regression(kind: str) -> list[str]:
    problem = problems.regression(kind, SEED)
    forms = product((True, False), ("highs-ds", "highs-ipm"))
    by_form = {form: partial(problems.by_linprog, kind, *problem.args, *form) for form in forms}
    tried = {form: common.timed(solve) for form, solve in by_form.items()}
    best = min(tried, key=lambda form: tried[form][0])
    whole = partial(lmrun.solve, problem)
    whole()
    title = f"linprog, {'dual' if best[0] else 'primal'} form, {best[1]}"
    own = _auto(problem, (1 + ERROR) * tried[best][1])
    return _row(f"{kind} regression", title, own, lambda: common.timed(by_form[best])[0], whole)


def subgradient(instance: Instance, first: float, decay: float, seconds: float) -> float:
    """The least error, with normalised steps whose lengths fall geometrically."""
    matrix, x, error = instance.matrix, instance.start, inf
    step, deadline = first * np.linalg.norm(x), perf_counter() + seconds
    while error > ERROR and step > 1e-12 and perf_counter() < deadline:
        image = matrix @ x
        slope = (np.sign(image**2 - instance.measured) * image) @ matrix
        x, step = x - step / np.linalg.norm(slope) * slope, decay * step
        error = min(error, instance.error(x))
    return error


def phase_retrieval(condition: float) -> list[str]:
    recipe = PhaseRetrieval(500, condition=condition)
    instance, problem = recipe.instance(SEED), replace(recipe.build(SEED), track=None)
    decays = (0.7, 0.8, 0.85, 0.9, 0.95) if condition == 1 else (0.99, 0.997, 0.999, 0.9997)
    tried = {}
    for steps in product((0.03, 0.3), decays):
        seconds, error = common.timed(subgradient, instance, *steps, LIMIT_SECONDS)
        tried[steps] = max(error, ERROR), seconds
    best = min(tried, key=tried.__getitem__)
    error, _ = tried[best]

    def arrives() -> bool:
        return instance.error(lmrun.solve(problem, callback=is_close).x) <= ERROR

    def is_close(progress: Any) -> bool:
        return instance.error(progress.x) <= ERROR

    def peer() -> float:
        solve = partial(subgradient, instance, *best, LIMIT_SECONDS)
        return inf if error > ERROR else _timed(lambda: solve() <= ERROR)

    arrives()
    title = "subgradient" + f" (error {error:.0e})" * (error > ERROR)
    name = f"phase retrieval, condition {condition:g}"
    return _row(name, title, partial(_timed, arrives), peer, partial(lmrun.solve, problem))


def _operators(kind: str, size: int) -> tuple[Any, Any, Any]:
    """The blur and the two differences, as sparse matrices on the flattened image."""
    one, step = (
        sparse.eye(size),
        sparse.diags([[-1.0] * (size - 1) + [0], 1.0], [0, 1], (size, size)),
    )
    mean = sparse.diags([1 / 3] * 3, [-1, 0, 1], (size, size)) if kind == "deblurring" else one
    return tuple(sparse.kron(*pair, "csr") for pair in ((mean, mean), (step, one), (one, step)))


def clarabel(kind: str, seen: np.ndarray, target: float) -> float:
    """Its own time, without CVXPY's, at the loosest tolerance that reaches the target."""
    import cvxpy as cp

    (blur, down, right), x = _operators(kind, len(seen)), cp.Variable(seen.size)
    variation = cp.sum(cp.norm(cp.vstack([down @ x, right @ x]), axis=0))
    objective = cp.sum_squares(blur @ x - seen.ravel()) + problems.TV_WEIGHTS[kind] * variation
    for tolerance in (3 * GAP, GAP, GAP / 10):
        problem = cp.Problem(cp.Minimize(objective))
        problem.solve(cp.CLARABEL, tol_gap_rel=tolerance, tol_gap_abs=0, tol_feas=tolerance)
        if objective.value <= target:
            return problem.solver_stats.solve_time
    return inf


def primal_dual(seen: np.ndarray, target: float) -> bool:
    """Chambolle and Pock's accelerated method, for denoising."""
    _, *parts = _operators("denoising", len(seen))
    forward, weight, data = (
        sparse.vstack(parts, "csr"),
        problems.TV_WEIGHTS["denoising"],
        seen.ravel(),
    )
    backward, deadline = forward.T.tocsr(), perf_counter() + LIMIT_SECONDS
    x, dual, step = data, np.zeros((2, data.size)), 1.0
    image = ahead = (forward @ x).reshape(2, -1)
    while np.sum((x - data) ** 2) + weight * np.sqrt(np.sum(image**2, axis=0)).sum() > target:
        dual += ahead / (8 * step)
        dual /= np.maximum(np.sqrt(np.sum(dual**2, axis=0)) / weight, 1)
        x = (x + step * (2 * data - backward @ dual.ravel())) / (1 + 2 * step)
        share, last, image = (1 + 2 * step) ** -0.5, image, (forward @ x).reshape(2, -1)
        step, ahead = share * step, image + share * (image - last)
        if perf_counter() > deadline:
            return False
    return True


def total_variation(kind: str, peer: str) -> list[str]:
    problem = problems.total_variation(kind, SEED)
    (seen,), whole = problem.args, partial(lmrun.solve, problem)
    target = (1 + GAP) * whole().objective
    peers = {
        "Clarabel": partial(clarabel, kind, seen, target),
        "primal–dual": partial(_timed, partial(primal_dual, seen, target)),
    }
    return _row(f"total-variation {kind}", peer, _auto(problem, target), peers[peer], whole)


def measure() -> dict[str, common.Table]:
    rows = [common.in_child(regression, kind) for kind in problems.REGRESSIONS]
    rows += [common.in_child(phase_retrieval, condition) for condition in (100, 1)]
    pairs = ("denoising", "Clarabel"), ("deblurring", "Clarabel"), ("denoising", "primal–dual")
    rows += [common.in_child(total_variation, *pair) for pair in pairs]
    header = "problem", "`auto`, s", "peer, s", "ratio", "`auto` to its own end, s"
    return {"kinks": common.Table(header, rows)}
