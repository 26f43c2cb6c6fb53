"""The search from many starts."""

import signal
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from .. import checks
from .._batch.rows import Rows
from .._batch.terms import with_own_terms
from .._batch.work import ITERATIONS_IN_CHUNKS, Work
from .._call import checked_call
from .._driver.prepare import Prepared, device_for
from .._driver.run import Run, Watch
from .._driver.setup import Setup
from .._driver.solving import Callback, calling, counting
from .._driver.turns import Limit, in_turns, is_expensive, threads_for
from .._fit.review import FEW_VARIABLES
from .._jaxpr.context import host_settings
from .._model.explanations import explaining_callback_errors
from .._model.in_chart import chart_of
from .._model.variables import flatten_start, held_variables, require_finite
from .._support.interrupts import handling
from .._support.shortcuts import second_try
from ..api import problem_and_options
from ..errors import InputError, NonFiniteStart
from ..problem import Problem
from ..result import Result
from ..solver import Configurable
from ..stop import Status, Stop
from .grouping import grouped
from .minima import Minima
from .starts import drawn_starts, given_starts

#: Compiling a batch takes about as long as so many runs of a small model.
_STARTS_FOR_A_BATCH = 500
#: A run is hopeless if, at the pace of its last steps, it needs this many more to reach the best F.
_RECENT_STEPS, _HOPELESS_STEPS = 30, 10_000
#: Two objectives are tied within this share, for an exact model and for one with an integrator.
_TIED, _TIED_INEXACT = 1e-7, 1e-4
#: They are also tied within this share of the objective at a good start, as two exact fits are.
#: Within wide bounds even a good start can have a huge objective, so this allowance has a cap.
_EXACT_FIT, _MAX_EXACT_FIT = 1e-18, 1e-12
_PROBE_STEPS = 60
_SUCCESSES = Status.CONVERGED, Status.TARGET_REACHED


def multistart(
    residual: Any,
    x0: Any = None,
    args: tuple[Any, ...] = (),
    *,
    starts: Any = 64,
    seed: int = 0,
    verbose: bool | None = None,
    **options: Any,
) -> Minima:
    """Fit from many starts, and sort the ends into distinct minima.

    After Ctrl-C or at the time limit, it returns what it has found so far.

    Args:
        residual, x0, args: As for `least_squares`, or a whole `Problem`. x0 is the first start.
        starts: The number of starts, of which all but x0 are drawn within the bounds. Or those
            other starts themselves, in the shape of x0 with a first axis more.
        seed: For the draws.
        verbose: Show the progress on stderr. By default it is shown once the search takes long.
        options: Those of `least_squares`. The `seconds` of `stop` are for all runs together. Its
            `objective` ends the whole search, and so does a callback that returns True.

    Raises:
        InputError: For bad input, or if the model fails at every start.
    """
    problem, of_the_run = problem_and_options(residual, x0, args, options)
    solver, stop = checked_call(problem, of_the_run.get("solver", "auto"), of_the_run.get("stop"))
    plan = (
        problem,
        solver,
        stop,
        of_the_run.get("callback"),
        starts,
        checks.integer(0)("seed", seed),
    )
    with host_settings(device_for(problem)), explaining_callback_errors():
        minima = (search := Search(*plan)).run(verbose)
        if search.has_failed_check and problem.jac is None:
            with second_try():
                minima = (search := Search(*plan)).run(verbose)
    for remark in search.remarks:
        warnings.warn(remark, RuntimeWarning, stacklevel=2)
        minima.best.warnings.append(remark)
    return minima


class Search:
    """The ends by start, which `run` fills in. Create and use it under `jax.enable_x64`."""

    def __init__(
        self,
        problem: Problem,
        solver: Configurable,
        stop: Stop,
        callback: Callback | None,
        starts: Any,
        seed: int,
    ) -> None:
        self.problem, self.solver, self.limit = problem, solver, Limit(stop)
        self.stop = replace(stop, seconds=None)
        self.call_back = None if callback is None else calling(callback)
        self.variables, x0 = flatten_start(problem.x0)
        require_finite("x0", x0, self.variables)
        self.chart = chart_of(problem, problem.x0)
        if np.isscalar(starts):
            count = checks.integer(1)("starts", starts)
            others = drawn_starts(problem, self.chart, count - 1, seed)
        else:
            others = given_starts(starts, self.variables)
        held = held_variables(problem.fixed, self.variables)
        self.starts = np.where(held, x0, np.vstack([x0, others]))
        if self.chart:
            self.starts = self.chart.normalised(self.starts, "starts")
        self.setup = self._first_setup()

        self.ends = np.full(self.starts.shape, np.nan)
        self.objectives, self.first_objectives = np.full((2, len(self.starts)), np.nan)
        self.violations = np.zeros(len(self.starts))
        self.status = np.full(len(self.starts), "not_begun", object)
        #: The best run so far, by its start. No other keeps its trace.
        self.leaders: dict[int, Run] = {}
        self.dropped: set[Run] = set()
        self.first_error: Exception | None = None
        self.callback_error: Exception | None = None
        self.has_failed_check, self.remarks = False, list[str]()

    def _first_setup(self) -> Setup:
        """At another start than x0 if the model fails there, which only some setups notice."""
        errors = []
        for start in self.starts:
            try:
                problem = replace(self.problem, x0=self.variables.unravel(start))
                return Setup.of(problem, self.solver, may_hoist=True)
            except Exception as error:
                errors.append(error)
                if not (self.problem.jac or isinstance(error, NonFiniteStart)):
                    break
        raise errors[0]

    def run(self, verbose: bool | None) -> Minima:
        oracles = self.setup.oracles
        with counting(len(self.starts), "starts", verbose) as report, _ending_on_ctrl_c(self.limit):
            left = self._run_batch(report) if self._suits_a_batch() else range(len(self.starts))
            threads = 1 if self.call_back else threads_for(oracles)
            for index, run in in_turns(
                self._begin, left, self.limit, threads, self._monitor, self._drop_hopeless
            ):
                self._store(index, run)
                report(1, f", least F {np.fmin.reduce(self.objectives):.6g}")
            if not np.isfinite(self.objectives).any():
                self._take_first_finite_start()
            return self._minima()

    # Running

    def _begin(self, index: int) -> Run:
        return self._run_from(self.starts[index])

    def _run_from(self, start: np.ndarray) -> Run:
        require_finite("the start", start, self.variables)
        oracles, start = self.setup.oracles.placed(start)
        prepared = Prepared(
            oracles, np.array(oracles.g.nearest_feasible(start)), self.setup.warnings
        )
        return Run(Setup.for_prepared(prepared, self.solver), self.stop)

    def _take_first_finite_start(self) -> None:
        """For a search that has ended before it had any point to return."""
        for index in np.flatnonzero(self.status == "not_begun").tolist():
            try:
                run = self._begin(index)
            except Exception as error:
                self._store(index, error)
                continue
            run.take_turn(np.inf, Watch(ending=self.limit.ending))
            self._store(index, run)
            return
        raise self.first_error or InputError("the objective is not finite at any start.")

    def _monitor(self, run: Run) -> None:
        if self.call_back:
            try:
                self.call_back(run)
            except Exception as error:
                self.callback_error = error
                raise
            if run.interruption:
                self.limit.end()

    def _drop_hopeless(self, runs: list[Run]) -> None:
        """With constraints or kinks F rises and falls, and its pace says nothing."""
        if not self.setup.oracles.h.is_smooth:
            return
        least = np.fmin.reduce([*self.objectives, *(run.best.objective for run in runs)])
        for run in runs:
            objective, earlier = run.best.objective, run.rows[:-_RECENT_STEPS]
            gain = min((row["objective"] for row in earlier if row["accepted"]), default=np.inf)
            gain -= objective
            is_slow = gain / _RECENT_STEPS * _HOPELESS_STEPS < objective - least
            if is_slow and not (run.is_over or self._are_tied(least, objective)):
                run.abandon()
                self.dropped.add(run)

    def _store(self, index: int, run: Run | Exception) -> None:
        if isinstance(run, Exception):
            if run is self.callback_error:  # which is no failure of this start
                raise run
            self.status[index], self.first_error = "failed", self.first_error or run
            return
        assert run.conclusion
        outcome, ending = run.outcome, run.conclusion.ending
        self.ends[index], self.objectives[index] = _best_point(run), run.best.objective
        self.first_objectives[index] = outcome.first_objective
        self.status[index] = "dropped" if run in self.dropped else ending.status.value
        if outcome.has_multipliers and not run.rows[-1].get("feasible", True):
            self.violations[index] = run.result(is_checked=False).violation
        self.dropped.discard(run)
        best = self._best_index()
        self.leaders = {k: r for k, r in (self.leaders | {index: run}).items() if k == best}
        if ending.status == Status.TARGET_REACHED:
            self.limit.end(ending._replace(status=Status.INTERRUPTED))

    def _suits_a_batch(self) -> bool:
        problem, oracles = self.problem, self.setup.oracles
        is_plain = not (problem.constraints or problem.preconditioner or self.call_back)
        is_small = self.variables.size <= FEW_VARIABLES and not is_expensive(oracles)
        is_long = len(self.starts) >= _STARTS_FOR_A_BATCH and self.stop.objective is None
        return is_plain and is_small and is_long and problem.jac is None

    def _run_batch(self, report: Callable[[int], None]) -> list[int]:
        """Returns the starts that compiled code has not settled."""
        args, starts = self.problem.args, self.variables.unravel_rows(self.starts)
        rows = Rows(starts, args, (0, *[None] * len(args)))
        work = Work(with_own_terms(self.problem, rows), rows, self.solver, self.stop)
        work.limit, work.most_in_chunks = self.limit, ITERATIONS_IN_CHUNKS
        if work.run_chunks(report) is None:
            return [*range(len(self.starts))]
        is_over = work.status != Status.TIME_LIMIT
        self.ends[is_over], self.objectives[is_over] = (
            work.x[is_over],
            work.reported["objective"][is_over],
        )
        self.first_objectives[is_over] = work.first_objective[is_over]
        self.status[is_over] = [status.value for status in work.status[is_over]]
        self.status[is_over & ~np.isfinite(self.objectives)] = "failed"
        return np.flatnonzero(~is_over).tolist()

    # Concluding

    def _are_tied(self, lower: float, higher: Any) -> Any:
        share = _TIED_INEXACT if self.setup.oracles.jacobian.is_inexact else _TIED
        firsts = self.first_objectives[np.isfinite(self.first_objectives)]
        typical = np.quantile(abs(firsts), 0.25) if firsts.size else 0
        return higher - lower <= share * abs(lower) + min(_EXACT_FIT * typical, _MAX_EXACT_FIT)

    def _best_index(self) -> int:
        """The least objective among the most feasible ends. In a tie a success comes first."""
        is_finite = np.isfinite(self.objectives)
        is_eligible = is_finite & (self.violations == self.violations[is_finite].min())
        objectives = np.where(is_eligible, self.objectives, np.inf)
        is_tied = self._are_tied(objectives.min(), objectives) & np.isin(self.status, _SUCCESSES)
        return int(np.where(is_tied | ~is_tied.any(), objectives, np.inf).argmin())

    def _canonical(self, points: np.ndarray) -> np.ndarray:
        return self.chart.mapped("canonical", points) if self.chart else points

    def _probe(self, start: np.ndarray) -> np.ndarray | None:
        with suppress(Exception):  # the model may fail there
            run = self._run_from(self.chart.mapped("nearest", start) if self.chart else start)
            run.take_turn(_PROBE_STEPS, Watch(every_iteration=True, ending=self.limit.ending))
            return None if self.limit.ending() else self._canonical(_best_point(run))
        return None

    def _minima(self) -> Minima:
        best = self._best_index()
        result = self._checked_result(best)
        has_ended = np.isin(self.status, [*_SUCCESSES, Status.STALLED]) & (self.violations == 0)
        runs = np.flatnonzero(has_ended | (np.arange(len(has_ended)) == best))
        ranges = np.ptp(np.vstack([self.starts[runs], self.ends[runs]]), axis=0)
        ends = self._canonical(self.ends[runs])
        groups = grouped(ends, self.objectives[runs], ranges, self._are_tied, self._probe)
        groups.sort(key=lambda group: best not in runs[group])
        minimum = np.full(len(self.starts), -1)
        for number, group in enumerate(groups):
            minimum[runs[group]] = number
        firsts = [best, *(int(runs[group[0]]) for group in groups[1:])]
        is_least = self._are_tied(result.objective, self.objectives) & (minimum >= 0)
        self._remark_on(result, is_least.sum())
        arrays = self.objectives, self.status.astype(str), minimum
        return Minima(result, *arrays, self.variables, self.starts, self.ends, firsts, is_least)

    def _checked_result(self, best: int) -> Result:
        if (run := self.leaders.get(best)) is None:  # a batch keeps no traces
            is_at_its_end = self.status[best] in _SUCCESSES
            run = self._run_from(self.ends[best])
            run.take_turn(np.inf, Watch() if is_at_its_end else Watch(ending=self.limit.ending))
        result = run.result()
        self.has_failed_check = run.has_failed_check
        self.ends[best], self.objectives[best] = result._fit.point, result.objective
        self.status[best] = result.status.value
        return result

    def _remark_on(self, best: Result, arrivals: int) -> None:
        if best.status == Status.TARGET_REACHED:
            return
        is_open = np.isin(self.status, ["not_begun", Status.TIME_LIMIT, Status.INTERRUPTED])
        if is_open.any():
            self.remarks.append(
                f"The search was cut short, with {is_open.sum():,} of its {len(is_open):,} starts "
                "unfinished."
            )
        if arrivals == 1:
            self.remarks.append(
                "Only one start has reached the least objective, so there may well be a lower one. "
                "Use more starts, or narrower bounds."
            )


def _best_point(run: Run) -> np.ndarray:
    return run.oracles.point(np.asarray(run.best.x))


@contextmanager
def _ending_on_ctrl_c(limit: Limit) -> Iterator[None]:
    """A second Ctrl-C raises as usual."""

    def handler(number: int, frame: Any) -> None:
        signal.signal(number, signal.default_int_handler)
        limit.end()

    with handling([signal.SIGINT], handler):
        yield
