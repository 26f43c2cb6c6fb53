"""From a user's `Problem` to `Oracles`: checks, flattening and tracing."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .errors import InputError, users_line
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

    h = problem.h if isinstance(problem.h, Loss) else Smooth(problem.h)
    with _explaining_tracer_errors():
        jacobian, result = _trace_jacobian(problem, variables)
        outputs = Layout.of(result)
        parts = jacobian, h.bind(outputs), (problem.g or Separable()).bind(variables)
    oracles = strongly_typed(Oracles(*parts, variables, outputs)).replace(problem=problem)

    feasible, moved = _into_domain(oracles.g, x0)
    warnings = ["x0 violates the bounds or constraints, and was projected onto them."] * bool(moved)
    if any(leaf.dtype.kind == "f" and leaf.dtype.itemsize < 8 for leaf in jax.tree.leaves(result)):
        warnings.append("c returns single precision, which limits the accuracy of the solution.")
    return Prepared(oracles, feasible, tuple(warnings))


def require_finite(name: str, vector: Any, layout: Layout) -> None:
    for index in np.flatnonzero(~np.isfinite(vector))[:1]:
        raise InputError(f"{name}{layout.locate(index)} is {vector[index]}; it must be finite.")


def cast_arguments(problem: Problem, dtype: Any) -> tuple[Any, ...]:
    """`problem.args` with real arrays in `dtype`. Lists of floats and pandas objects are arrays."""

    def is_float_list(value: Any) -> bool:
        numbers = isinstance(value, list) and all(isinstance(v, int | float) for v in value)
        return numbers and any(isinstance(entry, float) for entry in value)

    def cast(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array):
            return leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf
        if not (is_float_list(leaf) or hasattr(leaf, "__array__")):
            return leaf
        array = np.asarray(leaf)
        return array.astype(dtype, copy=False) if array.dtype.kind == "f" else array[()]

    return jax.tree.map(cast, tuple(problem.args), is_leaf=is_float_list)


@jax.jit
def _into_domain(g: Any, x: Array) -> tuple[Array, Array]:
    outside = ~jnp.isfinite(g.value(x))
    return jnp.where(outside, g.prox(x, 1e-300), x), outside


@contextmanager
def _explaining_tracer_errors() -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        if not any(isinstance(e, jax.errors.JAXTypeError) for e in (error, error.__cause__)):
            raise
        raise InputError(
            "JAX cannot trace the function. Use jax.numpy in place of numpy and math, and "
            f"jax.numpy.where in place of an `if` on x.\n{users_line(error) or ''}".rstrip()
        ) from None


def _check_signature(name: str, function: Callable[..., Any], inputs: int, args: int) -> None:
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


def _trace_jacobian(
    problem: Problem, variables: Layout
) -> tuple[AutodiffJacobian | GivenJacobian, Any]:
    """The Jacobian's oracles, and the shapes and types that c returns."""
    args, results = cast_arguments(problem, np.float64), []

    def flat(name: str, function: Callable[..., Any], *inputs: Layout) -> Traced:
        def on_vectors(vectors: list[Array], *args: Any) -> Array:
            trees = [layout.unravel(v) for layout, v in zip(inputs, vectors, strict=True)]
            result = jax.tree.map(jnp.asarray, function(*trees, *args))
            leaves = jax.tree.leaves(result)
            if not sum(leaf.size for leaf in leaves) or any(map(jnp.iscomplexobj, leaves)):
                raise InputError(f"{name} must return at least one value, and real ones only.")
            results.append(jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), result))
            return ravel(result).astype(float)

        _check_signature(name, function, len(inputs), len(args))
        shapes = [jax.ShapeDtypeStruct((layout.size,), float) for layout in inputs]
        return trace(on_vectors, shapes, source=function, args=args)

    c = flat("c (the residual)", problem.c, variables)
    if problem.jvp is None or problem.vjp is None:
        return AutodiffJacobian(c), results[0]
    outputs = Layout.of(results[0])
    jvp = flat("jvp", problem.jvp, variables, variables)
    vjp = flat("vjp", problem.vjp, variables, outputs)
    if (jvp.outputs.size, vjp.outputs.size) != (outputs.size, variables.size):
        raise InputError("jvp must return the shape of c(x), and vjp that of x.")
    return GivenJacobian(c, jvp, vjp), results[0]
