"""Rotations in space. The functions take NumPy's or JAX's arrays, with vectors on the last axis.

A quaternion is x, y, z, w, with its real part last.
"""

from typing import Any


def cross(a: Any, b: Any) -> Any:
    return a.__array_namespace__().linalg.cross(a, b)


def quaternion_of(vector: Any) -> Any:
    """Of the rotation about `vector` by its length. The derivatives are right at 0 too."""
    xp = vector.__array_namespace__()
    squared = xp.sum(vector**2, axis=-1, keepdims=True)
    is_tiny = squared < 1e-10
    angle = xp.sqrt(xp.where(is_tiny, 1, squared))
    factor = xp.where(is_tiny, 1 / 2 - squared / 48, xp.sin(angle / 2) / angle)
    return xp.concat([factor * vector, xp.where(is_tiny, 1 - squared / 8, xp.cos(angle / 2))], axis=-1)


def compose(p: Any, q: Any) -> Any:
    """The rotation by q, and then by p."""
    xp, (u, a), (v, b) = p.__array_namespace__(), _parts(p), _parts(q)
    real = a * b - xp.sum(u * v, axis=-1, keepdims=True)
    return xp.concat([a * v + b * u + cross(u, v), real], axis=-1)


def inverse(q: Any) -> Any:
    vector, real = _parts(q)
    return q.__array_namespace__().concat([-vector, real], axis=-1)


def rotate(q: Any, point: Any) -> Any:
    vector, real = _parts(q)
    twice = 2 * cross(vector, point)
    return point + real * twice + cross(vector, twice)


def _parts(q: Any) -> tuple[Any, Any]:
    return q[..., :3], q[..., 3:]
