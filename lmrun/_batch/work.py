"""Running all fits: chunks on every core, and then single solves for what these leave open."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from math import inf
from operator import itemgetter
from typing import Any

import jax
import numpy as np

from .._driver.endings import ending_of
from .._driver.prepare import Prepared
from .._driver.results import multipliers_of, reported
from .._driver.run import Run, Watch
from .._driver.setup import Setup
from .._driver.solving import solve_checked
from .._driver.stopping import Outcome, Rule
from .._driver.turns import Limit, in_turns, is_expensive, mapping_on, threads_for
from .._fit.covariance import has_closed_form, require_formula
from .._fit.fit import Fit
from .._fit.review import FEW_VARIABLES
from .._fit.verification import verify
from .._model.in_chart import chart_of
from .._model.variables import flatten_start, held_variables, require_finite
from .._support.device import is_on_cpu
from .._support.shortcuts import falling_back
from ..errors import InputError, NonFiniteStart
from ..machine import single_threaded_blas, usable_cores
from ..problem import Problem
from ..result import Result
from ..solver import Configurable
from ..stop import Ending, Status, Stop
from .chunks import Chunks
from .review import Reviewed, ending_on_host
from .rows import Rows

_NOT_ENDED = Ending(Status.TIME_LIMIT, "The time was up before this fit ended. Raise stop.seconds.")
_TRIED_FIRST, ITERATIONS_IN_CHUNKS = 8, 100


class Work:
    """The results by fit, which `run` fills in. Create and use it under `jax.enable_x64`."""

    def __init__(self, problem: Problem, rows: Rows, solver: Configurable, stop: Stop) -> None:
        """`problem` has the terms that `with_own_terms` has left."""
        self.problem, self.rows, self.solver = problem, rows, solver
        self.stop, self.limit = replace(stop, seconds=None), Limit(stop)
        #: A fit that needs more iterations becomes a single solve, since nothing can end a chunk.
        self.most_in_chunks = inf if stop.seconds is None else ITERATIONS_IN_CHUNKS
        self.variables, x0 = flatten_start(rows.start(0))
        if rows.shares_start:
            require_finite("x0", x0, self.variables)
        self.held, self.tangent = held_variables(problem.fixed, self.variables), self.variables
        if chart := chart_of(problem, rows.start(0)):
            self.held, self.tangent = chart.held(self.held), chart.tangent
            chart.normalised(x0 if rows.shares_start else rows.flat_starts(slice(0, rows.count)))

        self._forget()
        #: By `absolute`, why there are no standard errors.
        self.refusals: dict[bool, str] = {}
        #: What the final check has to say about the function.
        self.warnings: list[str] = []

    def _forget(self) -> None:
        count, blank = self.rows.count, Outcome.before_start(None)
        self.x = np.full((count, self.variables.size), np.nan)
        self.reported = {name: np.full(count, value) for name, value in reported(blank).items()}
        self.first_objective = np.full(count, np.nan)
        self.multipliers: list[np.ndarray] = []
        self.status, self.message = (np.full(count, part, object) for part in _NOT_ENDED)
        self.route = np.full(count, "batch", object)
        #: Of the covariances, by `absolute`. Where J lacks full rank or is large, a `Fit` is asked.
        size = self.tangent.size
        self.triangles = np.full(
            (2, count, size * (size + 1) // 2 * (size <= FEW_VARIABLES)), np.nan
        )
        self.irregular: dict[int, Fit] = {}

    def run(self, report: Callable[[int], None]) -> None:
        """`report` gets the number of fits that have just ended."""
        left = self.run_chunks(report)
        if left is None:
            self._refuse_shared_error()
            left = [*range(self.rows.count)]
        self._run_alone(self._single_solve, left, report)

    def run_chunks(self, report: Callable[[int], None]) -> list[int] | None:
        """Returns the fits that need a single solve, or None if that is all of them."""
        if chunks := Chunks.of(self._example(), self.rows, self.solver):
            with falling_back("the batch"):
                run = self._run_on_host if is_expensive(chunks.oracles) else self._run_compiled
                self._check(chunks, unsettled := run(chunks, report))
                return unsettled
            self._forget()  # nothing that the chunks have found can be trusted
        return None

    def _refuse_shared_error(self) -> None:
        """Raise an error that fits from all over the data have at their start."""
        errors = []
        for index in np.unique(np.linspace(0, self.rows.count - 1, _TRIED_FIRST).astype(int)):
            try:
                self._single_solve(int(index))
                return
            except NonFiniteStart:
                return
            except Exception as error:
                errors.append(error)
        raise errors[0]

    def _example(self) -> Problem:
        """The first fit with a finite start, so that a bad one does not count as bad input."""
        starts = map(self.rows.start, range(1 if self.rows.shares_start else self.rows.count))
        finite = (x0 for x0 in starts if np.isfinite(flatten_start(x0).vector).all())
        return replace(self.problem, x0=next(finite, self.rows.start(0)), args=())

    def _run_compiled(self, chunks: Chunks, report: Callable[[int], None]) -> list[int]:
        """Returns the fits that need a single solve."""
        most = min(
            self.most_in_chunks, inf if self.stop.iterations is None else self.stop.iterations
        )
        size = chunks.compile(
            self.stop if most == inf else replace(self.stop, iterations=int(most))
        )
        # On each core, one thread prepares a chunk while another computes.
        count, threads = self.rows.count, 2 * usable_cores() if is_on_cpu() else 1
        size = min(size, -(-count // threads))
        spans = [slice(start, min(start + size, count)) for start in range(0, count, size)]

        def solve(span: slice) -> Reviewed | None:
            return None if self.limit.ending() else chunks.solve(span)

        left = []
        self.limit.start()
        with single_threaded_blas(), mapping_on(threads, self.limit) as mapped:
            for span, found in zip(spans, mapped(solve, spans), strict=True):
                unsettled = [] if found is None else self._store(chunks, span, found)
                left += unsettled
                report(0 if found is None else span.stop - span.start - len(unsettled))
        return left

    def _run_on_host(self, chunks: Chunks, report: Callable[[int], None]) -> list[int]:
        """An expensive model gains nothing from a compiled solver, which would compile it anew."""

        def begin(index: int) -> Run:
            oracles = chunks.as_the_user_calls_it(index).replace(findings={})
            prepared = Prepared(oracles, np.asarray(chunks.one_problem(index)[1]), ())
            return Run(Setup.for_prepared(prepared, self.solver), self.stop)

        threads = threads_for(chunks.oracles)
        self._run_alone(begin, range(self.rows.count), report, threads, is_checked=False)
        return []

    def _store(self, chunks: Chunks, span: slice, found: Reviewed) -> list[int]:
        """Returns the fits that need a single solve."""
        outcome, indices = found.outcome, np.arange(span.start, span.stop)
        has_begun = outcome.rule != Rule.NON_FINITE_START
        points = outcome.best.x if outcome.base is None else outcome.base
        self.x[span] = np.where(has_begun[:, None], points, np.nan)
        self.first_objective[span] = outcome.first_objective
        for name, values in reported(outcome).items():
            self.reported[name][span] = values
        self._store_multipliers(span, multipliers_of(chunks.oracles.outputs, outcome))
        triangles = np.where(has_begun[:, None, None], found.covariances, np.nan)
        self.triangles[:, span] = triangles.swapaxes(0, 1)

        is_settled = found.is_beyond_doubt | ~has_begun
        if self.stop.iterations is None or self.stop.iterations > self.most_in_chunks:
            is_settled &= outcome.rule != Rule.ITERATION_LIMIT
        for rule in np.unique(outcome.rule[is_settled]):
            self._end(indices[is_settled & (outcome.rule == rule)], ending_of(rule, self.stop))
        has_variances = is_settled & found.is_regular & has_closed_form(chunks.oracles.h)
        for place in np.flatnonzero(has_begun & ~has_variances):
            index, (oracles, x0) = int(indices[place]), chunks.one_problem(indices[place])
            one = jax.tree.map(itemgetter(place), outcome)
            oracles, x = oracles.placed(self.x[index].copy())
            self.irregular[index] = Fit.of(oracles, x, None, one.dual)
            if not is_settled[place] and (ending := ending_on_host(oracles, x0, one, self.stop)):
                is_settled[place] = True
                self._end(index, ending)
        return indices[~is_settled].tolist()

    def _store_multipliers(self, span: slice, parts: list[np.ndarray]) -> None:
        """Their shapes are known only once a fit has ended."""
        if not self.multipliers:
            self.multipliers = [np.full((self.rows.count, *p.shape[1:]), np.nan) for p in parts]
        for of_all, part in zip(self.multipliers, parts, strict=True):
            of_all[span] = part

    def _end(self, indices: np.ndarray | int, ending: Any) -> None:
        self.status[indices], self.message[indices] = ending

    def _check(self, chunks: Chunks, left: list[int]) -> None:
        """The final check, on a sample of the fits that the chunks have settled."""
        objectives = self.reported["objective"]
        is_settled = np.isfinite(objectives)
        if len(left) < is_settled.sum():
            is_settled[left] = False
        has_own_data = bool(self.rows.arrays_in(self.rows.args))
        sample = self.rows.sample(is_settled, objectives)
        for index in sample if has_own_data or not is_expensive(chunks.oracles) else sample[:1]:
            oracles, x = chunks.as_the_user_calls_it(index).placed(self.x[index])
            dual = self.irregular[index].dual if index in self.irregular else None
            check = verify(oracles, x, objectives[index], self.first_objective[index], dual)
            if not check.agrees:
                raise ArithmeticError(f"the function gives another F for fit {index}")
            self.warnings = self.warnings or check.warnings
        try:
            require_formula(chunks.oracles)
        except InputError as error:
            self.refusals = dict.fromkeys((False, True), str(error))

    def _problem(self, index: int) -> Problem:
        problem = self.rows.terms(self.problem, index)
        return replace(problem, x0=self.rows.start(index), args=self.rows.arguments(index))

    def _single_solve(self, index: int) -> Run:
        return Run(Setup.of(self._problem(index), self.solver, may_hoist=True), self.stop)

    def _run_alone(
        self,
        begin: Callable[[int], Run],
        indices: Iterable[int],
        report: Callable[[int], None],
        threads: int = 1,
        is_checked: bool = True,
    ) -> None:
        """Whatever goes wrong here is one fit's outcome, and must not end the others."""
        for index, run in in_turns(begin, indices, self.limit, threads):
            try:
                if isinstance(run, Exception):
                    raise run
                result = run.result(is_checked)
                if run.has_failed_check:
                    result = solve_checked(
                        self._problem(index),
                        self.solver,
                        self.stop,
                        Watch(ending=self.limit.ending),
                    )
                self._store_result(index, result)
                self.first_objective[index] = run.outcome.first_objective
            except Exception as error:
                self._end(index, Ending(Status.NON_FINITE, f"{type(error).__name__}: {error}"))
            report(1)

    def _store_result(self, index: int, result: Result) -> None:
        self.x[index], self.irregular[index] = result._fit.point, result._fit
        self.route[index] = result.route
        self._store_multipliers(slice(index, index + 1), [m[None] for m in result.multipliers])
        for name, values in self.reported.items():
            values[index] = getattr(result, name)
        self._end(index, Ending(result.status, result.message))
