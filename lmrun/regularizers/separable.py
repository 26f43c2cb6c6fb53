"""Regularizers that act on each variable alone: boxes, ℓ1 and ridge terms."""

from dataclasses import dataclass, field
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from ..errors import InputError
from ..pytrees import Layout, as_float_tree, has_tracers, known_leaves, numpy_for, select
from .base import Face, Regularizer


@dataclass(frozen=True)
class Separable(Regularizer):
    """Σ l1·|xᵢ| + l2·xᵢ² on the box lower ≤ x ≤ upper. A part that is None costs nothing.

    Attributes:
        l1, l2: The weights, each None, a number, or in the shape of x0.
        lower, upper: Bounds on x, each None, a number, or in the shape of x0.
    """

    l1: Any = None
    l2: Any = None
    lower: Any = None
    upper: Any = None
    infimum: Any = field(default=0.0, init=False, repr=False)

    is_separable = runs_on_numpy = True

    def __post_init__(self) -> None:
        for name, part in self._parts().items():
            if part is None:
                continue
            if name in ("lower", "upper"):
                part = _without_none(part, -np.inf if name == "lower" else np.inf)
            part = as_float_tree(name, part)
            leaves = known_leaves(part)
            if name in ("l1", "l2") and not all(np.all((w >= 0) & (w < np.inf)) for w in leaves):
                raise InputError(f"the {name} weight must be finite and at least 0.")
            if any(np.isnan(leaf).any() for leaf in leaves):
                raise InputError(f"bounds: {name} holds a NaN; use inf for no bound.")
            object.__setattr__(self, name, part)

    def bind(self, variables: Layout) -> Self:
        if self.is_zero:
            return self
        labels = {"l1": "the l1 weight", "l2": "the l2 weight"}
        open_ends = {"lower": -np.inf, "upper": np.inf}
        flat = self.replace(
            **{
                name: variables.spread(
                    labels.get(name, f"bounds: {name}"), part, open_ends.get(name)
                )
                for name, part in self._parts().items()
            }
        )
        if not has_tracers(flat.bounds):
            lower, upper = np.broadcast_arrays(*map(np.atleast_1d, flat.bounds))
            is_empty = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
            if is_empty.any():
                index = int(is_empty.argmax())
                raise InputError(
                    f"bounds leave no room for x{variables.locate(index)}: "
                    f"lower is {lower[index]:g} and upper is {upper[index]:g}."
                )
        if not self.has_penalty:
            return flat.replace(infimum=np.float64(0))
        numpy = numpy_for(flat)
        smallest = abs(numpy.clip(np.zeros(variables.size), *flat.bounds))
        l1, l2 = flat.weights
        return flat.replace(infimum=numpy.sum(l1 * smallest + l2 * smallest**2))

    def _parts(self) -> dict[str, Any]:
        return {"l1": self.l1, "l2": self.l2, "lower": self.lower, "upper": self.upper}

    @property
    def is_zero(self) -> bool:
        """Whether no part is given."""
        return all(part is None for part in self._parts().values())

    @property
    def has_penalty(self) -> bool:
        """Whether it is more than a box."""
        return self.l1 is not None or self.l2 is not None

    @property
    def has_faces(self) -> bool:
        return not (self.l1 is None and self.lower is None and self.upper is None)

    @property
    def only_fixes(self) -> bool:
        lower, upper = map(np.asarray, self.bounds)
        is_plain = (lower == upper) | ((lower == -np.inf) & (upper == np.inf))
        return not self.has_penalty and bool(is_plain.all())

    @property
    def bounds(self) -> tuple[Any, Any]:
        """The pair (lower, upper), with infinities in place of None."""
        lower = -np.inf if self.lower is None else self.lower
        return lower, np.inf if self.upper is None else self.upper

    @property
    def weights(self) -> tuple[Any, Any]:
        """The pair (l1, l2), with 0 in place of None."""
        return 0.0 if self.l1 is None else self.l1, 0.0 if self.l2 is None else self.l2

    def enclosing_box(self) -> tuple[Any, Any]:
        return self.bounds

    def nearest_feasible(self, x: Any) -> Any:
        if type(self).value is not Separable.value:  # a subclass may have another domain
            return super().nearest_feasible(x)
        return numpy_for((self, x)).clip(x, *self.bounds)

    def with_bounds(self, lower: Any, upper: Any) -> Self:
        if self.lower is not None or self.upper is not None:
            raise InputError("bounds are given twice: in `bounds` and in the regularizer.")
        return self.replace(lower=lower, upper=upper)

    def with_fixed(self, held: np.ndarray, x0: Any) -> Self:
        if not held.any():
            return self
        lower, upper = (numpy_for((x0, self)).where(held, x0, bound) for bound in self.bounds)
        return self.replace(lower=lower, upper=upper).bind(Layout.of(x0))

    def face(self, x: Array, gradient: Array) -> Face:
        numpy = numpy_for(gradient)
        slope, (lower, upper), (_, l2) = self.residual(x, gradient), self.bounds, self.weights
        if self.l1 is not None:  # stay in the orthant of x, or in the one that descent points into
            sign = numpy.where(x == 0, -numpy.sign(slope), numpy.sign(x))
            lower = numpy.maximum(lower, numpy.where((sign >= 0) & (self.l1 > 0), 0, -np.inf))
            upper = numpy.minimum(upper, numpy.where((sign <= 0) & (self.l1 > 0), 0, np.inf))
        free: Any = (slope != 0) | ((lower < x) & (x < upper)) if self.has_faces else np.True_
        return Face(slope, lower, upper, free, 2 * l2)

    def is_smooth_at(self, x: Any) -> Any:
        """Which variables lie neither on a bound nor at the kink of an ℓ1 term."""
        lower, upper = self.bounds
        is_inside = (lower < x) & (x < upper)
        return is_inside if self.l1 is None else is_inside & ((x != 0) | (self.l1 == 0))

    def value(self, x: Array) -> Array:
        total: Any = 0.0
        if self.l1 is not None:
            total += (self.l1 * abs(x)).sum()
        if self.l2 is not None:
            total += (self.l2 * x**2).sum()
        if self.lower is not None:
            total = select((x < self.lower).any(), np.inf, total)
        if self.upper is not None:
            total = select((x > self.upper).any(), np.inf, total)
        return total

    def change(self, x: Array, to: Array) -> Array:
        """Term by term, so that a tiny change is not lost beside g itself."""
        total: Any = 0.0
        if self.l1 is not None:
            total += (self.l1 * (abs(to) - abs(x))).sum()
        if self.l2 is not None:
            total += (self.l2 * (to - x) * (to + x)).sum()
        return total

    def prox(self, x: Array, step: Array | float) -> Array:
        numpy = numpy_for((x, step))
        if self.l1 is not None:
            x = x - numpy.clip(x, -step * self.l1, step * self.l1)
        if self.l2 is not None:
            x = x / (1 + 2 * step * self.l2)
        return (
            x
            if self.lower is None and self.upper is None
            else numpy.clip(x, self.lower, self.upper)
        )

    def residual(self, x: Array, gradient: Array) -> Array:
        """The shortest vector in gradient + ∂g(x). Its norm is the paper's ω(x)."""
        numpy = numpy_for(gradient)
        if self.l2 is not None:
            gradient = gradient + 2 * self.l2 * x
        if self.l1 is not None:
            at_kink = numpy.clip(-gradient, -self.l1, self.l1)
            gradient = gradient + numpy.where(x == 0, at_kink, self.l1 * numpy.sign(x))
        if self.lower is not None:
            gradient = numpy.where(x <= self.lower, numpy.minimum(gradient, 0), gradient)
        if self.upper is not None:
            gradient = numpy.where(x >= self.upper, numpy.maximum(gradient, 0), gradient)
        return gradient


def _without_none(bounds: Any, unbounded: float) -> Any:
    return jax.tree.map(
        lambda b: unbounded if b is None else b, bounds, is_leaf=lambda b: b is None
    )


class Box(Separable):
    """The constraint lower ≤ x ≤ upper. Equal bounds fix a variable.

    Args:
        lower, upper: Bounds on x, each None, a number, or in the shape of x0.
            A dict may name only some of its keys.
    """

    def __init__(self, lower: Any = None, upper: Any = None) -> None:
        super().__init__(lower=lower, upper=upper)


class NonNegative(Separable):
    """The constraint x ≥ 0."""

    def __init__(self) -> None:
        super().__init__(lower=0.0)


class L1(Separable):
    """weight·‖x‖₁, optionally on a box.

    Args:
        weight: A number, or one weight for each variable in the shape of x0.
        lower, upper: Bounds on x, each None, a number, or in the shape of x0.
    """

    def __init__(self, weight: Any, lower: Any = None, upper: Any = None) -> None:
        super().__init__(l1=weight, lower=lower, upper=upper)


class Ridge(Separable):
    """weight·‖x‖², optionally on a box.

    Args:
        weight: A number, or one weight for each variable in the shape of x0.
        lower, upper: Bounds on x, each None, a number, or in the shape of x0.
    """

    def __init__(self, weight: Any, lower: Any = None, upper: Any = None) -> None:
        super().__init__(l2=weight, lower=lower, upper=upper)


class ElasticNet(Separable):
    """l1·‖x‖₁ + l2·‖x‖², optionally on a box.

    Args:
        l1, l2: The weights, each a number or in the shape of x0.
        lower, upper: Bounds on x, each None, a number, or in the shape of x0.
    """

    def __init__(self, l1: Any, l2: Any, lower: Any = None, upper: Any = None) -> None:
        super().__init__(l1, l2, lower, upper)
