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

from ._checked_solve import checked_solve
from ._jaxpr.context import standard_promotion
from ._jaxpr.varying_axes import Axes, hidden, with_closure_hidden
from ._model.curvature import sampled_diagonal
from .floats import tolerance
from .losses import Loss
from .oracles import Operator
from .regularizers import Regularizer
from .solver import Dual

#: A derivative goes through so many rounds, with this multiple of the natural penalties at least.
#: Each round cuts its error by about that factor.
_ROUNDS, _PENALTY = 4, 1e4


class Terms(NamedTuple):
    """The problem, as a pytree of θ."""

    c: Callable[[Array], Array]
    h: Loss
    g: Regularizer

    def objective(self, x: Array) -> Array:
        return self.g.value(x) + self.h.value(self.c(x))

    def sampled_diagonal(self, x: Array) -> Array:
        c, pull_back = jax.vjp(self.c, x)
        return sampled_diagonal(self.h, x, c, lambda v: pull_back(v)[0])

    def gradient(self, x: Array) -> Array:
        c, pull_back = jax.vjp(self.c, x)
        return pull_back(self.h.gradient(c))[0]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def as_minimiser(axes: Axes, terms: Terms, x: Array, is_sound: Array) -> tuple[Array, Array]:
    """x, which must minimise `terms`, and F there, with the derivatives that this gives them.

    `axes` are those along which the problem's variation between devices is hidden. `is_sound` is
    false for a solve that has met a NaN, or whose Hessian cannot be trusted.
    """
    return x, terms.objective(x)


@partial(as_minimiser.defjvp, symbolic_zeros=True)
@standard_promotion()
def _with_tangent(axes: Axes, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    terms, _, is_sound = primals
    x, objective = as_minimiser(axes, *primals)  # for higher derivatives
    leaves, structure = jax.tree.flatten(terms)
    # Only what is perturbed: the derivative by an array of data may be infinite, and 0·∞ is NaN.
    given = {
        at: change
        for at, change in enumerate(jax.tree.leaves(tangents[0]))
        if not isinstance(change, SymbolicZero) and jax.typeof(change).dtype != jax.dtypes.float0
    }
    if not given:
        return (x, objective), (jnp.zeros_like(x), jnp.zeros_like(objective))
    # In reverse mode, this keeps the NaN of a failed solve from what it shares with others.
    changes = {at: jnp.where(is_sound, change, 0) for at, change in given.items()}

    def with_leaves(moved: dict[int, Array]) -> Terms:
        return jax.tree.unflatten(structure, (dict(enumerate(leaves)) | moved).values())

    here = {at: leaves[at] for at in changes}

    def change_of(function: Callable[[Terms], Array]) -> Array:
        return jax.jvp(lambda moved: function(with_leaves(moved)), (here,), (changes,))[1]

    rule = _on_a_face if terms.g.is_separable else _at_a_fixed_point
    step = rule(terms, x, change_of, axes)
    _, rise = jax.jvp(lambda moved, z: with_leaves(moved).objective(z), (here, x), (changes, step))
    any_change = sum(hidden(jnp.sum(change.real), axes) for change in given.values())
    lacking = _nan_if_used(is_sound, any_change)
    return (x, objective), (step + lacking, rise + lacking)


def through_rounds(
    axes: Axes, terms: Terms, x: Array, dual: Dual, is_sound: Array
) -> tuple[Array, Array, Array]:
    """x, F and the multipliers, for a loss with kinks or constraints.

    A further round from the solution would change none of them. It does change their derivatives,
    which converge as the rounds do, and which each round gets from its smooth problem.
    """
    penalties = jnp.maximum(dual.penalties, tolerance(_PENALTY) * dual.natural_penalties)

    def one_round(last: tuple[Array, Array], _: Any) -> tuple[tuple[Array, Array], None]:
        _, multipliers = last
        smooth = terms._replace(h=terms.h.moreau_envelope(multipliers, penalties))
        moved, _ = as_minimiser(axes, smooth, x, is_sound)
        return (moved, _with_derivative(multipliers, smooth.h.gradient(terms.c(moved)))), None

    (x, multipliers), _ = lax.scan(one_round, (x, dual.multipliers), length=_ROUNDS)
    # At a kink F has no derivative by c. The Lagrangian has, and it has the same value.
    c = terms.c(x)
    point, _ = terms.h.proximal_split(c, multipliers, penalties)
    lagrangian = terms.g.value(x) + terms.h.value(point) + multipliers @ (c - point)
    return x, _with_derivative(terms.objective(x), lagrangian), multipliers


@jax.custom_jvp
def _with_derivative(value: Array, source: Array) -> Array:
    return value


@_with_derivative.defjvp
def _from_source(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    return _with_derivative(*primals), tangents[1]


def _nan_if_used(is_sound: Array, change: Any) -> Array:
    """0, but NaN for a failed solve whose derivative is asked for, in either mode."""

    def solve(_: Any, v: Array) -> Array:
        return jnp.where(is_sound | (v == 0), jnp.zeros_like(v), jnp.nan)

    return lax.custom_linear_solve(lambda v: v, change, solve, symmetric=True)


def _on_a_face(terms: Any, x: Array, change_of: Callable[..., Array], axes: Axes) -> Array:
    """The free variables keep a zero slope of F. The others follow their bound, or stay at 0."""
    free, (lower, upper) = terms.g.is_smooth_at(x), terms.g.bounds
    at_upper = (x >= upper) & ((x > lower) | (terms.gradient(x) < 0))

    def held_values(terms: Any) -> Array:
        lowest, highest = terms.g.bounds
        return jnp.where(at_upper, highest, jnp.where(x <= lower, lowest, 0.0))

    def slopes(terms: Any, z: Array) -> Array:
        l1, l2 = terms.g.weights
        return jnp.where(free, terms.gradient(z) + l1 * jnp.sign(x) + 2 * l2 * z, 0)

    hessian = jax.linearize(partial(slopes, terms), x)[1]
    held_change = change_of(held_values)
    right = -change_of(lambda terms: slopes(terms, x)) - hessian(held_change)

    def on_free(v: Array) -> Array:
        return jnp.where(free, hessian(jnp.where(free, v, 0)), v)

    def diagonal() -> Array:
        _, l2 = terms.g.weights
        return jnp.where(free, terms.sampled_diagonal(x) + 2 * l2, 1)

    return held_change + _solve(on_free, right, axes, True, diagonal)


def _at_a_fixed_point(terms: Terms, x: Array, change_of: Callable[..., Array], axes: Axes) -> Array:
    """x stays a fixed point of the proximal gradient step. Any step length has the same ones."""
    probe = jnp.cos(jnp.arange(x.size, dtype=x.dtype))
    curvature = jnp.linalg.norm(jax.jvp(terms.gradient, (x,), (probe,))[1]) / jnp.linalg.norm(probe)
    step = lax.stop_gradient(1 / jnp.where(curvature > 0, curvature, 1))

    def moved(terms: Terms) -> Array:
        return terms.g.prox(x - step * terms.gradient(x), step)

    gradient, hessian = jax.linearize(terms.gradient, x)
    prox = jax.linearize(lambda z: terms.g.prox(z, step), x - step * gradient)[1]

    def operator(v: Array) -> Array:  # in this order a small curvature is not lost beside v
        return (v - prox(v)) + step * prox(hessian(v))

    return _solve(operator, change_of(moved), axes, False, lambda: jnp.ones_like(x))


def _solve(
    times: Operator, right: Array, axes: Axes, is_symmetric: bool, diagonal: Callable[[], Array]
) -> Array:
    operator = with_closure_hidden(times, right) if axes else times
    return checked_solve(operator, right, is_symmetric, diagonal)
