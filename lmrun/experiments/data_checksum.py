"""A number that changes with the data of a built problem, however those data were read.

It is a random projection, not a hash of the bytes, so that another machine's rounding or another
version of JAX does not make a finished run outdated.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import chain
from types import FunctionType
from typing import Any

import jax
import numpy as np

from .._driver.prepare import device_for, prepare
from .._fit.derivatives import values_at
from .._jaxpr.context import host_settings
from .._model.probing import near
from ..problem import Problem, is_constraint
from ..pytrees import Node
from ..pytrees.nodes import is_random_key

#: Rounding changes a checksum by less than this.
_ROUNDING = 1e-12
#: The fields of a problem that decide its result. A hook such as `track` may close over a clock.
_FIELDS = "c x0 h g constraints sigma args fixed jac jvp vjp metrics multipliers".split()


def data_checksum(problem: Problem, calls_model: bool) -> float:
    """Of the problem's arrays. `calls_model` adds values of c, which may read data of its own."""
    parts = [getattr(problem, name) for name in _FIELDS]
    arrays = chain(_arrays_in(parts, {}), _values(problem) if calls_model else ())
    random = np.random.default_rng(0)
    return math.fsum(_projection(array, random) for array in arrays)


def is_same_checksum(first: float, second: float) -> bool:
    return abs(first - second) <= _ROUNDING


def _arrays_in(value: Any, seen: dict[int, Any]) -> Iterator[np.ndarray]:
    """The numbers in containers, terms and constraints, and those that functions close over."""
    if hasattr(value, "tocoo"):
        entries = value.tocoo()
        yield from (entries.row, entries.col, entries.data)
    elif isinstance(value, int | float | complex) or hasattr(type(value), "__array__"):
        array = np.asarray(jax.random.key_data(value) if is_random_key(value) else value)
        if array.dtype.kind in "biufc":
            yield from (array.real, array.imag) if array.dtype.kind == "c" else [array]
    elif id(value) not in seen:
        seen[id(value)] = value  # which keeps the id from being used again
        for part in _parts(value):
            yield from _arrays_in(part, seen)


def _parts(value: Any) -> list[Any]:
    if isinstance(value, FunctionType):
        with suppress(ValueError):  # a cell may be empty
            return [value.__defaults__, *(cell.cell_contents for cell in value.__closure__ or ())]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, Node) or is_constraint(value):
        return [*vars(value).values()]
    if isinstance(value, dict):
        return [value[key] for key in sorted(value, key=str)]
    return [*value] if isinstance(value, list | tuple) else []


def _values(problem: Problem) -> Iterator[np.ndarray]:
    """c and F at the start, and near it too, since x₀ = 0 hides the data that x multiplies."""
    with host_settings(device_for(problem)), np.errstate(all="ignore"):
        oracles, x0, _ = prepare(problem)
        yield from values_at(oracles, x0)
        nearby = np.clip(near(x0, np.random.default_rng(0)), *oracles.g.enclosing_box())
        with suppress(Exception):  # a black box may refuse a point that the run never visits
            yield from values_at(oracles, nearby)


def _projection(array: np.ndarray, random: np.random.Generator) -> float:
    """On a logarithmic scale, so that a huge fill value does not hide the other entries."""
    values = np.nan_to_num(np.ravel(array).astype(float), nan=1e99, posinf=1e100, neginf=-1e100)
    scale = np.quantile(np.abs(values[values != 0]), 0.5, method="lower") if values.any() else 1.0
    terms = np.append(np.arcsinh(values / scale), [np.log(scale), 1])
    return random.uniform(-1, 1, terms.size) @ terms / math.sqrt(terms.size)
