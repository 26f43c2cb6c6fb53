"""Sums of squares, likelihoods, and the user's own smooth loss."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import checks
from .._jaxpr.tracing import trace
from ..errors import InputError
from ..pytrees import Layout, as_float_tree, has_tracers, numpy_for, static
from .base import Limits, Loss, Scaled, Segment, checked_weights

#: A Poisson mean counts as 0 under this share of the largest.
_EDGE = 1e-12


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
    runs_on_numpy = True

    def __post_init__(self) -> None:
        checks.validate(self, weights=checked_weights)

    def bind(self, outputs: Layout) -> Self:
        return self.replace(weights=outputs.spread("weights", self.weights))

    def value(self, y: Array) -> Array:
        return (self.weights * y**2).sum()

    def gradient(self, y: Array) -> Array:
        return 2 * self.weights * y

    def curvature(self, y: Array, v: Array) -> Array:
        return 2 * self.weights * v

    def on_examples(self, segment: Segment, examples: Array) -> Loss:
        return self.replace(weights=segment.taken(self.weights, examples))


@dataclass(frozen=True)
class Poisson(Loss):
    """Σ y − counts·log y, the negative log-likelihood of counts whose means are y.

    Attributes:
        counts: Numbers of at least 0, in the shape of y. The loss is infinite at a negative mean.
    """

    counts: Any
    infimum: Any = field(default=None, init=False, repr=False)
    elementwise = runs_on_numpy = True
    reads_left_out = property(lambda self: True)
    _has_expected_curvature = False

    def __post_init__(self) -> None:
        checks.validate(self, counts=checked_weights)

    def bind(self, outputs: Layout) -> Self:
        numpy = numpy_for(self.counts)
        counts = numpy.broadcast_to(outputs.spread("counts", self.counts), (outputs.size,))
        return self._with_counts(counts)

    def without(self, is_left_out: Any) -> Self:
        return self._with_counts(numpy_for((self, is_left_out)).where(is_left_out, 0, self.counts))

    def _with_counts(self, counts: Any) -> Self:
        numpy = numpy_for(counts)
        least = counts - counts * numpy.log(numpy.where(counts > 0, counts, 1))
        return self.replace(counts=counts, infimum=least.sum())

    @property
    def averaged_examples(self) -> int:
        return 1

    def value(self, y: Array) -> Array:
        """As the deviance from the least value, so that large counts lose no digits."""
        numpy, is_counted = numpy_for(y), self.counts > 0
        means, counts = numpy.where(is_counted, y, 1), numpy.where(is_counted, self.counts, 1)
        is_near = abs(means - counts) < counts / 2
        excess = numpy.where(is_near, means - counts, 0) / counts
        logarithm = numpy.where(is_near, numpy.log1p(excess), numpy.log(means / counts))
        deviances = y - self.counts - self.counts * logarithm
        return self.infimum + numpy.where(y < 0, np.inf, deviances).sum()

    def gradient(self, y: Array) -> Array:
        return 1 - self.counts / numpy_for(y).where(self.counts > 0, y, 1)

    def on_examples(self, segment: Segment, examples: Array) -> Loss:
        """Up to a constant."""
        return self.replace(counts=segment.taken(self.counts, examples), infimum=0.0)

    def limits(self, size: int) -> Limits:
        """Where there are counts, the logarithm keeps a mean positive by itself."""
        is_empty = self.counts == 0
        return Limits.of(size, np.where(is_empty, 0.0, -np.inf), is_domain=is_empty)

    def with_barrier(self, weights: Array) -> Self:
        return self._with_counts(self.counts + weights)

    def for_standard_errors(self) -> Self:
        return self.replace(_has_expected_curvature=True)

    def curvature(self, y: Array, v: Array) -> Array:
        if self._has_expected_curvature:
            # A mean at 0 is a limit that holds the fit, and no information.
            is_inside = y > _EDGE * y.max() * (self.counts == 0)
            return v / numpy_for(y).where(is_inside, y, np.inf)
        return self.counts / numpy_for(y).where(self.counts > 0, y, 1) ** 2 * v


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

    def on_examples(self, segment: Segment, examples: Array) -> Loss:
        labels = segment.taken(self.labels, examples)
        return Scaled(self.replace(labels=labels), len(labels) / len(self.labels))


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

    def on_examples(self, segment: Segment, examples: Array) -> Loss | None:
        if segment.width % (classes := self.labels.shape[1]):  # the softmax is across examples
            return None
        labels = segment.taken(self.labels, examples).reshape(-1, classes)
        return Scaled(self.replace(labels=labels), len(labels) / len(self.labels))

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
