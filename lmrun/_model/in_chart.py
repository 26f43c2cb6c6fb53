"""A problem with variables on manifolds, as one in the coordinates of a chart."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np

from .._jaxpr.context import untransformed
from ..errors import InputError
from ..problem import Problem
from ..pytrees import is_tracer, numpy_for
from ..regularizers import Regularizer
from .chart import Base, Chart
from .variables import flatten_start, held_variables, require_finite

_OWN_DERIVATIVES = "jvp", "preconditioner"


def chart_of(problem: Problem, x0: Any) -> Chart | None:
    is_plain = problem.manifold is None and type(x0) is np.ndarray
    return None if is_plain else Chart.of(flatten_start(x0).variables, problem.manifold)


def in_chart(problem: Problem, chart: Chart, constraints: list[Callable[..., Any]]) -> Problem:
    """The `Base` becomes the first of `args`, and g stays as it is until it is bound.

    `constraints` are the functions of the problem's constraints.
    """
    given = [name for name in _OWN_DERIVATIVES if getattr(problem, name)]
    if given := given + ["a function for jac"] * callable(problem.jac):
        raise InputError(
            f"{given[0]} does not combine with a manifold, whose steps are not in the entries of x."
            + ' Use jac="3-point".' * callable(problem.jac)
        )
    start = flatten_start(problem.x0).vector
    if not is_tracer(start):
        require_finite("x0", start, chart.ambient)
    base, held = chart.normalised(start), chart.held(held_variables(problem.fixed, chart.ambient))
    pairs = zip(problem.constraints, constraints, strict=True)
    return replace(
        problem,
        c=OfCoordinates(problem.c),
        x0=chart.tangent.unravel(chart.coordinates(base)),
        args=(Base(base, chart), *problem.args),
        constraints=[_constraint_of_coordinates(*pair) for pair in pairs],
        fixed=np.flatnonzero(held) if held.any() else None,
        manifold=None,
    )


@dataclass(frozen=True, eq=False)
class OfCoordinates:
    function: Callable[..., Any]

    def __call__(self, x: Any, base: Base, *args: Any) -> Any:
        chart, numpy = base.chart, numpy_for((x, base))
        flat = numpy.concatenate([numpy.ravel(array) for array in chart.tangent.arrays(x)])
        pairs = zip(chart.arrays(base.point, flat), chart.ambient.shapes, strict=True)
        return self.function(chart.ambient.tree(a.reshape(shape) for a, shape in pairs), *args)


def _constraint_of_coordinates(constraint: Any, function: Callable[..., Any]) -> Any:
    """One that is linear in x is no longer linear."""
    kept = getattr(constraint, "keep_feasible", False)
    limits = {"lb": constraint.lb, "ub": constraint.ub, "keep_feasible": kept}
    return SimpleNamespace(function=OfCoordinates(function), **limits)


def regularizer_in_chart(g: Any, chart: Chart) -> Regularizer:
    """Bound to the coordinates. Bounds and regularizers must leave the manifolds alone."""
    # A traced array has no values, so NaN marks the variables on which it acts.
    known = jax.tree.map(lambda a: np.full(a.shape, np.nan) if is_tracer(a) else a, g)
    with untransformed():
        is_touched = _touched(known.bind(chart.ambient), chart.ambient.size) & chart.is_curved
    if is_touched.any():
        fault = "bounds and regularizers must name only other variables, since"
        chart.refuse(fault, is_touched.argmax())
    flat = g.bind(chart.ambient)
    if not flat.is_separable:
        return g.bind(chart.tangent)
    parts = {name: getattr(flat, name) for name in ("l1", "l2", "lower", "upper")}
    moved = {name: a[chart.sources] if np.ndim(a) else a for name, a in parts.items()}
    return flat.replace(**moved)


def _touched(g: Any, size: int) -> np.ndarray:
    """The variables on which a bound regularizer acts."""
    if hasattr(g, "terms"):
        return np.concatenate([*map(_touched, g.terms, g.sizes)])
    if not g.is_separable:
        return np.ones(size, bool)
    (lower, upper), (l1, l2) = g.bounds, g.weights
    return np.broadcast_to((lower != -np.inf) | (upper != np.inf) | (l1 + l2 != 0), size)
