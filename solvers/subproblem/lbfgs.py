"""The limited-memory BFGS matrix in compact form (Nocedal and Wright, equation 7.29):

    B = δI − W M⁻¹ Wᵀ,   W = [δS  Y],   M = [δSᵀS  L; Lᵀ  −D],

where the columns of S and Y are the stored steps and gradient changes, D is the diagonal of SᵀY,
L holds sᵢᵀyⱼ where pair i is newer than pair j, and δ = yᵀy / sᵀy for the newest pair.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from lmrun.pytrees import strongly_typed
from lmrun.solver import Scalar


class Lbfgs(NamedTuple):
    """B = scale·I − pairsᵀ·core·pairs. New pairs overwrite the oldest; unused rows are zero."""

    pairs: Array  # the rows of Sᵀ, then those of Yᵀ
    gram: Array  # pairs·pairsᵀ
    core: Array
    scale: Scalar = 1.0
    norm: Scalar = 1.0
    stored: Scalar = 0

    @classmethod
    def identity(cls, size: int, memory: int) -> Self:
        small = jnp.zeros((2 * memory, 2 * memory))
        return strongly_typed(cls(jnp.zeros((2 * memory, size)), small, small))

    def times(self, v: Array) -> Array:
        return self.scale * v - (self.core @ (self.pairs @ v)) @ self.pairs

    def updated(self, s: Array, y: Array) -> Self:
        """With the pair (s, y), unless it shows too little curvature to keep B definite."""
        return lax.cond(s @ y > 1e-8 * (s @ s), lambda: self._with(s, y), lambda: self)

    def _with(self, s: Array, y: Array) -> Self:
        memory = len(self.pairs) // 2
        newest = self.stored % memory
        # B ignores a common factor on s and y; unit steps keep M well scaled as steps shrink.
        length, pairs, gram = jnp.linalg.norm(s), self.pairs, self.gram
        pairs = pairs.at[newest].set(s / length).at[memory + newest].set(y / length)
        for row in (newest, memory + newest):
            products = pairs @ pairs[row]
            gram = gram.at[row].set(products).at[:, row].set(products)

        scale = (y @ y) / (s @ y)
        age = (newest - jnp.arange(memory)) % memory
        ss, sy = gram[:memory, :memory], gram[:memory, memory:]
        lower = jnp.where(age[:, None] < age[None, :], sy, 0)
        middle = jnp.block([[scale * ss, lower], [lower.T, -jnp.diag(jnp.diag(sy))]])
        middle += jnp.diag(jnp.tile(age > self.stored, 2))  # unused rows must not make M singular
        factors = jnp.repeat(jnp.array([scale, 1.0]), memory)
        core = jnp.outer(factors, factors) * jnp.linalg.inv(middle)
        return type(self)(pairs, gram, core, scale, _norm(scale, gram, core), self.stored + 1)


def _norm(scale: Array, gram: Array, core: Array) -> Array:
    """‖B‖ exactly: with gram = RRᵀ, the low-rank part has the eigenvalues of Rᵀ·core·R."""
    lengths = jnp.sqrt(jnp.where(jnp.diag(gram) > 0, jnp.diag(gram), 1))
    values, vectors = jnp.linalg.eigh(gram / jnp.outer(lengths, lengths))
    root = vectors * jnp.outer(lengths, jnp.sqrt(jnp.maximum(values, 0)))
    return scale - jnp.minimum(jnp.linalg.eigvalsh(root.T @ core @ root)[0], 0)
