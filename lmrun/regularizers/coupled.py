"""Regularizers and constraints that tie variables together."""

from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import checks
from ..errors import InputError
from ..floats import tolerance
from ..pytrees import Layout, as_float_tree
from .base import Regularizer


@dataclass(frozen=True)
class GroupLasso(Regularizer):
    """weight·Σ ‖x_G‖ over disjoint groups G.

    Attributes:
        weight: A number of at least 0.
        groups: A list of lists of indices into the flattened x, or an integer label for every
            entry of x. An entry in no list, or with a negative label, is not penalised.
    """

    weight: float
    groups: Any

    def __post_init__(self) -> None:
        checks.validate(self, weight=checks.nonnegative)

    def bind(self, variables: Layout) -> Self:
        if isinstance(self.groups, list | tuple) and all(np.ndim(g) == 1 for g in self.groups):
            members = np.concatenate([[], *self.groups])
            if len(np.intersect1d(members, np.arange(variables.size))) < len(members):
                raise InputError(
                    f"groups must hold indices from 0 to {variables.size - 1}, each at most once."
                )
            labels = np.full(variables.size, -1)
            labels[members.astype(int)] = [k for k, group in enumerate(self.groups) for _ in group]
        else:
            spread = variables.spread("groups", as_float_tree("groups", self.groups))
            labels = np.broadcast_to(spread, variables.size)
        dense = np.unique(labels, return_inverse=True)[1]
        return self.replace(groups=np.where(labels < 0, -1, dense))

    def _norms(self, x: Array) -> Array:
        squares = jax.ops.segment_sum(x**2, self.groups, len(x))  # drops negative labels
        # The root has no derivative at 0, where an unused label or an empty group lies.
        return jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))

    def value(self, x: Array) -> Array:
        return self.weight * jnp.sum(self._norms(x))

    def prox(self, x: Array, step: Array | float) -> Array:
        norms, threshold = self._norms(x)[self.groups], step * self.weight
        shrunk = jnp.where(
            norms > threshold, x * (1 - threshold / jnp.where(norms > 0, norms, 1)), 0
        )
        return jnp.where(self.groups < 0, x, shrunk)


@dataclass(frozen=True)
class NuclearNorm(Regularizer):
    """weight·Σ of the singular values of every matrix in x. Other arrays are not penalised.

    Attributes:
        weight: A number of at least 0.
    """

    weight: float

    def __post_init__(self) -> None:
        checks.validate(self, weight=checks.nonnegative)

    def bind(self, variables: Layout) -> Regularizer:
        if not any(len(shape) == 2 for shape in variables.shapes):
            raise InputError("NuclearNorm needs x0 to be a matrix, or a tree with a matrix in it.")
        return super().bind(variables)

    def value(self, x: Any) -> Array:
        matrices = [leaf for leaf in jax.tree.leaves(x) if np.ndim(leaf) == 2]
        return self.weight * jnp.array([jnp.linalg.svdvals(m).sum() for m in matrices]).sum()

    def prox(self, x: Any, step: Array | float) -> Any:
        def shrink(matrix: Array) -> Array:
            left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
            return left @ (jnp.maximum(values - step * self.weight, 0)[:, None] * right)

        return jax.tree.map(lambda leaf: shrink(leaf) if np.ndim(leaf) == 2 else leaf, x)


#: A projection onto a curved or slanted set lands on it only up to rounding.
_SLACK = 1e-9


@dataclass(frozen=True)
class Simplex(Regularizer):
    """The constraint x ≥ 0, Σ xᵢ = total.

    Attributes:
        total: The sum, a positive number.
    """

    total: float = 1.0

    def __post_init__(self) -> None:
        checks.validate(self, total=checks.positive)

    def bind(self, variables: Layout) -> Self:
        return self

    def value(self, x: Array) -> Array:
        inside = (x.min() >= 0) & (jnp.abs(x.sum() - self.total) <= tolerance(_SLACK) * self.total)
        return jnp.where(inside, 0.0, jnp.inf)

    def prox(self, x: Array, step: Array | float) -> Array:
        from optax.projections import projection_simplex

        # A shift does not move the projection, and this one keeps a huge x from swamping it.
        return projection_simplex(x - x.max(), self.total)


@dataclass(frozen=True)
class Ball(Regularizer):
    """The constraint ‖x − center‖ ≤ radius.

    Attributes:
        radius: A positive number.
        center: A number, or a point in the shape of x0.
    """

    radius: float = 1.0
    center: Any = 0.0

    def __post_init__(self) -> None:
        checks.validate(self, radius=checks.positive, center=as_float_tree)

    def bind(self, variables: Layout) -> Self:
        return self.replace(center=variables.spread("center", self.center))

    def value(self, x: Array) -> Array:
        slack = tolerance(_SLACK) * self.radius + tolerance(1e-15) * jnp.linalg.norm(x)
        return jnp.where(jnp.linalg.norm(x - self.center) <= self.radius + slack, 0.0, jnp.inf)

    def prox(self, x: Array, step: Array | float) -> Array:
        from optax.projections import projection_l2_ball

        return self.center + projection_l2_ball(x - self.center, self.radius)
