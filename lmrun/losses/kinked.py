"""Losses with kinks, and constraints.

Each of our losses is the largest value of ⟨λ, y⟩ over a convex set of λ. The gradient of its
envelope is the projection of λ + ρy onto that set, in which nothing cancels however large ρ is.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import checks
from .._jaxpr.tracing import trace
from ..errors import InputError
from ..floats import extreme
from ..pytrees import Layout, as_float_tree, has_tracers, known_leaves, numpy_for, static
from .base import Curvature, Limits, Loss, Split, checked_weights
from .blocks import Blocks, checked_axes
from .branches import on_each_array
from .envelope import Envelope, Kinked, first_positive


class _SupportFunction(Kinked):
    @abstractmethod
    def project(self, slope: Array) -> Array:
        """The nearest subgradient of h at 0."""

    def proximal_split(self, y: Array, multipliers: Array, penalties: Array) -> Split:
        shifted = multipliers + penalties * y
        slope = self.project(shifted)
        beyond_kink = y + (multipliers - slope) / penalties
        return Split(numpy_for(y).where(slope == shifted, 0, beyond_kink), slope)


class _TwoSlopes(_SupportFunction):
    """Σ max(left·y, right·y)."""

    elementwise = runs_on_numpy = True

    @abstractmethod
    def slopes(self) -> tuple[Any, Any]: ...

    def value(self, y: Array) -> Array:
        left, right = self.slopes()
        return numpy_for(y).maximum(left * y, right * y).sum()

    def project(self, slope: Array) -> Array:
        numpy, (left, right) = numpy_for(slope), self.slopes()
        return numpy.where(slope <= left, left, numpy.where(slope >= right, right, slope))

    def entry_weights(self) -> Any:
        left, right = self.slopes()
        return right - left

    def envelope_model(self, envelope: Envelope, y: Array, share: Any) -> Curvature:
        left, right = self.slopes()
        centred = envelope.multipliers - (left + right) / 2
        shifted = centred + envelope.penalty * y
        along, _ = _huber_curvatures(abs(shifted), (right - left) / 2, share, centred * shifted)
        return Curvature.diagonal(envelope.penalty * along)


def _huber_curvatures(
    distance: Array, radius: Any, share: Any, overlap: Array
) -> tuple[Array, Array]:
    """As shares of ρ, along a block and across it. The second is that of the majorant too.

    `overlap` is the product of the multiplier with the shifted point. Where it lags behind the
    slope, the kink may still be near. A mixed model then takes that much of the majorant, as the
    primal–dual Newton method of Chan, Golub and Mulet (1999) does.
    """
    numpy = numpy_for(distance)
    lag = 1 - overlap / numpy.maximum(distance * radius, extreme(1e-300))
    share = numpy.where(share > 0, numpy.clip(lag, share, 1), 0)
    is_inside = distance < radius
    across = numpy.where(is_inside, 1, radius / numpy.maximum(distance, extreme(1e-300)))
    return numpy.where(is_inside, 1, share * across), across


@dataclass(frozen=True)
class Absolute(_TwoSlopes):
    """Σ wᵢ|yᵢ|. For a complex residual that is its modulus.

    Attributes:
        weights: A number, or an array in the shape of y.
    """

    weights: Any = 1.0

    def __post_init__(self) -> None:
        checks.validate(self, weights=checked_weights)

    def bind(self, outputs: Layout) -> Loss:
        if any(outputs.is_complex):
            return Norms(self.weights, axis=()).bind(outputs)
        return self.replace(weights=outputs.spread("weights", self.weights))

    def slopes(self) -> tuple[Any, Any]:
        return -self.weights, self.weights


def _checked_levels(name: str, value: Any) -> Any:
    if np.isscalar(value):
        return checks.fraction(name, value)
    levels = as_float_tree(name, value)
    if not all(((level > 0) & (level < 1)).all() for level in known_leaves(levels)):
        raise InputError(f"{name} must lie between 0 and 1.")
    return levels


@dataclass(frozen=True)
class Quantile(_TwoSlopes):
    """Σ max(level·y, (level − 1)·y). With y = data − model, it fits that quantile of the data.

    Attributes:
        level: A number between 0 and 1, or an array of them that broadcasts to the shape of y.
            At 0.5 the loss is half the sum of absolute values.
    """

    level: Any

    def __post_init__(self) -> None:
        checks.validate(self, level=_checked_levels)

    def bind(self, outputs: Layout) -> Self:
        level = self.level if isinstance(self.level, float) else outputs.spread("level", self.level)
        return _for_real_residuals(self.replace(level=level), outputs)

    def slopes(self) -> tuple[Any, Any]:
        return self.level - 1, self.level


@dataclass(frozen=True)
class Maximum(_SupportFunction):
    """max |yᵢ|, for a Chebyshev or minimax fit."""

    has_root = property(lambda self: True)
    has_linear_tails = property(lambda self: False)  # its largest residual decides the fit

    def bind(self, outputs: Layout) -> Self:
        return _for_real_residuals(self, outputs)

    def value(self, y: Array) -> Array:
        return jnp.abs(y).max()

    def project(self, slope: Array) -> Array:
        """Onto the ℓ1 ball, by Michelot's method, which is several times as fast as a sort."""
        sizes = jnp.abs(slope)
        below_top = sizes - lax.stop_gradient(sizes.max())  # so that no large numbers are summed
        known = lax.stop_gradient(below_top)

        def level(values: Array, is_kept: Array) -> Array:
            return (jnp.sum(jnp.where(is_kept, values, 0)) - 1) / is_kept.sum()

        def raised(levels: tuple[Array, Array]) -> tuple[Array, Array]:
            _, last = levels
            return last, jnp.maximum(last, level(known, known > last))

        first = jnp.full((), -2, sizes.dtype), jnp.full((), -1, sizes.dtype)
        _, cut = lax.while_loop(lambda levels: levels[1] > levels[0], raised, first)
        kept = jnp.where(known > cut, below_top - level(below_top, known > cut), 0)
        return jnp.where(sizes.sum() <= 1, slope, jnp.sign(slope) * kept)


def _for_real_residuals(loss: Any, outputs: Layout) -> Any:
    if any(outputs.is_complex):
        raise InputError(f"{type(loss).__name__} needs real residuals, and c returns complex ones.")
    return loss


@dataclass(frozen=True)
class Norms(Loss):
    """Σ w‖y‖ over the blocks along an axis: total variation, or a sum of distances.

    Attributes:
        weights: A number, or an array in the shape of y without that axis.
        axis: The axis, or a tuple of axes.
    """

    weights: Any = 1.0
    axis: Any = static(default=-1)

    def __post_init__(self) -> None:
        checks.validate(self, weights=checked_weights, axis=checked_axes)

    def bind(self, outputs: Layout) -> Loss:
        def on_array(weights: Any, array: Layout) -> Loss:
            blocks = Blocks.of(array, self.axis)
            return _BoundNorms(blocks.factor("weights", weights), blocks)

        return on_each_array(on_array, "weights", self.weights, outputs)

    def value(self, y: Array) -> Array:
        """Unlike a bound loss, this takes y in its own shape."""
        return self.bind(Layout.of(y)).value(Layout.of(y).ravel(y))


@dataclass(frozen=True)
class _BoundNorms(_SupportFunction):
    weights: Any
    layout: Blocks = static()

    runs_on_numpy = True
    has_root = property(lambda self: True)

    def hessian_blocks(self, size: int) -> np.ndarray:
        return self.layout.labels()

    def value(self, y: Array) -> Array:
        return (self.weights * self.layout.norms(y)).sum()

    def project(self, slope: Array) -> Array:
        numpy, norms = numpy_for(slope), self.layout.norms(slope)
        shrinking = self.weights / numpy.where(norms > 0, norms, 1)
        return slope * self.layout.spread(numpy.where(norms < self.weights, 1, shrinking))

    def entry_weights(self) -> Array:
        return self.layout.spread(self.weights)

    def envelope_model(self, envelope: Envelope, y: Array, share: Any) -> Curvature:
        shifted = envelope.multipliers + envelope.penalty * y
        norms, overlap = (
            self.layout.norms(shifted),
            self.layout.sums(envelope.multipliers * shifted),
        )
        along, across = _huber_curvatures(norms, self.weights, share, overlap)
        penalty = self.layout.sums(envelope.penalty) / self.layout.sums(numpy_for(y).ones_like(y))
        return self.layout.curvature(shifted, penalty * along, penalty * across)


class Proximal(Kinked):
    """A convex loss of your own, from two JAX functions of c(x) in its own shape.

    Args:
        value: `value(y)` returns h(y). If it returns an array, that is summed. It may be infinite
            outside a constraint, if it allows for the rounding errors of `prox`.
        prox: `prox(y, step)` returns the minimiser over z of h(z) + ‖z − y‖² / (2·step).
        infimum: A lower bound on h, if you know one.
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

    def bind(self, outputs: Layout) -> Self:
        def value(y: Array) -> Array:
            return jnp.sum(jnp.asarray(self._value(outputs.unravel(y)), float))

        def prox(y: Array, step: Array) -> Array:
            point = self._prox(outputs.unravel(y), step)
            if Layout.of(point).shapes != outputs.shapes:
                raise InputError("the prox of the loss must return the shape of c(x).")
            return outputs.ravel(point)

        y = np.empty(outputs.size)
        return self.replace(
            _value=trace(value, y, source=self._value),
            _prox=trace(prox, y, np.ones(()), source=self._prox),
        )

    def nearest_feasible(self, y: Array) -> Array:
        is_outside = self._value(y) == jnp.inf
        return jnp.where(is_outside, self._prox(y, jnp.asarray(extreme(1e-300), float)), y)

    def value(self, y: Array) -> Array:
        return self._value(self.nearest_feasible(y))

    def proximal_split(self, y: Array, multipliers: Array, penalties: Array) -> Split:
        step = 1 / jnp.maximum(penalties.max(), extreme(1e-300))
        point = self._prox(y + step * multipliers, step)
        return Split(point, multipliers + penalties * (y - point))


@dataclass(frozen=True)
class Within(Kinked):
    """The constraint lower ≤ y ≤ upper."""

    lower: Any
    upper: Any
    name: str
    is_linear: bool = False
    #: 1 for each entry that no iterate may violate.
    is_kept: Any = None

    elementwise = runs_on_numpy = True
    is_constraint = property(lambda self: True)

    def bind(self, outputs: Layout) -> Self:
        lower = outputs.spread(f"{self.name}.lb", self.lower)
        upper = outputs.spread(f"{self.name}.ub", self.upper)
        if not has_tracers((lower, upper)):
            has_room = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
            if not np.all(has_room):
                index = np.argmin(has_room)
                low, high = (np.broadcast_to(b, outputs.size)[index] for b in (lower, upper))
                raise InputError(
                    f"{self.name} leaves no room in row {index}: lb is {low:g} and ub is {high:g}."
                )
        is_kept = outputs.spread(f"{self.name}.keep_feasible", self.is_kept)
        return self.replace(lower=lower, upper=upper, is_kept=is_kept)

    def limits(self, size: int) -> Limits:
        is_kept = self.is_kept is not None and self.is_kept > 0
        return Limits.of(size, self.lower, self.upper, is_linear=self.is_linear, is_kept=is_kept)

    def keeps(self, y: Array) -> Array:
        """Whether the entries that have `keep_feasible` are within their limits."""
        bound, y = self.bind(Layout.of(y)), y.ravel()
        return (((bound.lower <= y) & (y <= bound.upper)) | (bound.is_kept == 0)).all()

    def gradient(self, y: Array) -> Array:
        return numpy_for(y).zeros_like(y)

    def curvature(self, y: Array, v: Array) -> Array:
        return numpy_for(v).zeros_like(v)

    def value(self, y: Array) -> Array:
        return (0 * y).sum()  # a NaN must show, so that such a trial is rejected

    def nearest_feasible(self, y: Array) -> Array:
        return numpy_for(y).clip(y, self.lower, self.upper)

    def proximal_split(self, y: Array, multipliers: Array, penalties: Array) -> Split:
        numpy, (bound, is_held) = numpy_for(y), self._active_bound(y, multipliers, penalties)
        slope = numpy.where(is_held, multipliers + penalties * (y - bound), 0)
        return Split(numpy.where(is_held, bound, y + multipliers / penalties), slope)

    def _active_bound(self, y: Array, multipliers: Array, penalties: Array) -> tuple[Array, Array]:
        numpy = numpy_for(y)
        is_above = multipliers + penalties * (y - self.upper) > 0
        is_below = multipliers + penalties * (y - self.lower) < 0
        is_below |= ~is_above & (self.lower == self.upper)
        bound = numpy.where(is_above, self.upper, numpy.where(is_below, self.lower, 0))
        return bound, is_above | is_below

    def envelope_model(self, envelope: Envelope, y: Array, share: Any) -> Curvature:
        _, is_held = self._active_bound(y, envelope.multipliers, envelope.penalty)
        return Curvature.diagonal(envelope.penalty * is_held)

    def natural_penalties(self, y: Array, compliance: Array, scale: Array) -> Array:
        """Each row is as stiff as F, unless its slope is too small to reach its bound."""
        numpy = numpy_for(y)
        distance = numpy.minimum(abs(y - self.lower), abs(y - self.upper))
        distance = numpy.where(numpy.isfinite(distance), distance, 0)
        return first_positive(1 / (compliance + distance**2 / scale))
