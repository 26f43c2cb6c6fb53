"""Tracing a user's c, with the conversion of `args` under which it is the function they wrote."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import checks
from .._jaxpr.hoisting import hoisted
from .._jaxpr.programs import Closure
from .._jaxpr.tracing import trace_abstract, trace_concrete
from .._support.argument_trees import Arguments, data_of, is_data, leaves_of, map_arguments
from .._support.cache import Same
from .._support.shortcuts import is_second_try
from ..errors import InputError
from ..floats import float_type
from ..problem import Problem
from ..pytrees import Layout, has_tracers
from . import arguments
from .chart import base_of, with_base
from .jacobian import GivenJacobian, Jacobian, autodiff_jacobian
from .outputs import checked_output


class TracedModel(NamedTuple):
    jacobian: Jacobian
    #: The shapes and types that c returns.
    result: Any
    #: `args` as c was traced with them.
    args: Arguments
    #: `args` in their own classes, with only their precision raised.
    given_args: Arguments


def trace_model(problem: Problem, variables: Layout, typical: Any, may_hoist: bool) -> TracedModel:
    """By a conversion under which short integers do not become float32, if there is one."""
    given = arguments.in_precision(problem.args, float_type())
    attempt = partial(
        _first_that_traces, partial(_trace_with, problem, variables, typical, may_hoist)
    )
    # Given its values, the function does with its arguments just what it does for the user.
    tracers = (trace_abstract, trace_concrete)[:: -1 if is_second_try() else 1]
    try:
        best = attempt(given, tracers)
    except Exception:
        if not any(map(np.ma.isMaskedArray, leaves_of(problem.args))):
            raise
        given = arguments.in_precision(problem.args, float_type(), keeps_masks=True)
        best = attempt(given, tracers)
    if not (given and any(_shortfalls(best)) and float_type() == np.float64):
        return best
    # NumPy itself does the arithmetic on short integers, unless they meet jax.numpy on their own.
    longer = arguments.with_long_integers(given)
    for args, ways in ((given, (trace_concrete,)), (longer, tracers)):
        if any(_shortfalls(best)):
            with suppress(Exception):
                best = min(best, attempt(args, ways), key=_shortfalls)
    return best


def with_other_data(jacobian: Jacobian, traced_with: Arguments, args: Arguments) -> Jacobian | None:
    """None unless the arrays and floats in `args` need only be put into the programs' data."""

    def kind(leaf: Any) -> Any:
        if is_data(leaf):
            return getattr(leaf, "dtype", type(leaf))
        return (type(leaf), leaf) if isinstance(leaf, int | str | np.generic) else Same(leaf)

    def kinds(args: Arguments) -> Any:
        outline = repr(map_arguments(lambda leaf: None, args))  # with the keys in their order
        return outline, [*map(kind, leaves_of(args))]

    parts, structure = jax.tree.flatten(jacobian, lambda node: isinstance(node, Closure))
    has_sources = all(p.program.sources is not None for p in parts if isinstance(p, Closure))
    if not has_sources or kinds(traced_with) != kinds(args):
        return None
    data = data_of(args)
    return jax.tree.unflatten(
        structure, [p.with_arguments(data) if isinstance(p, Closure) else p for p in parts]
    )


def _shortfalls(model: TracedModel) -> tuple[bool, bool]:
    program = model.jacobian.c.summary
    return program.narrows_integers, program.has_float32


def _first_that_traces(
    attempt: Callable[[Arguments, Any], tuple[Jacobian, Any]], given: Arguments, tracers: Any
) -> TracedModel:
    errors = []
    for args in _conversions(given):
        for tracer in tracers if args else tracers[-1:]:
            try:
                return TracedModel(*attempt(args, tracer), args, given)
            except Exception as error:
                latest = error
        errors.append(latest)
    raise errors[0]  # from the values as the user gave them


def _conversions(given: Arguments) -> Iterator[Arguments]:
    """Objects keep their own rules where JAX accepts them, and else become plain arrays."""
    yield arguments.with_labelled_arrays(given)
    if given:
        yield arguments.with_plain_arrays(given)
        yield arguments.with_labelled_arrays(arguments.with_floats_for_integers(given))


def _trace_with(
    problem: Problem,
    variables: Layout,
    typical: Any,
    may_hoist: bool,
    args: Arguments,
    tracer: Any,
) -> tuple[Jacobian, Any]:
    results = []

    def flat(name: str, function: Callable[..., Any], *inputs: Layout) -> Closure:
        def on_vectors(vectors: list[Array], *args: Any) -> Array:
            trees = [layout.unravel(v) for layout, v in zip(inputs, vectors, strict=True)]
            returned = function(*trees, *args)
            returned = variables.arrays(returned) if name == "vjp" else returned
            result = checked_output(name, returned, jnp)
            results.append(jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), result))
            return Layout.of(result).ravel(result)

        check_signature(name, function, len(inputs), len(args))
        shapes = [jax.ShapeDtypeStruct((layout.size,), float_type()) for layout in inputs]
        return tracer(on_vectors, [shapes], function, args)

    if base := base_of(args):
        # The base is traced as an input, and so is the last of the data however `args` are traced.
        def at_base(point: Array, x: Any, *args: Any) -> Any:
            return problem.c(x, *with_base(args, point))

        c = flat("c (the residual)", at_base, Layout.of(base.point), variables).bound(base.point)
        return _without_leaks(autodiff_jacobian(c, typical).replace(is_retraceable=False)), results[
            -1
        ]
    c = flat("c (the residual)", problem.c, variables)
    result, outputs = results[-1], Layout.of(results[-1])
    if problem.jvp is None or problem.vjp is None:
        return _without_leaks(autodiff_jacobian(hoisted(c) if may_hoist else c, typical)), result
    if any(outputs.is_complex):
        raise InputError("jvp and vjp need a real c: stack its real and imaginary parts.")
    jvp = flat("jvp", problem.jvp, variables, variables)
    vjp = flat("vjp", problem.vjp, variables, outputs)
    if (jvp.outputs.size, vjp.outputs.size) != (outputs.size, variables.size):
        raise InputError("jvp must return the shape of c(x), and vjp that of x.")
    return GivenJacobian(c, jvp, vjp), result


def _without_leaks(jacobian: Jacobian) -> Jacobian:
    """A custom rule that closes over a traced argument leaves a tracer: it needs the values."""
    if has_tracers(jacobian.replace(c=None, typical=None)):
        raise InputError(
            "a custom derivative rule in c closes over a traced value. Make that an argument of "
            "the function that has the rule."
        )
    return jacobian


def check_signature(name: str, function: Callable[..., Any], inputs: int, args: int) -> None:
    if error := checks.signature_error(function, inputs + args):
        raise InputError(f"{name} does not take x and the {args} values of args: {error}.")
