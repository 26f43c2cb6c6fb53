"""A single solve for the library: who watches it, and what happens if it fails its final check."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._support.shortcuts import note_failure, second_try
from ..errors import InputError
from ..problem import Problem
from ..result import Result
from ..solver import Configurable
from ..stop import Stop
from .run import UNWATCHED, Run, Watch
from .setup import Setup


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


def solve_checked(
    problem: Problem, solver: Configurable, stop: Stop, watch: Watch = UNWATCHED
) -> Result:
    """A solve that fails its final check is made once more, with every short cut off."""
    run = Run(Setup.of(problem, solver, may_hoist=True), stop)
    result = run.finish(watch)
    if not run.has_failed_check or run.oracles.jacobian.is_black_box:
        return result
    note_failure("the final check")
    if stop.seconds is not None:
        stop = replace(stop, seconds=max(stop.seconds - result.seconds, 0))
    with second_try():
        return Run(Setup.of(problem, solver), stop).finish(watch)


def watched(solve: Callable[[Watch], Result], callback: Callback | None, verbose: bool) -> Result:
    """`solve(watch)`, with a watch that calls the user's callback and shows the progress."""
    if not (callback is None or callable(callback)):
        raise InputError(f"callback must be a function, not {callback!r:.60}.")
    if not verbose:
        return solve(Watch(_calling(callback), every_iteration=True) if callback else UNWATCHED)
    from .progress import run_progress, say  # which loads rich

    with run_progress("lmrun") as show:
        call_back = _calling(callback) if callback else UNWATCHED.monitor

        def monitor(run: Run) -> None:
            show(run)
            call_back(run)

        result = solve(Watch(monitor, every_iteration=callback is not None))
    say(repr(result))
    return result


def _calling(callback: Callback) -> Callable[[Run], None]:
    reported = 0

    def monitor(run: Run) -> None:
        nonlocal reported
        if (row := run.rows[-1])["iteration"] == reported:
            return
        reported, x = row["iteration"], run.oracles.variables.unravel(np.array(run.latest.x))
        try:
            wants_out = callback(
                Progress(x, reported, row["objective"], row["stationarity"], row["seconds"])
            )
        except StopIteration:
            wants_out = True
        if wants_out and not run.is_over:
            run.interrupt("The callback ended the run.", at_once=True)

    return monitor
