"""Tracing a user's c, with the reading of `args` under which it is the function they wrote."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..errors import InputError
from ..problem import Problem
from . import arguments
from .arguments import Arguments
from .jacobian import GivenJacobian, Jacobian, autodiff_jacobian
from .layout import Layout
from .outputs import checked_output
from .tracing import Traced, trace_abstract, trace_concrete


class Reading(NamedTuple):
    jacobian: Jacobian
    #: The shapes and types that c returns.
    result: Any
    #: `args` as c was traced with them.
    args: Arguments
    #: `args` in their own classes, with only their precision raised.
    given_args: Arguments


def read(problem: Problem, variables: Layout, typical: np.ndarray) -> Reading:
    """A program in which short integers do not become float32, if any reading gives one."""
    given = arguments.in_precision(problem.args, np.float64)
    attempt = partial(_first_that_traces, problem, variables, typical)
    best = attempt(given, (trace_abstract, trace_concrete))
    if not (given and any(_shortfalls(best))):
        return best
    # NumPy itself does the arithmetic on short integers, unless they meet jax.numpy on their own.
    longer = arguments.with_long_integers(given)
    for args, tracers in ((given, (trace_concrete,)), (longer, (trace_abstract, trace_concrete))):
        if any(_shortfalls(best)):
            with suppress(Exception):
                best = min(best, attempt(args, tracers), key=_shortfalls)
    return best


def _shortfalls(reading: Reading) -> tuple[bool, bool]:
    program = reading.jacobian.c.program.fingerprint
    return program.narrows_integers, program.has_float32


def _first_that_traces(
    problem: Problem, variables: Layout, typical: np.ndarray, given: Arguments, tracers: Any
) -> Reading:
    errors = []
    for args in _forms(given):
        for tracer in tracers if args else tracers[-1:]:
            try:
                return Reading(
                    *_trace_model(problem, variables, typical, args, tracer), args, given
                )
            except Exception as error:
                latest = error
        errors.append(latest)
    raise errors[0]  # from the values as the user gave them


def _forms(given: Arguments) -> Iterator[Arguments]:
    """Objects keep their own rules where JAX accepts them, and else become plain arrays."""
    yield arguments.with_labelled_arrays(given)
    if given:
        yield arguments.with_plain_arrays(given)


def _trace_model(
    problem: Problem, variables: Layout, typical: np.ndarray, args: Arguments, tracer: Any
) -> tuple[Jacobian, Any]:
    results = []

    def flat(name: str, function: Callable[..., Any], *inputs: Layout) -> Traced:
        def on_vectors(vectors: list[Array], *args: Any) -> Array:
            trees = [layout.unravel(v) for layout, v in zip(inputs, vectors, strict=True)]
            returned = function(*trees, *args)
            returned = variables.arrays(returned) if name == "vjp" else returned
            result = checked_output(name, returned, jnp)
            results.append(jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), result))
            return Layout.of(result).ravel(result)

        check_signature(name, function, len(inputs), len(args))
        shapes = [jax.ShapeDtypeStruct((layout.size,), float) for layout in inputs]
        return tracer(on_vectors, [shapes], function, args)

    c = flat("c (the residual)", problem.c, variables)
    result, outputs = results[-1], Layout.of(results[-1])
    if problem.jvp is None or problem.vjp is None:
        return _without_tracers(autodiff_jacobian(c, typical)), result
    if any(outputs.is_complex):
        raise InputError("jvp and vjp need a real c: stack its real and imaginary parts.")
    jvp = flat("jvp", problem.jvp, variables, variables)
    vjp = flat("vjp", problem.vjp, variables, outputs)
    if (jvp.outputs.size, vjp.outputs.size) != (outputs.size, variables.size):
        raise InputError("jvp must return the shape of c(x), and vjp that of x.")
    return _without_tracers(GivenJacobian(c, jvp, vjp)), result


def _without_tracers(jacobian: Jacobian) -> Jacobian:
    """A custom rule that closes over a traced argument leaves one too: it needs the values."""
    refuse_tracers(jacobian)
    return jacobian


def refuse_tracers(tree: Any) -> None:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree)):
        raise InputError("a solve cannot run under jit, vmap or grad. Call it outside them.")


def check_signature(name: str, function: Callable[..., Any], inputs: int, args: int) -> None:
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # not every callable has one
        return
    try:
        signature.bind(*range(inputs + args))
    except TypeError as error:
        raise InputError(
            f"{name} does not take x and the {args} values of args: {error}."
        ) from None
