"""The sparse models as a user would write them: one term with small matrices, under `vmap`.

They have the residuals that Ceres gets, and the starts.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

import lmrun


def cross_matrix(v: Any) -> Any:
    return jnp.array([[0, -v[2], v[1]], [v[2], 0, -v[0]], [-v[1], v[0], 0]])


def rodrigues(vector: Any) -> Any:
    angle = jnp.sqrt(vector @ vector + 1e-30)
    k = cross_matrix(vector / angle)
    return jnp.eye(3) + jnp.sin(angle) * k + (1 - jnp.cos(angle)) * k @ k


def projection(camera: Any, point: Any) -> Any:
    seen = rodrigues(camera[:3]) @ point + camera[3:6]
    flat = -seen[:2] / seen[2]
    squared = flat @ flat
    return camera[6] * (1 + camera[7] * squared + camera[8] * squared**2) * flat


def reprojection_errors(x: Any, cameras: Any, points: Any, pixels: Any) -> Any:
    return jax.vmap(projection)(x["cameras"][cameras], x["points"][points]) - pixels


def edge_in_the_plane(a: Any, b: Any, measured: Any, root: Any) -> Any:
    cos, sin = jnp.cos(a[2]), jnp.sin(a[2])
    shift = jnp.array([[cos, -sin], [sin, cos]]).T @ (b[:2] - a[:2]) - measured[:2]
    turn = (b[2] - a[2] - measured[2] + jnp.pi) % (2 * jnp.pi) - jnp.pi
    return root.T @ jnp.append(shift, turn)


def product_matrix(q: Any) -> Any:
    """Of multiplying by the quaternion q from the left."""
    x, y, z, w = q
    return jnp.array([[w, -z, y, x], [z, w, -x, y], [-y, x, w, z], [-x, -y, -z, w]])


def orientation(vector: Any, start: Any) -> Any:
    angle = jnp.sqrt(vector @ vector + 1e-30)
    turn = jnp.append(jnp.sin(angle / 2) / angle * vector, jnp.cos(angle / 2))
    return product_matrix(turn) @ start


def edge_in_space(a: Any, b: Any, measured: Any, root: Any) -> Any:
    k, conjugate = cross_matrix(a[3:6]), jnp.array([-1, -1, -1, 1])
    shift = (jnp.eye(3) + 2 * a[6] * k + 2 * k @ k).T @ (b[:3] - a[:3]) - measured[:3]
    turn = product_matrix(measured[3:]) @ product_matrix(conjugate * b[3:]) @ a[3:]
    return root.T @ jnp.concatenate([shift, 2 * turn[:3]])


def edge_errors(x: Any, start: Any, i: Any, j: Any, measured: Any, roots: Any) -> Any:
    if x.shape[1] == 3:
        return jax.vmap(edge_in_the_plane)(x[i], x[j], measured, roots)
    poses = jnp.hstack([x[:, :3], jax.vmap(orientation)(x[:, 3:], start[:, 3:])])
    return jax.vmap(edge_in_space)(poses[i], poses[j], measured, roots)


def plainly_written(built_in: lmrun.Problem) -> lmrun.Problem:
    """From the problem that `Bundle` or `PoseGraph` has built."""
    if isinstance(built_in.x0, dict):
        pairs, pixels = built_in.args
        return replace(built_in, c=reprojection_errors, args=(*pairs.T, pixels))
    start, terms, _ = built_in.args
    ((ends, _, measured, roots),) = terms.values()
    return replace(built_in, c=edge_errors, args=(start[:-1], *ends.T, measured, roots))
