"""Pose-graph optimisation: place a robot's poses so that they agree with its measured motions.

In the plane the variables of a pose are x, y and θ. In space they are its position and a rotation
vector, which turns it away from its orientation at the start.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from lmrun import InputError, Problem, checks
from lmrun.losses import named_loss

from . import rotations
from .datasets import g2o
from .datasets.number_files import TextFile


def poses_of(x: Any, start: Any) -> Any:
    """The poses as a g2o file has them."""
    if start.shape[1] == g2o.PLANE.pose_size:
        return x
    turned = rotations.compose(rotations.quaternion_of(x[:, 3:]), start[:, 3:])
    return x.__array_namespace__().concat([x[:, :3], turned], axis=1)


def relative(first: Any, second: Any) -> Any:
    """The second poses, as seen from the first."""
    xp = first.__array_namespace__()
    if first.shape[1] == g2o.PLANE.pose_size:
        cos, sin, (dx, dy, turn) = xp.cos(first[:, 2]), xp.sin(first[:, 2]), (second - first).T
        return xp.stack([cos * dx + sin * dy, cos * dy - sin * dx, turn], axis=1)
    back = rotations.inverse(first[:, 3:])
    position = rotations.rotate(back, second[:, :3] - first[:, :3])
    return xp.concat([position, rotations.compose(back, second[:, 3:])], axis=1)


def residuals(x: Any, start: Any, ends: Any, measured: Any, roots: Any) -> Any:
    """Each edge's error, times Lᵀ for its information matrix LLᵀ."""
    xp, poses = x.__array_namespace__(), poses_of(x, start)
    motion = relative(poses[ends[:, 0]], poses[ends[:, 1]])
    if start.shape[1] == g2o.PLANE.pose_size:
        parts = (motion - measured)[:, :2], _wrapped((motion - measured)[:, 2:])
    else:
        turn = rotations.compose(measured[:, 3:], rotations.inverse(motion[:, 3:]))
        parts = (motion - measured)[:, :3], 2 * turn[:, :3]
    return xp.sum(roots * xp.concat(parts, axis=1)[:, :, None], axis=1)


def _wrapped(angle: Any) -> Any:
    return angle - 2 * np.pi * angle.__array_namespace__().floor(angle / (2 * np.pi) + 0.5)


@dataclass(frozen=True)
class PoseGraph:
    """The poses of a robot, from measurements of each as seen from others.

    Attributes:
        path: A g2o file of a graph in the plane or in space, which may be compressed.
        data: "real" reads `path`, and "synthetic" makes a graph.
        loss: "linear", or a robust loss: "huber", "soft_l1", "cauchy" or "arctan".
        f_scale: For a robust loss, the error in standard deviations at which outliers begin.
        axis: -1 applies a robust loss to the length of an edge's error. None applies it to
            each coordinate.
        poses, dim: The size of a synthetic graph, and whether it has 2 or 3 dimensions.
    """

    path: str | None = None
    data: str = "real"
    loss: str = "linear"
    f_scale: float = 1.0
    poses: int = 300
    dim: int = 2
    axis: int | None = None

    def __post_init__(self) -> None:
        checks.validate(self, path=checks.optional(checks.text), loss=checks.text)
        checks.validate(self, data=checks.one_of("real", "synthetic"), dim=checks.integer(2, 3))
        checks.validate(self, poses=checks.integer(2))
        checks.validate(
            self, axis=checks.optional(checks.number("-1 or null", lambda v: v == -1, int))
        )
        named_loss(self.loss, self.f_scale)
        if (self.path is None) == (self.data == "real"):
            raise InputError("give either problem.path, a g2o file, or problem.data=synthetic.")
        checks.require_memory(f"a graph of {self.poses:,} poses", 20_000 * self.poses)

    def load(self, seed: int = 0) -> tuple[g2o.Graph, dict[str, str]]:
        """The graph at its start, and where it came from."""
        if self.path is None:
            graph, provenance = (
                self._synthetic(np.random.default_rng(seed)),
                {"source": "synthetic"},
            )
        else:
            file = TextFile.read(self.path)
            graph, provenance = g2o.parse(file), file.provenance
        return graph._replace(poses=_chained(graph)) if graph.poses is None else graph, provenance

    def build(self, seed: int = 0) -> Problem:
        """The problem. Only a synthetic graph depends on `seed`."""
        graph, provenance = self.load(seed)
        start: Any = graph.poses
        x0 = start if graph.kind == g2o.PLANE else np.pad(start[:, :3], ((0, 0), (0, 3)))
        fixed = np.zeros(x0.shape, bool)
        fixed[graph.fixed or 0] = True

        def solved(x: np.ndarray) -> np.ndarray:
            return np.hstack([x[:, :2], _wrapped(x[:, 2:])]) if x0 is start else poses_of(x, start)

        args = start, graph.ends, graph.measured, information_roots(graph.information)
        return Problem(
            c=residuals,
            x0=x0,
            args=args,
            h=named_loss(self.loss, self.f_scale, self.axis),
            fixed=fixed,
            metrics=lambda x: {"rms_error": np.sqrt(np.mean(residuals(x, *args) ** 2))},
            arrays=lambda x: {"ids": _as_array(graph.ids), "poses": solved(x)},
            plot=partial(_plot, graph),
            export=lambda x: {".g2o": g2o.as_text(graph._replace(poses=solved(x)))},
            provenance=provenance,
        )

    def _synthetic(self, random: np.random.Generator) -> g2o.Graph:
        """A spiral, on which each pose is measured from the last one and from the last lap."""
        lap, steps = max(3, round(2 * self.poses**0.5)), np.arange(self.poses)
        angles, laps = 2 * np.pi * steps / lap, steps / lap
        radii = lap / (2 * np.pi) + (laps if self.dim == 2 else np.sin(laps))
        truth = np.stack([radii * np.cos(angles), radii * np.sin(angles), angles + np.pi / 2], 1)
        ends = np.concatenate([np.stack([steps[:-gap], steps[gap:]], axis=1) for gap in (1, lap)])
        kind, deviations = g2o.PLANE, np.array([0.05, 0.05, 0.02])
        if self.dim == 3:
            kind, deviations = g2o.SPACE, np.repeat([0.05, 0.02], 3)
            turns = rotations.quaternion_of(np.outer(truth[:, 2], [0, 0, 1]))
            truth = np.column_stack([truth[:, :2], laps, turns])
        exact = relative(truth[ends[:, 0]], truth[ends[:, 1]])
        noisy = random.normal(0, deviations, (len(ends), len(deviations)))
        noisy[:, :3] += exact[:, :3]
        information = np.tile(np.diag(deviations**-2), (len(ends), 1, 1))
        measured, ends = poses_of(noisy, exact), ends.astype(np.int32)
        # The start is by odometry alone, whose errors add up.
        graph = g2o.Graph(kind, steps.tolist(), None, ends, measured, information, [])
        odometry = graph._replace(ends=ends[: self.poses - 1])
        return graph._replace(poses=_chained(odometry))


def _chained(graph: g2o.Graph) -> np.ndarray:
    """Poses that follow the edges of a spanning tree, from the origin."""
    origin = np.zeros((1, 3)) if graph.kind == g2o.PLANE else np.eye(1, 7, 6)
    undone = relative(graph.measured, np.repeat(origin, len(graph.measured), axis=0))
    neighbours: list[list[Any]] = [[] for _ in graph.ids]
    for edge, (i, j) in enumerate(graph.ends.tolist()):
        neighbours[i].append((j, graph.measured[edge]))
        neighbours[j].append((i, undone[edge]))
    poses, is_placed = np.repeat(origin, len(graph.ids), axis=0), np.zeros(len(graph.ids), bool)
    for root in range(len(poses)):
        queue, is_placed[root] = [] if is_placed[root] else [root], True
        for known in queue:
            for other, motion in neighbours[known]:
                if not is_placed[other]:
                    poses[other] = relative(relative(poses[known, None], origin), motion[None])[0]
                    is_placed[other] = True
                    queue.append(other)
    return poses


def information_roots(information: np.ndarray) -> np.ndarray:
    """Cholesky's L, or another root if a matrix is singular, as for a partial measurement."""
    try:
        return np.linalg.cholesky(information)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(information)
        return vectors * np.sqrt(np.maximum(values, 0))[:, None, :] @ vectors.mT


def _as_array(ids: list[int]) -> np.ndarray:
    array = np.array(ids)
    return array if array.dtype.kind in "iu" else np.array([*map(str, ids)])  # beyond 64 bits


def _plot(graph: g2o.Graph, x: np.ndarray, figure: Any) -> None:
    dim = 2 if graph.kind == g2o.PLANE else 3
    panels = figure.subplots(1, 2, subplot_kw={"projection": "3d"} if dim == 3 else {})
    start: Any = graph.poses
    is_loop = np.abs(graph.ends[:, 0] - graph.ends[:, 1]) > 1
    for axes, poses, title in zip(panels, (start, x), ("start", "result"), strict=True):
        for edges, colour, label in ((is_loop, "C1", "other edges"), (~is_loop, "C0", "path")):
            # One line with gaps, since a line for each edge would be slow to draw.
            segments = np.pad(
                poses[graph.ends[edges], :dim],
                [(0, 0), (0, 1), (0, 0)],
                "constant",
                constant_values=np.nan,
            )
            axes.plot(*segments.reshape(-1, dim).T, color=colour, linewidth=0.5, label=label)
        axes.set(title=title, xlabel="$x$", ylabel="$y$")
        axes.set_aspect("equal", adjustable="datalim")
        axes.locator_params(nbins=4)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
