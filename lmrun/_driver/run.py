"""The driver: it calls the loop with short limits, and does between calls what needs the host.

That is the clock, signals, the trace, the repair of derivatives, the review and checkpoints.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from time import perf_counter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._fit.fit import Fit
from .._fit.verification import Verifier
from .._jaxpr.execution import Engine, on_demand
from .._jaxpr.sharding import agreement
from .._model.noise import noise_of
from .._model.repair import RepairedJacobian
from .._support.interrupts import deferred_interrupt
from .._support.lazy import later
from .._support.shortcuts import is_plain
from ..machine import single_threaded_blas
from ..oracles import Oracles
from ..problem import Problem
from ..result import Result
from ..solver import Configurable, Counts, Dual, Event, Solver
from ..stop import Ending, Status, Stop
from .clock import Clock
from .conclusion import Conclusion, conclude
from .endings import described_failure, refuse_bad_start
from .loop import Limits, with_counts
from .pacing import BURST_SECONDS, Pacer
from .results import final_check, result_of
from .setup import CacheEntry, Setup, cache_entry
from .stopping import (
    GOALS,
    ITERATES_BELOW,
    Candidate,
    Goals,
    Outcome,
    Rule,
    Step,
    has_diverged,
    judge,
)
from .trace_rows import Log, Row, as_table, step_of

#: The length of a warm-up, and the most numbers and operations of a problem that gets one.
WARM_UP_SECONDS, WARM_UP_FOOTPRINT, WARM_UP_COST = 0.03, 1_000_000, 10_000_000
#: Moving the small inputs to the device costs as much as passing them from NumPy this often.
CALLS_FROM_HOST = 5
#: A run goes on from a lower point at most so often, not counting moves that gain this share of F.
MAX_RESTARTS, WORTHWHILE_RESTART = 10, 0.01
_INTERRUPTED_ELSEWHERE = Ending(Status.INTERRUPTED, "Another process of the run was interrupted.")


class Checkpoint(NamedTuple):
    """All that a run needs to go on from the last of its rows."""

    state: Any
    best: Candidate
    best_iterate: Candidate
    rows: list[Row]
    pacer: Pacer
    restarts: int
    is_repaired: bool


class Run:
    """One solver on one problem. Create and use it under `jax.enable_x64`.

    Others may read its attributes, and change them only through its methods.
    """

    state: Any
    outcome: Outcome
    rows: list[Row]
    #: The point of the last row.
    latest: Candidate
    #: A trial or a sample from after the last iterate, if that is better.
    _best_trial: Candidate | None
    #: The end by the clock or by a signal.
    _cut_short: Ending | None

    def __init__(
        self,
        problem: Problem,
        solver: Configurable,
        stop: Stop,
        setup: Setup | None = None,
        engine: Engine = Engine.XLA,
    ) -> None:
        """`setup` is that of this problem and this solver, if the caller has made it already."""
        self.setup = setup = setup or Setup.of(problem, solver)
        self.stop, self._goals, self._track = stop, Goals.of(stop), problem.track
        self.interruption: Ending | None = None
        self._agreed = agreement(setup.oracles)
        self._use(setup.oracles, setup.entry, engine)
        self._compile_seconds = perf_counter() - setup.started
        self._start()
        if not (self._code.is_warm or self.is_over) and _is_cheap(setup.oracles):
            # XLA finishes building its code as that first runs, which doubles a short run's time.
            until = self.clock.seconds + WARM_UP_SECONDS
            while self.clock.seconds < until and not self.is_over:
                self._advance(one_step=False)
            self._use(setup.oracles, setup.entry, engine)  # a repair must not show in the trace
            self._code.is_warm, self._compile_seconds = True, perf_counter() - setup.started
            self._start()

    def finish(self, monitor: Callable[["Run"], None], every_iteration: bool = False) -> Result:
        """Run to the end. `monitor` is called off the clock, at the start and after each call."""
        while True:
            monitor(self)
            if self._agreed(self._cut_short is not None):  # a callback may end one process's run
                self._cut_short = self._cut_short or _INTERRUPTED_ELSEWHERE
            if not self.is_over:
                self._advance(one_step=every_iteration)
                continue
            with self._calling(), np.errstate(all="ignore"):
                outcome = self._final_outcome()
                with self.clock.other_time():
                    conclusion = self._conclusion(outcome)
                if conclusion.is_final:
                    return self._result(outcome, conclusion)
                self._take_up(conclusion)

    def interrupt(self, message: str, at_once: bool = False) -> None:
        """End the run at its next row, or at the present one. A signal handler may call this."""
        self.interruption = Ending(Status.INTERRUPTED, message)
        if at_once:
            self._cut_short = self._cut_short or self.interruption

    @property
    def is_over(self) -> bool:
        return self.outcome.rule != Rule.NONE or self._cut_short is not None

    @property
    def best(self) -> Candidate:
        return self._best_trial or self.outcome.best

    def checkpoint(self) -> Checkpoint:
        """Call when the state is that of the last row."""
        points = self.best, self.outcome.best
        is_repaired = self.oracles.jacobian.is_repaired
        return Checkpoint(self.state, *points, self.rows, self.pacer, self._restarts, is_repaired)

    def resume(self, saved: Checkpoint) -> None:
        """Take up an earlier run at its last row, which is judged anew under this run's rules."""
        if saved.is_repaired and not self.oracles.jacobian.is_repaired:
            self._repair()
        iterates = [row for row in saved.rows if row["accepted"]]
        self.outcome = Outcome.before_start(None, not self.oracles.h.is_smooth)
        feasible = [row for row in saved.rows if row.get("feasible")][:1]
        for row in (iterates[0], *feasible, *iterates[-max(ITERATES_BELOW.values()) :]):
            self._judge(step_of(row))
        self.outcome, self._best_trial = self.outcome._replace(best=saved.best_iterate), saved.best
        self.state, self.pacer, self._restarts = saved.state, saved.pacer, saved.restarts
        self.clock.seconds, self.rows = saved.rows[-1]["seconds"], saved.rows[:-1]
        self._record()
        # A sample that was taken only because that run had to end is dropped.
        self.rows[-1:] = [] if self.pacer.since_row and not self.is_over else saved.rows[-1:]

    def _start(self) -> None:
        limit = math.inf if self.stop.seconds is None else self.stop.seconds
        self.clock = Clock(limit, self._agreed)
        self.outcome = Outcome.before_start(self.setup.x0, not self.oracles.h.is_smooth)
        self._restarts = 0
        self.rows, self._best_trial, self._cut_short = [], None, None
        self.state = self._on_clock(partial(self._code.init, self._inputs, self.setup.x0))
        self.pacer = Pacer.after_start(self.setup.solver.trials_per_sample, self.clock.seconds)
        self._step_seconds = self.clock.lap
        self._record()
        refuse_bad_start(self.oracles, self.outcome)

    def _advance(self, one_step: bool) -> None:
        """Make one call of the loop, and record what it has done."""
        self._choose_code()
        limits = self._limits(one_step or self._is_interpreted)
        # The call overwrites the state. If the time limit aborts a black box, we need the old one.
        before = jax.tree.map(jnp.copy, self.state) if self.oracles.jacobian.is_black_box else None
        call = self._code.advance(self._inputs, self.state, self._goals, limits, self.outcome)
        self.state, packed = self._on_clock(call)
        if self.clock.is_cut_off:
            self.state, self._cut_short = before, self._reason_to_end()
            if self.pacer.since_row:
                self._record()
            return

        report, self._step_seconds = self._code.report(packed), self.clock.lap
        if report.outcome and report.log and report.log.length > 1:
            if report.outcome.counts.iteration > self.outcome.counts.iteration:
                self._best_trial = None
            self.outcome = report.outcome
            if limits.last_event == Event.ACCEPTED:  # or else the trace is thinned out
                self._record_burst(report.log)
        if report.event != Event.PAUSED or self.pacer.sample_due(limits.trials, self._step_seconds):
            self._record(report.observed())
            self.pacer.recorded(self.rows[-1]["inner_iterations"])
        elif self.is_over or self._reason_to_end():
            self._record()

    def _limits(self, one_step: bool) -> Limits:
        seconds, iteration = self.clock.seconds, self.rows[-1]["iteration"]
        affordable = min(BURST_SECONDS, self.clock.limit - seconds) / self._step_seconds
        burst = int(affordable) if self._code.makes_bursts and not self._track else 1
        limits = self.pacer.limits(len(self.rows), iteration, seconds, burst, one_step)
        return limits._replace(iteration=min(limits.iteration, self._goals.iterations))

    def _record_burst(self, log: Log) -> None:
        """Add the rows before its last step. They share its seconds evenly."""
        self._step_seconds = self.clock.lap / int(log.length)
        for steps, values in enumerate(np.asarray(log.rows)[: log.length - 1], 1):
            seconds = self.clock.seconds - (int(log.length) - steps) * self._step_seconds
            row, _ = log.columns.read(values, seconds)
            self.rows.append(row)
        self.pacer.recorded(self.rows[-1]["inner_iterations"])

    def _record(self, observed: tuple[Any, Any] | None = None) -> None:
        """Add the state to the trace, and decide whether the run ends there."""
        with self.clock.other_time():
            values, x = observed or self._observe()
            row, verdict = self._code.columns.read(values, self.clock.seconds)
            step = step_of(row, x, verdict)
            needs_repair = self._needs_repair(step)
            if self._track and not needs_repair:
                tracked = self._track(self.oracles.variables.unravel(np.asarray(step.point.x)))
                row |= {name: float(value) for name, value in tracked.items() if name not in row}
        if needs_repair:
            self._repair()
            if step.is_accepted:  # the state holds a gradient that is not finite
                self._restart(step.point.x, step.counts)
            self._record()
            return
        if self._is_interpreted and self.rows:
            trials = row["inner_iterations"] - self.rows[-1]["inner_iterations"]
            self._entry.interpreted_trials += max(trials, 1)
        self.rows.append(row)
        self.latest = step.point
        self._judge(step)
        self._cut_short = self._reason_to_end()

    def _observe(self) -> tuple[Any, Any]:
        with self._calling(), self.clock.deadline(self.oracles.jacobian):
            return jax.block_until_ready(self._code.observe(self._inputs, self.state))

    def _judge(self, step: Step) -> None:
        with np.errstate(all="ignore"):
            self.outcome = judge(self.oracles, self._goals, self.outcome, step)
        if step.is_accepted:
            self._best_trial = None
        elif step.point.objective < self.best.objective or self.outcome.rule in GOALS:
            self._best_trial = step.point

    def _reason_to_end(self) -> Ending | None:
        """Those that only the host can see."""
        is_interrupted = self._agreed(self.interruption is not None)
        interruption = (self.interruption or _INTERRUPTED_ELSEWHERE) if is_interrupted else None
        return self.stop.budget_spent(-1, self.clock.charged) or interruption

    def _needs_repair(self, step: Step) -> bool:
        """Whether a derivative is not finite at a point that the solver would like to go to."""
        objective, stationarity = step.point.objective, step.point.stationarity
        if math.isfinite(stationarity) or not math.isfinite(objective):
            return False
        is_wanted = step.is_accepted or objective <= self.best.objective
        is_hopeless = self.clock.is_cut_off or has_diverged(self.outcome.first_objective, objective)
        return is_wanted and not (is_hopeless or self.oracles.jacobian.is_repaired)

    def _repair(self) -> None:
        """From now on, take differences wherever a derivative is not finite."""
        jacobian = RepairedJacobian.of(self.oracles.jacobian, np.asarray(self.setup.x0))
        self._change_code(self.oracles.replace(jacobian=jacobian))

    def _restart(self, x: Any, spent: Counts) -> None:
        """Give the solver a new state at x, with the work so far counted."""
        state = self._on_clock(partial(self._code.init, self._inputs, np.array(x)))
        self.state = with_counts(state, spent)
        self._step_seconds, self.pacer.since_row = self.clock.lap, 0

    def _final_outcome(self) -> Outcome:
        outcome = self.outcome._replace(best=self.best._replace(x=np.array(self.best.x)))
        if self.oracles.h.is_smooth:
            return outcome
        return outcome._replace(dual=_dual(self.setup.solver, self.oracles, self.state))

    def _conclusion(self, outcome: Outcome) -> Conclusion:
        if self._cut_short and (outcome.rule == Rule.NONE or self.clock.is_cut_off):
            return Conclusion(self._cut_short)
        if failure := described_failure(self.oracles, outcome, self.latest):
            return Conclusion(failure)
        may_restart = self.setup.solver.leaves_saddles and self._restarts < MAX_RESTARTS
        x0 = self.setup.x0
        return conclude(self.oracles, x0, outcome, self.stop, may_restart, self._reason_to_end)

    def _take_up(self, conclusion: Conclusion) -> None:
        """Do what the review has found to be necessary."""
        if conclusion.needs_repair:
            self._repair()
        if conclusion.restart is not None:
            before = self.best.objective
            self._restart(conclusion.restart, self.outcome.counts.add(iteration=1))
            self._record()
            self._restarts += int(before - self.best.objective <= WORTHWHILE_RESTART * abs(before))

    def _result(self, outcome: Outcome, conclusion: Conclusion) -> Result:
        oracles, solver, rows = self.oracles, self.setup.solver, self.rows
        verifier = Verifier.of(oracles, Engine.INTERPRETER, asks_xla=self._is_interpreted)
        check = final_check(verifier, oracles, outcome)
        self.has_failed_check = not check.agrees
        remarks = *conclusion.warnings(), *solver.remarks(oracles, self.state), *check.warnings
        return result_of(
            self.setup._replace(oracles=oracles),
            outcome,
            conclusion.ending,
            check,
            route="plain" if is_plain() else "interpreted" if self._is_interpreted else "compiled",
            seconds=self.clock.seconds,
            compile_seconds=self._compile_seconds,
            trace=later(lambda: as_table(rows)),
            warnings=[*self.setup.warnings, *remarks],
            _fit=Fit.of(
                oracles, outcome.best.x, check.c, outcome.dual, noise_of(oracles.problem.args)
            ),
        )

    @property
    def _is_interpreted(self) -> bool:
        return self._code.engine == Engine.INTERPRETER

    def _use(self, oracles: Oracles, entry: CacheEntry, engine: Engine) -> None:
        self.oracles, self._entry, self._code = oracles, entry, entry.executables(engine)
        self._inputs, self._calls = jax.tree.leaves((self.setup.solver, oracles)), 0

    def _change_code(self, oracles: Oracles) -> None:
        started, entry = perf_counter(), cache_entry(self.setup.solver, oracles, self.setup.x0)
        self._use(oracles, entry, self._code.engine)
        self._compile_seconds += perf_counter() - started

    def _choose_code(self) -> None:
        """A run that turns out to be long leaves the interpreter, and then the host's memory."""
        if self._is_interpreted and not self._entry.interpreting_pays:
            self._change_code(self.oracles)
        self._calls += 1
        if self._calls == CALLS_FROM_HOST and not (self._is_interpreted or self.setup.is_spread):
            self._inputs = jax.device_put(self._inputs)

    @contextmanager
    def _calling(self) -> Iterator[None]:
        """Around calls of compiled code. A black box keeps its threads, and may have raised."""
        jacobian = self.oracles.jacobian
        keeps_threads = jacobian.is_black_box or self._is_interpreted
        with deferred_interrupt(), nullcontext() if keeps_threads else single_threaded_blas():
            yield
        jacobian.raise_failure()

    def _on_clock(self, call: Callable[[], Any]) -> Any:
        with self._calling(), self.clock.deadline(self.oracles.jacobian), self.clock.solver_time():
            return jax.block_until_ready(call())


@on_demand
def _dual(solver: Solver[Any], oracles: Oracles, state: Any) -> Dual | None:
    return solver.info(oracles, state).dual


def _is_cheap(oracles: Oracles) -> bool:
    is_slow = oracles.jacobian.is_black_box or oracles.jacobian.c.summary.cost > WARM_UP_COST
    return not is_slow and oracles.footprint() < WARM_UP_FOOTPRINT
