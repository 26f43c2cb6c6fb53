"""What the rest of lmrun may know about a program: its size, and the kinds of its operations."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._support.shortcuts import falling_back
from .jaxprs import nested_in, opened
from .primitives import FACTORISATIONS, WITH_BODIES, WITH_RULES, is_callback

#: Guesses, where the program does not tell: a `while_loop`'s turns, and a callback's operations.
_TURNS, _CALLBACK = 100, 2_000_000
#: An operation on a few numbers costs as much as one on this many.
_OVERHEAD = 10
#: A matrix product does this many multiplications in the time of one elementwise operation.
_MATRIX_SPEED = 8


@dataclass(frozen=True)
class Summary:
    #: The names of the primitives at any depth, or None if the program could not be read.
    primitives: frozenset[str] | None
    #: Roughly the arithmetic operations of one run, to tell milliseconds from seconds.
    cost: int
    #: The entries of the largest array that an operation makes.
    largest: int
    #: The arrays that nested jaxprs hold as constants.
    constants: tuple[Any, ...] = ()
    #: Somewhere integers or booleans become floats of less than double precision.
    narrows_integers: bool = False
    has_float32: bool = False

    def may_have(self, names: Iterable[str]) -> bool:
        return self.primitives is None or not self.primitives.isdisjoint(names)

    @property
    def has_bodies(self) -> bool:
        """It has control flow, whose functions JAX may serve from its caches."""
        return self.may_have(WITH_BODIES)

    @property
    def has_rules(self) -> bool:
        """Differentiation would call Python functions, of which a fingerprint knows nothing."""
        return self.may_have(WITH_RULES)

    @property
    def is_self_contained(self) -> bool:
        """What is derived from it holds for an equal program. Nested constants can be changed."""
        return not (self.has_rules or self.constants)

    @property
    def has_reverse_rule(self) -> bool:
        """It is a JVP through a `custom_vjp`, and can be transposed but not run."""
        return self.may_have(["custom_lin"])

    @property
    def has_callbacks(self) -> bool:
        return self.primitives is None or any(map(is_callback, self.primitives))

    @property
    def is_open_ended(self) -> bool:
        """Its time cannot be told from its operations."""
        return self.has_callbacks or self.may_have(["while"])


def summarise(jaxpr: Any) -> Summary:
    with falling_back("the summary of a program"):
        survey = _Survey()
        cost = survey.cost_of(jaxpr)
        return Summary(
            primitives=frozenset(survey.primitives),
            cost=cost,
            largest=survey.largest,
            constants=tuple(survey.constants),
            narrows_integers=survey.narrows_integers,
            has_float32=survey.has_float32,
        )
    return Summary(primitives=None, cost=_CALLBACK, largest=_CALLBACK)


class _Survey:
    def __init__(self) -> None:
        self.primitives: set[str] = set()
        self.constants: list[Any] = []
        self.largest, self.narrows_integers, self.has_float32 = 0, False, False
        self._costs: dict[int, int] = {}  # a jaxpr may be called from many places

    def cost_of(self, jaxpr: Any) -> int:
        return sum(map(self._operation, jaxpr.eqns))

    def _nested(self, closed: Any) -> int:
        if id(closed) not in self._costs:
            jaxpr, constants = opened(closed)
            self.constants += constants
            self._costs[id(closed)] = self.cost_of(jaxpr)
        return self._costs[id(closed)]

    def _operation(self, eqn: Any) -> int:
        name, results = eqn.primitive.name, [v.aval for v in eqn.outvars]
        sizes = [getattr(result, "size", 0) for result in results]
        self.primitives.add(name)
        self.largest = max([self.largest, *sizes])
        self.has_float32 |= any(getattr(r, "dtype", None) == np.float32 for r in results)

        size = sum(sizes)
        if name == "convert_element_type":
            old, new = eqn.invars[0].aval.dtype, results[0].dtype
            is_short = getattr(old, "kind", None) in ("b", "i", "u") and old.itemsize < 8
            self.narrows_integers |= is_short and new in (np.float32, np.complex64)
        elif name == "dot_general":
            (axes, _), _ = eqn.params["dimension_numbers"]
            size += size * math.prod(eqn.invars[0].aval.shape[a] for a in axes) // _MATRIX_SPEED
        elif name in FACTORISATIONS and not name.startswith("tridiagonal"):
            size += size * eqn.invars[0].aval.shape[-1] // _MATRIX_SPEED
        turns = _TURNS if name == "while" else eqn.params["length"] if name == "scan" else 1
        nested = turns * sum(map(self._nested, nested_in(eqn)))
        return _OVERHEAD + size + nested + _CALLBACK * is_callback(name)
