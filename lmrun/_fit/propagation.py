"""A user's function of the parameters, to first order."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import checks
from .._jaxpr.context import host_settings
from .._jaxpr.execution import compiled
from .._jaxpr.programs import own_copy
from .._jaxpr.tracing import trace
from .._model.differences import typical_sizes
from .._model.explanations import explaining_trace_errors
from .._model.jacobian import Jacobian, autodiff_jacobian
from .._model.outputs import checked_output
from .._model.repair import RepairedJacobian
from ..errors import InputError
from ..pytrees import Layout


def linearised(
    function: Callable[[Any], Any], variables: Layout, x: np.ndarray
) -> tuple[Layout, np.ndarray, np.ndarray]:
    """The shape of what it returns, and as flat arrays its value and its Jacobian."""
    if not callable(function):
        raise InputError(f"propagate takes a function of x, not {function!r:.60}.")
    layouts = []

    def flat(vector: Array) -> Array:
        returned = checked_output("the function", function(variables.unravel(vector)), jnp)
        layouts.append(Layout.of(returned))
        return layouts[-1].ravel(returned)

    with host_settings(None), explaining_trace_errors(()):
        traced = jax.tree.map(own_copy, trace(flat, x, source=function))
        checks.require_memory("the propagation", 32 * x.size * traced.outputs.size)
        jacobian = autodiff_jacobian(traced, typical_sizes(x))
        values, matrix = _value_and_matrix(jacobian, x)
        if not np.isfinite(matrix).all():
            values, matrix = _value_and_matrix(RepairedJacobian.of(jacobian, x), x)
    return layouts[-1], np.array(values), matrix


@compiled
def _value_and_matrix(jacobian: Jacobian, x: Array) -> tuple[Array, Array]:
    """By columns, unless the rows are far fewer."""
    values, tape = jacobian.linearize(x)
    return values, jacobian.rows(x, tape) if 10 * values.size < x.size else jacobian.columns(
        x, tape
    ).T
