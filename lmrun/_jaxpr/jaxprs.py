"""Making, reading and rewriting jaxprs, with the differences between versions of JAX."""

from collections.abc import Callable, Iterator, Sequence
from functools import wraps
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr


def fresh_jaxpr(function: Callable[..., Any], *arguments: Any) -> tuple[Any, Any]:
    """The closed jaxpr, never one from an earlier call, and the shapes of the results."""
    return jax.make_jaxpr(lambda *xs: function(*xs), return_shape=True)(*arguments)


def opened(closed: Any) -> tuple[Jaxpr, Sequence[Any]]:
    """A jaxpr, closed or not, and its constants."""
    return getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())


def nested_in(eqn: Any) -> Iterator[Any]:
    """The jaxprs, closed or not, among the parameters of an operation."""
    for value in eqn.params.values():
        parts = value if isinstance(value, tuple) else [value]
        yield from (part for part in parts if isinstance(part, Jaxpr | ClosedJaxpr))


def apply(eqn: Any, *operands: Any) -> Any:
    """JAX's own way to run or to trace one operation."""
    return eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))


def results_of(eqn: Any, returned: Any) -> list[Any]:
    """What an operation has returned, as a list with an entry for each result."""
    return list(returned) if eqn.primitive.multiple_results else [returned]


def scan_operands(parameters: Any) -> list[int]:
    """How many operands all turns share, and how many are carried from one to the next."""
    if "ft_in" in parameters:  # JAX 0.12
        return [len(part) for part in parameters["ft_in"].unpack()[:2]]
    return [parameters["num_consts"], parameters["num_carry"]]


def with_rule(function: Callable[..., Any], rule: Callable[[Any], Any]) -> Callable[..., Any]:
    """`function` for use under a trace, with its operations `rewritten` by `rule`."""

    @wraps(function)
    def changed(*arguments: Any) -> Any:
        closed, shapes = fresh_jaxpr(function, *arguments)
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
