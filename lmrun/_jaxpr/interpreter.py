"""Calling a user's function once, with NumPy for JAX's operations, as the final check does.

An eager call would compile each operation by itself, which takes longer than a small solve.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from .._support.cache import CACHE, Kind
from .._support.shortcuts import falling_back, is_plain
from ..pytrees import is_tracer
from .callbacks import with_wide_callbacks
from .fingerprint import operation_fingerprint
from .jaxprs import apply, fresh_jaxpr, opened, scan_operands
from .numpy_rules import Function, numpy_function
from .primitives import CALLS
from .summary import summarise

#: A `scan` of more operations than this in all, as in an ODE solver, is compiled by itself.
_LONGEST_SCAN = 30_000
#: Up to this cost, optimising an operation's machine code takes longer than it saves in one call.
_UNOPTIMISED_COST = 1_000_000


def run_once(function: Callable[[], Any]) -> Any:
    """`function()`. What it computes with NumPy alone is computed just as in the user's call."""
    if is_plain():
        return function()
    returned = None

    def traced_part() -> list[Any]:
        nonlocal returned
        returned = function()
        return [leaf for leaf in jax.tree.leaves(returned) if is_tracer(leaf)]

    closed, _ = fresh_jaxpr(traced_part)
    with falling_back("the interpreter"), np.errstate(all="ignore"):
        values = iter(_Routine(closed, {})())
        return jax.tree.map(lambda leaf: next(values) if is_tracer(leaf) else leaf, returned)
    return function()


def by_xla(eqn: Any) -> Function:
    """An operation that stands in several places, as a model's loop does, is compiled once."""
    key = operation_fingerprint(eqn)

    def compiled(*operands: Any) -> Function:
        traced = jax.jit(with_wide_callbacks(partial(apply, eqn))).trace(*operands)
        is_cheap = summarise(traced.jaxpr.jaxpr).cost <= _UNOPTIMISED_COST
        return traced.lower().compile({"xla_backend_optimization_level": 0} if is_cheap else {})

    def call(*operands: Any) -> Any:
        results = CACHE.get_or_make(Kind.MODEL, key, partial(compiled, *operands))(*operands)
        if not eqn.primitive.multiple_results:
            return _on_host(results, eqn.outvars[0].aval)
        return [_on_host(result, v.aval) for result, v in zip(results, eqn.outvars, strict=True)]

    return call


def _on_host(value: Any, like: Any) -> Any:
    """NumPy computes much faster with a scalar than with an array of no axes."""
    return np.asarray(value, like.dtype)[()] if isinstance(like.dtype, np.dtype) else value


class _Routine:
    """A jaxpr as a list of functions on numbered slots. It is translated when it first runs."""

    def __init__(self, closed: Any, known: dict[int, "_Routine"]) -> None:
        self.jaxpr, self.constants = opened(closed)
        self.known = known

    def __call__(self, *inputs: Any) -> list[Any]:
        blank, steps, results = self._translation
        slots = [*inputs, *blank]
        for function, operands, target in steps:
            slots[target] = function(*[slots[at] for at in operands])
        return [slots[at] for at in results]

    @cached_property
    def _translation(self) -> tuple[list[Any], list[Any], list[int]]:
        """The first contents of the slots after the inputs, the steps, and the results' slots."""
        jaxpr, inputs = self.jaxpr, len(self.jaxpr.invars)
        slot_of: dict[Any, int] = {v: at for at, v in enumerate(jaxpr.invars)}
        blank: list[Any] = []

        def new_slot(contents: Any = None) -> int:
            blank.append(contents)
            return inputs + len(blank) - 1

        def read(atom: Any) -> int:
            is_literal = isinstance(atom, Literal)
            return new_slot(_on_host(atom.val, atom.aval)) if is_literal else slot_of[atom]

        for variable, constant in zip(jaxpr.constvars, self.constants, strict=True):
            slot_of[variable] = new_slot(_on_host(constant, variable.aval))
        steps = []
        for eqn in jaxpr.eqns:
            operands, first = [*map(read, eqn.invars)], inputs + len(blank)
            slot_of |= {variable: new_slot() for variable in eqn.outvars}
            several = slice(first, first + len(eqn.outvars))
            target = several if eqn.primitive.multiple_results else first
            steps.append((self._function(eqn), operands, target))
        return blank, steps, [*map(read, jaxpr.outvars)]

    def _nested(self, closed: Any) -> "_Routine":
        if id(closed) not in self.known:
            self.known[id(closed)] = _Routine(closed, self.known)
        return self.known[id(closed)]

    def _function(self, eqn: Any) -> Function:
        name, p = eqn.primitive.name, eqn.params
        if name in CALLS:
            return self._nested(p[CALLS[name]])
        if name == "cond":
            branches = [*map(self._nested, p["branches"])]
            return lambda index, *operands: branches[index](*operands)
        if name == "while":
            test, body = self._nested(p["cond_jaxpr"]), self._nested(p["body_jaxpr"])
            return partial(_while, test, body, p["cond_nconsts"], p["body_nconsts"])
        has_keys = name == "scan" and any(
            not isinstance(v.aval.dtype, np.dtype) for v in eqn.outvars
        )
        if (
            name == "scan"
            and not has_keys
            and 0 < p["length"] * len(p["jaxpr"].eqns) <= _LONGEST_SCAN
        ):
            order = range(p["length"])[:: -1 if p["reverse"] else 1]
            shared, carried = scan_operands(p)
            return partial(_scan, self._nested(p["jaxpr"]), shared, carried, order)
        return numpy_function(eqn) or by_xla(eqn)


def _while(test: _Routine, body: _Routine, for_test: int, for_body: int, *operands: Any) -> Any:
    carry: Sequence[Any] = operands[for_test + for_body :]
    while test(*operands[:for_test], *carry)[0]:
        carry = body(*operands[for_test : for_test + for_body], *carry)
    return carry


def _scan(body: _Routine, shared: int, carried: int, order: range, *operands: Any) -> list[Any]:
    carry: Sequence[Any] = operands[shared : shared + carried]
    rows: list[Any] = [None] * len(order)
    for index in order:
        results = body(
            *operands[:shared], *carry, *(x[index] for x in operands[shared + carried :])
        )
        carry, rows[index] = results[:carried], results[carried:]
    return [*carry, *map(np.array, zip(*rows, strict=True))]
