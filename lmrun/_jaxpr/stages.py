"""A JVP in three stages: before its gathers, the gathers, and after them.

In a graph or a bundle adjustment, each term gathers its own copy of a few variables. The Jacobian
of the last stage therefore has a small block for each term, however the terms share the variables.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

from jax import Array
from jax.extend.core import Literal

from .jaxprs import apply, fresh_jaxpr, opened, results_of
from .primitives import CALLS
from .programs import shapes_of

#: A gather with fewer indices picks entries within a term, as `q[order]` does.
_LEAST_INDICES = 64


class Stages:
    """`after(gather(before(u)))` is the linear function. Lists of arrays pass between them."""

    def __init__(self, linear: Callable[[Array], Array], u: Any) -> None:
        nested, _ = fresh_jaxpr(linear, u)
        closed, _ = fresh_jaxpr(lambda u: _inlined(nested, u), u)
        self._jaxpr, constants = opened(closed)
        self._constants = dict(zip(self._jaxpr.constvars, constants, strict=True))
        self._input, self._shared = self._jaxpr.invars[-1], []
        self._before, self._gathers, self._after = [], [], []

        early, late = {self._input}, set[Any]()
        #: The early values that the last stage reads without a gather.
        direct: dict[Any, None] = {}
        for eqn in self._jaxpr.eqns:
            read = [atom for atom in eqn.invars if not isinstance(atom, Literal)]
            if late.intersection(read):
                direct |= dict.fromkeys(v for v in read if v in early)
                self._after.append(eqn)
                late.update(eqn.outvars)
            elif not early.intersection(read):
                self._shared.append(eqn)
            elif _is_long_gather(eqn):
                self._gathers.append(eqn)
                late.update(eqn.outvars)
            else:
                self._before.append(eqn)
                early.update(eqn.outvars)
        self.has_gathers = self._jaxpr.outvars[0] in late
        self._operands = list(dict.fromkeys([*(e.invars[0] for e in self._gathers), *direct]))
        self._gathered = [*(eqn.outvars[0] for eqn in self._gathers), *direct]
        self.operand_shapes = list(shapes_of(self._operands))
        self.gathered_shapes = list(shapes_of(self._gathered))

    def before(self, u: Array) -> list[Array]:
        return self._run(self._before, [self._input], [u], self._operands)

    def gather(self, operands: Sequence[Array]) -> list[Array]:
        return self._run(self._gathers, self._operands, operands, self._gathered)

    def after(self, gathered: Sequence[Array]) -> Array:
        return self._run(self._after, self._gathered, gathered, self._jaxpr.outvars)[0]

    def _run(self, eqns: list[Any], inputs: Any, given: Any, outputs: Any) -> list[Array]:
        values = self._constants | dict(zip(inputs, given, strict=True))
        return _evaluated([*self._shared, *eqns], values, outputs)


def _is_long_gather(eqn: Any) -> bool:
    is_gather = eqn.primitive.name == "gather"
    return is_gather and math.prod(eqn.invars[1].aval.shape[:-1]) >= _LEAST_INDICES


def _inlined(closed: Any, *inputs: Any) -> list[Any]:
    jaxpr, constants = opened(closed)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))
    return _evaluated(jaxpr.eqns, values, jaxpr.outvars)


def _evaluated(eqns: Sequence[Any], values: dict[Any, Any], outputs: Sequence[Any]) -> list[Any]:
    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for eqn in eqns:
        if body := CALLS.get(eqn.primitive.name):
            results = _inlined(eqn.params[body], *map(read, eqn.invars))
        else:
            results = results_of(eqn, apply(eqn, *map(read, eqn.invars)))
        values |= zip(eqn.outvars, results, strict=True)
    return [*map(read, outputs)]
