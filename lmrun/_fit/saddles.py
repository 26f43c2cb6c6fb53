"""A stationary point that is no minimum.

A symmetric start, such as one in the plane of all anchors or with two equal terms, has a gradient
that never breaks the symmetry. The run then ends where J has a null space, in which the
Gauss–Newton model is flat although F curves downwards.
"""

from collections.abc import Callable

import numpy as np

from ..oracles import Oracles
from .local_model import gradient_at, on_host, values_at

#: The dimension of the Krylov space in which the lowest curvature is sought.
_KRYLOV_STEPS = 12
#: Steps are in units in which 1 is a large move.
_DIFFERENCE_STEP = 1e-5
_LENGTHS = 10.0 ** np.arange(-4, 1.1, 0.5)


def lower_point(
    oracles: Oracles, x: np.ndarray, ceiling: float, embed: Callable[..., np.ndarray], size: int
) -> np.ndarray | None:
    """A point with F below `ceiling`, if one is found near x in a subspace of dimension `size`.

    `embed(z)` maps coordinates in that subspace to a step, and `embed(v, True)` is its transpose.
    """
    lower, upper = map(np.asarray, oracles.g.enclosing_box())

    def moved(z: np.ndarray) -> np.ndarray:
        return np.clip(x + embed(z), lower, upper)

    def curvature(z: np.ndarray) -> np.ndarray:
        ahead, behind = (
            on_host(oracles, gradient_at, moved(side * _DIFFERENCE_STEP * z)) for side in (1, -1)
        )
        return embed(ahead - behind, True) / (2 * _DIFFERENCE_STEP)

    # The random direction serves where F falls only in the third order, as a·b·c does from 0.
    random = np.random.default_rng(0).normal(size=size)
    random /= np.linalg.norm(random)
    for direction in [_lowest_curvature(curvature, random), random] if size > 1 else [random]:
        points = [moved(side * length * direction) for side in (1, -1) for length in _LENGTHS]
        objectives = [float(on_host(oracles, values_at, point).objective) for point in points]
        best = int(np.argmin(np.nan_to_num(objectives, nan=np.inf, posinf=np.inf)))
        if objectives[best] < ceiling:
            return points[best]
    return None


def _lowest_curvature(times: Callable[[np.ndarray], np.ndarray], start: np.ndarray) -> np.ndarray:
    """The Ritz vector of the least eigenvalue, in the Krylov space of the unit vector `start`."""
    basis, images = [start], [np.nan_to_num(times(start))]
    while len(basis) < min(_KRYLOV_STEPS, len(start)):
        following = images[-1] - np.array(basis).T @ (np.array(basis) @ images[-1])
        if not np.linalg.norm(following) > 1e-8 * np.linalg.norm(images[-1]):
            break
        basis.append(following / np.linalg.norm(following))
        images.append(np.nan_to_num(times(basis[-1])))
    projected = np.nan_to_num(np.array(basis) @ np.array(images).T)
    return np.linalg.eigh(projected / 2 + projected.T / 2)[1][:, 0] @ np.array(basis)
