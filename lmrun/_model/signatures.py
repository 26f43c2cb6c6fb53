"""What a user's own loss, regularizer or solver computes at present.

Compiled code is found by the classes of its parts. For lmrun's classes that settles the code, but a
user's method may read a global, or call a function whose closure has changed since. So their
methods are traced, and the programs with their constants become part of the key.
"""

from typing import Any

import jax

from .._jaxpr.fingerprint import fingerprint_of_call
from .._jaxpr.programs import Program
from ..floats import float_type
from ..pytrees import Node


def is_users_own(part: Any) -> bool:
    """Whether `part` holds Python that runs at compile time and that lmrun did not write."""
    if type(part) is tuple:  # a term for each branch
        return any(map(is_users_own, part))
    if not isinstance(part, Node):
        return callable(part)
    if not type(part).__module__.startswith("lmrun."):
        return True
    return any(map(is_users_own, vars(part).values()))


def has_rules(part: Any) -> bool:
    """Whether `part` holds a traced function with custom derivatives, which may have changed."""
    if isinstance(part, Program):
        return part.summary.has_rules
    if type(part) is tuple:
        return any(map(has_rules, part))
    return isinstance(part, Node) and any(map(has_rules, vars(part).values()))


def loss_signature(h: Any, y: Any) -> tuple[Any, ...]:
    if not (is_users_own(h) or has_rules(h)):
        return ()
    return (
        (h.quadratic, h.elementwise, h.convex, h.resolution),
        *_methods(h, ("value", "gradient", "majorant"), y),
        *_methods(h, ("curvature", "curvature_root", "divergence"), y, y),
        *_methods(h, () if h.is_smooth else ("proximal_split",), y, y, y),
    )


def regularizer_signature(g: Any, x: Any) -> tuple[Any, ...]:
    if not is_users_own(g):
        return ()
    step = jax.ShapeDtypeStruct((), float_type())
    return (
        *_methods(g, ("value",), x),
        *_methods(g, ("prox",), x, step),
        *_methods(g, ("change", "residual"), x, x),
    )


def _methods(part: Any, names: tuple[str, ...], *arguments: Any) -> list[Any]:
    return [fingerprint_of_call(getattr(type(part), name), part, *arguments) for name in names]
