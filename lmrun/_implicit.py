"""Derivatives of a minimiser with respect to the problem, by the implicit function theorem.

The minimiser x solves R(x, θ) = 0, where θ stands for all arrays of c, h and g. So ∂R/∂x·dx equals
−∂R/∂θ·dθ. That is linear in dθ, which lets JAX transpose it for reverse mode. ∂R/∂x holds the exact
Hessian of h∘c: its Gauss–Newton part alone would be wrong wherever a residual is not zero.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.scipy.sparse.linalg import cg, gmres

from ._model.devices import Axes, hidden, revealed
from .floats import epsilon, tolerance
from .losses import Loss
from .oracles import Operator
from .regularizers import Regularizer, Separable

#: Up to this many variables the matrix of the linear system is formed.
_MAX_DENSE = 500
#: The relative residual at which the iterative solvers end.
_TOLERANCE = 1e-13
_COLUMNS_AT_ONCE, _GMRES_VECTORS = 32, 50


class Terms(NamedTuple):
    """The problem, as a pytree of θ."""

    c: Callable[[Array], Array]
    h: Loss
    g: Regularizer

    def objective(self, x: Array) -> Array:
        return self.g.value(x) + self.h.value(self.c(x))

    def gradient(self, x: Array) -> Array:
        return jax.grad(lambda x: self.h.value(self.c(x)))(x)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def as_minimiser(axes: Axes, terms: Terms, x: Array) -> Array:
    """x, which must minimise `terms`, with the derivatives that this gives it.

    `axes` are those along which the problem's variation between devices is hidden.
    """
    return x


@partial(as_minimiser.defjvp, symbolic_zeros=True)
def _with_tangent(
    axes: Axes, primals: tuple[Terms, Array], tangents: tuple[Terms, Any]
) -> tuple[Array, Array]:
    terms, x = primals[0], as_minimiser(axes, *primals)  # for higher derivatives
    leaves, structure = jax.tree.flatten(terms)
    # Only what is perturbed: the derivative by an array of data may be infinite, and 0·∞ is NaN.
    changes = {
        at: change
        for at, change in enumerate(jax.tree.leaves(tangents[0]))
        if not isinstance(change, SymbolicZero) and jax.typeof(change).dtype != jax.dtypes.float0
    }

    def change_of(function: Callable[[Terms], Array]) -> Array:
        def at(moved: dict[int, Array]) -> Array:
            return function(
                jax.tree.unflatten(structure, (dict(enumerate(leaves)) | moved).values())
            )

        return jax.jvp(at, ({k: leaves[k] for k in changes},), (changes,))[1]

    rule = _on_a_face if isinstance(terms.g, Separable) else _at_a_fixed_point
    return x, rule(terms, x, change_of, axes) if changes else jnp.zeros_like(x)


def _on_a_face(terms: Any, x: Array, change_of: Callable[..., Array], axes: Axes) -> Array:
    """The free variables keep a zero slope of F. The others follow their bound, or stay at 0."""
    free, (lower, upper) = terms.g.is_smooth_at(x), terms.g.bounds
    at_upper = (x >= upper) & ((x > lower) | (terms.gradient(x) < 0))

    def held_values(terms: Any) -> Array:
        lowest, highest = terms.g.bounds
        return jnp.where(at_upper, highest, jnp.where(x <= lower, lowest, 0.0))

    def slopes(terms: Any, z: Array) -> Array:
        l1, l2 = (0.0 if weight is None else weight for weight in (terms.g.l1, terms.g.l2))
        return jnp.where(free, terms.gradient(z) + l1 * jnp.sign(x) + 2 * l2 * z, 0)

    hessian = jax.linearize(partial(slopes, terms), x)[1]
    held_change = change_of(held_values)
    right = -change_of(lambda terms: slopes(terms, x)) - hessian(held_change)

    def on_free(v: Array) -> Array:
        return jnp.where(free, hessian(jnp.where(free, v, 0)), v)

    return held_change + _solve(on_free, right, axes, is_symmetric=True)


def _at_a_fixed_point(terms: Terms, x: Array, change_of: Callable[..., Array], axes: Axes) -> Array:
    """x stays a fixed point of the proximal gradient step. Any step length has the same ones."""
    probe = jnp.cos(jnp.arange(x.size, dtype=x.dtype))
    curvature = jnp.linalg.norm(jax.jvp(terms.gradient, (x,), (probe,))[1]) / jnp.linalg.norm(probe)
    step = lax.stop_gradient(1 / jnp.where(curvature > 0, curvature, 1))

    def displacement(terms: Terms, z: Array) -> Array:
        return z - terms.g.prox(z - step * terms.gradient(z), step)

    operator = jax.linearize(partial(displacement, terms), x)[1]
    right = -change_of(lambda terms: displacement(terms, x))
    return _solve(operator, right, axes, is_symmetric=False)


def _solve(times: Operator, right: Array, axes: Axes, is_symmetric: bool) -> Array:
    """The pseudo-inverse gives no change to what the problem leaves undetermined."""
    if right.size > _MAX_DENSE:

        def with_true_types(v: Array) -> Array:
            return revealed(times(hidden(v, axes)), axes)

        def iterate(operator: Operator, right: Array) -> Array:
            method = cg if is_symmetric else partial(gmres, restart=_GMRES_VECTORS)
            return method(operator, right, tol=tolerance(_TOLERANCE))[0]

        solve = partial(lax.custom_linear_solve, solve=iterate, transpose_solve=iterate)
        return hidden(solve(with_true_types, revealed(right, axes), symmetric=is_symmetric), axes)

    matrix = lax.map(times, jnp.eye(right.size), batch_size=_COLUMNS_AT_ONCE).T
    diagonal = lax.stop_gradient(jnp.abs(jnp.diag(matrix)))
    units = lax.rsqrt(jnp.where(is_symmetric & (diagonal > 0), diagonal, 1))
    scaled = matrix * jnp.outer(units, units)
    return units * (jnp.linalg.pinv(scaled, 4 * epsilon(), is_symmetric) @ (units * right))
