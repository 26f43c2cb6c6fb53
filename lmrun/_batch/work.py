"""Running all fits: chunks on every core, and then single solves for what these leave open."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from operator import itemgetter
from time import monotonic
from typing import Any

import jax
import numpy as np

from .._driver.endings import ending_of
from .._driver.prepare import require_finite
from .._driver.results import multipliers_of, reported
from .._driver.solving import solve_checked
from .._driver.stopping import Outcome, Rule
from .._fit.covariance import has_closed_form, require_formula
from .._fit.fit import Fit
from .._fit.review import FEW_VARIABLES
from .._fit.verification import verify
from .._jaxpr.context import host_settings
from .._model.variables import flatten_start, held_variables
from .._support.shortcuts import falling_back
from ..errors import InputError, NonFiniteStart
from ..machine import single_threaded_blas, usable_cores
from ..problem import Problem
from ..solver import Configurable
from ..stop import Ending, Status, Stop
from .chunks import Chunks
from .review import Reviewed, ending_on_host
from .rows import Rows

_NOT_BEGUN = Ending(Status.TIME_LIMIT, "The time was up before this fit began. Raise stop.seconds.")
_TRIED_FIRST = 8


class Work:
    """The results by fit, which `run` fills in. Create and use it under `jax.enable_x64`."""

    def __init__(self, problem: Problem, rows: Rows, solver: Configurable, stop: Stop) -> None:
        """`problem` has the terms that `with_own_terms` has left."""
        self.problem, self.rows, self.solver = problem, rows, solver
        self.stop, self.seconds = replace(stop, seconds=None), stop.seconds
        self.variables, x0 = flatten_start(rows.start(0))
        if rows.shares_start:
            require_finite("x0", x0, self.variables)
        self.held = held_variables(problem.fixed, self.variables)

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
        self.status, self.message = (np.full(count, part, object) for part in _NOT_BEGUN)
        self.route = np.full(count, "batch", object)
        #: Of the covariances, by `absolute`. Where J lacks full rank or is large, a `Fit` is asked.
        size = self.variables.size
        self.triangles = np.full(
            (2, count, size * (size + 1) // 2 * (size <= FEW_VARIABLES)), np.nan
        )
        self.irregular: dict[int, Fit] = {}

    def run(self, report: Callable[[int], None]) -> None:
        """`report` gets the number of fits that have just ended."""
        chunks = Chunks.of(self._example(), self.rows, self.solver, self.stop)
        self.deadline = monotonic() + (np.inf if self.seconds is None else self.seconds)
        left = None
        if chunks:
            with falling_back("the batch"):
                unsettled = self._run_chunks(chunks, report)
                self._check(chunks, unsettled)
                left = unsettled
        if left is None:
            self._forget()  # nothing that the chunks have found can be trusted
            left = self._try_some(report)
        for index in left:
            if monotonic() < self.deadline:
                self._solve_alone(index)
            report(1)

    def _try_some(self, report: Callable[[int], None]) -> list[int]:
        """Raise an error that fits from all over the data share. Returns the other fits."""
        tried = np.unique(np.linspace(0, self.rows.count - 1, _TRIED_FIRST).astype(int)).tolist()
        in_time = (index for index in tried if monotonic() < self.deadline)
        errors = [self._solve_alone(index) for index in in_time]
        if errors and errors[0] and all(e and not isinstance(e, NonFiniteStart) for e in errors):
            raise errors[0]
        report(len(tried))
        return np.setdiff1d(np.arange(self.rows.count), tried).tolist()

    def _example(self) -> Problem:
        """The first fit with a finite start, so that a bad one does not count as bad input."""
        starts = map(self.rows.start, range(1 if self.rows.shares_start else self.rows.count))
        finite = (x0 for x0 in starts if np.isfinite(flatten_start(x0).vector).all())
        return replace(self.problem, x0=next(finite, self.rows.start(0)), args=())

    def _run_chunks(self, chunks: Chunks, report: Callable[[int], None]) -> list[int]:
        """Returns the fits that need a single solve."""
        count, threads = self.rows.count, 2 * usable_cores()  # one prepares while another computes
        size = min(chunks.size, -(-count // threads))
        spans = [slice(start, min(start + size, count)) for start in range(0, count, size)]

        def solve(span: slice) -> Reviewed | None:
            with host_settings():
                return chunks.solve(span) if monotonic() < self.deadline else None

        left, pool = [], ThreadPoolExecutor(threads)
        try:
            with single_threaded_blas():
                for span, found in zip(spans, pool.map(solve, spans), strict=True):
                    unsettled = [] if found is None else self._store(chunks, span, found)
                    left += unsettled
                    report(span.stop - span.start - len(unsettled))
        finally:
            pool.shutdown(cancel_futures=True)
        return left

    def _store(self, chunks: Chunks, span: slice, found: Reviewed) -> list[int]:
        """Returns the fits that need a single solve."""
        outcome, indices = found.outcome, np.arange(span.start, span.stop)
        has_begun = outcome.rule != Rule.NON_FINITE_START
        self.x[span] = np.where(has_begun[:, None], outcome.best.x, np.nan)
        self.first_objective[span] = outcome.first_objective
        for name, values in reported(outcome).items():
            self.reported[name][span] = values
        self._store_multipliers(span, multipliers_of(chunks.oracles.outputs, outcome))
        triangles = np.where(has_begun[:, None, None], found.covariances, np.nan)
        self.triangles[:, span] = triangles.swapaxes(0, 1)

        is_settled = found.is_beyond_doubt | ~has_begun
        for rule in np.unique(outcome.rule[is_settled]):
            self._end(indices[is_settled & (outcome.rule == rule)], ending_of(rule, self.stop))
        has_variances = is_settled & found.is_regular & has_closed_form(chunks.oracles.h)
        for place in np.flatnonzero(has_begun & ~has_variances):
            index, (oracles, x0) = int(indices[place]), chunks.one_problem(indices[place])
            one = jax.tree.map(itemgetter(place), outcome)
            self.irregular[index] = Fit.of(oracles, self.x[index].copy(), None, one.dual)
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
        for index in self.rows.sample(is_settled, objectives):
            oracles, x = chunks.as_the_user_calls_it(index), self.x[index]
            dual = self.irregular[index].dual if index in self.irregular else None
            check = verify(oracles, x, objectives[index], self.first_objective[index], dual)
            if not check.agrees:
                raise ArithmeticError(f"the function gives another F for fit {index}")
            self.warnings = self.warnings or check.warnings
        try:
            require_formula(chunks.oracles)
        except InputError as error:
            self.refusals = dict.fromkeys((False, True), str(error))

    def _solve_alone(self, index: int) -> Exception | None:
        """Whatever goes wrong here is this fit's outcome, and must not end the others."""
        problem = self.rows.terms(self.problem, index)
        problem = replace(problem, x0=self.rows.start(index), args=self.rows.arguments(index))
        try:
            result = solve_checked(problem, self.solver, self.stop)
        except Exception as error:
            self._end(index, Ending(Status.NON_FINITE, f"{type(error).__name__}: {error}"))
            return error
        self.x[index], self.irregular[index] = result._fit.x, result._fit
        self.route[index] = result.route
        self._store_multipliers(slice(index, index + 1), [m[None] for m in result.multipliers])
        for name, values in self.reported.items():
            values[index] = getattr(result, name)
        self._end(index, Ending(result.status, result.message))
        return None
