"""The starts of a search, each as a flat vector."""

import math
from typing import Any

import jax
import numpy as np

from .. import checks
from .._driver.prepare import bind_regularizer
from .._model.chart import Chart
from .._model.variables import flatten_start
from ..errors import InputError
from ..problem import Problem
from ..pytrees import Layout, as_float_tree


def drawn_starts(problem: Problem, chart: Chart | None, count: int, seed: int) -> np.ndarray:
    """From a scrambled Sobol sequence, which fills the box more evenly than random points do."""
    from scipy.special import ndtri
    from scipy.stats import qmc

    variables, x0 = flatten_start(problem.x0)
    size, box = variables.size, bind_regularizer(problem, variables, x0).enclosing_box()
    lower, upper = (np.broadcast_to(side, size) for side in box)
    if not count:
        return np.zeros((0, size))
    is_uniform = np.zeros(size, bool)
    for part in chart.parts if chart else ():
        is_uniform[part.in_point] = bool(part.manifold and part.manifold.can_be_drawn)
    if (is_open := ~(np.isfinite(upper - lower) | is_uniform)).any():
        if chart and (is_stuck := is_open & chart.is_curved).any():
            raise InputError(
                f"{variables.name(is_stuck)} lies on a manifold that has no uniform distribution "
                "to draw from. Pass the starts as an array."
            )
        raise InputError(
            f"starts are drawn within the bounds, and {variables.name(is_open)} has no "
            "finite ones. Give it a lower and an upper bound, or pass the starts as an array."
        )
    if size > qmc.Sobol.MAXDIM:
        raise InputError(f"{size:,} variables are too many to draw. Pass the starts as an array.")
    checks.require_memory("the starts", 64 * count * size)
    # SciPy has renamed the argument for the seed, and both versions take it under the old name.
    shares = qmc.Sobol(size, seed=seed).random_base2((count - 1).bit_length())[:count]
    with np.errstate(invalid="ignore"):
        starts = np.where(is_uniform, ndtri(shares), lower + shares * (upper - lower))
    return chart.mapped("nearest", starts) if chart else starts


def given_starts(starts: Any, variables: Layout) -> np.ndarray:
    """From flat rows, from x0's tree with a first axis more, or from a list of trees like x0."""
    if hasattr(starts, "columns"):  # a table, such as that of an earlier search
        labels = variables.labels(range(variables.size))
        starts = starts[labels] if set(labels) <= set(starts.columns) else starts
    tree = as_float_tree("starts", starts)
    leaves, structure = jax.tree.flatten(tree)
    shapes = [(*leaves[0].shape[:1], *shape) for shape in variables.shapes] if leaves else None
    if structure == variables.structure and [leaf.shape or None for leaf in leaves] == shapes:
        return np.hstack([leaf.reshape(len(leaf), math.prod(leaf.shape[1:])) for leaf in leaves])
    if isinstance(tree, np.ndarray) and tree.shape[1:] == (variables.size,):
        return tree
    if isinstance(starts, list | tuple):
        flat = [flatten_start(start) for start in starts]
        if all(start.variables == variables for start in flat):
            return np.reshape([start.vector for start in flat], (-1, variables.size))
    raise InputError(
        f"starts has the shape {jax.tree.map(np.shape, tree)}, and x0 has "
        f"{variables.tree(variables.shapes)}. Pass a count, or x0's shape with a first axis more."
    )
