"""A sum of regularizers, each on its own branch of x."""

from dataclasses import dataclass, field
from functools import reduce
from itertools import accumulate
from operator import add
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..errors import InputError
from ..pytrees import Layout, numpy_for, static
from .base import Regularizer
from .separable import Box, Separable


@dataclass(frozen=True)
class ByBranch(Regularizer):
    """Before `bind` the terms are a dict or a tuple, as x0 is. After it, a tuple."""

    terms: Any
    box: Box | None = None
    sizes: tuple[int, ...] = static(default=())
    infimum: Any = field(default=None, repr=False)

    def with_bounds(self, lower: Any, upper: Any) -> Self:
        return self.replace(box=Box(lower, upper))

    def bind(self, variables: Layout) -> Regularizer:
        pairs = variables.branches("the regularizer", self.terms, Separable())
        terms = [term.bind(branch) for term, branch in pairs if branch.size]
        joined = self.replace(box=None, sizes=tuple(b.size for _, b in pairs if b.size))
        if self.box:
            bounds = (joined._parts(b) for b in self.box.bind(variables).bounds)
            terms = list(map(_within, terms, *bounds))
        if all(type(term).__module__ == Separable.__module__ for term in terms):
            return joined._as_separable(terms).bind(variables)
        return joined._with_terms(terms)

    def _with_terms(self, terms: list[Regularizer]) -> Self:
        infima = [term.infimum for term in terms]
        infimum = None if any(least is None for least in infima) else sum(infima)
        return self.replace(terms=tuple(terms), infimum=infimum)

    def _as_separable(self, terms: list[Any]) -> Separable:
        """One term for all of x, which the direct methods can take."""
        numpy, parts = numpy_for(terms), {}
        for name, default in {"l1": 0.0, "l2": 0.0, "lower": -np.inf, "upper": np.inf}.items():
            values = [getattr(term, name) for term in terms]
            if any(value is not None for value in values):
                pairs = zip(values, self.sizes, strict=True)
                parts[name] = numpy.concatenate(
                    [numpy.broadcast_to(default if v is None else v, (n,)) for v, n in pairs]
                )
        return Separable(**parts)

    def _parts(self, vector: Any) -> list[Any]:
        """A number serves all branches."""
        if not np.ndim(vector):
            return [vector] * len(self.sizes)
        ends = accumulate(self.sizes)
        return [vector[end - size : end] for end, size in zip(ends, self.sizes, strict=True)]

    def _each(self, method: str, *vectors: Any) -> list[Any]:
        parts = zip(self.terms, *map(self._parts, vectors), strict=True)
        return [getattr(term, method)(*own) for term, *own in parts]

    def value(self, x: Array) -> Array:
        return reduce(add, self._each("value", x))

    def prox(self, x: Array, step: Array | float) -> Array:
        return jnp.concatenate(self._each("prox", x, step))

    def change(self, x: Array, to: Array) -> Array:
        return reduce(add, self._each("change", x, to))

    def nearest_feasible(self, x: Any) -> Any:
        return jnp.concatenate(self._each("nearest_feasible", x))

    def enclosing_box(self) -> tuple[Any, Any]:
        numpy = numpy_for(self)
        lower, upper = (
            numpy.concatenate(list(map(numpy.broadcast_to, side, self.sizes)))
            for side in zip(*self._each("enclosing_box"), strict=True)
        )
        return lower, upper

    def with_fixed(self, held: np.ndarray, x0: Any) -> Self:
        return self._with_terms(self._each("with_fixed", held, x0)) if held.any() else self


def _within(term: Any, lower: Any, upper: Any) -> Regularizer:
    """A bound term with the bounds of its branch."""
    numpy = numpy_for((term, lower, upper))
    if term.is_separable:
        own_lower, own_upper = term.bounds
        lower, upper = numpy.maximum(lower, own_lower), numpy.minimum(upper, own_upper)
        return term.replace(lower=lower, upper=upper)
    if numpy is np and (np.isfinite(lower).any() or np.isfinite(upper).any()):
        raise InputError("bounds combine with L1, Ridge and ElasticNet, but no other regularizer.")
    return term
