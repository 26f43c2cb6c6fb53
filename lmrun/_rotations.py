"""Rotations in space. The functions take NumPy's or JAX's arrays, with a vector in each row.

A quaternion is x, y, z, w, with its real part last.
"""

from typing import Any

import numpy as np

#: Hamilton's rules: the product of the units in this row and column, as ±(1 + its place).
_UNIT_PRODUCTS = np.array([[-4, 3, -2, 1], [-3, -4, 1, 2], [2, -1, -4, 3], [1, 2, 3, 4]]).ravel()
_PRODUCT = np.sign(_UNIT_PRODUCTS)[:, None] * np.eye(4)[np.abs(_UNIT_PRODUCTS) - 1]
#: From a vector to the matrix of its cross product.
_CROSS = np.cross(np.eye(3), np.eye(3)[:, None]).reshape(3, 9)


def cos_and_sinc(vector: Any) -> tuple[Any, Any]:
    """cos θ and sin θ / θ for its length θ. The derivatives are right at 0 too."""
    xp = vector.__array_namespace__()
    squared = xp.sum(vector * vector, axis=1, keepdims=True)
    is_tiny = squared < 1e-8
    angle = xp.sqrt(xp.where(is_tiny, 1, squared))
    cos = xp.where(is_tiny, 1 - squared / 2, xp.cos(angle))
    return cos, xp.where(is_tiny, 1 - squared / 6, xp.sin(angle) / angle)


def quaternion_of(vector: Any) -> Any:
    """Of the rotation about `vector` by its length."""
    cos, sinc = cos_and_sinc(half := vector / 2)
    return vector.__array_namespace__().concat([sinc * half, cos], axis=1)


def matrix_of(vector: Any) -> Any:
    """Of the same rotation, by Rodrigues' formula."""
    cos, sinc = cos_and_sinc(half := vector / 2)
    axis, real = sinc * half, cos[:, :, None]
    cross, outer = (axis @ _CROSS).reshape(-1, 3, 3), axis[:, :, None] * axis[:, None, :]
    return (2 * real**2 - 1) * np.eye(3)[None] + 2 * (outer + real * cross)


def compose(p: Any, q: Any) -> Any:
    """The rotation by q, and then by p. One matrix product compiles sooner than sixteen terms."""
    return (p[:, :, None] * q[:, None, :]).reshape(-1, 16) @ _PRODUCT


def inverse(q: Any) -> Any:
    return q * np.array([[-1.0, -1, -1, 1]])


def rotate(q: Any, point: Any) -> Any:
    """Entry by entry, since XLA vectorises along the last axis, and three entries are too few."""
    (*u, w), v = q.T, [*point.T]
    once = _cross(u, v)
    entries = [s + 2 * (w * t + c) for s, t, c in zip(v, once, _cross(u, once), strict=True)]
    return point.__array_namespace__().stack(entries).T


def _cross(u: Any, v: Any) -> list[Any]:
    return [u[i] * v[j] - u[j] * v[i] for i, j in ((1, 2), (2, 0), (0, 1))]
