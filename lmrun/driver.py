"""The one loop that runs every solver. It owns the clock, the stopping rules and the trace."""

import math
from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jax import Array

from .bursts import Limits, Log
from .compiled import compile_solver
from .errors import InputError
from .machine import single_threaded_blas
from .pacing import Pacer
from .precision import is_stationary
from .prepare import prepare, require_finite
from .problem import Problem
from .pytrees import strongly_typed
from .regularizers import Separable
from .result import Result
from .solver import Configurable, Counts, Event, Verdict
from .stop import Ending, Status, Stop

Row = dict[str, Any]
DIVERGENCE_FACTOR = 1e5
WARM_UP_SECONDS, WARM_UP_FOOTPRINT = 0.03, 1_000_000

_VERDICTS = {
    Verdict.OPTIMAL: Ending(Status.CONVERGED, "The objective equals its lower bound."),
    Verdict.STATIONARY: Ending(
        Status.CONVERGED, "The point is stationary to the precision of float64."
    ),
    Verdict.STALLED: Ending(
        Status.STALLED,
        "No step lowers the objective in float64, but the point could not be shown to be "
        "stationary. Check that c is smooth here and that the variables have similar scales.",
    ),
    Verdict.BELOW_BOUND: Ending(
        Status.NON_FINITE,
        "The objective fell below lower_bound, so that bound is wrong and the damping is "
        "undefined. Give a lower_bound of at most inf g + inf h.",
    ),
}


class Candidate(NamedTuple):
    """A point that the run may return."""

    x: Array
    objective: float
    stationarity: float


class Run:
    """One solver on one problem. Create and use it under `jax.enable_x64`."""

    def __init__(self, problem: Problem, solver: Configurable, stop: Stop) -> None:
        started = perf_counter()
        self.stop, self.track = stop, problem.track
        self.oracles, x0, self.warnings = prepare(problem)
        solver = solver.configure(self.oracles, x0)
        self.method = solver.describe()
        self.solver = strongly_typed(solver)
        self.code = compile_solver(self.solver, self.oracles, x0)
        self.compile_seconds = perf_counter() - started
        self.interruption: Ending | None = None

        self._start(x0)
        if not (self.code.is_warm or self.ending) and self.oracles.footprint() < WARM_UP_FOOTPRINT:
            # XLA finishes building its code as that first runs, which doubles a short run's time.
            until = self.seconds + WARM_UP_SECONDS
            while self.seconds < until and not self._advance(every_iteration=False):
                pass
            self.code.is_warm, self.compile_seconds = True, perf_counter() - started
            self._start(x0)

    def _start(self, x0: Array) -> None:
        self.seconds = 0.0
        self.rows: list[Row] = []
        self.best_iterate: Candidate | None = None
        self.best: Candidate  # the best iterate, or a better sample from after the last one
        self.state, self.step_seconds = self._on_clock(self.code.init, x0)
        self.pacer = Pacer.after_start(self.solver.trials_per_sample, self.seconds)
        self.ending = self._record()

    def finish(self, monitor: Callable[["Run"], None], every_iteration: bool = False) -> Result:
        """Run to the end. `monitor` is called off the clock, at the start and after each call."""
        monitor(self)
        while self.ending is None:
            self.ending = self._advance(every_iteration)
            monitor(self)
        return self._result(self.ending)

    def continue_from(self, state: Any, rows: list[Row]) -> None:
        """Take up an earlier run at its last row, which is judged anew under this run's rules."""
        self.state, self.rows, self.seconds = state, rows[:-1], rows[-1]["seconds"]
        self.ending = self._record()
        if self.pacer.since_row and not self.ending:
            self.rows.pop()  # a sample that was taken only because that run had to end

    def interrupt(self, message: str) -> None:
        """End the run at the next opportunity. Safe to call from a signal handler."""
        self.interruption = Ending(Status.INTERRUPTED, message)

    def _advance(self, every_iteration: bool) -> Ending | None:
        iteration = self.rows[-1]["iteration"]
        stride = (
            0 if every_iteration else self.pacer.stride(len(self.rows), iteration, self.seconds)
        )
        until = min(iteration + stride, self.stop.iterations or iteration + stride)
        budget = self.pacer.budget()
        burst = None if every_iteration or self.track else self._burst()
        advance = partial(self.code.advance, burst=burst)
        (self.state, report), seconds = self._on_clock(advance, self.state, budget, until)
        self.step_seconds = self._record_log(report.log, seconds) if burst else seconds

        if report.paused and not self.pacer.sample_due(budget, self.step_seconds):
            must_end = self.interruption or self.stop.budget_spent(iteration, self.seconds)
            return self._record() if must_end else None
        ending = self._record()
        self.pacer.recorded(self.rows[-1]["inner_iterations"])
        return ending

    def _burst(self) -> Limits | None:
        stop, best = self.stop, self.best_iterate
        remaining = math.inf if stop.seconds is None else stop.seconds - self.seconds
        steps = self.pacer.burst(len(self.rows), self.step_seconds, remaining)
        if stop.iterations is not None:
            steps = min(steps, stop.iterations - self.rows[-1]["iteration"])
        if steps < 2 or best is None:
            return None
        target = -math.inf if stop.objective is None else stop.objective
        return Limits(steps, target, stop.stationarity or 0.0, best.objective)

    def _record_log(self, log: Log | None, seconds: float) -> float:
        """Add a burst's rows, which share its seconds evenly, and return that share."""
        if log is None or not (length := int(log.length)):
            return seconds
        share = seconds / (length + 1)
        for steps_after, values in zip(range(length, 0, -1), np.asarray(log.rows), strict=False):
            row, _ = self._row(values, self.seconds - steps_after * share)
            self.rows.append(row)
        self._remember(Candidate(log.x, row["objective"], row["stationarity"]), accepted=True)
        self.pacer.recorded(row["inner_iterations"])
        return share

    def _on_clock(self, function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
        with single_threaded_blas():
            started = perf_counter()
            output = jax.block_until_ready(function(self.solver, self.oracles, *arguments))
            elapsed = perf_counter() - started
        self.seconds += elapsed
        return output, elapsed

    def _row(self, values: Any, seconds: float) -> tuple[Row, Verdict]:
        columns = zip(self.code.columns.items(), np.asarray(values).tolist(), strict=True)
        seen = {name: kind(value) for (name, kind), value in columns}
        event, verdict = seen.pop("event"), seen.pop("verdict")
        row = {
            "iteration": seen["iteration"],
            "inner_iterations": seen["inner_iterations"],
            "seconds": seconds,
            "objective": seen["objective"],
            "stationarity": seen["stationarity"],
            "accepted": event == Event.ACCEPTED,
        }
        return row | seen, verdict

    def _record(self) -> Ending | None:
        """Add the state to the trace, and decide whether the run ends there."""
        values, x = self.code.observe(self.solver, self.oracles, self.state)
        row, verdict = self._row(values, self.seconds)
        if self.track:
            tracked = self.track(self.oracles.variables.unravel(np.asarray(x)))
            row |= {name: float(value) for name, value in tracked.items() if name not in row}
        self.rows.append(row)

        here = Candidate(x, row["objective"], row["stationarity"])
        self.latest = here
        if len(self.rows) == 1:
            self._check_start(here, verdict)
        self._remember(here, row["accepted"])
        return (
            (self._failure(here) if row["accepted"] else None)
            or (_VERDICTS[verdict] if verdict == Verdict.BELOW_BOUND else None)
            or self._goal(here, row["accepted"])
            or self._verdict(verdict)
            or self.stop.budget_spent(row["iteration"], self.seconds)
            or self.interruption
        )

    def _check_start(self, start: Candidate, verdict: Verdict) -> None:
        if not math.isfinite(start.objective):
            require_finite("at x0, c(x)", self.oracles.evaluate(start.x).c, self.oracles.outputs)
            raise InputError(f"the objective at x0 is {start.objective}; it must be finite.")
        if verdict == Verdict.BELOW_BOUND:
            raise InputError(
                f"lower_bound is wrong: the objective at x0, {start.objective:g}, is below it. "
                "Give a value of at most inf g + inf h."
            )

    def _remember(self, here: Candidate, accepted: bool) -> None:
        if accepted:
            if self.best_iterate is None or here.objective <= self.best_iterate.objective:
                self.best_iterate = here
            self.best = self.best_iterate
        elif here.objective < self.best.objective:
            self.best = here

    def _failure(self, here: Candidate) -> Ending | None:
        first = self.rows[0]["objective"]
        # A start at F = 0 gives no scale; the shift makes the rule work for a negative F too.
        ceiling = max(first, 0) + (DIVERGENCE_FACTOR - 1) * abs(first) if first else math.inf
        if not (math.isfinite(here.objective) and here.objective <= ceiling):
            message = f"The objective went from {first:g} to {here.objective:g}."
            return Ending(Status.DIVERGED, message + " The steps are too long for this problem.")
        if not math.isfinite(here.stationarity):
            return Ending(
                Status.NON_FINITE,
                f"The derivative is not finite at iteration {self.rows[-1]['iteration']}, although "
                "the objective is. Look for a norm, a root or a logarithm at 0.",
            )
        return None

    def _goal(self, here: Candidate, accepted: bool) -> Ending | None:
        # A trial that overshoots onto a plateau is stationary, but it is no solution.
        if not (accepted or here.objective <= self.best.objective):
            return None
        ending = self.stop.goal_met(here.objective, here.stationarity)
        # The gradient mapping, unlike ω, can be 0 through rounding alone.
        if not ending and here.stationarity == 0 and isinstance(self.oracles.g, Separable):
            ending = Ending(Status.CONVERGED, "The point is exactly stationary.")
        if ending:
            self.best = here
        return ending

    def _verdict(self, verdict: Verdict) -> Ending | None:
        if verdict == Verdict.STALLED and is_stationary(self.oracles, self.best.x):
            verdict = Verdict.STATIONARY
        return _VERDICTS.get(verdict)

    def _result(self, ending: Ending) -> Result:
        last = self.rows[-1]
        return Result(
            x=self.oracles.variables.unravel(np.array(self.best.x)),
            objective=self.best.objective,
            stationarity=self.best.stationarity,
            status=ending.status,
            message=ending.message,
            method=self.method,
            iterations=last["iteration"],
            seconds=self.seconds,
            compile_seconds=self.compile_seconds,
            counts={name: last[name] for name in Counts._fields[1:]},
            trace=pd.DataFrame(self.rows),
            warnings=[*self.warnings, *self.solver.remarks(self.oracles, self.state)],
            _oracles=self.oracles,
        )
