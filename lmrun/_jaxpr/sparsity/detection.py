"""The pattern of J, from running the program of a JVP on sets of variables in place of numbers.

That program is linear, and has custom derivative rules applied. The data have their values, so
indices are followed wherever they come from. x has none, so the pattern holds at every point.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend import core
from jax.extend.core import Literal
from scipy.sparse import csr_array

from ..jaxprs import fresh_jaxpr, opened, results_of, scan_operands
from ..primitives import CALLS, is_callback
from .index_sets import IndexSets, NoSparsity
from .rules import VARYING, Tangent, evaluate, is_known, propagate, sets_of

#: The search is given up at an array of this many sets for each residual and variable,
_SETS_PER_ENTRY, _BASE_SETS = 80, 2_000_000
#: or after this many operations, which take about a second.
_MAX_OPERATIONS = 50_000


def detect_pattern(
    jvp: Callable[[Any, Array, Array], Array], data: Any, residuals: int, variables: int
) -> csr_array | None:
    """The entries of J that can be nonzero, from `jvp(data, x, u)`. None if they are not few."""
    x = jax.ShapeDtypeStruct((variables,), float)
    closed, _ = fresh_jaxpr(jvp, data, x, x)
    store = IndexSets(variables, _BASE_SETS + _SETS_PER_ENTRY * (residuals + variables))
    inputs = [*map(_on_host, jax.tree.leaves(data)), VARYING, Tangent(store.singletons())]
    try:
        with np.errstate(all="ignore"):
            (image,) = _Walk(store).run(closed, inputs)
        return store.as_rows(sets_of(image, (residuals,)))
    except Exception:  # `NoSparsity`, or an operation that a rule does not fit: CG needs no pattern
        return None


def _on_host(array: Any) -> Any:
    return np.asarray(array) if isinstance(getattr(array, "dtype", None), np.dtype) else array


class _Walk:
    def __init__(self, store: IndexSets) -> None:
        self.store, self.operations = store, 0

    def run(self, closed: Any, inputs: Sequence[Any]) -> list[Any]:
        jaxpr, constants = opened(closed)
        given = [*map(_on_host, constants), *inputs]
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))
        readers = [*(eqn.invars for eqn in jaxpr.eqns), jaxpr.outvars]
        last_use = {id(atom): index for index, atoms in enumerate(readers) for atom in atoms}

        def read(atom: Any) -> Any:
            is_literal = isinstance(atom, Literal)
            return np.asarray(atom.val, atom.aval.dtype) if is_literal else values[atom]

        self._count(len(jaxpr.eqns))
        for index, eqn in enumerate(jaxpr.eqns):
            values |= zip(eqn.outvars, self._apply(eqn, [*map(read, eqn.invars)]), strict=True)
            for atom in eqn.invars:  # or a large problem would hold every intermediate array
                if last_use[id(atom)] == index and not isinstance(atom, Literal):
                    values.pop(atom, None)
        return [*map(read, jaxpr.outvars)]

    def _count(self, operations: int) -> None:
        self.operations += operations
        if self.operations > _MAX_OPERATIONS:
            raise NoSparsity

    def _apply(self, eqn: Any, operands: list[Any]) -> list[Any]:
        name, p = eqn.primitive.name, eqn.params
        if name in CALLS:
            return self.run(p[CALLS[name]], operands)
        if name == "cond":
            return self._cond(eqn, *operands)
        if all(map(is_known, operands)) and not (eqn.effects or is_callback(name)):
            return results_of(eqn, evaluate(eqn, operands))
        if name == "scan" and p["length"]:  # a forward pass too, since it may pass indices on
            return self._scan(eqn, operands)
        if not any(isinstance(value, Tangent) for value in operands):
            return [VARYING] * len(eqn.outvars)
        if name == "custom_linear_solve":
            before = p["const_lengths"].matvec + p["const_lengths"].vecmat
            own = operands[before : before + p["const_lengths"].solve]
            return self.run(p["jaxprs"].solve, [*own, *operands[sum(p["const_lengths"]) :]])
        return [
            Tangent(sets) if np.issubdtype(v.aval.dtype, np.inexact) else VARYING
            for sets, v in zip(propagate(self.store, eqn, operands), eqn.outvars, strict=True)
        ]

    def _cond(self, eqn: Any, index: Any, *operands: Any) -> list[Any]:
        if is_known(index):
            return self.run(eqn.params["branches"][index], operands)
        outcomes = zip(*(self.run(b, operands) for b in eqn.params["branches"]), strict=True)
        tangents = ([v.sets for v in values if isinstance(v, Tangent)] for values in outcomes)
        return [Tangent(reduce(self.store.union, sets)) if sets else VARYING for sets in tangents]

    def _scan(self, eqn: Any, operands: list[Any]) -> list[Any]:
        p, (shared, carried) = eqn.params, scan_operands(eqn.params)
        if not carried:  # `lax.map`, whose turns are independent
            axes = [None] * shared + [0] * (len(operands) - shared)
            body = jax.vmap(core.jaxpr_as_fun(p["jaxpr"]), axes, axis_size=p["length"])
            likes = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in eqn.invars]
            try:
                return self.run(jax.make_jaxpr(body)(*likes), operands)
            except NotImplementedError:  # an operation that has no vmap rule
                pass
        if p["length"] * len(p["jaxpr"].eqns) > _MAX_OPERATIONS:
            raise NoSparsity
        carry, stacked = operands[shared : shared + carried], operands[shared + carried :]
        rows: list[Any] = [None] * p["length"]
        for turn in range(p["length"])[:: -1 if p["reverse"] else 1]:
            slices = [_row(value, turn) for value in stacked]
            results = self.run(p["jaxpr"], [*operands[:shared], *carry, *slices])
            carry, rows[turn] = results[:carried], results[carried:]
        columns = zip(zip(*rows, strict=True), eqn.outvars[carried:], strict=True)
        return [*carry, *(_stack(values, v.aval.shape[1:]) for values, v in columns)]


def _row(value: Any, index: int) -> Any:
    if isinstance(value, Tangent):
        return Tangent(value.sets[index, ...])
    return value if value is VARYING else value[index]


def _stack(values: Sequence[Any], shape: Sequence[int]) -> Any:
    if any(isinstance(value, Tangent) for value in values):
        return Tangent(np.stack([sets_of(value, shape) for value in values]))
    return np.stack(values) if all(map(is_known, values)) else VARYING
