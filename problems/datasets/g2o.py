"""Pose graphs in the text format of g2o (Kümmerle et al., 2011), in the plane or in space."""

from typing import NamedTuple

import numpy as np

from lmrun import InputError

from .number_files import TextFile, as_words

#: An information matrix may be indefinite by this share, through the rounding of its entries.
_ROUNDING = 1e-4


class Kind(NamedTuple):
    vertex: str
    edge: str
    pose_size: int
    degrees_of_freedom: int

    @property
    def word_counts(self) -> dict[str, int]:
        """What follows each tag. An edge ends with a triangle of its information matrix."""
        triangle = self.degrees_of_freedom * (self.degrees_of_freedom + 1) // 2
        return {self.vertex: 1 + self.pose_size, self.edge: 2 + self.pose_size + triangle}


PLANE, SPACE = Kind("VERTEX_SE2", "EDGE_SE2", 3, 3), Kind("VERTEX_SE3:QUAT", "EDGE_SE3:QUAT", 7, 6)
_KINDS = {tag: kind for kind in (PLANE, SPACE) for tag in kind.word_counts}
_WORD_COUNTS = PLANE.word_counts | SPACE.word_counts


class Graph(NamedTuple):
    """A pose is x, y, θ or x, y, z, qx, qy, qz, qw. The poses are in the order of their ids."""

    kind: Kind
    ids: list[int]
    #: None where the file has edges only.
    poses: np.ndarray | None
    #: For each edge: the rows of its two poses, the second as seen from the first, and the inverse
    #: of that measurement's covariance.
    ends: np.ndarray
    measured: np.ndarray
    information: np.ndarray
    #: The rows of the poses that FIX lines name.
    fixed: list[int]


class _Records(NamedTuple):
    lines: list[int]
    ids: list[list[int]]
    words: list[str]

    def values(self, file: TextFile) -> np.ndarray:
        lines = np.repeat(self.lines, len(self.words) // len(self.lines))
        return file.numbers(self.words, lines).reshape(len(self.lines), -1)


def parse(file: TextFile) -> Graph:
    kind, vertices, edges, fixed = _sort_lines(file)
    if kind is None or not edges.lines:
        raise InputError(f"{file.path} has no line with {PLANE.edge} or {SPACE.edge}.")
    declared: dict[int, int] = {}
    for line, (vertex,) in zip(vertices.lines, vertices.ids, strict=True):
        if declared.setdefault(vertex, line) != line:
            raise file.error(line, f"vertex {vertex} is already in line {declared[vertex]}")
    ids = sorted(declared or {vertex for pair in edges.ids for vertex in pair})
    row_of = {vertex: row for row, vertex in enumerate(ids)}

    def rows(records: _Records) -> list[int]:
        for line, named in zip(records.lines, records.ids, strict=True):
            if missing := [vertex for vertex in named if vertex not in row_of]:
                raise file.error(line, f"the file has no vertex {missing[0]}")
        return [row_of[vertex] for named in records.ids for vertex in named]

    ends, values = np.array(rows(edges), np.int32).reshape(-1, 2), edges.values(file)
    for at in np.flatnonzero(ends[:, 0] == ends[:, 1])[:1]:
        raise file.error(edges.lines[at], f"the edge joins vertex {ids[ends[at, 0]]} to itself")
    measured = _poses(file, values[:, : kind.pose_size], edges.lines)
    information = _information(file, kind, values[:, kind.pose_size :], edges.lines)
    poses = None
    if declared:
        poses = _poses(file, vertices.values(file), vertices.lines)[np.argsort(rows(vertices))]
    return Graph(kind, ids, poses, ends, measured, information, sorted(set(rows(fixed))))


def _sort_lines(file: TextFile) -> tuple[Kind | None, _Records, _Records, _Records]:
    kind, (vertices, edges, fixed) = None, (_Records([], [], []) for _ in range(3))
    for line, (written, *words) in file.lines():
        if (tag := written.upper()) == "FIX":
            records, id_count = fixed, max(len(words), 1)
        elif tag not in _KINDS:
            raise file.error(line, f"{written!r:.40} is none of {', '.join(_KINDS)} and FIX")
        elif (kind := kind or _KINDS[tag]) != _KINDS[tag]:
            raise file.error(line, f"{tag} does not go with the {kind.vertex} graph before it")
        else:
            records, id_count = (vertices, 1) if tag == kind.vertex else (edges, 2)
        if len(words) != (expected := _WORD_COUNTS.get(tag, id_count)):
            raise file.error(line, f"{tag} needs {expected} numbers, and has {len(words)}")
        for word in words[:id_count]:
            if not (word.removeprefix("-").isdecimal() and len(word) <= 20):
                raise file.error(line, f"the id {word!r:.40} is not an integer")
        records.lines.append(line)
        records.ids.append([*map(int, words[:id_count])])
        records.words.extend(words[id_count:])
    return kind, vertices, edges, fixed


def _poses(file: TextFile, values: np.ndarray, lines: list[int]) -> np.ndarray:
    """Quaternions get the length 1, which they have lost through rounding."""
    if values.shape[1] == PLANE.pose_size:
        return values
    lengths = np.linalg.norm(values[:, 3:], axis=1, keepdims=True)
    for at in np.flatnonzero(~((lengths > 0) & (lengths < np.inf)))[:1]:
        raise file.error(lines[at], f"the quaternion has the length {lengths[at, 0]:g}")
    return np.hstack([values[:, :3], values[:, 3:] / lengths])


def _information(file: TextFile, kind: Kind, values: np.ndarray, lines: list[int]) -> np.ndarray:
    rows, columns = np.triu_indices(size := kind.degrees_of_freedom)
    matrices = np.empty((len(values), size, size))
    matrices[:, rows, columns] = matrices[:, columns, rows] = values
    spectra = np.linalg.eigvalsh(matrices)
    for at in np.flatnonzero(~(spectra[:, 0] >= -_ROUNDING * spectra[:, -1]))[:1]:
        cause = f"the information matrix has the negative eigenvalue {spectra[at, 0]:.3g}"
        raise file.error(lines[at], cause)
    return matrices


def as_text(graph: Graph) -> str:
    kind, ids = graph.kind, graph.ids
    assert graph.poses is not None
    rows, columns = np.triu_indices(kind.degrees_of_freedom)
    values = np.hstack([graph.measured, graph.information[:, rows, columns]])
    lines = [f"{kind.vertex} {i} {as_words(p)}" for i, p in zip(ids, graph.poses, strict=True)]
    lines += [f"FIX {ids[row]}" for row in graph.fixed]
    pairs = zip(graph.ends.tolist(), values, strict=True)
    lines += [f"{kind.edge} {ids[i]} {ids[j]} {as_words(row)}" for (i, j), row in pairs]
    return "\n".join([*lines, ""])
