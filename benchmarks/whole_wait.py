"""The whole wait in a new process, after the imports and with no compiled code on disk.

The times are medians of three processes. lmrun is imported before JAX there, so it loads about 0.14
s of its own code on the clock.

A loop fits one model to many rows of noisy data. Its peer is SciPy's `least_squares`, on a residual
and a Jacobian that were jitted by hand. SciPy ends at its default tolerances of 1e-8. lmrun goes on
to the limit of precision, and then reviews the point.

For a first solve the peer is a plain Levenberg–Marquardt loop that compiles only the model and its
products. It is told the sparsity pattern and its colours, which lmrun has to find, and it uses the
same Cholesky library. Both end at the same objective, and the loop has missed that if it needs over
300 trials. The sparse files have their plainly written models.
"""

from collections.abc import Callable
from math import inf
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import Any

import common
import jax
import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse
import small_fits
import sparse_problems
from jax import Array
from plain_models import plainly_written

import lmrun
from lmrun._driver.prepare import prepare
from lmrun._model.variables import flatten_start
from lmrun._sparse.cholesky import Cholesky
from lmrun.pytrees import Layout, ravel

TURNS, FEW_FITS, MANY_FITS = 3, 10, 400
#: The plain loop ends after so many trials, and has then missed its target.
MAX_TRIALS = 300


def _fitter(name: str, entrant: str, first_row: np.ndarray) -> Callable[[np.ndarray], Any]:
    model = small_fits.MODELS[name]
    residual, x0 = model.residual, np.array(model.start, float)
    if entrant == "lmrun":
        return lambda y: lmrun.least_squares(residual, x0, (y,))
    if entrant == "plan":
        plan = lmrun.prepare(residual, x0, (first_row,))
        return lambda y: plan.solve(args=(y,))
    c, jacobian = jax.jit(residual), jax.jit(jax.jacfwd(residual))
    return lambda y: scipy.optimize.least_squares(
        lambda x: np.asarray(c(x, y)), x0, lambda x: np.asarray(jacobian(x, y))
    )


def fits_in_a_loop(name: str, entrant: str) -> list[float]:
    """The seconds until a few fits are done, and until many are."""
    rows = small_fits.rows_of(name, MANY_FITS)
    jax.clear_caches()
    started, ends = perf_counter(), []
    fit = _fitter(name, entrant, rows[0])
    for y in rows:
        fit(y)
        ends.append(perf_counter() - started)
    return [ends[FEW_FITS - 1], ends[-1]]


def _loops() -> common.Table:
    rows = []
    for name in small_fits.MODELS:
        entrants = "lmrun", "plan", "SciPy"
        turns = [[common.in_child(fits_in_a_loop, name, e) for e in entrants] for _ in range(TURNS)]
        ours, planned, scipys = np.median(turns, axis=0)
        pairs = (ours[0], scipys[0]), (ours[1], scipys[1]), (planned[1], scipys[1])
        rows.append([name, *(common.compared(*pair) for pair in pairs)])
    header = [f"{FEW_FITS} fits", f"{MANY_FITS} fits", f"{MANY_FITS} fits by a plan"]
    return common.Table(["model (parameters × points)", *header], rows)


def _problem(name: str) -> lmrun.Problem:
    if name in ("wave", "rosenbrock"):
        return common.configured(f"problem={name}", f"seed={sparse_problems.SEED}")[0]
    return plainly_written(sparse_problems.recipes()[name].build())


def target_and_pattern(name: str, path: str) -> float:
    """Saves what the plain loop is told. This also lets Numba compile its kernels."""
    problem = _problem(name)
    least = lmrun.solve(problem, stop=lmrun.Stop(iterations=sparse_problems.ITERATIONS)).objective
    oracles, x0, _ = prepare(problem)
    if name != "wave":
        pattern, colours = oracles.sparsity(x0, x0.size)
        np.savez(path, starts=pattern.indptr, columns=pattern.indices, colours=colours)
    return max(sparse_problems.NEAR * least, 1e-20)


def _plain_loop(problem: lmrun.Problem, target: float, told: dict[str, Any]) -> float:
    """Textbook Levenberg–Marquardt steps on the host, with lmrun's choice of a Cholesky library."""
    variables, x = flatten_start(problem.x0)
    colours = told.get("colours", np.arange(x.size))
    seeds = (colours == np.arange(colours.max() + 1)[:, None]).astype(float)
    outputs = Layout.of(jax.eval_shape(lambda: problem.c(variables.unravel(x), *problem.args)))
    root = np.sqrt(problem.h.bind(outputs).weights)

    def c(x: Array) -> Array:
        return root * ravel(problem.c(variables.unravel(x), *problem.args))

    value = jax.jit(c)
    products = jax.jit(lambda x, seeds: jax.vmap(lambda u: jax.jvp(c, (x,), (u,))[1])(seeds))
    r, mu, jacobian, cholesky = np.asarray(value(x)), 1e-4, None, None
    for _ in range(MAX_TRIALS):
        if r @ r <= target:
            break
        if jacobian is None:
            jacobian = _expanded(np.asarray(products(x, seeds)), told)
            gram, gradient = jacobian.T @ jacobian, jacobian.T @ r
        damping = mu * np.where(gram.diagonal() > 0, gram.diagonal(), 1)
        if told:
            upper = scipy.sparse.triu(gram + scipy.sparse.diags_array(damping), format="csr")
            if cholesky is None or not np.array_equal(upper.indices, cholesky[1]):
                cholesky = Cholesky(upper), upper.indices
            step = -cholesky[0].factorise(upper.data)(gradient)
        else:
            step = -scipy.linalg.solve(gram + np.diag(damping), gradient, assume_a="pos")
        trial = np.asarray(value(x + step))
        ratio = (r @ r - trial @ trial) / (damping @ step**2 - gradient @ step)
        mu *= max(1 / 3, 1 - (2 * ratio - 1) ** 3) if ratio > 0 else 4
        if ratio > 0:
            x, r, jacobian = x + step, trial, None
    return r @ r


def _expanded(products: np.ndarray, told: dict[str, Any]) -> Any:
    if not told:
        return products.T
    starts, columns, colours = told["starts"], told["columns"], told["colours"]
    rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    entries = products[colours[columns], rows]
    return scipy.sparse.csr_array((entries, columns, starts), (len(starts) - 1, len(colours)))


def first_solve(name: str, entrant: str, target: float, path: str) -> float:
    problem, told = _problem(name), dict(np.load(path)) if Path(path).exists() else {}
    jax.numpy.zeros(1).block_until_ready()
    started = perf_counter()
    if entrant == "lmrun":
        objective = lmrun.solve(problem, stop=lmrun.Stop(objective=target)).objective
    else:
        objective = _plain_loop(problem, target, told)
    return perf_counter() - started if objective <= target else inf


def _first_solves() -> common.Table:
    rows = []
    for name in ("wave", "rosenbrock", *sparse_problems.recipes()):
        with TemporaryDirectory() as folder:
            path = f"{folder}/pattern.npz"
            target = common.in_child(target_and_pattern, name, path)
            turns = [
                [common.in_child(first_solve, name, e, target, path) for e in ("lmrun", "plain")]
                for _ in range(TURNS)
            ]
        rows.append([name, common.compared(*np.median(turns, axis=0))])
    return common.Table(["problem", "a first solve"], rows)


def measure() -> dict[str, common.Table]:
    return {"loops of fits": _loops(), "first solves": _first_solves()}
