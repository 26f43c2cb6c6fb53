"""What a regularizer is, and the user's own."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import checks
from .._jaxpr.tracing import trace
from ..errors import InputError
from ..floats import extreme
from ..pytrees import Layout, Node, numpy_for, ravel, static


class Face(NamedTuple):
    """A box around x on which a separable g is smooth, and the variables that may move in it.

    Attributes:
        slope: The subgradient of F with the least norm.
        lower, upper: The box.
        free: A mask of those variables.
        ridge: The curvature of g.
    """

    slope: Array
    lower: Any
    upper: Any
    free: Array
    ridge: Any

    def distance_to_boundary(self, x: Array) -> Array:
        return jnp.minimum(x - self.lower, self.upper - x)

    def project(self, x: Array) -> Array:
        return numpy_for(x).clip(x, self.lower, self.upper)


class Regularizer(Node, ABC):
    """The base class of regularizers and constraints: a closed convex function with a proximal map.

    A subclass needs `value` and `prox`, which take x in the shape of x0.

    Attributes:
        infimum: A lower bound g* on the function, or None where none is known. The default is 0.
        is_separable: It acts on each variable alone, and has the methods of `Separable`.
    """

    infimum: Any = 0.0
    is_separable: ClassVar[bool] = False
    #: On NumPy's arrays its methods compute with NumPy. Those of any other one get compiled.
    runs_on_numpy: ClassVar[bool] = False

    @abstractmethod
    def value(self, x: Any) -> Array:
        """g(x), which is +∞ outside a constraint."""

    @abstractmethod
    def prox(self, x: Any, step: Array | float) -> Any:
        """The minimiser over z of g(z) + ‖z − x‖² / (2·step)."""

    def bind(self, variables: Layout) -> "Regularizer":
        """This regularizer as a function of the flattened x, checked against its shape."""
        return _Flattened(self, variables, self.infimum)

    def change(self, x: Array, to: Array) -> Array:
        """g(to) − g(x), for feasible points."""
        return self.value(to) - self.value(x)

    def residual(self, x: Array, gradient: Array) -> Array:
        """A vector that vanishes where x is stationary: here the gradient mapping of step 1."""
        return x - self.prox(x - gradient, 1.0)

    @property
    def has_faces(self) -> bool:
        """It is separable, with bounds or an ℓ1 term that can hold a variable still."""
        return False

    @property
    def only_fixes(self) -> bool:
        """g is zero, except that equal bounds may hold some variables."""
        return False

    def face(self, x: Array, gradient: Array) -> Face:
        """The face that descent from x leads into. `gradient` is that of the smooth part of F."""
        raise NotImplementedError("only a separable regularizer knows its faces")

    def enclosing_box(self) -> tuple[Any, Any]:
        """A lower and an upper bound on the points at which g is finite."""
        return -np.inf, np.inf

    def nearest_feasible(self, x: Any) -> Any:
        """The nearest point at which g is finite."""
        return jnp.where(jnp.isfinite(self.value(x)), x, self.prox(x, extreme(1e-300)))

    def with_bounds(self, lower: Any, upper: Any) -> Self:
        """This regularizer within a box."""
        raise InputError("bounds combine with L1, Ridge and ElasticNet, but no other regularizer.")

    def with_fixed(self, held: np.ndarray, x0: Any) -> Self:
        """On the flattened x, with the variables of the mask `held` kept at their start."""
        if held.any():
            raise InputError(
                "fixed combines with bounds, L1, Ridge and ElasticNet, but no other regularizer. "
                "Move the fixed values from x0 to args."
            )
        return self


@dataclass(frozen=True)
class _Flattened(Regularizer):
    shaped: Regularizer
    variables: Layout = static()
    infimum: Any = None

    def value(self, x: Array) -> Array:
        return jnp.asarray(self.shaped.value(self.variables.unravel(x)), float)

    def prox(self, x: Array, step: Array | float) -> Array:
        return ravel(self.variables.arrays(self.shaped.prox(self.variables.unravel(x), step)))


class Custom(Regularizer):
    """A regularizer or a constraint of your own, from two JAX functions of x in the shape of x0.

    Args:
        value: `value(x)` returns g(x), which is infinite outside a constraint.
        prox: `prox(x, step)` returns the minimiser over z of g(z) + ‖z − x‖² / (2·step).
        infimum: A lower bound on g, if you know one.
    """

    def __init__(
        self,
        value: Callable[[Any], Any],
        prox: Callable[[Any, Any], Any],
        infimum: float | None = None,
    ) -> None:
        if not (callable(value) and callable(prox)):
            raise InputError("value and prox must be functions.")
        self._value, self._prox = value, prox
        self.infimum = checks.optional(checks.finite)("infimum", infimum)

    def bind(self, variables: Layout) -> Self:
        flat, x = super().bind(variables), np.empty(variables.size)
        value = trace(flat.value, x, source=self._value)
        prox = trace(flat.prox, x, np.ones(()), source=self._prox)
        if value.outputs.shape != () or prox.outputs.shape != x.shape:
            raise InputError("the regularizer's value must return a number, and its prox an x.")
        return self.replace(_value=value, _prox=prox)

    def value(self, x: Any) -> Array:
        return self._value(x)

    def prox(self, x: Any, step: Array | float) -> Any:
        return self._prox(x, jnp.asarray(step, float))
