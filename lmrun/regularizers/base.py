"""What a regularizer is, and the user's own."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import checks
from .._model.layout import Layout
from .._model.tracing import trace
from ..errors import InputError
from ..pytrees import Node, ravel, static


class Regularizer(Node, ABC):
    """The base class of regularizers and constraints: a closed convex function with a proximal map.

    A subclass needs `value` and `prox`, which take x in the shape of x0.

    Attributes:
        infimum: A lower bound g* on the function, or None where none is known. The default is 0.
    """

    infimum: Any = 0.0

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
