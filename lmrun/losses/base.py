"""What a loss is, and what solvers may ask of it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..errors import InputError
from ..floats import extreme, tolerance
from ..pytrees import Layout, Node, Vector, as_float_tree, known_leaves, numpy_for, select


class Curvature(NamedTuple):
    """The matrix H of the Gauss–Newton model JᵀHJ, by its products with a vector."""

    times: Callable[[Vector], Vector]
    #: By an R with RRᵀ = H, which is exact and symmetric if the loss `has_root`.
    root: Callable[[Vector], Vector]

    @classmethod
    def diagonal(cls, weights: Array) -> Self:
        return cls(lambda v: weights * v, lambda v: numpy_for(weights).sqrt(weights) * v)


class Split(NamedTuple):
    """A point z near y, and a subgradient of h at z. A round has converged if z is y."""

    point: Array
    slope: Array


class Limits(NamedTuple):
    """The range of each entry of y, and which kind of limit that is."""

    lower: np.ndarray
    upper: np.ndarray
    #: The entry is known to be linear in x.
    is_linear: np.ndarray
    #: No iterate may leave the range.
    is_kept: np.ndarray
    #: The range is the domain of a smooth loss, and no constraint of the user's.
    is_domain: np.ndarray

    @classmethod
    def of(cls, size: int, lower: Any = -np.inf, upper: Any = np.inf, **kinds: Any) -> Self:
        flags = (kinds.get(name, False) for name in cls._fields[2:])
        return cls(*(np.full(size, value) for value in (lower, upper, *flags)))

    @property
    def rows(self) -> np.ndarray:
        """The entries that have a limit."""
        return np.flatnonzero((self.lower > -np.inf) | (self.upper < np.inf))


class Segment(NamedTuple):
    """An array of c(x) with a row for each example, as it lies in the flat vector."""

    start: int
    rows: int
    width: int

    def taken(self, values: Any, examples: Array) -> Any:
        """The entries of these examples, from a vector of the size of c. A number serves all."""
        if not np.ndim(values):
            return values
        entries = self.start + self.width * examples[:, None] + jnp.arange(self.width)
        return jnp.ravel(values)[entries.ravel()]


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
    #: On NumPy's arrays its methods compute with NumPy. Those of any other loss get compiled.
    runs_on_numpy: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        """The closed forms of lmrun's losses do not hold for a user's subclass with a new value."""
        super().__init_subclass__()
        if "value" in vars(cls) and not cls.__module__.startswith("lmrun."):
            for name in {"gradient", "curvature"} - set(vars(cls)):
                setattr(cls, name, getattr(Loss, name))

    @abstractmethod
    def value(self, y: Array) -> Array:
        """h(y), a number."""

    def bind(self, outputs: Layout) -> "Loss":
        """This loss as a function of the flattened c(x), checked against its shape."""
        return self

    @property
    def may_have_kinks(self) -> bool:
        """Nothing vouches that it is smooth, since it is the user's own."""
        return not type(self).__module__.startswith(f"{__package__}.")

    @property
    def has_linear_tails(self) -> bool:
        """Far from 0 it may be linear, so that a huge outlier hides the rest of its value."""
        return self.may_have_kinks

    @property
    def averaged_examples(self) -> int:
        """If it is a mean of negative log-likelihoods, how many they are. Otherwise it is 0."""
        return 0

    def without(self, is_left_out: Any) -> "Loss":
        """With no term for these entries of y, which `sigma` has set to 0."""
        return self

    @property
    def reads_left_out(self) -> bool:
        """`without` changes it."""
        return False

    def for_standard_errors(self) -> Self:
        """A likelihood, with Fisher's information for its Hessian where the two differ."""
        return self

    def gradient(self, y: Array) -> Array:
        """∇h(y)."""
        return jax.grad(self.value)(y)

    def curvature(self, y: Vector, v: Vector) -> Vector:
        """The Hessian at y times v."""
        return jax.jvp(self.gradient, (y,), (v,))[1]

    def curvature_root(self, y: Array, z: Array) -> Array:
        """Rz, where RRᵀ is the Hessian. For a general loss only its length is right."""
        numpy = numpy_for(y)
        if self.elementwise:
            return numpy.sqrt(self.curvature(y, numpy.ones_like(y))) * z
        curved = self.curvature(y, z)
        squared_norm = numpy.maximum(curved @ curved, extreme(1e-300))
        return curved * numpy.sqrt(numpy.maximum(z @ curved, 0) / squared_norm)

    def majorant(self, y: Array) -> Array | None:
        """For a robust loss, the curvatures of parabolas that touch it at y and lie above it."""
        return None

    def gauss_newton_curvature(self, y: Array, share: Any) -> Curvature:
        """The Hessian at y, mixed with this share of the majorant if there is one."""
        majorant = self.majorant(y)
        if majorant is None:
            return Curvature(partial(self.curvature, y), partial(self.curvature_root, y))
        numpy = numpy_for(y)
        curvature = self.curvature(y, numpy.ones_like(y))
        curvature = curvature if self.convex else numpy.maximum(curvature, 0)
        return Curvature.diagonal(share * majorant + (1 - share) * curvature)

    @property
    def has_root(self) -> bool:
        """The root of `gauss_newton_curvature` is exact and symmetric."""
        return self.elementwise

    def hessian_blocks(self, size: int) -> np.ndarray | None:
        """A label for each entry, if the Hessian ties together only entries with the same one."""
        return np.arange(size) if self.elementwise else None

    def divergence(self, y: Array, v: Array) -> Array:
        """h(y + v) − h(y) − ⟨∇h(y), v⟩, accurate also where the three terms cancel."""
        before, gradient = self.value(y), self.gradient(y)
        direct = self.value(y + v) - before - gradient @ v
        by_gradients = (self.gradient(y + v) - gradient) @ v / 2
        return select(direct > tolerance(1e-10) * abs(before), direct, by_gradients)

    def on_examples(self, segment: Segment, examples: Array) -> "Loss | None":
        """Its terms for these rows of the segment. None unless it is known to be such a sum."""
        return None

    def limits(self, size: int) -> Limits | None:
        """For an interior-point method. None unless the loss is smooth within limits."""
        return Limits.of(size) if self.is_smooth else None

    def with_barrier(self, weights: Array) -> "Loss":
        """Minus Σ weights·log(distance to the edge of its domain)."""
        return self

    # The rest serves the augmented Lagrangian, which leaves a smooth loss as it is.

    @property
    def is_smooth(self) -> bool:
        """It has no kinks and no constraints, so that a solver can take it directly."""
        return True

    @property
    def is_piecewise(self) -> bool:
        """It is an envelope, whose Hessian jumps and so holds only for a short way."""
        return False

    @property
    def is_constraint(self) -> bool:
        """It only holds limits, and is 0 within them."""
        return False

    def moreau_envelope(self, multipliers: Array, penalties: Array) -> "Loss":
        """The smooth loss of one round."""
        return self

    def proximal_split(self, y: Array, multipliers: Array, penalties: Array) -> Split:
        """The proximal point behind that envelope at y, and the envelope's gradient."""
        return Split(y, self.gradient(y))

    def natural_penalties(self, y: Array, compliance: Array, scale: Array) -> Array:
        """Penalties of the natural size at y, which follow the units of c and of F.

        Args:
            y: c(x).
            compliance: For each entry, its squared change by a step that raises F by about 1.
            scale: A large change of F.
        """
        return numpy_for(y).zeros_like(y)

    def nearest_feasible(self, y: Array) -> Array:
        """The nearest point that meets its constraints. `value` takes no notice of those."""
        return y


@dataclass(frozen=True)
class Scaled(Loss):
    """A multiple of a smooth loss."""

    loss: Loss
    factor: Any

    def value(self, y: Array) -> Array:
        return self.factor * self.loss.value(y)

    def gradient(self, y: Array) -> Array:
        return self.factor * self.loss.gradient(y)

    def gauss_newton_curvature(self, y: Array, share: Any) -> Curvature:
        times, root = self.loss.gauss_newton_curvature(y, share)
        return Curvature(lambda v: self.factor * times(v), lambda v: self.factor**0.5 * root(v))


def checked_weights(name: str, value: Any) -> Any:
    weights = as_float_tree(name, value)
    if not all(((w >= 0) & (w < np.inf)).all() for w in known_leaves(weights)):
        raise InputError(f"{name} must be finite and at least 0.")
    return weights
