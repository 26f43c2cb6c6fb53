"""One program for a function whose constants change from solve to solve.

In a loop over `lambda p: model(p) - Y[i]`, the index or the number that it selects may end up among
the operations, so that each fit would have a program of its own. When a function has given two
programs that differ in nothing else, NumPy takes over the operations that do not depend on x, and
their results and the numbers in the program become data. No function is treated so unasked, since
XLA makes faster code from numbers that it knows.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import Literal

from .._support.recent import Recent
from .._support.shortcuts import falling_back, is_plain
from .interpreter import apply
from .numpy_rules import numpy_function
from .tracing import Program, Traced, shapes_of, trace_abstract


class _Seen(NamedTuple):
    program: Program
    is_general: bool


_by_origin: Recent[_Seen] = Recent(64)


def generalised_if_varying(function: Traced) -> Traced:
    """For a function of one vector."""
    with falling_back("constant hoisting"):
        return function if is_plain() else _generalised_if_varying(function)
    return function


def _generalised_if_varying(function: Traced) -> Traced:
    program, seen = function.program, _by_origin.get(function.program.origin)
    if seen is None or not (seen.is_general or seen.program != program):
        _by_origin.keep(program.origin, _Seen(program, False))
        return function
    general = _general_program(program)
    if general != (seen.program if seen.is_general else _general_program(seen.program)):
        _by_origin.keep(program.origin, _Seen(program, False))
        return function
    _by_origin.keep(program.origin, _Seen(general, True))
    return Traced(general, _general_data(function))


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


def _general_program(program: Program) -> Program:
    _, late, needed = _parts(program)

    def run(data: list[Any], x: Any) -> Any:
        values = {id(atom): value for atom, value in zip(needed, data, strict=True)}
        values[id(program.reads[-1])] = x
        for eqn in late:
            operands = [values.get(id(a), getattr(a, "val", None)) for a in eqn.invars]
            results = apply(eqn, *operands)
            results = results if eqn.primitive.multiple_results else [results]
            values |= zip(map(id, eqn.outvars), results, strict=True)
        return program.outputs[0].unflatten(values[id(v)] for v in program.jaxpr.outvars)

    *data, x = shapes_of([*needed, program.reads[-1]])
    general = trace_abstract(run, [data, x], None, ()).program
    return replace(general, origin=program.origin, sources=None)


def _general_data(function: Traced) -> tuple[Any, ...]:
    early, _, needed = _parts(function.program)
    values = dict(zip(function.program.reads, function.data, strict=False))

    def read(atom: Any) -> Any:
        value = atom.val if isinstance(atom, Literal) else values[atom]
        return (
            np.asarray(value, atom.aval.dtype) if isinstance(atom.aval.dtype, np.dtype) else value
        )

    with np.errstate(all="ignore"):
        for eqn in early:
            results = numpy_function(eqn)(*map(read, eqn.invars))  # type: ignore[misc]
            results = results if eqn.primitive.multiple_results else [results]
            values |= zip(eqn.outvars, results, strict=True)
    return tuple(map(read, needed))
