"""A problem that is traced, analysed and compiled once, and solved often."""

import threading
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from ._call import checked_call
from ._driver.prepare import Prepared, device_for, with_args, with_start
from ._driver.run import Run, Watch
from ._driver.setup import Setup
from ._driver.solving import Callback, solve_checked, watched
from ._jaxpr.context import host_settings, refuse_staging, refuse_tracers
from ._model.constraints import multipliers_for_all_of_c
from ._model.explanations import explaining_callback_errors
from ._model.variables import flatten_start
from ._support.argument_trees import copied, leaves_of
from .errors import InputError
from .problem import Problem
from .pytrees.layout import is_number_list
from .result import Result
from .solver import Configurable
from .stop import Stop


class Plan:
    """What `lmrun.prepare` returns. As `jax.jit` does, it fixes the function and its closure."""

    def __init__(
        self,
        problem: Problem,
        solver: str | Configurable = "auto",
        stop: Stop | None = None,
        callback: Callback | None = None,
        *,
        verbose: bool = False,
    ) -> None:
        self._solver, self._stop = checked_call(problem, solver, stop)
        self._callback, self._verbose = callback, verbose
        x0, multipliers, *args = copied((problem.x0, problem.multipliers, *problem.args))
        self._problem = replace(problem, x0=x0, multipliers=multipliers, args=tuple(args))
        with host_settings(device_for(problem)), explaining_callback_errors():
            self._setup = Setup.of(self._problem, self._solver)
        self._is_checked = False
        self._lock = threading.RLock()  # a sparse analysis holds one factorisation at a time

    def solve(
        self,
        x0: Any = None,
        args: tuple[Any, ...] | None = None,
        *,
        multipliers: Any = None,
        stop: Stop | None = None,
        callback: Callback | None = None,
    ) -> Result:
        """Solve with other values of x0 and of `args`, in the shapes of the first ones.

        Args:
            x0, args, multipliers, stop, callback: As for `least_squares`. None stands for the
                plan's own.

        Raises:
            InputError: If x0 or `args` have other shapes. The message names them.
        """
        refuse_staging()
        problem = self._problem_with(x0, args, multipliers)
        _, stop = checked_call(problem, self._solver, stop or self._stop)
        solve = partial(self._solve, problem, stop)
        with self._lock, host_settings(self._setup.oracles.device), explaining_callback_errors():
            return watched(solve, callback or self._callback, self._verbose)

    def _solve(self, problem: Problem, stop: Stop, watch: Watch) -> Result:
        if (setup := self._setup_for(problem)) is None:
            return solve_checked(problem, self._solver, stop, watch)
        result = (run := Run(setup, stop)).finish(watch, is_checked=not self._is_checked)
        if run.has_failed_check and not self._has_function_changed():
            return solve_checked(problem, self._solver, stop, watch)
        self._is_checked = True
        # The direct call rightly disagrees if a value that the function reads has changed.
        return self._solve(problem, stop, watch) if run.has_failed_check else result

    def _problem_with(self, x0: Any, args: Any, multipliers: Any) -> Problem:
        given = {"x0": x0, "args": args, "multipliers": multipliers}
        problem = replace(self._problem, **{k: v for k, v in given.items() if v is not None})
        refuse_tracers([problem.x0, leaves_of(problem.args), multipliers])
        if x0 is not None:
            new, first = flatten_start(x0).variables, self._setup.oracles.ambient
            if new != first:
                raise _other_shape("x0", new.tree(new.shapes), first.tree(first.shapes))
        if args is not None:
            _require_same_shapes(problem.args, self._problem.args)
        return problem

    def _setup_for(self, problem: Problem) -> Setup | None:
        """None if the problem must be prepared anew, as when c needs the values of `args`."""
        first, oracles = self._setup, self._setup.oracles
        if oracles.jacobian.is_black_box:  # which has nothing to trace, and remembers its values
            return None
        # What a solve finds out stays out of the plan, so that no solve depends on an earlier one.
        multipliers = multipliers_for_all_of_c(oracles.outputs, problem.multipliers)
        oracles = oracles.replace(findings=dict(oracles.findings or {}), multipliers=multipliers)
        has_start, has_args = problem.x0 is self._problem.x0, problem.args is self._problem.args
        if has_start and has_args:
            return first._replace(oracles=oracles, seconds=0.0)
        prepared = Prepared(oracles, first.x0, first.warnings)
        prepared = prepared if has_start else with_start(prepared, problem)
        changed = prepared if has_args else with_args(prepared, problem.args)
        return changed and Setup.for_prepared(changed, self._solver)

    def _has_function_changed(self) -> bool:
        first = self._setup.oracles.jacobian.c
        now = Setup.of(self._problem, self._solver).oracles.jacobian.c
        return not first.has_same_data_as(now) or (
            first.is_comparable and first.program != now.program
        )


def _require_same_shapes(args: Any, first: Any) -> None:
    if len(args) != len(first):
        raise InputError(f"args has {len(args)} values, and the plan was made for {len(first)}.")
    new, old = map(_shapes_by_name, (args, first))
    for name in (name for name in old | new if new.get(name) != old.get(name)):
        raise _other_shape(f"args{name}", new.get(name, "of a tree"), old.get(name, "another tree"))


def _shapes_by_name(args: Any) -> dict[str, tuple[int, ...]]:
    by_place = dict(enumerate(args))  # or a tuple of numbers would count as one array
    leaves = jax.tree.leaves_with_path(by_place, is_leaf=is_number_list)
    return {
        jax.tree_util.keystr(path): np.shape(a) if is_number_list(a) else getattr(a, "shape", ())
        for path, a in leaves
    }


def _other_shape(name: str, new: Any, first: Any) -> InputError:
    return InputError(
        f"{name} has the shape {new}, and the plan was made for {first}. Prepare another plan."
    )
