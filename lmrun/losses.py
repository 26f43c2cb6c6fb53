"""Smooth losses: the h in g(x) + h(c(x)).

All but `Cauchy` and `Arctan` are convex, which the paper's guarantees need.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from . import checks
from ._jaxpr.tracing import trace
from .errors import InputError, unknown
from .floats import extreme, tolerance
from .pytrees import Layout, Node, as_float_tree, has_tracers, known_leaves, numpy_for, static


class Loss(Node, ABC):
    """The base class of losses. A subclass needs only `value`, and is best a frozen dataclass.

    Its derivatives follow by automatic differentiation. The methods take c(x) as one flat vector y.

    Attributes:
        infimum: A lower bound h* on the loss, or None where none is known. The default is 0.
        quadratic: The Hessian is constant, which saves solvers work.
        elementwise: The Hessian is diagonal.
        convex: The loss is convex.
        resolution: The absolute rounding error of the value, if it does not shrink with the value.
        is_sum_of_squares, is_robust: It is a weighted sum of squares, or one that discounts
            outliers. These choose the formula for standard errors.
    """

    infimum: Any = 0.0
    quadratic: bool = False
    elementwise: ClassVar[bool] = False
    convex: ClassVar[bool] = True
    resolution: ClassVar[float] = 0.0
    is_sum_of_squares: ClassVar[bool] = False
    is_robust: ClassVar[bool] = False

    @abstractmethod
    def value(self, y: Array) -> Array:
        """h(y), a number."""

    def bind(self, outputs: Layout) -> Self:
        """This loss as a function of the flattened c(x), checked against its shape."""
        return self

    @property
    def may_have_kinks(self) -> bool:
        """Nothing vouches that it is smooth, since it is the user's own."""
        return type(self).__module__ != __name__

    @property
    def averaged_examples(self) -> int:
        """If it is a mean of negative log-likelihoods, how many they are. Otherwise it is 0."""
        return 0

    def gradient(self, y: Array) -> Array:
        """∇h(y)."""
        return jax.grad(self.value)(y)

    def curvature(self, y: Array, v: Array) -> Array:
        """The Hessian at y times v."""
        return jax.jvp(self.gradient, (y,), (v,))[1]

    def curvature_root(self, y: Array, z: Array) -> Array:
        """Rz, where RRᵀ is the Hessian. For a general loss only its length is right."""
        if self.elementwise:
            return jnp.sqrt(self.curvature(y, jnp.ones_like(y))) * z
        curved = self.curvature(y, z)
        return curved * jnp.sqrt(
            jnp.maximum(z @ curved, 0) / jnp.maximum(curved @ curved, extreme(1e-300))
        )

    def majorant(self, y: Array) -> Array | None:
        """For a robust loss, the curvatures of parabolas that touch it at y and lie above it."""
        return None

    def divergence(self, y: Array, v: Array) -> Array:
        """h(y + v) − h(y) − ⟨∇h(y), v⟩, accurate also where the three terms cancel."""
        before, gradient = self.value(y), self.gradient(y)
        direct = self.value(y + v) - before - jnp.vdot(gradient, v)
        by_gradients = jnp.vdot(self.gradient(y + v) - gradient, v) / 2
        return jnp.where(direct > tolerance(1e-10) * jnp.abs(before), direct, by_gradients)


def _weights(name: str, value: Any) -> Any:
    weights = as_float_tree(name, value)
    if not all(((w >= 0) & (w < np.inf)).all() for w in known_leaves(weights)):
        raise InputError(f"{name} must be finite and at least 0.")
    return weights


@dataclass(frozen=True)
class Squares(Loss):
    """Σ wᵢ yᵢ², with no factor ½.

    Attributes:
        weights: A number, or an array in the shape of y. For errors σᵢ they are 1/σᵢ².
    """

    weights: Any = 1.0
    quadratic = True
    elementwise = True
    is_sum_of_squares = True

    def __post_init__(self) -> None:
        checks.validate(self, weights=_weights)

    def bind(self, outputs: Layout) -> Self:
        return self.replace(weights=outputs.spread("weights", self.weights))

    def value(self, y: Array) -> Array:
        return jnp.sum(self.weights * y**2)


@dataclass(frozen=True)
class Huber(Loss):
    """Σ of y² where |y| ≤ delta, and of 2·delta·|y| − delta² beyond.

    Attributes:
        delta: The size of a residual at which outliers begin. Well below it the loss is y².
    """

    delta: float = 1.0
    elementwise = True
    is_robust = True

    def __post_init__(self) -> None:
        checks.validate(self, delta=checks.positive)

    def value(self, y: Array) -> Array:
        inner = jnp.clip(y, -self.delta, self.delta)
        return jnp.sum(inner * (2 * y - inner))

    def majorant(self, y: Array) -> Array:
        return 2 * self.delta / jnp.maximum(jnp.abs(y), self.delta)


class PseudoHuber(Huber):
    """Σ 2·delta²·(√(1 + (y/delta)²) − 1): like Huber's loss, and infinitely smooth.

    Attributes:
        delta: The size of a residual at which outliers begin. Well below it the loss is y².
    """

    def value(self, y: Array) -> Array:
        return jnp.sum(2 * y**2 / (1 + jnp.sqrt(1 + (y / self.delta) ** 2)))  # no cancellation

    def majorant(self, y: Array) -> Array:
        return 2 / jnp.sqrt(1 + (y / self.delta) ** 2)


class Cauchy(Huber):
    """Σ delta²·log(1 + (y/delta)²). It is not convex: an outlier's pull falls with its size.

    Attributes:
        delta: The size of a residual at which outliers begin. Well below it the loss is y².
    """

    convex = False

    def value(self, y: Array) -> Array:
        return self.delta**2 * jnp.sum(jnp.log1p((y / self.delta) ** 2))

    def majorant(self, y: Array) -> Array:
        return 2 / (1 + (y / self.delta) ** 2)


class Arctan(Huber):
    """Σ delta²·arctan((y/delta)²). It is not convex, and no outlier adds more than delta²·π/2.

    Attributes:
        delta: The size of a residual at which outliers begin. Well below it the loss is y².
    """

    convex = False

    def value(self, y: Array) -> Array:
        return self.delta**2 * jnp.sum(jnp.arctan((y / self.delta) ** 2))

    def majorant(self, y: Array) -> Array:
        return 2 / (1 + (y / self.delta) ** 4)


def named_loss(name: str, f_scale: float = 1.0) -> Loss:
    """The loss that `scipy.optimize.least_squares` knows by this name. Its value is twice the cost.

    Args:
        name: "linear", "soft_l1", "huber", "cauchy" or "arctan".
        f_scale: The size of a residual at which outliers begin.
    """
    robust = {"soft_l1": PseudoHuber, "huber": Huber, "cauchy": Cauchy, "arctan": Arctan}
    if name != "linear" and name not in robust:
        raise unknown("loss", name, ["linear", *robust])
    f_scale = checks.positive("f_scale", f_scale)
    return robust[name](f_scale) if name in robust else Squares()


@dataclass(frozen=True)
class Logistic(Loss):
    """The mean of log(1 + exp(−y)) over the logits y of positive examples, and of +y for the rest.

    Attributes:
        labels: One for each logit: 1 for a positive example, and 0 or −1 for a negative one.
    """

    labels: Any
    elementwise = True
    resolution = 2.0**-52

    def __post_init__(self) -> None:
        checks.validate(self, labels=as_float_tree)
        if has_tracers(self.labels):
            return
        if not any(np.isin(self.labels, (negative, 1)).all() for negative in (0, -1)):
            raise InputError("labels must be 0 and 1, or −1 and 1.")

    def bind(self, outputs: Layout) -> Self:
        if np.size(self.labels) != outputs.size:
            raise InputError(f"there are {np.size(self.labels)} labels for {outputs.size} logits.")
        return self.replace(labels=numpy_for(self.labels).ravel(self.labels))

    @property
    def averaged_examples(self) -> int:
        return len(self.labels)

    def value(self, y: Array) -> Array:
        return jnp.mean(jax.nn.softplus(jnp.where(self.labels > 0, -y, y)))


@dataclass(frozen=True)
class SoftmaxCrossEntropy(Loss):
    """The mean over examples of −log softmax(logits)[label], with the classes on the last axis.

    Attributes:
        labels: Class indices, or one-hot or probability rows in the shape of the logits.
    """

    labels: Any
    resolution = 2.0**-52

    def __post_init__(self) -> None:
        checks.validate(self, labels=as_float_tree)

    def bind(self, outputs: Layout) -> Self:
        shape, labels = outputs.shapes[0], self.labels
        if len(outputs.shapes) > 1 or not shape or labels.shape not in (shape, shape[:-1]):
            raise InputError(f"labels of shape {labels.shape} do not fit logits of shape {shape}.")
        if labels.shape != shape:
            labels = (labels[..., None] == np.arange(shape[-1])).astype(float)
        if not (has_tracers(labels) or (np.all(labels >= 0) and np.allclose(labels.sum(-1), 1))):
            raise InputError(
                f"labels must be classes from 0 to {shape[-1] - 1}, or rows that sum to 1."
            )
        return self.replace(labels=labels.reshape(-1, shape[-1]))

    @property
    def averaged_examples(self) -> int:
        return len(self.labels)

    def value(self, y: Array) -> Array:
        log_probabilities = jax.nn.log_softmax(y.reshape(self.labels.shape))
        return -jnp.sum(self.labels * log_probabilities) / len(self.labels)

    def curvature_root(self, y: Array, z: Array) -> Array:
        p = jax.nn.softmax(y.reshape(self.labels.shape))
        scaled = jnp.sqrt(p / len(p)) * z.reshape(p.shape)
        return (scaled - p * scaled.sum(axis=1, keepdims=True)).ravel()


@dataclass(frozen=True)
class Smooth(Loss):
    """A loss of your own.

    Attributes:
        function: A smooth convex JAX function of c(x). If it returns an array, that is summed.
        infimum: A lower bound on its value, if you know one.
        quadratic: Its Hessian is constant, which saves solvers work.
    """

    function: Callable[[Any], Any]
    infimum: float | None = None
    quadratic: bool = static(default=False)

    def __post_init__(self) -> None:
        checks.validate(self, infimum=checks.optional(checks.finite), quadratic=checks.boolean)

    def bind(self, outputs: Layout) -> Self:
        def total(y: Array) -> Array:
            return jnp.sum(self.function(outputs.unravel(y)))

        return self.replace(function=trace(total, np.empty(outputs.size), source=self.function))

    @property
    def may_have_kinks(self) -> bool:
        return True

    def value(self, y: Array) -> Array:
        return self.function(y)
