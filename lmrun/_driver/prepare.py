"""From a user's `Problem` to `Oracles`: checks, flattening and tracing."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jaxpr.callbacks import with_wide_callbacks
from .._jaxpr.context import refuse_staging, refuse_tracers
from .._jaxpr.execution import cached_jit
from .._jaxpr.programs import own_copy
from .._model.black_box import BlackBoxJacobian, Model
from .._model.constraints import with_all_in_c
from .._model.conversion import TracedModel, check_signature, trace_model
from .._model.differences import typical_sizes
from .._model.explanations import explaining_trace_errors
from .._model.signatures import loss_signature, regularizer_signature
from .._model.variables import flatten_start, held_variables, refuse_lists_beside_unsorted_keys
from .._support.argument_trees import leaves_of
from ..errors import NonFiniteStart
from ..floats import float_type
from ..losses import Loss, Smooth
from ..oracles import Oracles
from ..problem import Problem
from ..pytrees import Layout
from ..regularizers import Regularizer, Separable

_NO_REGULARIZER = Separable()


class Prepared(NamedTuple):
    oracles: Oracles
    x0: Any
    warnings: tuple[str, ...]


def prepare(problem: Problem, may_hoist: bool = False) -> Prepared:
    """For a solve on the host. Call under `jax.enable_x64`.

    With `may_hoist` the program may depend on earlier solves, as `hoisting.py` describes.
    """
    refuse_staging()
    problem = with_all_in_c(problem)
    refuse_tracers([problem.x0, leaves_of(problem.args), problem.h, problem.g])
    variables, given_start = flatten_start(problem.x0)
    require_finite("x0", given_start, variables)
    refuse_lists_beside_unsorted_keys(problem)
    warnings = [*problem.warnings]

    g, signature = _bind_regularizer(problem, variables, given_start)
    refuse_tracers(g)
    with explaining_trace_errors(problem.args):
        x0 = _into_domain(g, given_start, signature)
    model = _traced_model(problem, variables, x0, g, may_hoist)
    oracles = _assemble(problem, model, variables, g, signature)
    refuse_tracers(parts := (oracles.jacobian, oracles.h, g))
    jacobian, h, g = jax.tree.map(own_copy, parts)
    if jacobian.is_black_box:
        jacobian = jacobian.replace(model=model.jacobian.model)  # type: ignore[attr-defined]

    if (x0 != given_start).any():
        warnings.append("x0 violates the bounds or constraints, and was projected onto them.")
    oracles = oracles.replace(jacobian=jacobian, h=h, g=g, findings={})
    return Prepared(oracles, own_copy(x0), (*warnings, *_precision_warnings(model)))


def prepare_traced(problem: Problem) -> tuple[Oracles, Array]:
    """For a pure solve, in which any array may be a tracer. The constraints must be in c."""
    variables, given_start = flatten_start(problem.x0)
    g, signature = _bind_regularizer(problem, variables, given_start)
    with explaining_trace_errors(problem.args):
        x0 = g.nearest_feasible(given_start)
    model = _traced_model(problem, variables, x0, g, may_hoist=False)
    oracles = _assemble(problem, model, variables, g, signature)

    def as_array(leaf: Any) -> Array:  # of a copy, of which JAX has none in another precision
        return leaf if isinstance(leaf, jax.Array) else jnp.asarray(np.array(leaf))

    jacobian, h, g, x0 = jax.tree.map(as_array, (oracles.jacobian, oracles.h, g, x0))
    return oracles.replace(jacobian=jacobian, h=h, g=g), x0


def with_terms_of(problem: Problem, oracles: Oracles, x0: Any) -> Oracles:
    """For a problem that differs from that of the oracles only in the arrays of h and g."""
    g, _ = _bind_regularizer(problem, oracles.variables, x0)
    return oracles.replace(h=_bind_loss(with_all_in_c(problem), oracles.outputs), g=g)


def _bind_loss(problem: Problem, outputs: Layout) -> Loss:
    return (problem.h if isinstance(problem.h, Loss) else Smooth(problem.h)).bind(outputs)


def _bind_regularizer(problem: Problem, variables: Layout, x0: Any) -> tuple[Regularizer, Any]:
    """g on the flat vector, with the fixed variables held, and its signature."""
    with explaining_trace_errors(problem.args):
        g = (problem.g or _NO_REGULARIZER).bind(variables)
        g = g.with_fixed(held_variables(problem.fixed, variables), x0)
        return g, regularizer_signature(g, x0)


def _assemble(
    problem: Problem, model: TracedModel, variables: Layout, g: Regularizer, signature: Any
) -> Oracles:
    outputs = Layout.of(model.result)
    with explaining_trace_errors(problem.args):
        h = _bind_loss(problem, outputs)
        signature += loss_signature(h, jax.ShapeDtypeStruct((outputs.size,), float_type()))
    traced = replace(problem, args=model.args, sparsity=_pattern(problem, variables, outputs))
    return Oracles(model.jacobian, h, g, variables, outputs, traced, signature, model.given_args)


def _pattern(problem: Problem, variables: Layout, outputs: Layout) -> Any:
    if problem.sparsity is None:
        return None
    from .._model.sparsity import given_pattern  # which loads SciPy

    return given_pattern(problem.sparsity, (outputs.size, variables.size))


def require_finite(name: str, vector: Any, layout: Layout) -> None:
    for index in np.flatnonzero(~np.isfinite(vector))[:1]:
        raise NonFiniteStart(f"{name}{layout.locate(index)} is {vector[index]}; it must be finite.")


def _traced_model(
    problem: Problem, variables: Layout, x0: np.ndarray, g: Regularizer, may_hoist: bool
) -> TracedModel:
    if problem.jac is None:
        with explaining_trace_errors(problem.args):
            return trace_model(problem, variables, typical_sizes(x0), may_hoist)
    check_signature("c (the residual)", problem.c, 1, len(problem.args))
    if callable(problem.jac):
        check_signature("jac", problem.jac, 1, len(problem.args))
    lower, upper = map(np.asarray, g.enclosing_box())
    black_box = Model(problem, variables, x0, (lower, upper))
    return TracedModel(BlackBoxJacobian.of(black_box), black_box.result, problem.args, problem.args)


def _precision_warnings(model: TracedModel) -> list[str]:
    types = [leaf.dtype for leaf in jax.tree.leaves(model.result)]
    if any(jnp.issubdtype(t, jnp.inexact) and jnp.finfo(t).bits < 64 for t in types):
        return ["c returns single precision, which limits the accuracy of the solution."]
    if model.jacobian.c.summary.narrows_integers:
        return [
            "c turns short integers or booleans into float32, which limits the accuracy of the "
            "solution. Convert them to float64 first, with .astype(float)."
        ]
    return []


def _into_domain(g: Regularizer, x: np.ndarray, signature: Any) -> np.ndarray:
    if g.is_separable and not signature:  # which needs NumPy only
        return np.asarray(g.nearest_feasible(x))
    return jax.device_get(_nearest_feasible(g, x, key=signature))


_nearest_feasible = cached_jit(with_wide_callbacks(lambda g, x: g.nearest_feasible(x)))
