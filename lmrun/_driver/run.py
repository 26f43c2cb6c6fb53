"""The driver: a loop that advances a solver, records its steps, and reviews where it ends."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

import numpy as np

from .._fit.verification import verify
from .._jaxpr.execution import compile_seconds
from .._jaxpr.sharding import agreement
from .._model.repair import RepairedJacobian
from .._support.deadline import Deadline
from .._support.lazy import later
from .._support.shortcuts import is_plain
from ..machine import single_threaded_blas
from ..result import Result
from ..solver import Counts, Event
from ..stop import Ending, Status, Stop
from .clock import Clock
from .conclusion import Conclusion, conclude
from .endings import described_failure, refuse_bad_start
from .loop import Limits, with_counts
from .pacing import BURST_SECONDS, Pacer
from .results import result_of
from .setup import Setup
from .stepping import Observation, Report, steps_for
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

#: A run goes on from a lower point at most so often, not counting moves that gain this share of F.
MAX_RESTARTS, WORTHWHILE_RESTART = 10, 0.01
#: With fewer entries of J than this, BLAS uses no threads anyway.
_THREADED_ENTRIES = 2000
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
    #: If the state is that of a second solver, the description of the first.
    predecessor: str | None


class Watch(NamedTuple):
    #: The monitor is called off the clock, at the start and after each step or burst of steps.
    monitor: Callable[["Run"], None] = lambda run: None
    #: There are no bursts, so that the monitor sees every iterate.
    every_iteration: bool = False
    #: Rejected trials get no row, which would take another evaluation of the model.
    skips_rejections: bool = False
    #: An ending from outside the run, such as a time limit that it shares with others.
    ending: Callable[[], Ending | None] = lambda: None


UNWATCHED = Watch()


class Run:
    """One solver on one problem. Create and use it under `jax.enable_x64`.

    Others may read its attributes, and change them only through its methods.
    """

    state: Any
    #: The point of the last row.
    latest: Candidate

    def __init__(self, setup: Setup, stop: Stop) -> None:
        self._compiled_before = compile_seconds()
        self.setup, self.oracles, self.stop = setup, setup.oracles, stop
        self.steps = steps_for(setup.solver, setup.oracles, setup.x0)
        self._goals, self._agreed = Goals.of(stop), agreement(setup.oracles)
        self.clock = Clock(math.inf if stop.seconds is None else stop.seconds, self._agreed)
        self.outcome = Outcome.before_start(setup.x0, not self.oracles.h.is_smooth)
        self.rows: list[Row] = []
        self.interruption: Ending | None = None
        self.conclusion: Conclusion | None = None
        self.has_failed_check, self._restarts = False, 0
        self._outside_ending = UNWATCHED.ending
        #: The description of a solver that has handed over to the present one.
        self._predecessor: str | None = None
        #: A trial or a sample from after the last iterate, if that is better.
        self._best_trial: Candidate | None = None
        #: The end by the clock or by a signal.
        self._cut_short: Ending | None = None
        with self._working():
            self._start()

    def finish(self, watch: Watch = UNWATCHED, is_checked: bool = True) -> Result:
        self.take_turn(math.inf, watch)
        return self.result(is_checked)

    def take_turn(self, steps: float, watch: Watch = UNWATCHED) -> None:
        """Go on until there is a `conclusion`, or for so many steps or bursts of steps."""
        self._outside_ending, self._cut_short = watch.ending, self._cut_short or watch.ending()
        with self._working():
            while self.conclusion is None and steps > 0:
                self._show_to(watch.monitor)
                if self.conclusion:
                    break
                if not self.is_over:
                    self._advance(watch)
                    steps -= 1
                    continue
                conclusion = self._review(self._final_outcome())
                if not conclusion.is_final:
                    self._take_up(conclusion)
                elif not self._has_handed_over(conclusion.ending):
                    self.conclusion = conclusion

    def result(self, is_checked: bool = True) -> Result:
        """With `is_checked`, the user's function has to confirm the objective."""
        assert self.conclusion
        with self._working():
            return self._result(self._final_outcome(), self.conclusion, is_checked)

    def interrupt(self, message: str, at_once: bool = False) -> None:
        """End the run at its next row, or at the present one. A signal handler may call this."""
        self.interruption = Ending(Status.INTERRUPTED, message)
        if at_once:
            self._cut_short = self._cut_short or self.interruption

    def abandon(self) -> None:
        """End the run at its best point so far, without a review."""
        self.conclusion = Conclusion(Ending(Status.INTERRUPTED, "The run was given up."))

    @property
    def is_over(self) -> bool:
        return self.outcome.rule != Rule.NONE or self._cut_short is not None

    @property
    def best(self) -> Candidate:
        return self._best_trial or self.outcome.best

    def as_tree(self, x: Any) -> Any:
        """One of the run's present points, in the shape of x0."""
        return self.oracles.ambient.unravel(self.oracles.point(np.array(x)))

    def move_base(self, base: np.ndarray) -> None:
        """Change to the chart about this point. The state and the best points must follow."""
        self.oracles = self.oracles.at_base(base)
        solver = self.setup.solver.in_new_chart(self.oracles)
        self.setup = self.setup._replace(oracles=self.oracles, solver=solver)
        self.steps = steps_for(self.setup.solver, self.oracles, self.setup.x0)

    def hand_over(self, x: np.ndarray) -> bool:
        """Change to the solver that goes on from x, if there is one, with its state at x."""
        with self._working():
            if (successor := self.setup._replace(oracles=self.oracles).successor(x)) is None:
                return False
            self._predecessor = self.setup.solver.describe()
            self.setup, self._restarts = successor, 0
            self.steps = steps_for(successor.solver, self.oracles, successor.x0)
            self.outcome = self.outcome._replace(was_feasible=np.bool_(self.outcome.was_feasible))
            self.state = self.steps.init(x)
        return True

    def checkpoint(self) -> Checkpoint:
        """Call when the state is that of the last row."""
        points = self.best, self.outcome.best
        is_repaired = self.oracles.jacobian.is_repaired
        return Checkpoint(
            self.state,
            *points,
            self.rows,
            self.pacer,
            self._restarts,
            is_repaired,
            self._predecessor,
        )

    def resume(self, saved: Checkpoint) -> None:
        """Take up an earlier run at its last row, which is judged anew under this run's rules."""
        if saved.is_repaired and not self.oracles.jacobian.is_repaired:
            self._repair()
        iterates = [row for row in saved.rows if row["accepted"]]
        feasible = [row for row in saved.rows if row.get("feasible")][:1]
        self.outcome = Outcome.before_start(None, self.outcome.has_multipliers)
        with self._working():
            for row in (iterates[0], *feasible, *iterates[-max(ITERATES_BELOW.values()) :]):
                self._judge(step_of(row))
            self.outcome = self.outcome._replace(best=saved.best_iterate)
            self.state, self.pacer, self._restarts = saved.state, saved.pacer, saved.restarts
            self.clock.seconds, self.rows = saved.rows[-1]["seconds"], saved.rows[:-1]
            self._best_trial, self._predecessor = saved.best, saved.predecessor
            self._record()
        # A sample that was taken only because that run had to end is dropped.
        self.rows[-1:] = [] if self.pacer.since_row and not self.is_over else saved.rows[-1:]

    # Advancing

    def _start(self) -> None:
        self.state = self._first_state(self.setup.x0)
        self.pacer = Pacer.after_start(self.setup.solver.trials_per_sample, self.clock.lap)
        self._step_seconds = self.clock.lap
        self._record()
        refuse_bad_start(self.oracles, self.outcome)

    def _advance(self, watch: Watch) -> None:
        """Have the solver take a step, or a burst of them, and record what it has done."""
        limits = self._limits(watch)
        stepped = self._on_clock(
            lambda: self.steps.advance(self.state, self._goals, limits, self.outcome),
            self._must_give_up,
        )
        if self.clock.is_cut_off:
            self._cut_short = self._reason_to_end()
            if self.pacer.since_row:
                self._record()
            return

        (self.state, report), self._step_seconds = stepped, self.clock.lap
        self._take_judged_steps(report, limits)
        if report.event != Event.PAUSED or self.pacer.sample_due(limits.trials, self._step_seconds):
            self._record(self._last_logged(report))
            self.pacer.recorded(self.rows[-1]["inner_iterations"])
        elif self.is_over or self._reason_to_end():
            self._record()

    def _limits(self, watch: Watch) -> Limits:
        seconds, iteration = self.clock.seconds, self.rows[-1]["iteration"]
        if watch.skips_rejections and self.setup.solver.runs_on_host and self.oracles.h.is_smooth:
            return Limits(iteration=iteration + 1, last_event=Event.REJECTED)
        burst = 1
        if self.steps.makes_bursts and not self.oracles.problem.track:
            burst = int(min(BURST_SECONDS, self.clock.limit - seconds) / self._step_seconds)
        limits = self.pacer.limits(len(self.rows), iteration, seconds, burst, watch.every_iteration)
        return limits._replace(iteration=min(limits.iteration, self._goals.iterations))

    def _first_state(self, x: np.ndarray) -> Any:
        """Only a black box can give a state in spite of a deadline, with NaN for its gradient."""
        jacobian = self.oracles.jacobian
        may_give_up = jacobian.is_black_box and not jacobian.is_repaired
        return self._on_clock(
            lambda: self.steps.init(x), lambda: may_give_up and self.clock.is_overdue
        )

    def _on_clock(self, call: Callable[[], Any], is_late: Callable[[], bool]) -> Any:
        """The result of `call` means nothing if the clock `is_cut_off` afterwards."""
        result = None
        self.clock.start_lap()
        with Deadline(is_late) as deadline:
            result = call()
        self.clock.end_lap()
        self.clock.is_cut_off |= deadline.was_missed
        return result

    def _must_give_up(self) -> bool:
        """A short step is finished even after a signal."""
        return self.clock.is_overdue or bool(self.clock.is_long_lap and self._interruption())

    # Recording

    def _take_judged_steps(self, report: Report, limits: Limits) -> None:
        """Take over the steps that one call has judged itself, apart from the last."""
        if report.outcome is None or (report.log and report.log.length <= 1):
            return
        if report.outcome.counts.iteration > self.outcome.counts.iteration:
            self._best_trial = None
        self.outcome = report.outcome
        if report.log and limits.last_event == Event.ACCEPTED:  # or else the trace is thinned out
            self._record_burst(report.log)

    def _record_burst(self, log: Log) -> None:
        """Add the rows before its last step. They share its seconds evenly."""
        self._step_seconds = self.clock.lap / int(log.length)
        for steps, values in enumerate(np.asarray(log.rows)[: log.length - 1], 1):
            seconds = self.clock.seconds - (int(log.length) - steps) * self._step_seconds
            row, _ = log.columns.read(values, seconds)
            self._append(row)
        self.pacer.recorded(self.rows[-1]["inner_iterations"])

    def _last_logged(self, report: Report) -> Observation | None:
        """What `observe` would return, if compiled code has measured that."""
        if not (report.log and report.log.length and report.event == Event.ACCEPTED):
            return None
        values = np.asarray(report.log.rows)[: report.log.length][-1]
        return *report.log.columns.read(values, self.clock.seconds), report.x

    def _record(self, observed: Observation | None = None) -> None:
        """Add the state to the trace, and decide whether the run ends there."""
        with self.clock.other_time():
            row, verdict, x = observed or self.steps.observe(self.state, self.clock.seconds)
            step = step_of(row, x, verdict)
            needs_repair, track = self._needs_repair(step), self.oracles.problem.track
            if track and not needs_repair:
                tracked = track(self.as_tree(x))
                row |= {name: float(value) for name, value in tracked.items() if name not in row}
        if needs_repair:
            self._repair()
            if step.is_accepted:  # the state holds a gradient that is not finite
                self._restart(x, step.counts)
            self._record()
            return
        if step.is_accepted and self.oracles.has_outgrown_chart(x):
            self._restart_in_new_chart(step)
            return
        self._append(row)
        self.latest = step.point
        self._judge(step)
        self._cut_short = self._reason_to_end()

    def _append(self, row: Row) -> None:
        if self._predecessor is not None:  # the trace keeps the columns with which it began
            row = {name: row.get(name, math.nan) for name in self.rows[0]}
        self.rows.append(row)

    # Judging

    def _judge(self, step: Step) -> None:
        self.outcome = judge(self.oracles, self._goals, self.outcome, step)
        if step.is_accepted:
            self._best_trial = None
        elif step.point.objective < self.best.objective or self.outcome.rule in GOALS:
            self._best_trial = step.point

    def _reason_to_end(self) -> Ending | None:
        """A signal, or the time limit."""
        return self._interruption() or self.stop.budget_spent(-1, self.clock.charged)

    def _interruption(self) -> Ending | None:
        is_interrupted = self._agreed(self.interruption is not None)
        if is_interrupted:
            return self.interruption or _INTERRUPTED_ELSEWHERE
        return self._outside_ending()

    def _show_to(self, monitor: Callable[["Run"], None]) -> None:
        """If the monitor ends the run in one process, the run ends in the others too."""
        monitor(self)
        if self._agreed(self._cut_short is not None):
            self._cut_short = self._cut_short or _INTERRUPTED_ELSEWHERE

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
        jacobian = RepairedJacobian.of(self.oracles.jacobian, self.setup.x0)
        self.oracles = self.oracles.replace(jacobian=jacobian)
        self.steps = steps_for(self.setup.solver, self.oracles, self.setup.x0)

    def _restart(self, x: Any, spent: Counts) -> None:
        """Give the solver a new state at x, with the work so far counted."""
        self.state = with_counts(self._first_state(np.array(x)), spent)
        self._step_seconds, self.pacer.since_row = self.clock.lap, 0

    def _restart_in_new_chart(self, step: Step) -> None:
        assert self.oracles.chart
        self.move_base(base := self.oracles.point(np.array(step.point.x)))
        point = step.point._replace(x=self.oracles.chart.coordinates(base))
        self.outcome, self._best_trial = self.outcome._replace(best=point), None
        self._restart(point.x, step.counts)
        self._record()

    # Reviewing

    def _final_outcome(self) -> Outcome:
        dual = self.steps.dual(self.state) if self.outcome.has_multipliers else None
        return self.outcome._replace(best=self.best._replace(x=np.array(self.best.x)), dual=dual)

    def _review(self, outcome: Outcome) -> Conclusion:
        if self._cut_short and (outcome.rule == Rule.NONE or self.clock.is_cut_off):
            return Conclusion(self._cut_short)
        if failure := described_failure(self.oracles, outcome, self.latest):
            return Conclusion(failure)
        may_restart = self.setup.solver.leaves_saddles and self._restarts < MAX_RESTARTS
        with self.clock.other_time():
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

    def _has_handed_over(self, ending: Ending) -> bool:
        """Whether another solver has taken over from one that has stalled."""
        if ending.status != Status.STALLED or self._reason_to_end():
            return False
        x = np.array(self.best.x if self.rows[-1].get("feasible", True) else self.setup.x0)
        with self.clock.other_time():
            if not (self.setup.may_hand_over(x) and self.hand_over(x)):
                return False
        self._restart(x, self.outcome.counts.add(iteration=1))
        self._record()
        return True

    def _result(self, outcome: Outcome, conclusion: Conclusion, is_checked: bool) -> Result:
        oracles, setup, rows, best = self.oracles, self.setup, self.rows, outcome.best
        warnings = [
            *setup.warnings,
            *conclusion.warnings(),
            *setup.solver.remarks(oracles, self.state),
        ]
        check = None
        if is_checked:
            check = verify(oracles, best.x, best.objective, outcome.first_objective, outcome.dual)
            self.has_failed_check = not check.agrees
        return result_of(
            oracles,
            outcome,
            conclusion.ending,
            check,
            method=self._method(),
            route="plain" if is_plain() else self.steps.route,
            seconds=self.clock.seconds,
            compile_seconds=setup.seconds + compile_seconds() - self._compiled_before,
            trace=later(lambda: as_table(rows)),
            warnings=warnings + (check.warnings if check else []),
        )

    def _method(self) -> str:
        title = self.setup.solver.describe()
        if self._predecessor:
            title = f"{self._predecessor}, and then {title.partition(': ')[2]}"
        return "; ".join(filter(None, (title, self.oracles.jacobian.describe())))

    @contextmanager
    def _working(self) -> Iterator[None]:
        """A trial may leave the model's domain. A black box keeps the threads of its BLAS."""
        jacobian = self.oracles.jacobian
        keeps_threads = jacobian.is_black_box or math.prod(jacobian.shape) < _THREADED_ENTRIES
        with np.errstate(all="ignore"), nullcontext() if keeps_threads else single_threaded_blas():
            yield
