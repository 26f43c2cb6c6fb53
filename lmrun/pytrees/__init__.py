"""For authors of solvers: dataclasses that pass through `jit`, and operations on whole states."""

from .layout import Layout, as_float_tree
from .nodes import (
    Node,
    branch,
    first_of,
    has_tracers,
    host_only,
    is_tracer,
    known_leaves,
    numpy_for,
    once_if,
    ravel,
    select,
    static,
    strongly_typed,
)

__all__ = [
    "Layout",
    "Node",
    "as_float_tree",
    "branch",
    "first_of",
    "has_tracers",
    "host_only",
    "is_tracer",
    "known_leaves",
    "numpy_for",
    "once_if",
    "ravel",
    "select",
    "static",
    "strongly_typed",
]
