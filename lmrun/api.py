"""The library's entry points."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ._call import checked_call, terms_of
from ._driver.routes import solve_unwatched, solve_watched
from ._driver.run import Run
from ._jaxpr.context import host_settings
from ._model.explanations import explaining_callback_errors
from .errors import InputError
from .problem import Problem
from .result import Result
from .solver import Configurable
from .stop import Stop


class Progress(NamedTuple):
    """What a callback sees after each accepted iteration.

    Attributes:
        x: The iterate, in the shape of x0.
        iteration: Its number.
        objective: F(x).
        stationarity: The measure of stationarity ω(x), as in `Result`.
        seconds: The solver's time so far.
    """

    x: Any
    iteration: int
    objective: float
    stationarity: float
    seconds: float


Callback = Callable[[Progress], bool | None]


def solve(
    problem: Problem,
    solver: str | Configurable = "auto",
    stop: Stop | None = None,
    callback: Callback | None = None,
    *,
    verbose: bool = False,
) -> Result:
    """Minimise g(x) + h(c(x)) in float64.

    Args:
        problem: The functions, the start and the data, as an `lmrun.Problem`.
        solver: A name from `lmrun list`, or an instance from `lmrun.solvers`.
        stop: Targets and budgets. By default the run goes on until it has converged.
        callback: A function that gets a `Progress` after each accepted iteration. It ends the run
            by returning True or by raising `StopIteration`.
        verbose: Show the progress on stderr, as the command line does.

    Returns:
        A `Result`. A run that fails raises nothing: look at `result.success`.

    Raises:
        InputError: For bad input. The message names the cause.
    """
    solver, stop = checked_call(problem, solver, stop)
    if not (callback is None or callable(callback)):
        raise InputError(f"callback must be a function, not {callback!r:.60}.")
    with host_settings(), explaining_callback_errors():
        if callback is None and not verbose:
            return solve_unwatched(problem, solver, stop)
        if not verbose:
            return solve_watched(problem, solver, stop, _monitor(callback, None), True)
        from ._driver.progress import run_progress, say

        with run_progress("lmrun") as show:
            result = solve_watched(
                problem, solver, stop, _monitor(callback, show), callback is not None
            )
    say(repr(result))
    return result


def least_squares(
    residual: Any,
    x0: Any,
    args: tuple[Any, ...] = (),
    bounds: Any = None,
    loss: Any = None,
    regularizer: Any = None,
    solver: str | Configurable = "auto",
    stop: Stop | None = None,
    callback: Callback | None = None,
    preconditioner: Callable[..., Any] | None = None,
    *,
    sigma: Any = None,
    constraints: Any = (),
    jac: str | Callable[..., Any] | None = None,
    fixed: Any = None,
    f_scale: float = 1.0,
    sparsity: Any = None,
    verbose: bool = False,
) -> Result:
    """Minimise regularizer(x) + Σ |rᵢ|², where r = residual(x, *args), within `bounds`.

    Args:
        residual: A function written with `jax.numpy`; with `jac`, any Python function. It may be
            an `lmrun.Examples`, or a dict or a tuple with a function for each branch of r.
        x0: A list, an array or any pytree. `result.x` has its shape.
        args: Further arguments of `residual`, such as the data.
        bounds: `(lower, upper)`, each None, a number, or of the shape of x0. For an x0 with keys
            each may name only some, and so may a dict of pairs, `{key: (lower, upper)}`. A key
            may be any name that a summary prints, such as "peak.width" or "x[0]".
        loss: Takes the place of the sum of squares: one of SciPy's names ("linear", "soft_l1",
            "huber", "cauchy", "arctan"), a loss from `lmrun.losses`, or a smooth JAX function
            of r. A dict or a tuple has one for each branch of r.
        regularizer: See `lmrun.regularizers`. A dict or a tuple has one for each branch of x.
        sigma: The standard deviation of each residual: a number, or in the shape of r, with inf for
            one that is left out. Or the residuals' covariance matrix. The loss acts on r/sigma. The
            statistics of a result take these as relative, unless they get `absolute=True`.
        constraints: SciPy's `LinearConstraint` on the flattened x, its `NonlinearConstraint` with a
            JAX function of x, one of SLSQP's dicts, or a list of them.
        solver, stop, callback, verbose: As for `solve`.
        preconditioner: For large problems; see `lmrun.preconditioners`.
        jac: For a `residual` that JAX cannot trace: "2-point", "3-point", "cs", or a function
            `jac(x, *args)` that returns the Jacobian, as in SciPy.
        fixed: The variables that stay at their start: a key of x0 or a name as in a summary, a list
            of these, a list of indices into the flattened x0, or booleans in the shape of x0.
        f_scale: For a loss given by name, the size of a residual at which outliers begin.
        sparsity: The pattern of the Jacobian, as for `lmrun.Problem`.

    Returns:
        A `Result`. A run that fails raises nothing: look at `result.success`.

    Raises:
        InputError: For bad input. The message names the cause.
    """
    h, g = terms_of(x0, bounds, loss, regularizer, f_scale)
    terms = {"h": h, "g": g, "sigma": sigma, "constraints": constraints}
    structure = {"fixed": fixed, "sparsity": sparsity, "preconditioner": preconditioner}
    problem = Problem(c=residual, x0=x0, args=args, jac=jac, **terms, **structure)
    return solve(problem, solver, stop, callback, verbose=verbose)


def _monitor(
    callback: Callback | None, show: Callable[[Run], None] | None
) -> Callable[[Run], None]:
    reported = 0

    def monitor(run: Run) -> None:
        nonlocal reported
        if show:
            show(run)
        if callback is None or run.rows[-1]["iteration"] == reported:
            return
        row, x = run.rows[-1], run.oracles.variables.unravel(np.array(run.latest.x))
        reported = row["iteration"]
        try:
            wants_out = callback(
                Progress(x, reported, row["objective"], row["stationarity"], row["seconds"])
            )
        except StopIteration:
            wants_out = True
        if wants_out and not run.is_over:
            run.interrupt("The callback ended the run.", at_once=True)

    return monitor
