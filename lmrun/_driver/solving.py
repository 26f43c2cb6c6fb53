"""A single solve for the library: who watches it, and what happens if it fails its final check."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from .._support.shortcuts import note_failure, second_try
from ..errors import InputError
from ..problem import Problem
from ..result import Result
from ..solver import Configurable
from ..stop import Stop
from .run import UNWATCHED, Run, Watch
from .setup import Setup

#: The seconds after which work on many fits shows its progress unasked.
_LONG_WAIT = 3.0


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
    if not verbose:
        return solve(
            Watch(calling(callback), every_iteration=True) if callback is not None else UNWATCHED
        )
    from .progress import run_progress, say  # which loads rich

    with run_progress("lmrun") as show:
        call_back = UNWATCHED.monitor if callback is None else calling(callback)

        def monitor(run: Run) -> None:
            show(run)
            call_back(run)

        result = solve(Watch(monitor, every_iteration=callback is not None))
    say(repr(result))
    return result


def counting(total: int, things: str, verbose: bool | None) -> AbstractContextManager[Any]:
    """`count_progress`, which for a `verbose` of None shows only work that takes long."""
    if verbose is not None and not verbose:
        return nullcontext(lambda *news: None)
    from .progress import count_progress  # which loads rich

    return count_progress(total, things, 0 if verbose else _LONG_WAIT)


def calling(callback: Callback) -> Callable[[Run], None]:
    """A monitor that shows each accepted iterate to the callback, and obeys its answer."""
    if not callable(callback):
        raise InputError(f"callback must be a function, not {callback!r:.60}.")
    last_reported: WeakKeyDictionary[Run, int] = WeakKeyDictionary()

    def monitor(run: Run) -> None:
        if (row := run.rows[-1])["iteration"] == last_reported.get(run, 0):
            return
        reported = last_reported[run] = row["iteration"]
        x = run.as_tree(run.latest.x)
        try:
            wants_out = callback(
                Progress(x, reported, row["objective"], row["stationarity"], row["seconds"])
            )
        except StopIteration:
            wants_out = True
        if wants_out and not run.is_over:
            run.interrupt("The callback ended the run.", at_once=True)

    return monitor
