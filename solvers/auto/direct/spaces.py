"""B = AᵀA, with a Cholesky factorisation of its Gram matrix in the smaller of the two spaces.

A factorisation is that of B + diag(shift) on the free variables. Where the shift is too small for
the rounding errors of a Gram matrix, it is raised.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from lmrun.floats import epsilon, tolerance
from lmrun.linalg import gram


class VariableSpace(NamedTuple):
    """By AᵀA, which can be summed over chunks of rows."""

    gram: Array
    #: Of the system in which each variable is scaled by its entry of `units`.
    factor: Array
    units: Array

    @classmethod
    def of(cls, gram: Array) -> Self:
        return cls(gram, jnp.zeros_like(gram), jnp.zeros(len(gram)))

    @property
    def diagonal(self) -> Array:
        return jnp.diag(self.gram)

    def times(self, u: Array) -> Array:
        return self.gram @ u

    def factorised(self, shift: Array, free: Array) -> Self:
        units = free / jnp.sqrt(self.diagonal + shift)
        scaled = units[:, None] * self.gram * units
        factor, _ = _cholesky(scaled, jnp.where(free, shift * units**2, 1))
        return self._replace(factor=factor, units=units)

    def solve(self, right: Array) -> Array:
        return self.units * _solve(self.factor, self.units * right)


class ResidualSpace(NamedTuple):
    """By Woodbury's identity, which needs a matrix of the size of c only."""

    root: Array  # A
    #: AU²Aᵀ for U = diag(units), and the factor of that plus `damping` times the identity.
    kernel: Array
    factor: Array
    units: Array
    damping: Array

    @classmethod
    def of(cls, root: Array) -> Self:
        square = jnp.zeros((len(root), len(root)))
        return cls(root, square, square, jnp.zeros(root.shape[1]), jnp.ones(()))

    @property
    def diagonal(self) -> Array:
        return jnp.einsum("ij,ij->j", self.root, self.root)

    def times(self, u: Array) -> Array:
        return (self.root @ u) @ self.root

    def factorised(self, shift: Array, free: Array) -> Self:
        """After a rejected trial the shift is a multiple of the last one, and the kernel holds."""
        damping = shift.max()
        units = free * jnp.sqrt(damping / shift)
        kernel, units = lax.cond(
            jnp.allclose(units, self.units, rtol=tolerance(1e-12), atol=0),
            lambda: (self.kernel, self.units),
            lambda: (gram(self.root * units), units),
        )
        factor, damping = _cholesky(kernel, damping)
        return type(self)(self.root, kernel, factor, units, damping)

    def solve(self, right: Array) -> Array:
        """A second solve wins back the digits that the subtraction in the identity has lost."""

        def in_units(right: Array) -> Array:
            inner = _solve(self.factor, self.root @ (self.units * right))
            return (right - self.units * (inner @ self.root)) / self.damping

        first = in_units(right := self.units * right)
        rest = right - self.units * self.times(self.units * first) - self.damping * first
        return self.units * (first + in_units(rest))


Space = VariableSpace | ResidualSpace


def _cholesky(matrix: Array, shift: Array) -> tuple[Array, Array]:
    """The factor, and the shift that it has."""
    shift = jnp.maximum(shift, epsilon() * jnp.trace(matrix))
    shifted = matrix + shift * jnp.eye(len(matrix))
    return lax.linalg.cholesky(shifted, symmetrize_input=False), shift


def _solve(factor: Array, right: Array) -> Array:
    return cho_solve((factor, True), right)
