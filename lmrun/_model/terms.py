"""Making h and g fit for the host, where lmrun's usual terms run on NumPy and others are compiled.

Compiled code is found by the classes of its parts. For lmrun's classes that settles the code, but a
user's method may read a global, or call a function whose closure has changed since. So such methods
are traced, and their programs become the term's *signature*, which is part of the cache key.
"""

from functools import cache
from typing import Any

import jax

from .._jaxpr.execution import compiled
from .._jaxpr.fingerprint import fingerprint_of_call
from .._jaxpr.programs import Program
from ..floats import float_type
from ..losses import Loss
from ..losses.branches import ByBranch
from ..pytrees import Node
from ..regularizers import Regularizer

#: The methods that take and return arrays, of losses and of regularizers.
_METHODS = (
    "value gradient curvature curvature_root majorant divergence proximal_split envelope_curvature "
    "natural_penalties nearest_feasible prox change residual"
).split()


@jax.tree_util.register_static
class _Signature(tuple[Any, ...]):
    pass


def loss_for_host(h: Loss, size: int) -> Loss:
    """For a bound loss of this many values."""
    if type(h) is ByBranch:
        return h.replace(terms=tuple(map(loss_for_host, h.terms, h.sizes)))
    if not (is_users_own(h) or _has_rules(h)):
        return h if h.runs_on_numpy else _with_compiled_methods(h)
    y = jax.ShapeDtypeStruct((size,), float_type())
    return _with_compiled_methods(
        h,
        (h.quadratic, h.elementwise, h.convex, h.resolution),
        *_programs(h, ("value", "gradient", "majorant"), y),
        *_programs(h, ("curvature", "curvature_root", "divergence"), y, y),
        *_programs(h, () if h.is_smooth else ("proximal_split",), y, y, y),
    )


def regularizer_for_host(g: Regularizer, size: int) -> Regularizer:
    """For a bound regularizer of this many variables."""
    if not is_users_own(g):
        return g if g.runs_on_numpy else _with_compiled_methods(g)
    x, step = (jax.ShapeDtypeStruct(shape, float_type()) for shape in ((size,), ()))
    return _with_compiled_methods(
        g,
        *_programs(g, ("value",), x),
        *_programs(g, ("prox",), x, step),
        *_programs(g, ("change", "residual"), x, x),
    )


def is_users_own(part: Any) -> bool:
    """Whether `part` holds Python that runs at compile time and that lmrun did not write."""
    if type(part) is tuple:  # a term for each branch
        return any(map(is_users_own, part))
    if not isinstance(part, Node):
        return callable(part)
    if not type(part).__module__.startswith("lmrun."):
        return True
    return any(map(is_users_own, vars(part).values()))


def _has_rules(part: Any) -> bool:
    """Whether `part` holds a traced function with custom derivatives, which may have changed."""
    if isinstance(part, Program):
        return part.summary.has_rules
    return isinstance(part, Node) and any(map(_has_rules, vars(part).values()))


def _programs(term: Any, names: tuple[str, ...], *arguments: Any) -> list[Any]:
    return [fingerprint_of_call(getattr(type(term), name), term, *arguments) for name in names]


def _with_compiled_methods(term: Any, *signature: Any) -> Any:
    """The same term, as an instance of a subclass. In traced code it behaves as before."""
    kind: Any = type(term)
    copy = object.__new__(_compiling_subclass(kind))
    vars(copy).update(vars(term), _signature=_Signature(signature))
    return copy


@cache  # JAX keeps every pytree class alive anyway
def _compiling_subclass(kind: Any) -> Any:
    methods = {name: compiled(getattr(kind, name)) for name in _METHODS if hasattr(kind, name)}
    return type(kind)(kind.__name__, (kind,), {"__module__": kind.__module__, **methods})
