"""Constant hoisting: one program for a small function, whatever the numbers in it.

In a loop over `lambda p: model(p) - Y[i]`, the index or the number that it selects may end up among
the operations, so that each fit would be compiled anew. Instead NumPy takes over the operations
that do not depend on x, and their results and the numbers in the program become data. A large
program is left alone, since XLA makes faster code from numbers that it knows.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from jax.extend.core import Literal

from .._support.cache import Kind, cached
from .._support.shortcuts import falling_back, is_plain
from ..pytrees import has_tracers
from .jaxprs import apply, results_of
from .numpy_rules import numpy_function
from .programs import Closure, Program, shapes_of
from .tracing import trace_abstract

#: The most operations of a small program, and the most arithmetic.
_MAX_OPERATIONS, _MAX_COST = 200, 100_000


def hoisted(function: Closure) -> Closure:
    """For a function of one vector."""
    program, summary = function.program, function.summary
    is_small = len(program.jaxpr.eqns) <= _MAX_OPERATIONS and summary.cost <= _MAX_COST
    # Where float32 comes in, the choice among the conversions of `args` must still see it.
    if is_small and not (is_plain() or summary.has_float32 or has_tracers(function)):
        with falling_back("constant hoisting"):
            make = _cached_hoisted_program if summary.is_self_contained else _hoisted_program
            return Closure(make(program), _hoisted_data(function))
    return function


def _parts(program: Program) -> tuple[list[Any], list[Any], list[Any]]:
    """The operations for NumPy, the remaining ones, and the atoms that these need as data."""
    known = set(program.reads[:-1])
    early: list[Any] = []
    late: list[Any] = []

    def is_known(atom: Any) -> bool:
        return isinstance(atom, Literal) or atom in known

    for eqn in program.jaxpr.eqns:
        is_early = all(map(is_known, eqn.invars)) and numpy_function(eqn) and not _grows(eqn)
        (early if is_early else late).append(eqn)
        known.update(eqn.outvars if is_early else ())
    # A known exponent lets XLA replace the power by much cheaper operations.
    atoms = [
        a for e in late for a in e.invars if not (_is_exponent(a, e) and isinstance(a, Literal))
    ]
    needed = {id(a): a for a in (*atoms, *program.jaxpr.outvars) if is_known(a)}
    return early, late, list(needed.values())


def _grows(eqn: Any) -> bool:
    """Such as a broadcast, which XLA never stores."""
    return sum(v.aval.size for v in eqn.outvars) > max(sum(v.aval.size for v in eqn.invars), 16)


def _is_exponent(atom: Any, eqn: Any) -> bool:
    return eqn.primitive.name == "pow" and atom is eqn.invars[1]


def _hoisted_program(program: Program) -> Program:
    _, late, needed = _parts(program)

    def run(data: list[Any], x: Any) -> Any:
        values = {id(atom): value for atom, value in zip(needed, data, strict=True)}
        values[id(program.reads[-1])] = x
        for eqn in late:
            operands = [values.get(id(a), getattr(a, "val", None)) for a in eqn.invars]
            results = results_of(eqn, apply(eqn, *operands))
            values |= zip(map(id, eqn.outvars), results, strict=True)
        return program.output_tree.unflatten(values[id(v)] for v in program.jaxpr.outvars)

    *data, x = shapes_of([*needed, program.reads[-1]])
    return replace(trace_abstract(run, [data, x], None, ()).program, sources=None)


_cached_hoisted_program = cached(Kind.DERIVED_PROGRAM)(_hoisted_program)


def _hoisted_data(function: Closure) -> tuple[Any, ...]:
    early, _, needed = _parts(function.program)
    values = dict(zip(function.program.reads, function.data, strict=False))

    def read(atom: Any) -> Any:
        value = atom.val if isinstance(atom, Literal) else values[atom]
        return (
            np.asarray(value, atom.aval.dtype) if isinstance(atom.aval.dtype, np.dtype) else value
        )

    with np.errstate(all="ignore"):
        for eqn in early:
            results = results_of(eqn, numpy_function(eqn)(*map(read, eqn.invars)))  # type: ignore[misc]
            values |= zip(eqn.outvars, results, strict=True)
    return tuple(map(read, needed))
