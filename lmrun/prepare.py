"""From a user's `Problem` to `Oracles`: checks, flattening and tracing."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .errors import InputError
from .jacobian import AutodiffJacobian, GivenJacobian
from .losses import Loss, Smooth
from .oracles import Oracles
from .problem import Problem
from .pytrees import Layout, as_float_tree, ravel, strongly_typed
from .regularizers import Separable
from .tracing import Traced, trace


class Prepared(NamedTuple):
    oracles: Oracles
    x0: Array
    warnings: tuple[str, ...]


def prepare(problem: Problem) -> Prepared:
    """Call under `jax.enable_x64`."""
    start = as_float_tree("x0", problem.x0)
    variables = Layout.of(start)
    if variables.size == 0:
        raise InputError("x0 is empty.")
    x0 = np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(start)])
    require_finite("x0", x0, variables)

    jacobian, outputs = _trace_jacobian(problem, variables)
    h = problem.h if isinstance(problem.h, Loss) else Smooth(problem.h)
    g = problem.g or Separable()
    oracles = strongly_typed(
        Oracles(jacobian, h.bind(outputs), g.bind(variables), variables, outputs)
    )

    feasible, moved = _into_domain(oracles.g, x0)
    warnings = ("x0 violates the constraints, and was projected onto them.",) if moved else ()
    return Prepared(oracles, feasible, warnings)


def require_finite(name: str, vector: Any, layout: Layout) -> None:
    for index in np.flatnonzero(~np.isfinite(vector))[:1]:
        raise InputError(f"{name}{layout.locate(index)} is {vector[index]}; it must be finite.")


@jax.jit
def _into_domain(g: Any, x: Array) -> tuple[Array, Array]:
    outside = ~jnp.isfinite(g.value(x))
    return jnp.where(outside, g.prox(x, 1e-300), x), outside


def _trace_jacobian(
    problem: Problem, variables: Layout
) -> tuple[AutodiffJacobian | GivenJacobian, Layout]:
    layouts = []

    def flat(function: Callable[..., Any], *inputs: Layout) -> Traced:
        def on_vectors(*vectors: Array) -> Array:
            trees = [layout.unravel(v) for layout, v in zip(inputs, vectors, strict=True)]
            result = function(*trees, *problem.args)
            layouts.append(Layout.of(result))
            return ravel(result).astype(float)

        shapes = [jax.ShapeDtypeStruct((layout.size,), float) for layout in inputs]
        return trace(on_vectors, *shapes, source=function)

    c = flat(problem.c, variables)
    outputs = layouts[0]
    if problem.jvp is None or problem.vjp is None:
        return AutodiffJacobian(c), outputs
    products = flat(problem.jvp, variables, variables), flat(problem.vjp, variables, outputs)
    return GivenJacobian(c, *products), outputs
