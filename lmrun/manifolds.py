"""The sets on which a variable can lie, such as the rotations. Pass them in `manifold=`.

The last axes of an array hold one *element*, and any leading axes count the elements. The solver
moves an element by a *tangent* step, which has as many entries as the element has degrees of
freedom. Standard errors and covariances are those of that step.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from . import checks
from ._jaxpr.context import untransformed
from ._jaxpr.interpreter import run_once
from ._rotations import compose, cos_and_sinc, matrix_of, quaternion_of
from .errors import InputError
from .pytrees import numpy_for

__all__ = ["Custom", "Quaternion", "RotationMatrix", "Sphere"]


class Manifold(ABC):
    """The methods take NumPy's or JAX's arrays, with one element in each row."""

    #: A chart is good for steps of up to this length, in radians for a rotation.
    reach: ClassVar[float] = 2.5
    #: Longer steps lead to no new elements.
    half_turn: ClassVar[float] = np.pi
    #: `nearest` turns normal random numbers into a uniformly distributed element.
    can_be_drawn: ClassVar[bool] = True

    @abstractmethod
    def sizes(self, shape: tuple[int, ...]) -> tuple[tuple[int, ...], int] | None:
        """The shape of one element of such an array, and its degrees of freedom, if it fits."""

    @abstractmethod
    def moved(self, points: Any, steps: Any) -> Any:
        """The retraction: the elements to which these tangent steps lead."""

    def nearest(self, points: Any) -> Any:
        return points / numpy_for(points).linalg.norm(points, axis=-1, keepdims=True)

    def angles(self, steps: Any) -> Any:
        """The entries of the steps that count against `reach`."""
        return steps

    def for_pickle(self) -> "Manifold":
        return self

    def canonical(self, points: np.ndarray) -> np.ndarray:
        """The same numbers for all ways to write an element."""
        return points


@dataclass(frozen=True)
class Quaternion(Manifold):
    """Unit quaternions x, y, z, w. The tangent is a rotation vector in the body frame."""

    def sizes(self, shape: tuple[int, ...]) -> Any:
        return ((4,), 3) if shape[-1:] == (4,) else None

    def moved(self, points: Any, steps: Any) -> Any:
        return compose(points, quaternion_of(steps))

    def canonical(self, points: np.ndarray) -> np.ndarray:
        """q and −q are one rotation. No simple quaternion is orthogonal to these square roots."""
        return points * np.where(points @ np.sqrt([2, 3, 5, 7]) < 0, -1, 1)[:, None]


@dataclass(frozen=True)
class RotationMatrix(Manifold):
    """Rotation matrices in space. The tangent is a rotation vector in the body frame."""

    def sizes(self, shape: tuple[int, ...]) -> Any:
        return ((3, 3), 3) if shape[-2:] == (3, 3) else None

    def moved(self, points: Any, steps: Any) -> Any:
        return (points[..., None] * matrix_of(steps)[:, None]).sum(axis=2)

    def nearest(self, points: Any) -> Any:
        numpy = numpy_for(points)
        if numpy is jnp:  # an SVD has no derivative at a rotation, and Newton's iteration has
            for _ in range(6):
                points = points @ (3 * np.eye(3) - points.mT @ points) / 2
            return jnp.where(jnp.linalg.det(points)[:, None, None] > 0.99, points, np.nan)
        left, _, right = np.linalg.svd(np.nan_to_num(points, posinf=0, neginf=0))
        left[..., -1] *= np.sign(np.linalg.det(left @ right))[:, None]
        return left @ right + 0 * points


@dataclass(frozen=True)
class Sphere(Manifold):
    """Unit vectors along the last axis. The tangent has angles along orthonormal directions."""

    reach = 2.0

    def sizes(self, shape: tuple[int, ...]) -> Any:
        return (shape[-1:], shape[-1] - 1) if shape and shape[-1] > 1 else None

    def moved(self, points: Any, steps: Any) -> Any:
        """The directions are the first axes, under the reflection that takes the last to ∓x."""
        numpy, first, last = numpy_for((points, steps)), points[:, :-1], points[:, -1:]
        along = (first * steps).sum(axis=1, keepdims=True)
        parts = steps - first * along / (1 + abs(last)), numpy.where(last < 0, along, -along)
        cos, sinc = cos_and_sinc(steps)
        return cos * points + sinc * numpy.concatenate(parts, axis=1)


@dataclass(frozen=True)
class Custom(Manifold):
    """A manifold of your own. The start must lie on it, since lmrun cannot check that.

    Attributes:
        retract: A JAX function `retract(element, step)` that returns the element to which a step
            leads. A step of 0 must leave the element as it is.
        dimension: The number of entries of a step.
        ndim: The number of axes of one element. By default it is the least on which `retract`
            works, and moves the element in `dimension` independent directions.
    """

    retract: Callable[[Any, Any], Any]
    dimension: int
    ndim: int | None = None

    reach, half_turn, can_be_drawn = 1.0, np.inf, False

    def __post_init__(self) -> None:
        checks.validate(self, dimension=checks.integer(1), ndim=checks.optional(checks.integer(0)))
        if not callable(self.retract):
            raise InputError(f"retract must be a function, not {self.retract!r:.60}.")

    def sizes(self, shape: tuple[int, ...]) -> Any:
        counts = range(len(shape) + 1) if self.ndim is None else [self.ndim]
        elements = [shape[len(shape) - count :] for count in counts if count <= len(shape)]
        faults = [self._fault(element) for element in elements[:-1]]
        if None in faults:
            return elements[faults.index(None)], self.dimension
        if elements and (fault := self._fault(elements[-1])):
            raise InputError(f"retract fits no element of an array of the shape {shape}: {fault}.")
        return (elements[-1], self.dimension) if elements else None

    def _fault(self, shape: tuple[int, ...]) -> str | None:
        element, zero = np.random.default_rng(0).uniform(0.5, 1, shape), np.zeros(self.dimension)
        try:
            with untransformed():
                slopes = run_once(lambda: jax.jacfwd(self.retract, 1)(jnp.asarray(element), zero))
        except Exception as error:
            return f"{type(error).__name__}: {error!s:.200}"
        if np.shape(slopes) != (*shape, self.dimension):
            return f"it returns the shape {np.shape(slopes)[:-1]}"
        matrix = np.reshape(slopes, (-1, self.dimension))
        is_unknown = len(matrix) >= self.dimension and not np.isfinite(matrix).all()
        is_regular = is_unknown or np.linalg.matrix_rank(np.nan_to_num(matrix)) == self.dimension
        return None if is_regular else f"it moves in fewer than {self.dimension} directions"

    def moved(self, points: Any, steps: Any) -> Any:
        return jax.vmap(self.retract)(jnp.asarray(points), steps)

    def nearest(self, points: Any) -> Any:
        return points

    def for_pickle(self) -> Manifold:
        return Custom(_lost_retraction, self.dimension)


def _lost_retraction(element: Any, step: Any) -> Any:
    raise InputError("this needs your retraction, which a pickled result does not hold.")


@dataclass(frozen=True)
class _LieGroup(Manifold):
    """One of jaxlie's groups, with its own tangent. The rotation comes last in that."""

    group: Any

    can_be_drawn = property(lambda self: self.group.__name__.startswith("SO"))

    def sizes(self, shape: tuple[int, ...]) -> Any:
        size = self.group.parameters_dim
        return ((size,), self.group.tangent_dim) if shape[-1:] == (size,) else None

    def moved(self, points: Any, steps: Any) -> Any:
        return (self.group(jnp.asarray(points)) @ self.group.exp(jnp.asarray(steps))).parameters()

    def nearest(self, points: Any) -> Any:
        """Its parameters start with a unit quaternion, or in the plane a unit complex number."""
        size = 2 * self.group.space_dim - 2
        return numpy_for(points).hstack([super().nearest(points[:, :size]), points[:, size:]])

    def angles(self, steps: Any) -> Any:
        return steps[:, 3 - 2 * self.group.space_dim :]

    def canonical(self, points: np.ndarray) -> np.ndarray:
        if self.group.space_dim == 2:
            return points
        return np.hstack([Quaternion().canonical(points[:, :4]), points[:, 4:]])


def manifold_of_class(kind: type) -> Manifold | None:
    """The manifold that lmrun recognises by itself, or None.

    Args:
        kind: A class of another library, whose one array may lie on a manifold.
    """
    homes = [f"{base.__module__}.{base.__name__}" for base in kind.__mro__]
    if any(home.startswith("jaxlie.") for home in homes):
        return _LieGroup(kind)
    return Quaternion() if "jax._src.scipy.spatial.transform.Rotation" in homes else None
