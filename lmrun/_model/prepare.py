"""From a user's `Problem` to `Oracles`: checks, flattening and tracing."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..errors import InputError
from ..losses import Loss, Smooth
from ..oracles import Oracles
from ..problem import Problem
from ..pytrees import strongly_typed
from ..regularizers import Regularizer, Separable
from .arguments import leaves_of
from .black_box import BlackBoxJacobian, Model
from .callbacks import with_wide_callbacks
from .differences import typical_sizes
from .explanations import explaining_trace_errors
from .layout import Layout
from .reading import Reading, check_signature, read, refuse_tracers
from .signatures import loss_signature, regularizer_signature
from .tracing import own_copy
from .variables import flatten_start, held_variables, holding, order_warnings


class Prepared(NamedTuple):
    oracles: Oracles
    x0: Array
    warnings: tuple[str, ...]


def prepare(problem: Problem) -> Prepared:
    """Call under `jax.enable_x64`."""
    refuse_tracers([problem.x0, leaves_of(problem.args)])
    variables, given_start = flatten_start(problem.x0)
    require_finite("x0", given_start, variables)
    warnings = order_warnings(problem, variables)

    with explaining_trace_errors(problem.args):
        g = (problem.g or Separable()).bind(variables)
        g = _on_device(holding(g, held_variables(problem.fixed, variables), given_start))
        signature = regularizer_signature(g, given_start)
        x0, moved = _into_domain(signature, g, given_start)
    refuse_tracers(x0)
    reading = _read_model(problem, variables, np.asarray(x0), g)
    outputs = Layout.of(reading.result)
    with explaining_trace_errors(problem.args):
        h = _on_device(
            (problem.h if isinstance(problem.h, Loss) else Smooth(problem.h)).bind(outputs)
        )
        signature += loss_signature(h, jax.ShapeDtypeStruct((outputs.size,), float))

    if moved:
        hint = problem.g.pairs_hint() if isinstance(problem.g, Separable) else ""
        warnings.append(
            f"x0 violates the bounds or constraints, and was projected onto them.{hint}"
        )
    traced = replace(problem, args=reading.args)
    parts = reading.jacobian, h, g, variables, outputs
    oracles = Oracles(*parts, traced, signature, reading.given_args)
    return Prepared(oracles, x0, (*warnings, *_precision_warnings(reading)))


def require_finite(name: str, vector: Any, layout: Layout) -> None:
    for index in np.flatnonzero(~np.isfinite(vector))[:1]:
        raise InputError(f"{name}{layout.locate(index)} is {vector[index]}; it must be finite.")


def _read_model(problem: Problem, variables: Layout, x0: np.ndarray, g: Regularizer) -> Reading:
    if problem.jac is None:
        with explaining_trace_errors(problem.args):
            reading = read(problem, variables, typical_sizes(x0))
        return reading._replace(jacobian=_on_device(reading.jacobian))
    check_signature("c (the residual)", problem.c, 1, len(problem.args))
    if callable(problem.jac):
        check_signature("jac", problem.jac, 1, len(problem.args))
    lower, upper = map(np.asarray, g.bounds if isinstance(g, Separable) else (-np.inf, np.inf))
    model = Model(problem, variables, x0, (lower, upper))
    jacobian = _on_device(BlackBoxJacobian.of(model)).replace(model=model)
    return Reading(jacobian, model.result, problem.args, problem.args)


def _on_device(part: Any) -> Any:
    return strongly_typed(jax.tree.map(own_copy, part))


def _precision_warnings(reading: Reading) -> list[str]:
    types = [leaf.dtype for leaf in jax.tree.leaves(reading.result)]
    if any(jnp.issubdtype(t, jnp.inexact) and jnp.finfo(t).bits < 64 for t in types):
        return ["c returns single precision, which limits the accuracy of the solution."]
    if reading.jacobian.c.program.fingerprint.narrows_integers:
        return [
            "c turns short integers or booleans into float32, which limits the accuracy of the "
            "solution. Convert them to float64 first, with .astype(float)."
        ]
    return []


@jax.jit(static_argnums=0)
def _into_domain(signature: Any, g: Any, x: Array) -> tuple[Array, Array]:
    """`signature` only keeps JAX from reusing the code of a g that has changed."""

    def projected(g: Any, x: Array) -> tuple[Array, Array]:
        outside = ~jnp.isfinite(g.value(x))
        return jnp.where(outside, g.prox(x, 1e-300), x), outside

    return with_wide_callbacks(projected)(g, x)
