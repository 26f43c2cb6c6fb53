"""A sum of losses, each on its own branch of the residuals."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from itertools import accumulate
from operator import add
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from ..pytrees import Layout, numpy_for, static
from .base import Curvature, Limits, Loss, Segment, Split
from .smooth import Squares


@dataclass(frozen=True)
class ByBranch(Loss):
    """Before `bind` the terms are a dict or a tuple, as the residuals are. After it, a tuple."""

    terms: Any
    sizes: tuple[int, ...] = static(default=())

    def bind(self, outputs: Layout) -> Loss:
        pairs = outputs.branches("the loss", self.terms, Squares())
        return _joined([(term.bind(branch), branch.size) for term, branch in pairs])

    def _each(self, method: str, *vectors: Any, **shared: Any) -> list[Any]:
        parts = zip(self.terms, *map(self._parts, vectors), strict=True)
        return [getattr(term, method)(*own, **shared) for term, *own in parts]

    def _parts(self, vector: Any) -> list[Any]:
        ends = accumulate(self.sizes)
        return [vector[end - size : end] for end, size in zip(ends, self.sizes, strict=True)]

    def _all(self, name: str) -> bool:
        return all(getattr(term, name) for term in self.terms)

    @property
    def infimum(self) -> Any:
        infima = [term.infimum for term in self.terms]
        return None if any(infimum is None for infimum in infima) else sum(infima)

    @property
    def resolution(self) -> float:  # type: ignore[override]
        return sum(term.resolution for term in self.terms)

    quadratic = property(lambda self: self._all("quadratic"))
    elementwise = property(lambda self: self._all("elementwise"))
    convex = property(lambda self: self._all("convex"))
    has_root = property(lambda self: self._all("has_root"))
    is_smooth = property(lambda self: self._all("is_smooth"))
    is_constraint = property(lambda self: self._all("is_constraint"))
    is_piecewise = property(lambda self: any(term.is_piecewise for term in self.terms))
    has_linear_tails = property(lambda self: any(term.has_linear_tails for term in self.terms))
    may_have_kinks = property(lambda self: any(term.may_have_kinks for term in self.terms))

    @property
    def reads_left_out(self) -> bool:
        return any(term.reads_left_out for term in jax.tree.leaves(self.terms, _is_loss))

    def without(self, is_left_out: Any) -> Self:
        return self.replace(terms=tuple(self._each("without", is_left_out)))

    def for_standard_errors(self) -> Self:
        return self.replace(terms=tuple(self._each("for_standard_errors")))

    def value(self, y: Array) -> Array:
        return reduce(add, self._each("value", y))

    def gradient(self, y: Array) -> Array:
        return numpy_for(y).concatenate(self._each("gradient", y))

    def curvature(self, y: Array, v: Array) -> Array:
        return numpy_for(y).concatenate(self._each("curvature", y, v))

    def divergence(self, y: Array, v: Array) -> Array:
        return reduce(add, self._each("divergence", y, v))

    def gauss_newton_curvature(self, y: Array, share: Any) -> Curvature:
        def side_by_side(operators: Any) -> Callable[[Array], Array]:
            return lambda v: numpy_for(v).concatenate(
                [times(part) for times, part in zip(operators, self._parts(v), strict=True)]
            )

        curvatures = self._each("gauss_newton_curvature", y, share=share)
        return Curvature(*map(side_by_side, zip(*curvatures, strict=True)))

    def hessian_blocks(self, size: int) -> np.ndarray | None:
        labels, start = [], 0
        for term, length in zip(self.terms, self.sizes, strict=True):
            if (own := term.hessian_blocks(length)) is None:
                return None
            labels.append(start + own)
            start += length
        return np.concatenate(labels)

    def on_examples(self, segment: Segment, examples: Array) -> Loss | None:
        for term, size in zip(self.terms, self.sizes, strict=True):
            if segment.start < size:
                return term.on_examples(segment, examples)
            segment = segment._replace(start=segment.start - size)
        return None

    def limits(self, size: int) -> Limits | None:
        parts = [term.limits(length) for term, length in zip(self.terms, self.sizes, strict=True)]
        return Limits(*map(np.concatenate, zip(*parts, strict=True))) if all(parts) else None

    def with_barrier(self, weights: Array) -> Self:
        return self.replace(terms=tuple(self._each("with_barrier", weights)))

    def moreau_envelope(self, multipliers: Array, penalties: Array) -> Self:
        return self.replace(terms=tuple(self._each("moreau_envelope", multipliers, penalties)))

    def proximal_split(self, y: Array, multipliers: Array, penalties: Array) -> Split:
        splits = self._each("proximal_split", y, multipliers, penalties)
        return Split(*map(numpy_for(y).concatenate, zip(*splits, strict=True)))

    def natural_penalties(self, y: Array, compliance: Array, scale: Array) -> Array:
        return numpy_for(y).concatenate(self._each("natural_penalties", y, compliance, scale=scale))

    def nearest_feasible(self, y: Array) -> Array:
        return numpy_for(y).concatenate(self._each("nearest_feasible", y))


def _is_loss(node: Any) -> bool:
    return isinstance(node, Loss)


def on_each_array(
    make: Callable[[Any, Layout], Loss], name: str, values: Any, outputs: Layout
) -> Loss:
    """The sum of `make(value, array)` over the arrays of c. `values` is shared, or a tree."""
    pairs = zip(outputs.cut(name, values), outputs.leaves(), strict=True)
    return _joined([(make(value, array), array.size) for value, array in pairs])


def _joined(pairs: list[tuple[Any, int]]) -> Loss:
    """Squares stay one sum of squares, which has its own formula for standard errors."""
    # Constraints stay a term of their own even if they have no rows.
    kept = [(term, size) for term, size in pairs if size or term.is_constraint]
    terms, sizes = zip(*kept, strict=True)
    if len(terms) == 1:
        return terms[0]
    if all(type(term) is Squares for term in terms):
        numpy = numpy_for(terms)
        weights = [numpy.broadcast_to(t.weights, (n,)) for t, n in zip(terms, sizes, strict=True)]
        return Squares(numpy.concatenate(weights))
    return ByBranch(terms, sizes)
