"""Where a pose graph starts: along a spanning tree, or by the chordal method.

The chordal method (Martinec and Pajdla, 2007; Carlone et al., 2015) lets each rotation be any
matrix, which makes their fit linear, and takes the nearest rotations. The positions then follow
from a linear fit too.
"""

from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array, diags_array, triu, vstack
from scipy.sparse.csgraph import connected_components
from scipy.spatial.transform import Rotation

from lmrun import checks
from lmrun._sparse.cholesky import Cholesky
from lmrun._sparse.shifts import with_enough_shift

from .datasets.g2o import Graph
from .datasets.g2o_lines import EDGES, PLANE, Kind
from .graph_errors import (
    Terms,
    composed,
    relative,
    sensor_poses,
    terms_of,
    weighted_errors,
    wrapped,
)

#: A factorisation of more operations would take minutes. A solve of such a graph does without one.
_MAX_OPERATIONS = 1e12


def along_a_tree(graph: Graph) -> Graph:
    """With the vertices that lack a start placed by their edges, from those that have one."""
    origin, dim = graph.kind.origin, graph.kind.dim
    vertices = graph.with_origin()
    is_placed = ~np.isnan(vertices[:, 0])
    if is_placed.all():
        return graph
    neighbours: list[list[Any]] = [[] for _ in vertices]
    for tag, terms in terms_of(graph).items():
        motions, is_whole = _motions(tag, terms), EDGES[tag].measures == "pose"
        undone = _undone(motions, graph.kind)
        for edge, (i, j) in enumerate(terms.ends.tolist()):
            neighbours[i] += [(j, motions[edge])] * (is_whole or j >= graph.pose_count)
            neighbours[j] += [(i, undone[edge])] * is_whole

    def spread_from(queue: list[Any]) -> None:
        for known in queue:
            for other, motion in neighbours[known]:
                if not is_placed[other]:
                    vertices[other] = composed(vertices[known, None], motion[None])[0]
                    if other >= graph.pose_count:
                        vertices[other, dim:] = origin[0, dim:]
                    is_placed[other] = True
                    queue.append(other)

    spread_from(np.flatnonzero(is_placed).tolist())
    for root in range(len(vertices)):
        if not is_placed[root]:
            vertices[root], is_placed[root] = origin[0], True
            spread_from([root])
    return graph._replace(vertices=vertices[:-1])


def _motions(tag: str, terms: Terms) -> np.ndarray:
    """Each edge's second vertex as seen from its first. A bearing puts it at the distance 1."""
    edge, (first, second), measured = EDGES[tag], terms.offsets, terms.measured
    if edge.measures == "bearing":
        measured = np.hstack([np.cos(measured), np.sin(measured)])
    motions = edge.kind.as_poses(measured)
    if first is not None:
        motions = composed(first, motions)
    if second is not None:
        motions = composed(motions, _undone(second, edge.kind))
    return motions


def _undone(motions: np.ndarray, kind: Kind) -> np.ndarray:
    return relative(motions, kind.origin.repeat(len(motions), axis=0))


@np.errstate(all="ignore")
def chordal(graph: Graph, terms: dict[str, Terms], held: list[int]) -> Graph:
    """The vertices in the rows `held` stay where they are."""
    vertices, dim = graph.with_origin(), graph.kind.dim
    is_free = np.ones(len(vertices), bool)
    is_free[[*held, -1]] = False
    if turning := {tag: own for tag, own in terms.items() if EDGES[tag].measures == "pose"}:
        _fit_rotations(vertices, turning, is_free)
    if placing := {tag: own for tag, own in terms.items() if EDGES[tag].measures != "bearing"}:
        vertices[is_free, :dim] += _step_of_positions(vertices, placing, is_free)
    return graph._replace(vertices=vertices[:-1])


def _fit_rotations(vertices: np.ndarray, terms: dict[str, Terms], is_free: np.ndarray) -> None:
    """Minimise Σ w‖Rⱼ − RᵢZ‖², where w is the mean information on the edge's angles."""
    ends = np.vstack([own.ends for own in terms.values()])
    measured = _matrices(np.vstack([_motions(*pair) for pair in terms.items()]))
    dim = measured.shape[1]
    roots = np.vstack([own.roots for own in terms.values()])
    weights = np.linalg.norm(roots[:, dim:], axis=(1, 2))[:, None, None]

    # Each part of the graph needs a pose that holds it, or its matrices would shrink to 0.
    tied = ends[weights.ravel() > 0].T
    ties = coo_array((np.ones(tied.shape[1]), tied), (len(vertices),) * 2)
    _, parts = connected_components(ties, directed=False)
    firsts = np.unique(parts, return_index=True)[1]
    is_free = is_free.copy()
    is_free[firsts[~np.isin(parts[firsts], parts[~is_free])]] = False

    matrix = _incidence(ends, -weights * measured.mT, weights * np.eye(dim), len(vertices))
    transposed = _matrices(vertices).mT.reshape(-1, dim)
    columns = np.repeat(is_free, dim)
    transposed[columns] += _least_squares(matrix[:, columns], -matrix @ transposed)
    left, _, right = np.linalg.svd(transposed.reshape(-1, dim, dim).mT[is_free])
    left[:, :, -1] *= np.linalg.det(left @ right)[:, None]
    turns = left @ right
    if dim == 2:
        angles = np.arctan2(turns[:, 1, 0], turns[:, 0, 0])
        vertices[is_free, 2] += wrapped(angles - vertices[is_free, 2])
    elif is_free.any():
        vertices[is_free, 3:] = Rotation.from_matrix(turns).as_quat()


def _step_of_positions(
    vertices: np.ndarray, terms: dict[str, Terms], is_free: np.ndarray
) -> np.ndarray:
    """With the rotations held, every error is linear in the positions."""
    matrices, errors = [], []
    for tag, own in terms.items():
        frames, _ = sensor_poses(vertices, own)
        frames = composed(frames, own.measured) if EDGES[tag].measures == "pose" else frames
        slopes = (_matrices(frames) @ own.roots[:, : (dim := EDGES[tag].kind.dim)]).mT
        matrices.append(_incidence(own.ends, -slopes, slopes, len(vertices)))
        errors.append(weighted_errors(vertices, tag, own).reshape(-1, 1))
    matrix = vstack(matrices, format="csr")[:, np.repeat(is_free, dim)]
    return _least_squares(matrix, -np.vstack(errors)).reshape(-1, dim)


def _matrices(poses: np.ndarray) -> np.ndarray:
    if poses.shape[1] != PLANE.pose_size:
        return Rotation.from_quat(poses[:, 3:]).as_matrix()
    cos, sin = np.cos(poses[:, 2]), np.sin(poses[:, 2])
    return np.stack([cos, -sin, sin, cos], axis=1).reshape(-1, 2, 2)


def _incidence(ends: np.ndarray, first: np.ndarray, second: np.ndarray, count: int) -> csr_array:
    """A row of blocks for each edge, with these two under its ends."""
    blocks, (edges, height, width) = np.concatenate([first, second], axis=2), first.shape
    rows = np.arange(edges * height).reshape(edges, height, 1)
    columns = (width * ends[:, :, None] + np.arange(width)).reshape(edges, 1, -1)
    places = [indices.ravel() for indices in np.broadcast_arrays(rows, columns)]
    return csr_array((blocks.ravel(), places), (edges * height, count * width))


def _least_squares(matrix: csr_array, right: np.ndarray) -> np.ndarray:
    """What the matrix leaves open stays near 0. So does everything, if the fit is too large."""
    gram, solution = matrix.T @ matrix, np.zeros((matrix.shape[1], right.shape[1]))
    diagonal = np.where(gram.diagonal() > 0, gram.diagonal(), 1)
    upper = (triu(gram, 1) + diags_array(diagonal)).tocsr().sorted_indices()
    if not (solution.size and np.isfinite(upper.data).all()):
        return solution
    cholesky = Cholesky(upper)
    if cholesky.operations > _MAX_OPERATIONS or cholesky.bytes > checks.total_memory() / 2:
        return solution

    def factorise(shift: np.ndarray) -> Any:
        return cholesky.factorise((upper + diags_array(shift)).data)

    solve = with_enough_shift(factorise, diagonal, 0 * diagonal)
    found = np.transpose([solve(np.ascontiguousarray(column)) for column in (matrix.T @ right).T])
    return found if np.isfinite(found).all() else solution
