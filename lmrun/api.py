"""The library's entry points."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from .catalog import default_solver
from .driver import Run
from .errors import InputError
from .losses import Loss, Squares
from .problem import Problem
from .regularizers import Box, Regularizer, Separable
from .result import Result
from .solver import Configurable
from .stop import Ending, Status, Stop

#: A safety net only: every solver ends by itself at the limit of precision.
DEFAULT_STOP = Stop(iterations=100_000)


class Progress(NamedTuple):
    """What a callback sees after each accepted iteration."""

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
) -> Result:
    """Minimise g(x) + h(c(x)) in float64.

    Args:
        solver: A name from `lmrun list`, or an instance from `lmrun.solvers`.
        stop: Targets and budgets. By default the run goes on until it has converged.
        callback: Called off the clock. It ends the run by returning True or by raising
            `StopIteration`.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be an lmrun.Problem, not {problem!r:.60}.")
    if not isinstance(stop, Stop | None):
        raise InputError(f"stop must be an lmrun.Stop, not {stop!r:.60}.")
    if not (callback is None or callable(callback)):
        raise InputError(f"callback must be a function, not {callback!r:.60}.")
    if not isinstance(solver, Configurable):
        solver = default_solver(solver)
    with jax.enable_x64(True):
        run = Run(problem, solver, stop or DEFAULT_STOP)
        return run.finish(_monitor(callback), every_iteration=callback is not None)


def least_squares(
    residual: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    bounds: tuple[Any, Any] | None = None,
    loss: Loss | Callable[[Any], Any] | None = None,
    regularizer: Regularizer | None = None,
    solver: str | Configurable = "auto",
    stop: Stop | None = None,
    callback: Callback | None = None,
    preconditioner: Callable[..., Any] | None = None,
) -> Result:
    """Minimise regularizer(x) + Σ rᵢ², where r = residual(x, *args), within `bounds`.

    Args:
        residual: A function written with `jax.numpy`.
        x0: A list, an array or any pytree. `result.x` has its shape.
        bounds: `(lower, upper)`, each None, a number, or of the shape of x0.
        loss: Takes the place of the sum of squares; see `lmrun.losses`.
        regularizer: See `lmrun.regularizers`.
        preconditioner: For large problems; see `lmrun.preconditioners`.
    """
    problem = Problem(
        c=residual,
        x0=x0,
        args=args,
        h=Squares() if loss is None else loss,
        g=regularizer if bounds is None else _within(bounds, regularizer),
        preconditioner=preconditioner,
    )
    return solve(problem, solver, stop, callback)


def _within(bounds: Any, regularizer: Regularizer | None) -> Separable:
    if not isinstance(bounds, tuple | list | np.ndarray) or len(bounds) != 2:
        raise InputError(f"bounds must be a pair (lower, upper), not {bounds!r:.60}.")
    box = Box(*bounds)
    if regularizer is None:
        return box
    if not isinstance(regularizer, Separable):
        raise InputError("bounds combine with L1, Ridge and ElasticNet, but no other regularizer.")
    if regularizer.lower is not None or regularizer.upper is not None:
        raise InputError("bounds are given twice: in `bounds` and in the regularizer.")
    return regularizer.replace(lower=box.lower, upper=box.upper)


def _monitor(callback: Callback | None) -> Callable[[Run], None]:
    reported = 0

    def monitor(run: Run) -> None:
        nonlocal reported
        if callback is None or run.rows[-1]["iteration"] == reported:
            return
        reported, latest = run.rows[-1]["iteration"], run.latest
        x = run.oracles.variables.unravel(np.array(latest.x))
        try:
            wants_out = callback(Progress(x, reported, *latest[1:], run.seconds))
        except StopIteration:
            wants_out = True
        if wants_out and not run.ending:
            run.ending = Ending(Status.INTERRUPTED, "The callback ended the run.")

    return monitor
