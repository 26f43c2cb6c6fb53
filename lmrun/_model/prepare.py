"""From a user's `Problem` to `Oracles`: checks, flattening and tracing."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..errors import NonFiniteStart
from ..floats import extreme, float_type
from ..losses import Loss, Smooth
from ..oracles import Oracles
from ..problem import Problem
from ..pytrees import numpy_for
from ..regularizers import Regularizer, Separable
from .arguments import leaves_of
from .black_box import BlackBoxJacobian, Model
from .callbacks import with_wide_callbacks
from .differences import typical_sizes
from .explanations import explaining_trace_errors
from .layout import Layout
from .reading import Reading, check_signature, read
from .signatures import is_users_own, loss_signature, regularizer_signature
from .tracing import own_copy
from .transformations import refuse_staging, refuse_tracers
from .variables import flatten_start, held_variables, holding, order_warnings

_NO_REGULARIZER = Separable()


class Prepared(NamedTuple):
    oracles: Oracles
    x0: Any
    warnings: tuple[str, ...]


def prepare(problem: Problem, may_generalise: bool = False) -> Prepared:
    """For a solve on the host. Call under `jax.enable_x64`.

    With `may_generalise` the program may depend on earlier solves, as `generalisation` describes.
    """
    refuse_staging()
    refuse_tracers([problem.x0, leaves_of(problem.args), problem.h, problem.g])
    variables, given_start = flatten_start(problem.x0)
    require_finite("x0", given_start, variables)
    warnings = order_warnings(problem, variables)

    g, signature = _bind_regularizer(problem, variables, given_start)
    refuse_tracers(g)
    with explaining_trace_errors(problem.args):
        x0, moved = _into_domain(signature, g, given_start)
    reading = _read_model(problem, variables, x0, g, may_generalise)
    oracles = _assemble(problem, reading, variables, g, signature)
    refuse_tracers(parts := (oracles.jacobian, oracles.h, g))
    jacobian, h, g = jax.tree.map(own_copy, parts)
    if jacobian.is_black_box:
        jacobian = jacobian.replace(model=reading.jacobian.model)  # type: ignore[attr-defined]

    if moved:
        hint = problem.g.pairs_hint() if isinstance(problem.g, Separable) else ""
        warnings.append(
            f"x0 violates the bounds or constraints, and was projected onto them.{hint}"
        )
    oracles = oracles.replace(jacobian=jacobian, h=h, g=g, findings={})
    return Prepared(oracles, own_copy(x0), (*warnings, *_precision_warnings(reading)))


def prepare_traced(problem: Problem) -> tuple[Oracles, Array]:
    """For a pure solve, in which any array may be a tracer."""
    variables, given_start = flatten_start(problem.x0)
    g, signature = _bind_regularizer(problem, variables, given_start)
    with explaining_trace_errors(problem.args):
        x0, _ = projected(g, given_start)
    reading = _read_model(problem, variables, x0, g, may_generalise=False)
    oracles = _assemble(problem, reading, variables, g, signature)

    def as_array(leaf: Any) -> Array:  # of a copy, of which JAX has none in another precision
        return leaf if isinstance(leaf, jax.Array) else jnp.asarray(np.array(leaf))

    jacobian, h, g, x0 = jax.tree.map(as_array, (oracles.jacobian, oracles.h, g, x0))
    return oracles.replace(jacobian=jacobian, h=h, g=g), x0


def _bind_regularizer(problem: Problem, variables: Layout, x0: Any) -> tuple[Regularizer, Any]:
    """g on the flat vector, with the fixed variables held, and its signature."""
    with explaining_trace_errors(problem.args):
        g = (problem.g or _NO_REGULARIZER).bind(variables)
        g = holding(g, held_variables(problem.fixed, variables), x0)
        return g, regularizer_signature(g, x0)


def _assemble(
    problem: Problem, reading: Reading, variables: Layout, g: Regularizer, signature: Any
) -> Oracles:
    outputs = Layout.of(reading.result)
    with explaining_trace_errors(problem.args):
        h = (problem.h if isinstance(problem.h, Loss) else Smooth(problem.h)).bind(outputs)
        signature += loss_signature(h, jax.ShapeDtypeStruct((outputs.size,), float_type()))
    traced = replace(problem, args=reading.args, sparsity=_pattern(problem, variables, outputs))
    return Oracles(
        reading.jacobian, h, g, variables, outputs, traced, signature, reading.given_args
    )


def _pattern(problem: Problem, variables: Layout, outputs: Layout) -> Any:
    if problem.sparsity is None:
        return None
    from .sparsity.given import given_pattern  # which loads SciPy

    return given_pattern(problem.sparsity, (outputs.size, variables.size))


def projected(g: Regularizer, x: Any) -> tuple[Any, Any]:
    """The nearest point at which g is finite, and whether that is another one than x."""
    if isinstance(g, Separable) and not is_users_own(g):
        inside = numpy_for((g, x)).clip(x, *g.bounds)
        return inside, (inside != x).any()
    outside = ~jnp.isfinite(g.value(x))
    return jnp.where(outside, g.prox(x, extreme(1e-300)), x), outside


def require_finite(name: str, vector: Any, layout: Layout) -> None:
    for index in np.flatnonzero(~np.isfinite(vector))[:1]:
        raise NonFiniteStart(f"{name}{layout.locate(index)} is {vector[index]}; it must be finite.")


def _read_model(
    problem: Problem, variables: Layout, x0: np.ndarray, g: Regularizer, may_generalise: bool
) -> Reading:
    if problem.jac is None:
        with explaining_trace_errors(problem.args):
            return read(problem, variables, typical_sizes(x0), may_generalise)
    check_signature("c (the residual)", problem.c, 1, len(problem.args))
    if callable(problem.jac):
        check_signature("jac", problem.jac, 1, len(problem.args))
    lower, upper = map(np.asarray, g.bounds if isinstance(g, Separable) else (-np.inf, np.inf))
    model = Model(problem, variables, x0, (lower, upper))
    return Reading(BlackBoxJacobian.of(model), model.result, problem.args, problem.args)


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


def _into_domain(signature: Any, g: Regularizer, x: np.ndarray) -> tuple[np.ndarray, Any]:
    if isinstance(g, Separable) and not signature:
        return projected(g, x)
    return jax.device_get(_compiled_projection(signature, g, x))


@jax.jit(static_argnums=0)
def _compiled_projection(signature: Any, g: Any, x: Array) -> tuple[Array, Array]:
    """`signature` only keeps JAX from reusing the code of a g that has changed."""
    return with_wide_callbacks(projected)(g, x)
