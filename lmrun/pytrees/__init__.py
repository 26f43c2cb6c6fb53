"""For authors of solvers: dataclasses that pass through `jit`, and operations on whole states."""

from .control import (
    Vector,
    branch,
    first_of,
    fori_loop,
    has_tracers,
    is_tracer,
    mapped,
    numpy_for,
    once_if,
    select,
    stop_gradient,
    strongly_typed,
    vectorised,
    while_loop,
)
from .layout import Layout, as_float_tree
from .nodes import Node, host_only, known_leaves, ravel, static

__all__ = [
    "Layout",
    "Node",
    "Vector",
    "as_float_tree",
    "branch",
    "first_of",
    "fori_loop",
    "has_tracers",
    "host_only",
    "is_tracer",
    "known_leaves",
    "mapped",
    "numpy_for",
    "once_if",
    "ravel",
    "select",
    "static",
    "stop_gradient",
    "strongly_typed",
    "vectorised",
    "while_loop",
]
