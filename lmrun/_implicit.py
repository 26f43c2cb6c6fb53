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

from ._checked_solve import checked_iteration, checked_solve
from ._jaxpr.context import standard_arithmetic
from ._jaxpr.varying_axes import Axes, hidden, with_closure_hidden
from ._model.curvature import sampled_diagonal
from .floats import tolerance
from .losses import Loss
from .oracles import Operator
from .regularizers import Regularizer
from .solver import Dual

#: The penalties of a derivative stay between these multiples of the natural ones. With more, the
#: rounding errors of c would decide which kinks and constraints are active.
_LEAST_PENALTY, _MOST_PENALTY = 1e4, 1e6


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
    false for a solve without success.
    """
    return x, terms.objective(x)


@partial(as_minimiser.defjvp, symbolic_zeros=True)
@standard_arithmetic()
def _with_tangent(axes: Axes, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    terms, _, is_sound = primals
    x, objective = as_minimiser(axes, *primals)  # for higher derivatives
    if not (given := _perturbed(tangents[0])):
        return (x, objective), (jnp.zeros_like(x), jnp.zeros_like(objective))
    # In reverse mode, this keeps the NaN of a failed solve from what it shares with others.
    changes = {at: jnp.where(is_sound, change, 0) for at, change in given.items()}
    change_of = partial(_change_of, terms, changes)
    rule = _on_a_face if terms.g.is_separable else _at_a_fixed_point
    step = rule(terms, x, change_of, axes)
    rise = change_of(Terms.objective, (x, step))
    any_change = sum(hidden(jnp.sum(change.real), axes) for change in given.values())
    lacking = _nan_if_used(is_sound, any_change)
    return (x, objective), (step + lacking, rise + lacking)


def _perturbed(tangents: Terms) -> dict[int, Array]:
    """By their places. The derivative by other data may be infinite, and 0·∞ is NaN."""
    return {
        at: change
        for at, change in enumerate(jax.tree.leaves(tangents))
        if not isinstance(change, SymbolicZero) and jax.typeof(change).dtype != jax.dtypes.float0
    }


def _change_of(
    terms: Terms, changes: dict[int, Array], function: Callable[..., Array], *others: Any
) -> Array:
    """The JVP of `function(terms, …)`. Each further argument comes paired with its own change."""
    leaves, structure = jax.tree.flatten(terms)

    def moved(new: dict[int, Array], *arguments: Any) -> Array:
        values = (dict(enumerate(leaves)) | new).values()
        return function(jax.tree.unflatten(structure, values), *arguments)

    here = {at: leaves[at] for at in changes}
    primals, tangents = zip((here, changes), *others, strict=True)
    return jax.jvp(moved, primals, tangents)[1]


class _Round(NamedTuple):
    """A further round from the solution. It changes the derivatives of x and of the multipliers."""

    x: Array
    penalties: Array
    is_sound: Array

    def after(self, axes: Axes, terms: Terms, multipliers: Array) -> tuple[Array, Array]:
        smooth = terms._replace(h=terms.h.moreau_envelope(multipliers, self.penalties))
        x, _ = as_minimiser(axes, smooth, self.x, self.is_sound)
        return x, _with_derivative(multipliers, smooth.h.gradient(terms.c(x)))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _as_fixed_point(axes: Axes, terms: Terms, multipliers: Array, round: _Round) -> Array:
    """The multipliers, with the derivative that a further round leaves as it is."""
    return multipliers


@partial(_as_fixed_point.defjvp, symbolic_zeros=True)
@standard_arithmetic()
def _with_fixed_tangent(axes: Axes, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    terms, _, round = primals
    multipliers = _as_fixed_point(axes, *primals)  # for higher derivatives
    if not (changes := _perturbed(tangents[0])):
        return multipliers, jnp.zeros_like(multipliers)

    def following(terms: Terms, multipliers: Array = multipliers) -> Array:
        return round.after(axes, terms, multipliers)[1]

    # In these units a round is a symmetric contraction. A smooth term has no penalty.
    roots = jnp.sqrt(round.penalties)
    inverses = jnp.where(roots > 0, 1 / roots, 0)
    one_round = jax.linearize(partial(following, terms), multipliers)[1]

    def times(v: Array) -> Array:
        return v - inverses * one_round(roots * v)

    right = inverses * _change_of(terms, changes, following)
    operator = with_closure_hidden(times, right) if axes else times
    return multipliers, roots * checked_iteration(operator, right)


def through_rounds(
    axes: Axes, terms: Terms, x: Array, dual: Dual, is_sound: Array
) -> tuple[Array, Array, Array]:
    """x, F and the multipliers, with their derivatives, for a loss with kinks or constraints."""
    limits = (tolerance(k) * dual.natural_penalties for k in (_LEAST_PENALTY, _MOST_PENALTY))
    penalties = jnp.clip(dual.penalties, *limits)
    round = _Round(x, penalties, is_sound)
    x, multipliers = round.after(axes, terms, _as_fixed_point(axes, terms, dual.multipliers, round))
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
