"""Rotations in space. The functions take NumPy's or JAX's arrays, with a vector in each row.

A quaternion is x, y, z, w, with its real part last. The formulas go entry by entry, since XLA
vectorises along the last axis, and three entries are too few for that.
"""

from typing import Any


def quaternion_of(vector: Any) -> Any:
    """Of the rotation about `vector` by its length. The derivatives are right at 0 too."""
    xp, (x, y, z) = vector.__array_namespace__(), _entries(vector)
    squared = x * x + y * y + z * z
    is_tiny = squared < 1e-10
    angle = xp.sqrt(xp.where(is_tiny, 1, squared))
    factor = xp.where(is_tiny, 1 / 2 - squared / 48, xp.sin(angle / 2) / angle)
    real = xp.where(is_tiny, 1 - squared / 8, xp.cos(angle / 2))
    return _rows(factor * x, factor * y, factor * z, real)


def compose(p: Any, q: Any) -> Any:
    """The rotation by q, and then by p."""
    (*u, a), (*v, b) = _entries(p), _entries(q)
    real = a * b - u[0] * v[0] - u[1] * v[1] - u[2] * v[2]
    return _rows(*(a * t + b * s + c for s, t, c in zip(u, v, _cross(u, v), strict=True)), real)


def inverse(q: Any) -> Any:
    x, y, z, w = _entries(q)
    return _rows(-x, -y, -z, w)


def rotate(q: Any, point: Any) -> Any:
    (*u, w), v = _entries(q), _entries(point)
    once = _cross(u, v)
    return _rows(*(s + 2 * (w * t + c) for s, t, c in zip(v, once, _cross(u, once), strict=True)))


def _cross(u: Any, v: Any) -> list[Any]:
    return [u[i] * v[j] - u[j] * v[i] for i, j in ((1, 2), (2, 0), (0, 1))]


def _entries(array: Any) -> tuple[Any, ...]:
    return tuple(array.T)


def _rows(*entries: Any) -> Any:
    return entries[0].__array_namespace__().stack(entries).T
