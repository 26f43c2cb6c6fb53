"""The library's entry points."""

from typing import Any

import jax

from .catalog import default_solver
from .driver import Run
from .errors import InputError
from .problem import Problem
from .result import Result
from .solver import Solver
from .stop import Stop


def solve(
    problem: Problem, solver: str | Solver[Any] = "proposed", stop: Stop | None = None
) -> Result:
    """Minimise `problem` in float64."""
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be an lmrun.Problem, not {problem!r:.60}.")
    if not isinstance(solver, Solver):
        solver = default_solver(solver)
    with jax.enable_x64(True):
        return Run(problem, solver, stop or Stop(iterations=100_000)).finish(lambda run: None)
