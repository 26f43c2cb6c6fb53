"""A pure solve inside `shard_map`, where each device has a problem of its own.

There a type says along which axes of the mesh a value varies, and all branches and turns of a loop
must agree on that. A solver mixes constants with data everywhere. So it runs on values whose types
hide the variation, and only the user's functions and the results see the true types.
"""

from dataclasses import replace
from typing import Any

import jax
from jax import lax

from .._jaxpr.tracing import trace
from .._jaxpr.varying_axes import Axes, axes_of, hidden, revealed
from .._support.argument_trees import leaves_of
from ..floats import float_type
from ..problem import Problem
from .explanations import explaining_trace_errors
from .variables import flatten_start


def varying_axes(problem: Problem, others: Any) -> Axes:
    """The axes along which the problem, or anything in `others`, differs between devices."""
    everywhere = frozenset(jax.sharding.get_abstract_mesh().manual_axes)
    if not (everywhere and axes_of(lax.axis_index(tuple(everywhere)))):  # `check_vma` is off
        return frozenset()
    found = [problem.x0, problem.h, problem.g, problem.multipliers, others, leaves_of(problem.args)]
    variables, x0 = flatten_start(problem.x0)

    def closed_over(x: Any) -> Any:
        y = problem.c(variables.unravel(revealed(x, everywhere)), *problem.args)
        return problem.h(y) if callable(problem.h) else y

    with explaining_trace_errors(problem.args):
        found.append(trace(closed_over, jax.ShapeDtypeStruct(x0.shape, float_type())).data)
    return frozenset().union(*map(axes_of, jax.tree.leaves(found)))


def with_variation_hidden(problem: Problem, axes: Axes) -> Problem:
    def wrapped(function: Any, inputs: int = 1) -> Any:
        def call(*arguments: Any) -> Any:
            return hidden(function(*revealed(arguments[:inputs], axes), *arguments[inputs:]), axes)

        return function and call

    if not axes:
        return problem
    return replace(
        problem,
        c=wrapped(problem.c),
        jvp=wrapped(problem.jvp, 2),
        vjp=wrapped(problem.vjp, 2),
        x0=hidden(problem.x0, axes),
        h=wrapped(problem.h) if callable(problem.h) else hidden(problem.h, axes),
        g=hidden(problem.g, axes),
        multipliers=hidden(problem.multipliers, axes),
        preconditioner=None,  # which changes the path only, and would see both kinds of types
    )
