"""The one loop that runs every solver. It owns the clock, the stopping rules and the trace."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from time import perf_counter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.repair import RepairedJacobian
from .._support.interrupts import deferred_interrupt
from .._support.shortcuts import is_plain
from ..machine import single_threaded_blas
from ..problem import Problem
from ..result import Result
from ..solver import Configurable, Counts, Event
from ..stop import Ending, Status, Stop
from . import endings, stopping
from .bursts import Limits, Log, Row, trace_row
from .compiled import Report, orders
from .conclusion import checked_result, goes_on_after_review
from .pacing import Pacer
from .setup import Code, Setup, code_for

#: The length of a warm-up, and the most numbers and operations of a problem that gets one.
WARM_UP_SECONDS, WARM_UP_FOOTPRINT, WARM_UP_COST = 0.03, 1_000_000, 10_000_000
#: By how much the work off the clock may carry a run beyond `stop.seconds` by the wall.
WALL_ALLOWANCE = 0.5
#: Moving the small inputs to the device costs as much as passing them from NumPy this often.
CALLS_FROM_HOST = 5


class Candidate(NamedTuple):
    """A point that the run may return."""

    x: Array
    objective: float
    stationarity: float


class Run:
    """One solver on one problem. Create and use it under `jax.enable_x64`."""

    def __init__(
        self,
        problem: Problem,
        solver: Configurable,
        stop: Stop,
        setup: Setup | None = None,
        may_interpret: bool = False,
    ) -> None:
        """`setup` is that of this problem and this solver, if the caller has made it already."""
        setup = setup or Setup.of(problem, solver)
        self.stop, self.track, started = stop, problem.track, setup.started
        self.oracles, x0, self.warnings, self.solver, self.title = setup[:5]
        self.x0, self.lower_bound = np.asarray(x0), self.oracles.lower_bound()
        self._use(setup.code, may_interpret)
        self.compile_seconds = perf_counter() - started
        self.interruption: Ending | None = None

        self.start(x0)
        if not (self.code.is_warm or self.ending) and self._is_cheap():
            # XLA finishes building its code as that first runs, which doubles a short run's time.
            until, before = self.seconds + WARM_UP_SECONDS, (self.oracles, self.known)
            while self.seconds < until and not self._advance(every_iteration=False):
                pass
            self.oracles, known = before  # a repair in the warm-up must not show in the trace
            self._use(known, may_interpret=False)
            self.code.is_warm, self.compile_seconds = True, perf_counter() - started
            self.start(x0)

    def _use(self, known: Code, may_interpret: bool) -> None:
        self.known, self.code = known, known.steps(may_interpret and known.interpreting_pays)
        self.inputs, self.calls = jax.tree.leaves((self.solver, self.oracles)), 0

    def _change_code(self) -> None:
        started = perf_counter()
        self._use(code_for(self.solver, self.oracles, self.x0), self.code.is_interpreted)
        self.compile_seconds += perf_counter() - started

    def _is_cheap(self) -> bool:
        jacobian = self.oracles.jacobian
        is_slow = jacobian.is_black_box or jacobian.c.program.fingerprint.cost > WARM_UP_COST
        return not is_slow and self.oracles.footprint() < WARM_UP_FOOTPRINT

    def start(self, x0: Array) -> None:
        """Begin at x0 with an empty trace and the clock at 0."""
        self.seconds = 0.0
        self.unclocked_seconds = 0.0  # of the work for the trace
        self.is_cut_off = False  # the time ran out inside a black box's Jacobian
        self.restarts = 0  # from a lower point that the review has found
        self.has_failed_check = False
        self.rows: list[Row] = []
        self.best_iterate: Candidate | None = None
        self.best: Candidate  # the best iterate, or a better sample from after the last one
        (self.state, report), self.step_seconds = self._on_clock(self.code.init, x0)
        self.pacer = Pacer.after_start(self.solver.trials_per_sample, self.seconds)
        self.ending = self.record(report)

    def finish(self, monitor: Callable[["Run"], None], every_iteration: bool = False) -> Result:
        """Run to the end. `monitor` is called off the clock, at the start and after each call."""
        while True:
            monitor(self)
            if self.ending is None:
                self.ending = self._advance(every_iteration)
                continue
            with self.calling(), np.errstate(all="ignore"):
                if not goes_on_after_review(self):
                    return checked_result(self)

    @property
    def route(self) -> str:
        return "plain" if is_plain() else "interpreted" if self.code.is_interpreted else "compiled"

    @property
    def is_repaired(self) -> bool:
        return isinstance(self.oracles.jacobian, RepairedJacobian)

    def repair(self) -> None:
        """From now on, take differences wherever a derivative is not finite."""
        jacobian = RepairedJacobian.of(self.oracles.jacobian, self.x0)
        self.oracles = self.oracles.replace(jacobian=jacobian)
        self._change_code()

    def restart(self, x: Any, iterations: int = 0) -> None:
        """Give the solver a new state at x, which has the counts of the present one."""
        values, _ = self.code.observe(self.inputs, self.state)
        row, _ = trace_row(self.code.columns, values, self.seconds)
        spent = {name: row[name] for name in Counts._fields}
        spent["iteration"] += iterations

        def with_counts(node: Any) -> Any:
            return node.add(**spent) if isinstance(node, Counts) else node

        (state, _), self.step_seconds = self._on_clock(self.code.init, np.array(x))
        self.state = jax.tree.map(with_counts, state, is_leaf=lambda n: isinstance(n, Counts))
        self.pacer.since_row = 0

    def continue_from(self, state: Any, rows: list[Row]) -> None:
        """Take up an earlier run at its last row, which is judged anew under this run's rules."""
        self.state, self.rows, self.seconds = state, rows[:-1], rows[-1]["seconds"]
        self.ending = self.record()
        if self.pacer.since_row and not self.ending:
            self.rows.pop()  # a sample that was taken only because that run had to end

    def interrupt(self, message: str) -> None:
        """End the run at the next opportunity. Safe to call from a signal handler."""
        self.interruption = Ending(Status.INTERRUPTED, message)

    def _advance(self, every_iteration: bool) -> Ending | None:
        """Make one call of the solver's compiled step, and record what it has done."""
        if self.code.is_interpreted and not self.known.interpreting_pays:
            self._change_code()
        iteration, is_single = (
            self.rows[-1]["iteration"],
            every_iteration or self.code.is_interpreted,
        )
        stride = 0 if is_single else self.pacer.stride(len(self.rows), iteration, self.seconds)
        until = min(iteration + stride, self.stop.iterations or iteration + stride)
        budget = self.pacer.budget()
        burst = None if is_single or self.track else self._burst()
        self.calls += 1
        if self.calls == CALLS_FROM_HOST and not self.code.is_interpreted:
            self.inputs = jax.device_put(self.inputs)
        # The call overwrites the state. If the time limit aborts a black box, we need the old one.
        before = jax.tree.map(jnp.copy, self.state) if self.oracles.jacobian.is_black_box else None
        call = self.code.advance, self.state, orders(budget, until, burst)
        (self.state, report), seconds = self._on_clock(*call)
        if self.is_cut_off:
            self.state = before
            return self.record() if self.pacer.since_row else self.budget_spent(iteration)
        self.step_seconds = self._record_log(report.log, seconds) if burst else seconds

        if int(report.event) == Event.PAUSED and not self.pacer.sample_due(
            budget, self.step_seconds
        ):
            must_end = self.interruption or self.budget_spent(iteration)
            return self.record() if must_end else None
        ending = self.record(report)
        self.pacer.recorded(self.rows[-1]["inner_iterations"])
        return ending

    def budget_spent(self, iteration: int) -> Ending | None:
        """The limits on iterations and seconds, with the work for the trace counted in part."""
        excess = max(self.unclocked_seconds - WALL_ALLOWANCE, 0)
        seconds = math.inf if self.is_cut_off else self.seconds + excess
        return self.stop.budget_spent(iteration, seconds)

    def _burst(self) -> Limits | None:
        """The limits for several steps in the next call, or None for a single step."""
        stop, best = self.stop, self.best_iterate
        remaining = math.inf if stop.seconds is None else stop.seconds - self.seconds
        steps = self.pacer.burst(len(self.rows), self.step_seconds, remaining)
        if stop.iterations is not None:
            steps = min(steps, stop.iterations - self.rows[-1]["iteration"])
        if steps < 2 or best is None:
            return None
        target = stopping.negligible_objective(self) if stop.objective is None else stop.objective
        return Limits(steps, target, stop.stationarity or 0.0, best.objective)

    def _record_log(self, log: Log | None, seconds: float) -> float:
        """Add a burst's rows, which share its seconds evenly, and return that share."""
        if log is None or not (length := int(log.length)):
            return seconds
        share = seconds / (length + 1)
        for steps_after, values in zip(range(length, 0, -1), np.asarray(log.rows), strict=False):
            row, _ = trace_row(self.code.columns, values, self.seconds - steps_after * share)
            self.rows.append(row)
        self._remember(Candidate(log.x, row["objective"], row["stationarity"]), accepted=True)
        self.pacer.recorded(row["inner_iterations"])
        return share

    @contextmanager
    def calling(self) -> Iterator[None]:
        """Around calls of compiled code. A black box keeps its threads, and may have raised."""
        jacobian = self.oracles.jacobian
        keeps_threads = jacobian.is_black_box or self.code.is_interpreted
        with deferred_interrupt(), nullcontext() if keeps_threads else single_threaded_blas():
            yield
        jacobian.raise_failure()

    @contextmanager
    def _time_limit(self) -> Iterator[None]:
        """A Jacobian by differences cannot pause. It gives up, and leaves NaN in its place."""
        limit = math.inf if self.stop.seconds is None else self.stop.seconds + WALL_ALLOWANCE
        remaining = limit - self.seconds - self.unclocked_seconds
        with self.oracles.jacobian.deadline(remaining) as was_missed:
            yield
            self.is_cut_off |= was_missed()

    def _on_clock(self, function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
        with self.calling(), self._time_limit():
            started = perf_counter()
            output = jax.block_until_ready(function(self.inputs, *arguments))
            elapsed = perf_counter() - started
        self.seconds += elapsed
        return output, elapsed

    def record(self, report: Report | None = None) -> Ending | None:
        """Add the state to the trace, and decide whether the run ends there."""
        started = perf_counter()
        if report and report.observed and int(report.event) == Event.ACCEPTED:
            values, x = report.observed
        else:
            with self.calling(), self._time_limit():
                values, x = jax.block_until_ready(self.code.observe(self.inputs, self.state))
        row, verdict = trace_row(self.code.columns, values, self.seconds)
        if self._needs_repair(row):
            self.repair()
            if row["accepted"]:  # the state holds a gradient that is not finite
                self.restart(x)
            return self.record()
        if self.track:
            tracked = self.track(self.oracles.variables.unravel(np.asarray(x)))
            row |= {name: float(value) for name, value in tracked.items() if name not in row}
        if self.code.is_interpreted and self.rows:
            trials = row["inner_iterations"] - self.rows[-1]["inner_iterations"]
            self.known.interpreted_trials += max(trials, 1)
        self.rows.append(row)
        self.unclocked_seconds += perf_counter() - started

        here = Candidate(x, row["objective"], row["stationarity"])
        self.latest = here
        if len(self.rows) == 1:
            stopping.check_start(self, here, verdict)
        self._remember(here, row["accepted"])
        return stopping.ending_at(self, here, verdict)

    def _needs_repair(self, row: Row) -> bool:
        """Whether a derivative is not finite at a point that the solver would like to go to."""
        is_wanted = row["accepted"] or row["objective"] <= self.best.objective
        is_broken = math.isfinite(row["objective"]) and not math.isfinite(row["stationarity"])
        has_diverged = self.rows and endings.diverged(self.rows[0]["objective"], row["objective"])
        return is_wanted and is_broken and not (self.is_repaired or has_diverged or self.is_cut_off)

    def _remember(self, here: Candidate, accepted: bool) -> None:
        if accepted:
            if self.best_iterate is None or here.objective <= self.best_iterate.objective:
                self.best_iterate = here
            self.best = self.best_iterate
        elif here.objective < self.best.objective:
            self.best = here
