"""A preconditioner that needs no knowledge of the problem: L-BFGS updates of a given one, M.

The outer steps s and the changes y of the gradient show the curvature along the path, which a few
CG steps are slowest to find. With the pairs as rows of S and Y, scaled so that sᵀy = 1,

    H = (I − SᵀTᵀY)·γM⁻¹·(I − YᵀTS) + SᵀTᵀTS,

where T⁻¹ holds sᵢᵀyⱼ if pair i is no newer than pair j, and γ = 1 / yᵀM⁻¹y for the newest pair
(Byrd, Nocedal and Schnabel, 1994).
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from lmrun.oracles import Operator
from lmrun.solver import Scalar


class Secants(NamedTuple):
    """New pairs overwrite the oldest. Unused rows are zero."""

    steps: Array  # S
    changes: Array  # Y
    core: Array  # T
    stored: Scalar = 0

    @classmethod
    def empty(cls, size: int, memory: int, dtype: Any) -> Self:
        pairs = jnp.zeros((memory, size), dtype)
        return cls(pairs, pairs, jnp.zeros((memory, memory), dtype))

    def updated(self, s: Array, y: Array) -> Self:
        """With the pair (s, y), unless it shows no curvature or leaves the range of the type."""
        if not len(self.core):
            return self
        s, y = (jnp.asarray(v / jnp.sqrt(s @ y), self.core.dtype) for v in (s, y))

        def with_pair() -> "Secants":
            row = self.stored % len(self.core)
            steps, core = self.steps.at[row].set(s), self.core.at[row].set(0)
            core = core.at[:, row].set(0)
            core = core.at[:, row].set(-core @ (steps @ y)).at[row, row].set(1)
            return Secants(steps, self.changes.at[row].set(y), core, self.stored + 1)

        return lax.cond(jnp.isfinite(s @ s + y @ y), with_pair, lambda: self)

    def forgotten(self, condition: Array) -> Self:
        """Without its pairs if `condition` holds. A zero row and column of T switch a pair off."""
        return self._replace(core=jnp.where(condition, 0, self.core))

    def improving(self, base: Operator) -> Operator:
        """v ↦ Hv, where `base` is v ↦ M⁻¹v. Products with the pairs are in the pairs' precision."""
        if not len(self.core):
            return base
        steps, changes, core = self.steps, self.changes, self.core
        newest = (self.stored - 1) % len(core)
        y = changes[newest].astype(float)
        curvature = core[newest, newest] * y @ base(y)
        gamma = jnp.where(curvature > 0, 1 / curvature, 1)

        def with_rows(pairs: Array, v: Array) -> Array:
            # After an overflow 0·∞ must not spoil v, if only the pairs are switched off.
            return jnp.nan_to_num(pairs @ v.astype(core.dtype), posinf=0, neginf=0)

        def times(v: Array) -> Array:
            weights = core @ with_rows(steps, v)
            inner = gamma * base(v - weights @ changes)
            return inner + ((weights - with_rows(changes, inner)) @ core) @ steps

        return times
