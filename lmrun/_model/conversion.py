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
from .._jaxpr.hoisting import hoisted_if_varying
from .._jaxpr.programs import Closure
from .._jaxpr.trace_cache import TraceKey, cached_trace
from .._jaxpr.tracing import trace_abstract, trace_concrete
from .._support.argument_trees import Arguments, leaves_of
from .._support.shortcuts import is_second_try
from ..errors import InputError
from ..floats import float_type
from ..problem import Problem
from ..pytrees import Layout, has_tracers
from . import arguments
from .jacobian import GivenJacobian, Jacobian, ReverseJacobian, autodiff_jacobian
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
    """Trace c, unless it is certain to give the program that it gave before."""
    given = arguments.in_precision(problem.args, float_type())
    fresh = []

    def trace() -> tuple[Jacobian, Any] | None:
        fresh.append(model := _best_conversion(problem, variables, typical, given, may_hoist))
        is_reusable = takes_any_data(model.jacobian, model.args, given)
        return (model.jacobian, model.result) if is_reusable else None

    key = TraceKey((problem.c, problem.jvp, problem.vjp), given, "model", variables)
    known = cached_trace(key, given, trace)
    return fresh[0] if fresh or not known else TracedModel(*known, given, given)


def takes_any_data(jacobian: Jacobian, traced_with: Arguments, given: Arguments) -> bool:
    """Whether other arrays in the place of those in `given` need only be put into its data."""

    def kinds(args: Arguments) -> list[Any]:
        return [(type(leaf), getattr(leaf, "dtype", None)) for leaf in leaves_of(args)]

    depends_on_x0 = isinstance(jacobian, ReverseJacobian)
    has_sources = jacobian.c.program.sources is not None
    return has_sources and kinds(traced_with) == kinds(given) and not depends_on_x0


def _best_conversion(
    problem: Problem, variables: Layout, typical: Any, given: Arguments, may_hoist: bool
) -> TracedModel:
    """A program in which short integers do not become float32, if any conversion gives one."""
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

    c = flat("c (the residual)", problem.c, variables)
    result, outputs = results[-1], Layout.of(results[-1])
    if problem.jvp is None or problem.vjp is None:
        # Where float32 comes in, the choice among the conversions must still see it.
        if may_hoist and not (has_tracers(c) or c.summary.has_float32):
            c = hoisted_if_varying(c)
        return _without_leaks(autodiff_jacobian(c, typical)), result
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
