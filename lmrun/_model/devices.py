"""A pure solve inside `shard_map`, where each device has a problem of its own.

There a type says along which axes of the mesh a value varies, and all branches and turns of a loop
must agree on that. A solver mixes constants with data everywhere. So it runs on values whose types
hide the variation, and only the user's functions and the results see the true types.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ..floats import float_type
from ..problem import Problem
from .arguments import leaves_of
from .explanations import explaining_trace_errors
from .tracing import trace
from .variables import flatten_start

Axes = frozenset[Any]

#: The identity, which gives its result another set of axes. Its transpose gives the old one back.
_retype = Primitive("retype_varying")


def _retyped(aval: Any, *, axes: Axes, before: Axes) -> Any:
    mesh = jax.sharding.get_abstract_mesh()
    sharding = aval.sharding.update(mesh=mesh) if aval.sharding.mesh.empty else aval.sharding
    return aval.update(
        sharding=sharding, manual_axis_type=aval.manual_axis_type.update(varying=axes)
    )


_retype.def_impl(lambda x, **_: x)
_retype.def_abstract_eval(_retyped)
ad.deflinear2(_retype, lambda ct, _, axes, before: [_retype.bind(ct, axes=before, before=axes)])
batching.defvectorized(_retype)
mlir.register_lowering(_retype, lambda context, x, **_: [x])


def _axes_of(value: Any) -> Axes:
    is_traced = isinstance(value, jax.core.Tracer)
    return jax.typeof(value).manual_axis_type.varying if is_traced else frozenset()


def revealed(tree: Any, axes: Axes) -> Any:
    """The inverse of `hidden`."""
    if not axes:
        return tree
    return _map_tracers(lambda x: _retype.bind(x, axes=axes, before=frozenset()), tree)


def hidden(tree: Any, axes: Axes) -> Any:
    """What all devices share is cast first, so that its derivative is summed over them."""

    def hide(x: Any) -> Any:
        missing = tuple(axes - _axes_of(x))
        varying = lax.pcast(x, missing, to="varying") if missing else x
        return _retype.bind(varying, axes=frozenset(), before=axes)

    return _map_tracers(hide, tree) if axes else tree


def with_closure_hidden(function: Callable[[Any], Any], like: Any) -> Callable[[Any], Any]:
    """For `custom_linear_solve`, which makes all its operands vary if one of them does."""
    closed = jax.make_jaxpr(function)(like)
    types, none = [_axes_of(constant) for constant in closed.consts], frozenset[Any]()
    pairs = zip(closed.consts, types, strict=True)
    constants = [_retype.bind(c, axes=none, before=axes) if axes else c for c, axes in pairs]

    def call(v: Any) -> Any:
        return jax.core.eval_jaxpr(closed.jaxpr, [*map(revealed, constants, types)], v)[0]

    return call


def _map_tracers(function: Callable[[Any], Any], tree: Any) -> Any:
    return jax.tree.map(lambda x: function(x) if isinstance(x, jax.core.Tracer) else x, tree)


def varying_axes(problem: Problem, others: Any) -> Axes:
    """The axes along which the problem, or anything in `others`, differs between devices."""
    everywhere = frozenset(jax.sharding.get_abstract_mesh().manual_axes)
    if not (everywhere and _axes_of(lax.axis_index(tuple(everywhere)))):  # `check_vma` is off
        return frozenset()
    found = [problem.x0, problem.h, problem.g, others, leaves_of(problem.args)]
    variables, x0 = flatten_start(problem.x0)

    def closed_over(x: Any) -> Any:
        y = problem.c(variables.unravel(revealed(x, everywhere)), *problem.args)
        return problem.h(y) if callable(problem.h) else y

    with explaining_trace_errors(problem.args):
        found.append(trace(closed_over, jax.ShapeDtypeStruct(x0.shape, float_type())).data)
    return frozenset().union(*map(_axes_of, jax.tree.leaves(found)))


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
        preconditioner=None,  # which changes the path only, and would see both kinds of types
    )
