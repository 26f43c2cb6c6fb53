"""Replacing operations in a jaxpr, at any depth."""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr

#: Returns the shapes of the results too.
make_jaxpr: Any = partial(jax.make_jaxpr, return_shape=True)


def with_rule(function: Callable[..., Any], rule: Callable[[Any], Any]) -> Callable[..., Any]:
    """`function` for use under a trace, with its operations `rewritten` by `rule`."""

    @wraps(function)
    def changed(*arguments: Any) -> Any:
        # A new function each time, or JAX would serve the jaxpr of an earlier call.
        closed, shapes = make_jaxpr(lambda *xs: function(*xs))(*arguments)
        leaves = jax.tree.leaves(arguments)
        values = jax.core.eval_jaxpr(rewritten(closed.jaxpr, rule), closed.consts, *leaves)
        return jax.tree.unflatten(jax.tree.structure(shapes), values)

    return changed


def rewritten(value: Any, rule: Callable[[Any], Any]) -> Any:
    """A jaxpr, or a parameter of an operation. It is the same object if `rule` changes nothing.

    `rule(eqn)` returns what takes the place of an operation, or None to look inside it.
    """

    def operation(eqn: Any) -> Any:
        if (new := rule(eqn)) is not None:
            return new
        params = {name: rewritten(value, rule) for name, value in eqn.params.items()}
        is_same = _all_same(params.values(), eqn.params.values())
        return eqn if is_same else eqn.replace(params=params)

    if isinstance(value, Jaxpr):
        eqns = [operation(eqn) for eqn in value.eqns]
        return value if _all_same(eqns, value.eqns) else value.replace(eqns=eqns)
    if isinstance(value, ClosedJaxpr):
        jaxpr = rewritten(value.jaxpr, rule)
        return value if jaxpr is value.jaxpr else ClosedJaxpr(jaxpr, value.consts)
    if isinstance(value, tuple):
        parts = [rewritten(part, rule) for part in value]
        return value if _all_same(parts, value) else getattr(value, "_make", tuple)(parts)
    return value


def as_operation(function: Callable[..., Any], eqn: Any) -> Any:
    """A call of `function` with the operands and the results of `eqn`."""
    (call,) = jax.make_jaxpr(jax.jit(function))(*(v.aval for v in eqn.invars)).eqns
    return call.replace(invars=eqn.invars, outvars=eqn.outvars)


def _all_same(new: Any, old: Any) -> bool:
    return all(a is b for a, b in zip(new, old, strict=True))
