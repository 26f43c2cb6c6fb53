"""Running all fits: chunks on every core, and then single solves for what these leave open."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from time import monotonic

import numpy as np

from .._driver import endings
from .._driver.library import solve_unwatched, solve_watched
from .._driver.pure_loop import End
from .._fit.certificate import Verifier, engine_for_many_solves
from .._fit.covariance import require_formula
from .._fit.fit import Fit
from .._fit.review import Review
from .._model.prepare import require_finite
from .._model.transformations import host_settings
from .._model.variables import flatten_start, held_variables
from .._support.shortcuts import falling_back
from ..errors import InputError, NonFiniteStart
from ..machine import single_threaded_blas, usable_cores
from ..problem import Problem
from ..regularizers import Separable
from ..solver import Configurable
from ..stop import Ending, Status, Stop
from .chunks import Chunks, Found
from .rows import Rows

_BAD_START = Ending(
    Status.NON_FINITE,
    "The objective at x0 is not finite. Look for NaN in this fit's data or start.",
)
_NOT_BEGUN = Ending(Status.TIME_LIMIT, "The time was up before this fit began. Raise stop.seconds.")
_TRIED_FIRST = 8


class Work:
    """The results by fit, which `run` fills in. Create and use it under `jax.enable_x64`."""

    def __init__(self, problem: Problem, rows: Rows, solver: Configurable, stop: Stop) -> None:
        """`problem` has the user's x0 and `args` for all fits."""
        self.problem, self.rows, self.solver = problem, rows, solver
        self.stop, self.seconds = replace(stop, seconds=None), stop.seconds
        self.variables, x0 = flatten_start(rows.start(0))
        if rows.shares_start:
            require_finite("x0", x0, self.variables)
        self.held = held_variables(problem.fixed, self.variables)

        self.x = np.full((rows.count, self.variables.size), np.nan)
        self.objective, self.first_objective, self.stationarity = np.full((3, rows.count), np.nan)
        self.iterations = np.zeros(rows.count, int)
        self.status, self.message = (np.full(rows.count, part, object) for part in _NOT_BEGUN)
        self.route = np.full(rows.count, "batch", object)
        #: By `absolute`. Where J lacks full rank, or is large, a `Fit` computes them on request.
        self.variances = np.full((2, *self.x.shape), np.nan)
        self.irregular: dict[int, Fit] = {}
        #: By `absolute`, why there are no standard errors.
        self.refusals: dict[bool, str] = {}
        #: What the final check has to say about the function.
        self.warnings: list[str] = []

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
            self._forget_chunks()
            chunks, left = None, self._try_some(report)
        for index in left:
            if monotonic() < self.deadline:
                self._solve_alone(index, are_all_alone=not chunks)
            report(1)

    def _try_some(self, report: Callable[[int], None]) -> list[int]:
        """Raise an error that fits from all over the data share. Returns the other fits."""
        tried = np.unique(np.linspace(0, self.rows.count - 1, _TRIED_FIRST).astype(int)).tolist()
        in_time = (index for index in tried if monotonic() < self.deadline)
        errors = [self._solve_alone(index, are_all_alone=True) for index in in_time]
        if errors and errors[0] and all(e and not isinstance(e, NonFiniteStart) for e in errors):
            raise errors[0]
        report(len(tried))
        return np.setdiff1d(np.arange(self.rows.count), tried).tolist()

    def _example(self) -> Problem:
        """The first fit with a finite start, so that a bad one does not count as bad input."""
        starts = map(self.rows.start, range(1 if self.rows.shares_start else self.rows.count))
        finite = (x0 for x0 in starts if np.isfinite(flatten_start(x0)[1]).all())
        return replace(self.problem, x0=next(finite, self.rows.start(0)), args=())

    def _run_chunks(self, chunks: Chunks, report: Callable[[int], None]) -> list[int]:
        """Returns the fits that need a single solve."""
        count, threads = self.rows.count, 2 * usable_cores()  # one prepares while another computes
        size = min(chunks.size, -(-count // threads))
        spans = [slice(start, min(start + size, count)) for start in range(0, count, size)]

        def solve(span: slice) -> np.ndarray | None:
            with host_settings():
                return chunks.solve(span) if monotonic() < self.deadline else None

        left, pool = [], ThreadPoolExecutor(threads)
        try:
            with single_threaded_blas():
                for span, values in zip(spans, pool.map(solve, spans), strict=True):
                    unsettled = [] if values is None else self._store(chunks, span, values)
                    left += unsettled
                    report(span.stop - span.start - len(unsettled))
        finally:
            pool.shutdown(cancel_futures=True)
        return left

    def _store(self, chunks: Chunks, span: slice, values: np.ndarray) -> list[int]:
        fields, size = len(Found._fields), self.variables.size
        found = Found(*values[:, :fields].T)
        has_begun = np.isfinite(found.first_objective)
        self.x[span] = np.where(has_begun[:, None], values[:, fields : fields + size], np.nan)
        self.objective[span], self.stationarity[span] = found.objective, found.stationarity
        self.first_objective[span], self.iterations[span] = found.first_objective, found.iterations
        variances = values[:, fields + size :].reshape(-1, 2, size).swapaxes(0, 1)
        self.variances[:, span] = np.where(has_begun[None, :, None], variances, np.nan)

        is_settled = ~has_begun
        self._end(span.start + np.flatnonzero(~has_begun), _BAD_START)
        for end in np.unique(found.end):
            if ending := End(end).plain_ending(self.stop):
                is_settled |= found.end == end
                self._end(span.start + np.flatnonzero(found.end == end), ending)
        needs_review = (is_settled & (found.is_regular == 0)) | (found.end == End.STALLED)
        for place in np.flatnonzero(needs_review & has_begun).tolist():
            one = Found(*values[place, :fields])
            is_settled[place] = self._passes_review(chunks, span.start + place, one)
        return (span.start + np.flatnonzero(~is_settled)).tolist()

    def _end(self, indices: np.ndarray | int, ending: Ending) -> None:
        self.status[indices], self.message[indices] = ending

    def _passes_review(self, chunks: Chunks, index: int, found: Found) -> bool:
        oracles, x0 = chunks.one_problem(index)
        x = self.x[index].copy()
        self.irregular[index] = Fit.of(oracles, x, None)
        has_stalled = found.end == End.STALLED
        if not (has_stalled or self.status[index] == Status.CONVERGED):
            return True
        if not isinstance(oracles.g, Separable):
            return False
        with np.errstate(all="ignore"):
            objectives = found.first_objective, found.objective
            review = Review(oracles, x0, x, objectives, found.products)
            has_met_goal = self.stop.goal_met(found.objective, found.stationarity)
            if review.is_in_an_open_valley and not has_met_goal and review.lower_point() is None:
                self._end(index, endings.OPEN_VALLEY)  # as a single solve would, all over again
                return True
            return not (has_stalled or review.overturns_convergence(found.end == End.STATIONARY))

    def _check(self, chunks: Chunks, left: list[int]) -> None:
        """The final check, on a sample of the fits that the chunks have settled."""
        is_settled = np.isfinite(self.objective)
        if len(left) < is_settled.sum():
            is_settled[left] = False
        engine = engine_for_many_solves(chunks.oracles)
        for place, index in enumerate(self.rows.sample(is_settled, self.objective)):
            oracles, x = chunks.as_the_user_calls_it(index)[0], self.x[index]
            if not place or self.held.any():  # g holds a fixed variable at this fit's own start
                verifier = Verifier.of(oracles, engine)
            check = verifier.verify(oracles, x, self.objective[index], self.first_objective[index])
            if not check.agrees:
                raise ArithmeticError(f"the function gives another F for fit {index}")
            self.warnings = self.warnings or check.warnings
            for absolute in () if place else (False, True):
                try:
                    require_formula(oracles, x, absolute)
                except InputError as error:
                    self.refusals[absolute] = str(error)

    def _forget_chunks(self) -> None:
        """Nothing that they have found can be trusted."""
        for array in (self.x, self.objective, self.stationarity, self.variances):
            array.fill(np.nan)
        self.iterations.fill(0)
        self.irregular.clear()
        self._end(np.arange(self.rows.count), _NOT_BEGUN)

    def _solve_alone(self, index: int, are_all_alone: bool) -> Exception | None:
        """Whatever goes wrong here is this fit's outcome, and must not end the others."""
        problem = replace(self.problem, x0=self.rows.start(index), args=self.rows.arguments(index))
        try:
            if are_all_alone:
                result = solve_unwatched(problem, self.solver, self.stop)
            else:  # a single call would only repeat what the chunk did
                result = solve_watched(problem, self.solver, self.stop, lambda run: None, False)
        except Exception as error:
            self._end(index, Ending(Status.NON_FINITE, f"{type(error).__name__}: {error}"))
            return error
        self.x[index], self.irregular[index] = result._fit.x, result._fit
        self.objective[index], self.stationarity[index] = result.objective, result.stationarity
        self.iterations[index], self.route[index] = result.iterations, result.route
        self._end(index, Ending(result.status, result.message))
        return None
