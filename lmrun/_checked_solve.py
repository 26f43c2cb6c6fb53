"""Linear solves for derivatives: scaled, checked by their residual, and NaN if that check fails.

The operator is a Hessian, or close to one, and may be singular. A direction that it leaves
undetermined gets no change.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import gmres

from .floats import epsilon, tolerance
from .linalg import CgState, conjugate_gradients
from .oracles import Operator
from .pytrees import once_if

#: The matrix is formed up to this size,
_MAX_DENSE = 500
#: and up to this one if the iteration has failed.
_MAX_DENSE_AT_NEED = 2500
#: The relative residual at which an iteration ends, and the one that passes the check.
_TARGET, _ACCEPTED = 1e-13, 1e-5
#: A direction is undetermined if its effect on c is under this many rounding errors,
_NULL_ERRORS = 8
#: or in an iteration if its curvature is under this share of a single variable's.
_NULL_CURVATURE = 1e-20
_MAX_COSTLY_STEPS = 100
_COLUMNS_AT_ONCE, _GMRES_VECTORS, _GMRES_RESTARTS = 32, 50, 200


def checked_solve(
    times: Operator, right: Array, is_symmetric: bool, diagonal: Callable[[], Array]
) -> Array:
    """It can be differentiated and transposed. `diagonal()` estimates that of a large operator."""
    units = None if right.size <= _MAX_DENSE else _units(lax.stop_gradient(diagonal()))

    def solve(times: Operator, right: Array) -> Array:
        size = jnp.abs(right).max()
        unit_right = right / jnp.where(size > 0, size, 1)
        if units is None:
            found = _dense(times, unit_right, is_symmetric)
        else:
            found = _large(times, unit_right, is_symmetric, units)
        if not is_symmetric:  # it is I − P + …, which loses what is below the last digit of v
            found = _unless_wrong(found, epsilon() * found, unit_right)
        return jnp.where(size == 0, 0, size * found)

    return lax.custom_linear_solve(times, right, solve, solve, symmetric=is_symmetric)


def checked_iteration(times: Operator, right: Array) -> Array:
    """For a symmetric operator that is costly, and close to the identity in most directions."""

    def solve(times: Operator, right: Array) -> Array:
        size = jnp.abs(right).max()
        unit_right = right / jnp.where(size > 0, size, 1)
        last = _cg(times, unit_right, _ACCEPTED**2, _MAX_COSTLY_STEPS)
        return jnp.where(size == 0, 0, size * _unless_wrong(*last[:2], unit_right))

    return lax.custom_linear_solve(times, right, solve, symmetric=True)


def _units(diagonal: Array) -> Array:
    return lax.rsqrt(jnp.where(diagonal != 0, jnp.abs(diagonal), 1))


def _unless_wrong(solution: Array, residual: Array, right: Array) -> Array:
    is_right = jnp.linalg.norm(residual) <= tolerance(_ACCEPTED) * jnp.linalg.norm(right)
    return jnp.where(is_right, solution, jnp.nan)


def _dense(times: Operator, right: Array, is_symmetric: bool) -> Array:
    """By two decompositions, since a Hessian that is written out has squared the condition of J.

    The first only finds a basis in which the operator is close to the identity. Applied to that
    basis, through J and then Jᵀ, the operator gives back the digits that its own entries had lost.
    """

    def applied(basis: Array) -> Array:
        return lax.map(times, basis.T, batch_size=_COLUMNS_AT_ONCE).T

    def decomposed(matrix: Array) -> Any:
        if not is_symmetric:
            return jnp.linalg.svd(jnp.nan_to_num(matrix))
        values, vectors = jnp.linalg.eigh(jnp.nan_to_num(matrix))
        return vectors, jnp.abs(values), (vectors * jnp.where(values < 0, -1, 1)).T

    matrix = applied(jnp.eye(right.size, dtype=right.dtype))
    units = _units(jnp.diag(matrix))[:, None]
    left, values, rows = decomposed(units * matrix * units.T)
    lengths = lax.rsqrt(jnp.maximum(values, epsilon() * jnp.maximum(values.max(), 1)))
    basis = units * rows.T * lengths
    tests = basis if is_symmetric else units * left * lengths

    left, values, rows = decomposed(tests.T @ applied(basis))
    negligible = _NULL_ERRORS**2 * epsilon()
    is_kept = values > negligible

    def seen(vector: Array) -> Array:
        return is_kept * (vector @ tests @ left)

    solution = basis @ (seen(right) / jnp.where(is_kept, values, 1) @ rows)
    # Cancellation can make a singular value too small, so one more product measures the curvature
    # along the sum of the dropped directions.
    is_dropped = ~is_kept
    dropped = basis @ (is_dropped @ rows)
    image, dropped_image = applied(jnp.column_stack([solution, dropped])).T
    dropped_curvature = dropped_image @ tests @ left @ is_dropped
    is_null = jnp.abs(dropped_curvature) <= negligible * is_dropped.sum()
    return jnp.where(is_null, _unless_wrong(solution, seen(image - right), seen(right)), jnp.nan)


def _large(times: Operator, right: Array, is_symmetric: bool, units: Array) -> Array:
    def scaled(v: Array) -> Array:
        return units * times(units * v)

    def iterated(right: Array, target: float = _TARGET) -> Array:
        found = _cg(scaled, right, target).solution if is_symmetric else _gmres(scaled, right)
        return units * _unless_wrong(found, scaled(found) - right, right)

    def without_null_part() -> Array:
        """No solution exists for the part of the right side that lies in the null space."""
        rest = units * right - _cg(scaled, scaled(units * right)).solution
        is_null = rest @ scaled(rest) <= tolerance(_NULL_CURVATURE) * (rest @ rest)
        return jnp.where(is_null, iterated(units * right - rest, _ACCEPTED / 100), jnp.nan)

    first = iterated(units * right)
    has_failed = jnp.isnan(first).any() & jnp.isfinite(right).all()
    if right.size <= _MAX_DENSE_AT_NEED:
        return once_if(has_failed, partial(_dense, times, right, is_symmetric), first)
    return once_if(has_failed, without_null_part, first) if is_symmetric else first


def _gmres(times: Operator, right: Array) -> Array:
    limits = {"restart": _GMRES_VECTORS, "maxiter": _GMRES_RESTARTS}
    return gmres(times, right, tol=tolerance(_TARGET), **limits)[0]


def _cg(times: Operator, right: Array, share: float = _TARGET, max_steps: int = 0) -> CgState:
    """Unlike JAX's, it ends at a direction without curvature, and does not leap along it."""
    target, limit = tolerance(share) ** 2 * (right @ right), max_steps or 10 * right.size

    def curvature_of(direction: Array, image: Array, alignment: Array) -> Array:
        is_curved = direction @ image > tolerance(_NULL_CURVATURE) * (direction @ direction)
        return jnp.where(is_curved, direction @ image, jnp.inf)

    def goes_on(last: CgState) -> Array:
        is_open = (last.residual @ last.residual > target) & (last.iterations <= limit)
        return is_open & (last.curvature < jnp.inf)

    return conjugate_gradients(right, goes_on, times, curvature_of=curvature_of)
