"""The kinds of line in a g2o file, and the words that each has."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from .number_files import TextFile


class Kind(NamedTuple):
    """The plane or space, with the tags of its commonest lines."""

    dim: int
    pose_size: int
    degrees_of_freedom: int
    pose: str
    point: str
    offset: str
    edge: str

    @property
    def origin(self) -> np.ndarray:
        return np.zeros((1, 3)) if self.dim == 2 else np.eye(1, 7, 6)

    def as_poses(self, values: np.ndarray) -> np.ndarray:
        """A position becomes a pose that is not turned."""
        return np.hstack([values, self.origin[:, values.shape[1] :].repeat(len(values), axis=0)])


PLANE = Kind(2, 3, 3, "VERTEX_SE2", "VERTEX_XY", "PARAMS_SE2OFFSET", "EDGE_SE2")
SPACE = Kind(3, 7, 6, "VERTEX_SE3:QUAT", "VERTEX_TRACKXYZ", "PARAMS_SE3OFFSET", "EDGE_SE3:QUAT")


class EdgeType(NamedTuple):
    """Its line has the ids of its ends and sensors, the measurement, and a matrix's triangle."""

    kind: Kind
    ends: tuple[Literal["pose", "point"], ...]
    measures: Literal["pose", "position", "bearing"]
    #: For each offset that it names: 0 if the sensor is on the vertex that measures, and 1 if it is
    #: on the measured one. None is for an offset that g2o reads and leaves out of χ².
    sensors: tuple[int | None, ...] = ()

    @property
    def measured_size(self) -> int:
        return self.kind.pose_size if self.measures == "pose" else self.error_size

    @property
    def error_size(self) -> int:
        sizes = {"pose": self.kind.degrees_of_freedom, "position": self.kind.dim, "bearing": 1}
        return sizes[self.measures]


EDGES = {
    "EDGE_SE2": EdgeType(PLANE, ("pose", "pose"), "pose"),
    "EDGE_SE2_OFFSET": EdgeType(PLANE, ("pose", "pose"), "pose", (0, 1)),
    "EDGE_SE2_XY": EdgeType(PLANE, ("pose", "point"), "position"),
    "EDGE_SE2_POINTXY_OFFSET": EdgeType(PLANE, ("pose", "point"), "position", (None,)),
    "EDGE_BEARING_SE2_XY": EdgeType(PLANE, ("pose", "point"), "bearing"),
    "EDGE_POINTXY": EdgeType(PLANE, ("point", "point"), "position"),
    "EDGE_PRIOR_SE2": EdgeType(PLANE, ("pose",), "pose"),
    "EDGE_PRIOR_SE2_XY": EdgeType(PLANE, ("pose",), "position"),
    "EDGE_PRIOR_XY": EdgeType(PLANE, ("point",), "position"),
    "EDGE_SE3:QUAT": EdgeType(SPACE, ("pose", "pose"), "pose"),
    "EDGE_SE3_OFFSET": EdgeType(SPACE, ("pose", "pose"), "pose", (0, 1)),
    "EDGE_SE3_TRACKXYZ": EdgeType(SPACE, ("pose", "point"), "position", (0,)),
    "EDGE_POINTXYZ": EdgeType(SPACE, ("point", "point"), "position"),
    "EDGE_SE3_PRIOR": EdgeType(SPACE, ("pose",), "pose", (1,)),
    "EDGE_SE3_XYZ_PRIOR": EdgeType(SPACE, ("pose",), "position", (None,)),
    "EDGE_POINTXYZ_PRIOR": EdgeType(SPACE, ("point",), "position"),
}


class _Form(NamedTuple):
    #: None for a line that may stand in either kind of graph.
    kind: Kind | None
    ids: int
    numbers: int


_FORMS = {
    tag: _Form(e.kind, len(e.ends + e.sensors), e.measured_size + sum(range(e.error_size + 1)))
    for tag, e in EDGES.items()
}
for _kind in (PLANE, SPACE):
    _FORMS[_kind.pose] = _Form(_kind, 1, _kind.pose_size)
    _FORMS[_kind.point] = _Form(_kind, 1, _kind.dim)
    _FORMS[_kind.offset] = _Form(None, 1, _kind.pose_size)
#: Lines that start so hold settings or raw scans, and add nothing to χ².
_WITHOUT_EFFECT = "PARAMS_", "ROBOTLASER", "RAWLASER", "VERTEX_TAG"
_TORO = {f"{name}{dim}" for name in ("VERTEX", "EDGE") for dim in ("", 2, 3)} | {"EQUIV"}


@dataclass
class Records:
    """The lines with one tag."""

    lines: list[int] = field(default_factory=list)
    ids: list[list[int]] = field(default_factory=list)
    words: list[str] = field(default_factory=list)

    def by_line(self) -> Iterator[tuple[int, list[int]]]:
        return zip(self.lines, self.ids, strict=True)

    def values(self, file: TextFile) -> np.ndarray:
        lines = np.repeat(self.lines, len(self.words) // len(self.lines))
        words = [word.replace(",", ".") for word in self.words] if "," in file.text else self.words
        return file.numbers(words, lines).reshape(len(self.lines), -1)


def sorted_lines(file: TextFile) -> tuple[Kind | None, dict[str, Records], Counter[str]]:
    """The kind of the graph, its lines by their tags, and how much of what is ignored."""
    kind, ignored = None, Counter[str]()
    records: defaultdict[str, Records] = defaultdict(Records)
    for line, (written, *words) in file.lines():
        tag = written.upper()
        form = _Form(None, max(len(words), 1), 0) if tag == "FIX" else _FORMS.get(tag)
        if form is None and tag.startswith(_WITHOUT_EFFECT):
            ignored["lines with scans or with other settings"] += 1
            continue
        if form is None:
            raise file.error(line, _why_unknown(written))
        kind = kind or form.kind
        if kind and form.kind not in (None, kind):
            raise file.error(line, f"{tag} does not go with the {kind.pose} graph before it")
        if len(words) < (count := form.ids + form.numbers):
            raise file.error(line, f"{tag} needs {count} numbers, and has {len(words)}")
        if extra := words[count:]:  # a word among them may be a line that has lost its break
            Records([line], [], extra).values(file)
            ignored["lines with extra columns"] += 1
        for word in words[: form.ids]:
            if not (word.removeprefix("-").isdecimal() and len(word) <= 20):
                raise file.error(line, f"the id {word!r:.40} is not an integer")
        records[tag].lines.append(line)
        records[tag].ids.append([*map(int, words[: form.ids])])
        records[tag].words.extend(words[form.ids : count])
    return kind, dict(records), ignored


def _why_unknown(tag: str) -> str:
    if tag.upper() in _TORO:
        return (
            f"{tag} is of TORO's format, which has its information matrices in another order than "
            "g2o's. Convert the file to g2o's format first"
        )
    return f"{tag!r:.40} is none of the g2o lines that lmrun reads, such as {PLANE.pose}"
