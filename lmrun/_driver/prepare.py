"""From a user's `Problem` to `Oracles`: checks, flattening and tracing."""

from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._examples.functions import data_in
from .._jaxpr.context import refuse_staging, refuse_tracers
from .._jaxpr.programs import own_copy
from .._model.arguments import in_precision
from .._model.black_box import BlackBoxJacobian, Model
from .._model.chart import base_of
from .._model.constraints import multipliers_for_all_of_c, with_all_in_c
from .._model.conversion import TracedModel, check_signature, trace_model, with_other_data
from .._model.differences import typical_sizes
from .._model.explanations import explaining_trace_errors
from .._model.in_chart import regularizer_in_chart
from .._model.noise import noise_of
from .._model.terms import loss_for_host, regularizer_for_host
from .._model.variables import (
    flatten_start,
    held_variables,
    refuse_lists_beside_unsorted_keys,
    require_finite,
)
from .._support.argument_trees import Arguments, leaves_of
from .._support.device import chosen_device, device_of
from ..losses import Loss, Smooth
from ..oracles import Oracles
from ..problem import Problem
from ..pytrees import Layout, is_tracer
from ..pytrees.nodes import is_random_key
from ..regularizers import Regularizer, Separable

T = TypeVar("T")
_NO_REGULARIZER = Separable()
_PROJECTED = "x0 violates the bounds or constraints, and was projected onto them."


class Prepared(NamedTuple):
    oracles: Oracles
    x0: Any
    warnings: tuple[str, ...]


def device_for(problem: Problem) -> Any:
    """The device on which the user has put the problem's arrays, as `host_settings` takes it."""
    arrays = [*jax.tree.leaves(problem.x0), *leaves_of(problem.args), *data_in(problem.c)]
    return device_of([array for array in arrays if not is_tracer(array)])


def prepare(problem: Problem, may_hoist: bool = False) -> Prepared:
    """For a solve on the host. Call under `jax.enable_x64`.

    With `may_hoist` a small program's numbers become data, which then no longer follow `args`.
    """
    refuse_staging()
    problem = with_all_in_c(problem)
    refuse_tracers([problem.x0, leaves_of(problem.args), problem.h, problem.g, problem.multipliers])
    variables, given_start = flatten_start(problem.x0)
    require_finite("x0", given_start, variables)
    refuse_lists_beside_unsorted_keys(problem)

    g, x0, remarks = _start_in_domain(problem, variables, given_start)
    model = _traced_model(problem, variables, x0, g, may_hoist)
    oracles = _assemble(problem, model, variables, g)
    refuse_tracers((oracles.jacobian, oracles.h))
    jacobian = oracles.jacobian
    if not jacobian.is_black_box:
        jacobian = jax.tree.map(own_copy, jacobian)
    h = numpy_copy(oracles.h)
    oracles = oracles.replace(jacobian=jacobian, h=h, findings={}, device=chosen_device())
    return Prepared(oracles, x0, (*problem.warnings, *remarks, *_precision_warnings(model)))


def with_start(prepared: Prepared, problem: Problem) -> Prepared:
    """For a problem that differs from the prepared one only in the values of x0."""
    oracles = prepared.oracles
    given_start = flatten_start(problem.x0).vector
    require_finite("x0", given_start, oracles.ambient)
    if oracles.chart:
        oracles, given_start = oracles.placed(oracles.chart.normalised(given_start))
        problem = oracles.problem
    g = oracles.g if problem.fixed is None else None
    g, x0, remarks = _start_in_domain(problem, oracles.variables, given_start, g)
    warnings = (*(warning for warning in prepared.warnings if warning != _PROJECTED), *remarks)
    return Prepared(oracles.replace(g=g), x0, warnings)


def with_args(prepared: Prepared, args: Arguments) -> Prepared | None:
    """With other values in `args`, of the same shapes. None if c must be traced again for them."""
    first = prepared.oracles
    noise = noise_of(first.problem.args)
    base = base_of(first.problem.args)
    given = in_precision((*[base] * bool(base), *args, *[noise] * bool(noise)), float)
    if (jacobian := with_other_data(first.jacobian, first.problem.args, given)) is None:
        return None
    problem = replace(first.problem, args=given)
    oracles = first.replace(jacobian=jacobian, problem=problem, given_args=given, findings={})
    return prepared._replace(oracles=oracles.with_analysis_of(first, prepared.x0))


def _start_in_domain(
    problem: Problem, variables: Layout, start: np.ndarray, g: Regularizer | None = None
) -> tuple[Regularizer, np.ndarray, list[str]]:
    """The bound g, the nearest start at which it is finite, and a warning if that is another."""
    if g is None:
        refuse_tracers(g := bind_regularizer(problem, variables, start))
        g = numpy_copy(g)
    with explaining_trace_errors(problem.args):
        x0 = np.array(g.nearest_feasible(start))
    return g, x0, [_PROJECTED] * bool((x0 != start).any())


def numpy_copy(term: T) -> T:
    """Safe from later changes by the owner of its arrays."""
    return jax.tree.map(lambda a: a if is_random_key(a) else np.array(a)[()], term)


def prepare_traced(problem: Problem) -> tuple[Oracles, Array]:
    """For a pure solve, in which any array may be a tracer. The constraints must be in c."""
    variables, given_start = flatten_start(problem.x0)
    g = bind_regularizer(problem, variables, given_start)
    with explaining_trace_errors(problem.args):
        x0 = g.nearest_feasible(given_start)
    model = _traced_model(problem, variables, x0, g, may_hoist=False)
    oracles = _assemble(problem, model, variables, g)

    def as_array(leaf: Any) -> Array:  # of a copy, of which JAX has none in another precision
        return leaf if isinstance(leaf, jax.Array) else jnp.asarray(np.array(leaf))

    jacobian, h, g, x0 = jax.tree.map(as_array, (oracles.jacobian, oracles.h, g, x0))
    return oracles.replace(jacobian=jacobian, h=h, g=g), x0


def with_terms_of(problem: Problem, oracles: Oracles, x0: Any) -> Oracles:
    """For a problem that differs from that of the oracles only in the arrays of h and g."""
    problem = with_all_in_c(problem)
    g = bind_regularizer(problem, oracles.variables, x0)
    return oracles.replace(h=_bind_loss(problem, oracles.outputs), g=g)


def _bind_loss(problem: Problem, outputs: Layout) -> Loss:
    h = problem.h if isinstance(problem.h, Loss) else Smooth(problem.h)
    return loss_for_host(h.bind(outputs), outputs.size)


def bind_regularizer(problem: Problem, variables: Layout, x0: Any) -> Regularizer:
    """g on the flat vector, with the fixed variables held."""
    with explaining_trace_errors(problem.args):
        g, base = problem.g or _NO_REGULARIZER, base_of(problem.args)
        g = regularizer_in_chart(g, base.chart) if base else g.bind(variables)
        g = g.with_fixed(held_variables(problem.fixed, variables), x0)
        return regularizer_for_host(g, variables.size)


def _assemble(problem: Problem, model: TracedModel, variables: Layout, g: Regularizer) -> Oracles:
    outputs = Layout.of(model.result)
    with explaining_trace_errors(problem.args):
        h = _bind_loss(problem, outputs)
    traced = replace(problem, args=model.args, sparsity=_pattern(problem, variables, outputs))
    oracles = Oracles(model.jacobian, h, g, variables, outputs, traced, model.given_args)
    if base := base_of(problem.args):
        oracles = oracles.replace(chart=base.chart, variables=base.chart.tangent)
    return oracles.replace(multipliers=multipliers_for_all_of_c(outputs, problem.multipliers))


def _pattern(problem: Problem, variables: Layout, outputs: Layout) -> Any:
    if problem.sparsity is None:
        return None
    from .._model.sparsity import given_pattern  # which loads SciPy

    return given_pattern(problem.sparsity, (outputs.size, variables.size))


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
