"""Which way a call of `lmrun.solve` takes, so that it is over soonest by the wall clock.

A large problem goes to the driver with compiled steps. A small one goes to the driver with the
interpreter at first, and to a single compiled call once it turns out to be solved in a loop. A
solve that fails its final check is made once more, with every short cut off.
"""

from collections.abc import Callable
from dataclasses import replace
from time import perf_counter

import numpy as np

from .._jaxpr.context import refuse_staging, refuse_tracers
from .._jaxpr.execution import Engine
from .._jaxpr.trace_cache import TraceKey, data_for
from .._jaxpr.tracing import origin_of
from .._model.arguments import in_precision
from .._model.constraints import with_all_in_c
from .._model.conversion import takes_any_data
from .._model.variables import flatten_start
from .._support.argument_trees import Arguments, data_of
from .._support.cache import CACHE, Kind
from .._support.shortcuts import falling_back, note_failure, second_try
from ..problem import Problem
from ..result import Result
from ..solver import Configurable
from ..stop import Stop
from .run import Run
from .setup import Setup
from .single_call import SingleCall


def solve_watched(
    problem: Problem,
    solver: Configurable,
    stop: Stop,
    monitor: Callable[[Run], None],
    every_iteration: bool,
) -> Result:
    """By the driver, which calls `monitor` as `Run.finish` says."""
    setup = Setup.of(problem, solver, may_hoist=True)
    return _driven(problem, solver, stop, setup, monitor, every_iteration)


def _driven(
    problem: Problem,
    solver: Configurable,
    stop: Stop,
    setup: Setup,
    monitor: Callable[[Run], None] = lambda run: None,
    every_iteration: bool = False,
) -> Result:
    # A time limit is meant for compiled code: the interpreter would spend it on far fewer steps.
    is_small = setup.is_small(stop) and stop.seconds is None
    run = Run(problem, solver, stop, setup, Engine.INTERPRETER if is_small else Engine.XLA)
    result = run.finish(monitor, every_iteration)
    if not run.has_failed_check or setup.oracles.jacobian.is_black_box:
        return result
    note_failure("the final check")
    if stop.seconds is not None:
        stop = replace(stop, seconds=max(stop.seconds - result.seconds, 0))
    with second_try():
        return Run(problem, solver, stop).finish(monitor, every_iteration)


def solve_unwatched(problem: Problem, solver: Configurable, stop: Stop) -> Result:
    started = perf_counter()
    refuse_staging()
    refuse_tracers(vars(stop))
    key, in_a_loop = None, (SingleCall, origin_of(problem.c))
    problem = with_all_in_c(problem)
    if CACHE.get(Kind.NOTE, in_a_loop):  # for any other function the key would be made in vain
        key, x0, args = _key(problem, solver, stop)
        if call := CACHE.get(Kind.SINGLE_CALL, key.value):
            with falling_back("the single call"):
                data = data_for(call.setup.oracles.jacobian.c, data_of(args))
                if result := call.result(replace(problem, args=args), args, x0, data, started):
                    return result

    setup = Setup.of(problem, solver, may_hoist=True)
    if setup.is_small(stop) and _suits_single_call(setup, problem) and setup.is_in_a_loop():
        with falling_back("the single call"):
            call = SingleCall(setup, stop)
            if result := call.first_result():
                CACHE.put(Kind.NOTE, in_a_loop, True)
                if key and _takes_any_data(setup, args) and key.still_holds():
                    CACHE.put(Kind.SINGLE_CALL, key.value, call)
                return result
    return _driven(problem, solver, stop, setup)


def _key(
    problem: Problem, solver: Configurable, stop: Stop
) -> tuple[TraceKey, np.ndarray, Arguments]:
    """The key has all that a solve depends on, apart from the values of x0 and of the data."""
    variables, x0 = flatten_start(problem.x0)
    refuse_tracers(x0)
    args = in_precision(problem.args, np.float64)
    hooks = problem.jvp, problem.vjp, problem.jac, problem.track, problem.preconditioner
    parts = problem.c, problem.h, problem.g, problem.fixed, problem.sparsity, solver, hooks
    return TraceKey(parts, args, variables, stop, *problem.warnings), x0, args


def _suits_single_call(setup: Setup, problem: Problem) -> bool:
    return setup.oracles.g.is_separable and not (problem.track or problem.jvp)


def _takes_any_data(setup: Setup, args: Arguments) -> bool:
    """Whether nothing but the data of c has come from x0 and from `args`."""
    oracles = setup.oracles
    return takes_any_data(oracles.jacobian, oracles.problem.args, args) and not setup.warnings
