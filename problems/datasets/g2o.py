"""Graphs of poses and landmarks in the text format of g2o (Kümmerle et al., 2011)."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from lmrun import InputError

from .g2o_lines import EDGES, PLANE, EdgeType, Kind, Records, sorted_lines
from .number_files import TextFile, as_words

#: An information matrix may be indefinite by this share, through the rounding of its entries.
_ROUNDING = 1e-12


class Edges(NamedTuple):
    """Those with one tag."""

    #: The rows of the vertex that measures, and of that which is measured. A prior is measured
    #: from the origin, whose row follows all others.
    ends: np.ndarray
    measured: np.ndarray
    #: The inverse of each measurement's covariance.
    information: np.ndarray
    #: The ids of each edge's sensor offsets.
    sensors: tuple[list[int], ...] = ()


class Graph(NamedTuple):
    """A pose is x, y, θ or x, y, z, qx, qy, qz, qw."""

    kind: Kind
    #: Those of the poses in their order, and then those of the landmarks.
    ids: list[int]
    #: A landmark is a pose that is not turned. A vertex without a line of its own has NaN.
    vertices: np.ndarray
    pose_count: int
    edges: dict[str, Edges]
    #: The rows of the vertices that FIX lines name.
    fixed: list[int]
    #: By its id, the pose of a sensor in the frame of the robot.
    offsets: dict[int, np.ndarray]
    #: What has not been taken as it stands.
    warnings: tuple[str, ...] = ()

    @property
    def poses(self) -> np.ndarray:
        return self.vertices[: self.pose_count]

    def with_origin(self) -> np.ndarray:
        """A new array of all that the `ends` of edges refer to."""
        return np.vstack([self.vertices, self.kind.origin])

    @property
    def points(self) -> np.ndarray:
        return self.vertices[self.pose_count :, : self.kind.dim]


def parse(file: TextFile) -> Graph:
    kind, records, ignored = sorted_lines(file)
    if kind is None or not records.keys() & EDGES:
        raise InputError(f"{file.path} has no line with {PLANE.edge} or another edge.")
    is_point = _kinds_of_vertices(file, kind, records)
    ids = sorted(is_point, key=lambda vertex: (is_point[vertex], vertex))
    row_of = {vertex: row for row, vertex in enumerate(ids)}

    vertices = np.full((len(ids), kind.pose_size), np.nan)
    for tag in records.keys() & {kind.pose, kind.point}:
        rows = [row_of[vertex] for (vertex,) in records[tag].ids]
        vertices[rows] = _poses(file, kind, records[tag].values(file), records[tag].lines)
    offsets = {}
    if sensors := records.get(kind.offset):
        poses = _poses(file, kind, sensors.values(file), sensors.lines)
        offsets = dict(zip(_declared(file, "offset", sensors), poses, strict=True))
    fixed: set[int] = set()
    for line, named in records["FIX"].by_line() if "FIX" in records else ():
        _require_known(file, line, "vertex", named, row_of)
        fixed.update(map(row_of.__getitem__, named))

    tags = [tag for tag in EDGES if tag in records]
    edges = {tag: _edges(file, EDGES[tag], records[tag], row_of, offsets) for tag in tags}
    pose_count = len(ids) - sum(is_point.values())
    graph = Graph(kind, ids, vertices, pose_count, edges, sorted(fixed), offsets)
    return graph._replace(warnings=_warnings(graph, ignored))


def _declared(file: TextFile, what: str, *records: Records) -> dict[int, int]:
    """The line of each id."""
    lines: dict[int, int] = {}
    for line, (name,) in (pair for some in records for pair in some.by_line()):
        if (other := lines.setdefault(name, line)) != line:
            raise file.error(
                max(line, other), f"{what} {name} is already in line {min(line, other)}"
            )
    return lines


def _kinds_of_vertices(file: TextFile, kind: Kind, records: dict[str, Records]) -> dict[int, bool]:
    """For every id that a vertex or an edge names, whether it is a landmark."""
    tags = [tag for tag in (kind.pose, kind.point) if tag in records]
    _declared(file, "vertex", *(records[tag] for tag in tags))
    is_point = {vertex: tag == kind.point for tag in tags for (vertex,) in records[tag].ids}
    for tag in filter(records.__contains__, EDGES):
        for line, named in records[tag].by_line():
            for vertex, end in zip(named, EDGES[tag].ends, strict=False):
                if is_point.setdefault(vertex, end == "point") != (end == "point"):
                    wanted = "landmark" if end == "point" else "pose"
                    raise file.error(line, f"{tag} needs a {wanted}, and vertex {vertex} is none")
    return is_point


def _require_known(file: TextFile, line: int, what: str, named: list[int], known: dict) -> None:
    for name in named:
        if name not in known:
            raise file.error(line, f"the file has no {what} {name}")


def _edges(
    file: TextFile, edge: EdgeType, records: Records, row_of: dict[int, int], offsets: dict
) -> Edges:
    count, origin = len(edge.ends), [len(row_of)] * (2 - len(edge.ends))
    for line, named in records.by_line():
        _require_known(file, line, "sensor offset", named[count:], offsets)
        if count == 2 and named[0] == named[1]:
            raise file.error(line, f"the edge joins vertex {named[0]} to itself")
    ends = [origin + [row_of[vertex] for vertex in named[:count]] for named in records.ids]
    measured, triangles = np.hsplit(records.values(file), [edge.measured_size])
    if edge.measures == "pose":
        measured = _poses(file, edge.kind, measured, records.lines)
    rows, columns = np.triu_indices(edge.error_size)
    information = np.empty((len(ends), edge.error_size, edge.error_size))
    information[:, rows, columns] = information[:, columns, rows] = triangles
    sensors = tuple(named[count:] for named in records.ids) if edge.sensors else ()
    return Edges(np.array(ends, np.int32), measured, information, sensors)


def _poses(file: TextFile, kind: Kind, values: np.ndarray, lines: list[int]) -> np.ndarray:
    """Quaternions get the length 1, which they have lost through rounding."""
    if kind == PLANE or values.shape[1] == kind.dim:
        return kind.as_poses(values)
    lengths = np.linalg.norm(values[:, 3:], axis=1, keepdims=True)
    for at in np.flatnonzero(~((lengths > 0) & (lengths < np.inf)))[:1]:
        raise file.error(lines[at], f"the quaternion has the length {lengths[at, 0]:g}")
    return np.hstack([values[:, :3], values[:, 3:] / lengths])


def _warnings(graph: Graph, ignored: Counter[str]) -> tuple[str, ...]:
    found = [
        f"The file has {what} ({count:,}), which are ignored." for what, count in ignored.items()
    ]
    spectra = [np.linalg.eigvalsh(edges.information) for edges in graph.edges.values()]
    if count := sum(np.sum(s[:, 0] < -_ROUNDING * s[:, -1]) for s in spectra):
        found.append(
            f"The information matrix is indefinite in {count:,} of the "
            f"{sum(map(len, spectra)):,} edges. Its negative eigenvalues are clipped to 0."
        )
    for tag, edges in graph.edges.items():
        unused = {named[0] for named in edges.sensors} if None in EDGES[tag].sensors else ()
        if any((graph.offsets[sensor] != graph.kind.origin).any() for sensor in unused):
            found.append(f"g2o leaves the sensor offset of {tag} out of χ², and so does lmrun.")
    missing = np.flatnonzero(np.isnan(graph.vertices[:, 0]))
    if 0 < len(missing) < len(graph.ids):
        found.append(
            f"No VERTEX line gives {len(missing):,} of the {len(graph.ids):,} vertices, such as "
            f"{graph.ids[missing[0]]}. They start where their edges put them."
        )
    return tuple(found)


def as_text(graph: Graph) -> str:
    kind, ids = graph.kind, graph.ids
    lines = [f"{kind.offset} {i} {as_words(pose)}" for i, pose in graph.offsets.items()]
    starts = [(kind.pose, p) for p in graph.poses] + [(kind.point, p) for p in graph.points]
    lines += [f"{tag} {i} {as_words(start)}" for i, (tag, start) in zip(ids, starts, strict=True)]
    lines += [f"FIX {ids[row]}" for row in graph.fixed]
    for tag, (ends, measured, information, sensors) in graph.edges.items():
        rows, columns = np.triu_indices(information.shape[1])
        values = np.hstack([measured, information[:, rows, columns]])
        for k, pair in enumerate(ends[:, -len(EDGES[tag].ends) :].tolist()):
            named = [ids[row] for row in pair] + (sensors[k] if sensors else [])
            lines.append(f"{tag} {' '.join(map(str, named))} {as_words(values[k])}")
    return "\n".join([*lines, ""])
