"""The errors of a pose graph's edges. The functions take NumPy's or JAX's arrays.

In the plane the variables of a pose are x, y and θ. In space they are its position and a rotation
vector, which turns it away from its orientation at the start.
"""

from typing import Any, NamedTuple

import numpy as np

from lmrun import _rotations as rotations

from .datasets.g2o import Graph
from .datasets.g2o_lines import EDGES, PLANE


class Terms(NamedTuple):
    """The edges with one tag, ready to be evaluated."""

    ends: Any
    #: For each of the two ends: None, or the pose of each edge's sensor there.
    offsets: tuple[Any, Any]
    measured: Any
    #: L, for the information matrix LLᵀ.
    roots: Any


def terms_of(graph: Graph) -> dict[str, Terms]:
    found = {}
    for tag, (ends, measured, information, sensors) in graph.edges.items():
        offsets = {
            end: np.array([graph.offsets[named[place]] for named in sensors])
            for place, end in enumerate(EDGES[tag].sensors)
        }
        roots = information_roots(information)
        found[tag] = Terms(ends, (offsets.get(0), offsets.get(1)), measured, roots)
    return found


def information_roots(information: np.ndarray) -> np.ndarray:
    """Cholesky's L, or else the root of the nearest matrix that has no negative eigenvalue."""
    try:
        return np.linalg.cholesky(information)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(information)
        return vectors * np.sqrt(np.maximum(values, 0))[:, None, :] @ vectors.mT


def poses_of(x: Any, start: Any) -> Any:
    """The poses as a g2o file has them."""
    if start.shape[1] == PLANE.pose_size:
        return x
    turned = rotations.compose(rotations.quaternion_of(x[:, 3:]), start[:, 3:])
    return x.__array_namespace__().concat([x[:, :3], turned], axis=1)


def vertices_of(x: Any, start: Any) -> Any:
    """The poses, the landmarks and the origin. `start` has a row for each of them too."""
    poses = x["poses"] if isinstance(x, dict) else x
    xp, parts = poses.__array_namespace__(), [poses_of(poses, start[: len(poses)])]
    if isinstance(x, dict):
        parts.append(
            xp.concat([x["points"], start[len(poses) : -1, x["points"].shape[1] :]], axis=1)
        )
    return xp.concat([*parts, start[-1:]])


def relative(first: Any, second: Any) -> Any:
    """The second poses, as seen from the first."""
    xp = second.__array_namespace__()
    if first.shape[1] == PLANE.pose_size:
        cos, sin, (dx, dy, turn) = xp.cos(first[:, 2]), xp.sin(first[:, 2]), (second - first).T
        return xp.stack([cos * dx + sin * dy, cos * dy - sin * dx, turn], axis=1)
    back = rotations.inverse(xp.asarray(first[:, 3:]))
    position = rotations.rotate(back, second[:, :3] - first[:, :3])
    return xp.concat([position, rotations.compose(back, second[:, 3:])], axis=1)


def composed(first: Any, second: Any) -> Any:
    """The poses that are `second` as seen from `first`."""
    xp = first.__array_namespace__()
    if first.shape[1] == PLANE.pose_size:
        cos, sin, (dx, dy, turn) = xp.cos(first[:, 2]), xp.sin(first[:, 2]), second.T
        return first + xp.stack([cos * dx - sin * dy, cos * dy + sin * dx, turn], axis=1)
    position = first[:, :3] + rotations.rotate(first[:, 3:], xp.asarray(second[:, :3]))
    return xp.concat([position, rotations.compose(first[:, 3:], second[:, 3:])], axis=1)


def sensor_poses(vertices: Any, terms: Terms) -> list[Any]:
    """For each of the two ends of these edges."""
    pairs = zip(terms.ends.T, terms.offsets, strict=True)
    return [vertices[i] if at is None else composed(vertices[i], at) for i, at in pairs]


def residuals(x: Any, start: Any, terms: dict[str, Terms], form: str = "g2o") -> Any:
    """An array for each tag, or that array alone if there is only one."""
    vertices = vertices_of(x, start)
    by_tag = {tag: weighted_errors(vertices, tag, own, form) for tag, own in terms.items()}
    return by_tag if len(by_tag) > 1 else by_tag.popitem()[1]


def weighted_errors(vertices: Any, tag: str, terms: Terms, form: str = "g2o") -> Any:
    """Each edge's error, times Lᵀ."""
    xp, edge = vertices.__array_namespace__(), EDGES[tag]
    seen, measured = relative(*sensor_poses(vertices, terms)), terms.measured
    if edge.measures == "position":
        errors = seen[:, : edge.kind.dim] - measured
    elif edge.measures == "bearing":
        errors = wrapped(measured - xp.atan2(seen[:, 1:2], seen[:, :1]))
    else:
        errors = xp.concat(_POSE_ERRORS[form](measured, seen), axis=1)
    return xp.sum(terms.roots * errors[:, :, None], axis=1)


def _as_in_g2o(measured: Any, seen: Any) -> list[Any]:
    """The pose that is seen, in the frame of the measured one."""
    error = relative(measured, seen)
    if error.shape[1] == PLANE.pose_size:
        return [error[:, :2], wrapped(error[:, 2:])]
    return [error[:, :3], error[:, 3:6] * (1 - 2.0 * (error[:, 6:] < 0))]


def _as_in_ceres(measured: Any, seen: Any) -> list[Any]:
    """The position stays in the frame of the first pose, and the angle has its whole size."""
    difference = seen - measured
    if seen.shape[1] == PLANE.pose_size:
        return [difference[:, :2], wrapped(difference[:, 2:])]
    turn = rotations.compose(measured[:, 3:], rotations.inverse(seen[:, 3:]))
    return [difference[:, :3], 2 * turn[:, :3]]


_POSE_ERRORS = {"g2o": _as_in_g2o, "ceres": _as_in_ceres}


def wrapped(angle: Any) -> Any:
    return angle - 2 * np.pi * angle.__array_namespace__().floor(angle / (2 * np.pi) + 0.5)
