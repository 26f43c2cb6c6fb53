"""Convex problems with bounds, ℓ1 terms or the nuclear norm, against the usual tools for them.

The first three have 1,000 residuals and 5,000 variables whose neighbours are strongly correlated.
The last has a matrix of 150 × 150. The target is within 1e-6 of the minimum, and an entrant has
missed it if it needs more than 8 s. Each time is the median of three whole calls, once compiled.
scikit-learn and liblinear get the loosest tolerance that reaches the target. FISTA is written in
NumPy, with backtracking and restarts.
"""

import warnings
from collections.abc import Callable
from functools import partial
from math import inf
from time import perf_counter
from typing import Any, NamedTuple

import common
import large_problems as large
import numpy as np
import scipy.optimize
from scipy.special import expit

import lmrun
from lmrun.losses import Logistic
from lmrun.regularizers import NuclearNorm

SEED, TURNS, NEAR, LIMIT_SECONDS = 101, 3, 1 + 1e-6, 8.0


class InNumpy(NamedTuple):
    """F(x) = loss(forward(x)) + penalty. `loss` gives its gradient too, and `prox` the penalty."""

    forward: Callable[[Any], Any]
    backward: Callable[[Any], Any]
    loss: Callable[[Any], tuple[float, Any]]
    prox: Callable[[Any, float], tuple[Any, float]]

    @classmethod
    def of(cls, problem: Any) -> "InNumpy":
        a, b = problem.args

        def squares(c: Any) -> tuple[float, Any]:
            return np.sum((c - b) ** 2), 2 * (c - b)

        def logistic(c: Any) -> tuple[float, Any]:
            labels = problem.h.labels
            return np.mean(np.logaddexp(0, c) - labels * c), (expit(c) - labels) / len(c)

        def shrink(x: Any, step: float) -> tuple[Any, float]:
            if (weight := problem.g.l1) is None:
                return np.maximum(x, 0), 0.0
            return (x := x - np.clip(x, -step * weight, step * weight)), weight * np.abs(x).sum()

        def shrink_spectrum(x: Any, step: float) -> tuple[Any, float]:
            left, values, right = np.linalg.svd(x, full_matrices=False)
            values = np.maximum(values - step * problem.g.weight, 0)
            return left * values @ right, problem.g.weight * values.sum()

        if isinstance(problem.g, NuclearNorm):
            b = a * b
            return cls(partial(np.multiply, a), partial(np.multiply, a), squares, shrink_spectrum)
        return cls(a.dot, a.T.dot, logistic if isinstance(problem.h, Logistic) else squares, shrink)


def fista(problem: Any, target: float, step: float = 1.0, growth: float = 1.1) -> bool:
    """With backtracking, gradient restarts, and one product each way for a step."""
    model, deadline = InNumpy.of(problem), perf_counter() + LIMIT_SECONDS
    x = y = problem.x0
    image = y_image = model.forward(x)
    t = 1.0
    while perf_counter() < deadline:
        at_y, slopes = model.loss(y_image)
        gradient = model.backward(slopes)
        while True:
            new, penalty = model.prox(y - step * gradient, step)
            value, move = model.loss(new_image := model.forward(new))[0], new - y
            if value <= at_y * (1 + 1e-12) + np.vdot(move, gradient + move / (2 * step)):
                break
            step /= 2
        if value + penalty <= target:
            return True
        t = 1.0 if np.vdot(move, new - x) < 0 else t
        following = (1 + np.sqrt(1 + 4 * t * t)) / 2
        share, t, step = (t - 1) / following, following, growth * step
        y, y_image = new + share * (new - x), new_image + share * (new_image - image)
        x, image = new, new_image
    return False


def lbfgsb(problem: Any, target: float) -> bool:
    """With an ℓ1 term, x is the difference of two nonnegative vectors."""
    model, deadline, weight = InNumpy.of(problem), perf_counter() + LIMIT_SECONDS, problem.g.l1
    signs = np.array([1.0] if weight is None else [1.0, -1.0])

    def objective(parts: Any) -> tuple[float, Any]:
        value, slopes = model.loss(model.forward(signs @ parts.reshape(len(signs), -1)))
        gradient = np.outer(signs, model.backward(slopes)).ravel() + (weight or 0)
        return value + (weight or 0) * parts.sum(), gradient

    def watch(intermediate_result: Any) -> None:
        if intermediate_result.fun <= target or perf_counter() > deadline:
            raise StopIteration

    start, bounds = np.zeros(len(signs) * problem.x0.size), scipy.optimize.Bounds(0, inf)
    options = {"ftol": 0, "gtol": 0, "maxiter": 10**6, "maxfun": 10**6}
    found = scipy.optimize.minimize(
        objective,
        start,
        method="L-BFGS-B",
        jac=True,
        bounds=bounds,
        callback=watch,
        options=options,
    )
    return found.fun <= target


def nnls(problem: Any, target: float) -> bool:
    return scipy.optimize.nnls(*problem.args, maxiter=10**6)[1] ** 2 <= target


def scikit_learn(problem: Any, target: float, tolerance: float) -> bool:
    from sklearn.linear_model import Lasso, LogisticRegression

    (a, b), weight, settings = (
        problem.args,
        float(problem.g.l1),
        {"fit_intercept": False, "tol": tolerance},
    )
    with warnings.catch_warnings(action="ignore"):
        if isinstance(problem.h, Logistic):
            settings |= {"l1_ratio": 1, "solver": "liblinear", "random_state": 0}
            fitted = LogisticRegression(C=1 / weight / len(a), **settings).fit(a, problem.h.labels)
        else:
            fitted = Lasso(weight / 2 / len(a), max_iter=10**5, **settings).fit(a, b)
    x = fitted.coef_.ravel()
    return InNumpy.of(problem).loss(a @ x)[0] + weight * np.abs(x).sum() <= target


#: The loosest tolerance that reaches the target is used.
_SCIKIT_LEARN = [partial(scikit_learn, tolerance=t) for t in np.geomspace(1e-3, 1e-8, 11)]
CASES = {
    "nonnegative deconvolution": (large.deconvolution, "SciPy's nnls", [nnls]),
    "lasso": (large.lasso, "scikit-learn", _SCIKIT_LEARN),
    "ℓ1 logistic regression": (large.classification, "liblinear", _SCIKIT_LEARN),
    "nuclear-norm completion": (
        large.completion,
        "FISTA with step 1/L",
        [partial(fista, step=0.5, growth=1)],
    ),
}


def _auto(problem: Any, target: float) -> bool:
    return lmrun.solve(problem, stop=lmrun.Stop(LIMIT_SECONDS, objective=target)).success


def row(name: str) -> list[str]:
    build, title, variants = CASES[name]
    problem = build(SEED)
    whole = lmrun.solve(problem)
    target = NEAR * whole.objective
    specialist = next((solve for solve in variants if solve(problem, target)), variants[-1])
    entrants = [_auto, specialist, fista, None if isinstance(problem.g, NuclearNorm) else lbfgsb]
    turns = np.full((TURNS, len(entrants)), np.nan)
    for turn, at in np.ndindex(turns.shape):
        if solve := entrants[at]:
            is_hopeless = turn and turns[turn - 1, at] == inf
            seconds, has_arrived = (
                (inf, False) if is_hopeless else common.timed(solve, problem, target)
            )
            turns[turn, at] = seconds if has_arrived else inf
    medians = np.median(turns, axis=0)
    own, best, *general = map(common.as_seconds, medians)
    ratio = common.as_ratio(medians[1] / medians[0])
    return [name, own, f"{best}, {title}", ratio, *general, f"{whole.compile_seconds:.1f}"]


def measure() -> dict[str, common.Table]:
    header = (
        "problem",
        "`auto`, s",
        "specialist, s",
        "ratio",
        "FISTA, s",
        "L-BFGS-B, s",
        "`auto` compiles for, s",
    )
    return {"composite": common.Table(header, [common.in_child(row, name) for name in CASES])}
