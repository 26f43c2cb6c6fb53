"""x0 as a vector: which leaves are fitted, which variables are held, and in what order they lie."""

import sys
from typing import Any, NamedTuple

import jax
import numpy as np

from .._support.cache import Kind, Same, cached
from ..errors import InputError, NonFiniteStart
from ..pytrees import Layout, as_float_tree, numpy_for
from ..pytrees.layout import is_number_list


class FlatStart(NamedTuple):
    variables: Layout
    vector: Any


def flatten_start(x0: Any) -> FlatStart:
    """Numbers are fitted. Functions and random keys are carried along unchanged."""

    if type(x0) is np.ndarray and x0.dtype == float and x0.size:
        return FlatStart(_layout_of_array(x0.shape), x0.flatten())

    if any(map(_is_scipys_rotation, jax.tree.leaves(x0))):
        raise InputError(
            "x0 has a Rotation of SciPy, which JAX cannot trace. Use that of jax.scipy, or its "
            "as_quat() with manifold=lmrun.manifolds.Quaternion()."
        )

    def convert(node: Any) -> Any:
        if _is_module(node):
            return _module_variables(node)
        is_key = jax.dtypes.issubdtype(getattr(node, "dtype", float), jax.dtypes.prng_key)
        return Same(node) if callable(node) or is_key else as_float_tree("x0", node)

    start = jax.tree.map(convert, x0, is_leaf=lambda n: _is_module(n) or is_number_list(n))
    variables = Layout.of(start)
    if variables.size == 0:
        raise InputError("x0 is empty.")
    return FlatStart(variables, variables.ravel(start, numpy_for(start)))


@cached(Kind.NOTE)
def _layout_of_array(shape: tuple[int, ...]) -> Layout:
    return Layout(jax.tree.structure(0), (shape,), (False,))


def _is_scipys_rotation(node: Any) -> bool:
    return type(node).__module__.startswith("scipy.spatial.")


def require_finite(name: str, vector: Any, layout: Layout) -> None:
    if not (is_finite := np.isfinite(vector)).all():
        index = int(is_finite.argmin())
        raise NonFiniteStart(f"{name}{layout.locate(index)} is {vector[index]}; it must be finite.")


def _is_module(node: Any) -> bool:
    equinox = sys.modules.get("equinox")
    return equinox is not None and isinstance(node, equinox.Module)


def _module_variables(module: Any) -> Any:
    """An equinox Module's parameters are its inexact arrays, and its other leaves are settings.

    One that holds nothing but numbers is a plain record of parameters, whose floats count too.
    """
    is_parameter = sys.modules["equinox"].is_inexact_array
    leaves = jax.tree.leaves(module)
    is_record = all(isinstance(leaf, int | float) or hasattr(leaf, "dtype") for leaf in leaves)
    numbers = (float,) if any(map(is_parameter, leaves)) else (int, float)

    def convert(leaf: Any) -> Any:
        is_fitted = is_parameter(leaf) or (is_record and type(leaf) in numbers)
        return as_float_tree("x0", leaf) if is_fitted else Same(leaf)

    return jax.tree.map(convert, module)


def held_variables(fixed: Any, variables: Layout) -> np.ndarray:
    """`Problem.fixed` as a mask over the flattened x."""
    held = np.zeros(variables.size, bool)
    held[chosen_variables("fixed", fixed, variables)] = True
    return held


def chosen_variables(name: str, chosen: Any, variables: Layout) -> np.ndarray:
    """Places in the flattened x, from names or indices in their order, or from booleans."""
    if isinstance(chosen, str | int | np.integer) and not isinstance(chosen, bool):
        chosen = [chosen]
    if isinstance(chosen, set | frozenset | range):
        chosen = list(chosen) if isinstance(chosen, range) else sorted(chosen, key=str)
    leaves, size = jax.tree.leaves(chosen), variables.size
    if not leaves:
        return np.zeros(0, int)
    if isinstance(chosen, list | tuple) and all(isinstance(entry, str) for entry in chosen):
        return np.concatenate([variables.places(entry, name).ravel() for entry in chosen])
    kinds = {np.asarray(leaf).dtype.kind for leaf in leaves}
    if kinds == {"b"}:
        mask = variables.spread(name, as_float_tree(name, chosen), 0.0)
        return np.flatnonzero(np.broadcast_to(mask, size))
    if not (kinds <= {"i", "u"} and np.ndim(chosen) == 1):
        raise InputError(
            f"{name} must be keys of x0, indices or booleans, not {chosen!r:.60}."
            + " A fixed variable keeps its value from x0." * (name == "fixed")
        )
    for index in (index for index in chosen if not -size <= index < size):
        raise InputError(f"{name} has the index {index}, and there are {size} variables.")
    return np.asarray(chosen, int) % size


def refuse_lists_beside_unsorted_keys(problem: Any) -> None:
    """A list follows the sorted keys of a dict, and its author may have meant the written order."""
    lists = {}
    if problem.g and problem.g.is_separable:
        g = problem.g
        lists = {"bounds": [g.lower, g.upper], "the regularizer's weights": [g.l1, g.l2]}
    uneven = {
        name: any(_is_uneven_list(part, problem.x0) for part in parts)
        for name, parts in lists.items()
    }
    is_by_place = not any(isinstance(leaf, str) for leaf in jax.tree.leaves(problem.fixed))
    if problem.fixed is not None and is_by_place and _has_unsorted_dict(problem.x0):
        uneven["fixed"] = not isinstance(problem.fixed, dict | set | frozenset | bool)
    if names := [name for name in uneven if uneven[name]]:
        raise InputError(
            f"a list in {names[0]} could follow the keys of x0 as they are written, or in sorted "
            "order. Name the keys, as a dict does, or write those of x0 in sorted order."
        )


def _is_uneven_list(part: Any, node: Any) -> bool:
    """Whether `part` gives different values by position to a `node` with unsorted keys."""
    if isinstance(part, np.ndarray):
        return part.ndim > 0 and bool(np.any(part != part.flat[0])) and _has_unsorted_dict(node)
    if isinstance(part, dict) and isinstance(node, dict):
        return any(_is_uneven_list(part[key], node.get(key)) for key in part)
    if isinstance(part, list | tuple) and isinstance(node, list | tuple):
        return any(map(_is_uneven_list, part, node))
    return False


def _has_unsorted_dict(tree: Any) -> bool:
    dicts = [n for n in jax.tree.leaves(tree, lambda n: type(n) is dict) if type(n) is dict]
    return any(list(d) != sorted(d) or _has_unsorted_dict(list(d.values())) for d in dicts)
