"""Pose-graph optimisation: place a robot's poses and landmarks to agree with its measurements."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np

from lmrun import InputError, Problem, checks
from lmrun import _rotations as rotations
from lmrun.losses import named_loss
from lmrun.pytrees import Layout

from . import graph_start
from .datasets import g2o
from .datasets.g2o_lines import EDGES, PLANE, SPACE
from .datasets.number_files import TextFile
from .graph_errors import Terms, poses_of, relative, residuals, terms_of, vertices_of, wrapped


@dataclass(frozen=True)
class PoseGraph:
    """The poses of a robot and its landmarks, from measurements of each as seen from others.

    Attributes:
        path: A g2o file of a graph in the plane or in space, which may be compressed.
        data: "real" reads `path`, and "synthetic" makes a graph.
        loss: "linear", or a robust loss: "huber", "soft_l1", "cauchy" or "arctan".
        f_scale: For a robust loss, the error in standard deviations at which outliers begin.
        axis: -1 applies a robust loss to the length of an edge's error. None applies it to
            each coordinate.
        poses, dim: The size of a synthetic graph, and whether it has 2 or 3 dimensions.
        error: "g2o" defines the error of a measured pose as g2o does, and "ceres" as the examples
            of Ceres do.
        start: "given" is the graph's own start. "best" is that or the start of the chordal method,
            whichever has the lower objective.
    """

    path: str | None = None
    data: str = "real"
    loss: str = "linear"
    f_scale: float = 1.0
    poses: int = 300
    dim: int = 2
    axis: int | None = None
    error: str = "g2o"
    start: str = "best"

    def __post_init__(self) -> None:
        checks.validate(self, path=checks.optional(checks.text), loss=checks.text)
        checks.validate(self, data=checks.one_of("real", "synthetic"), dim=checks.integer(2, 3))
        checks.validate(self, poses=checks.integer(2), error=checks.one_of("g2o", "ceres"))
        checks.validate(self, start=checks.one_of("best", "given"))
        checks.validate(
            self, axis=checks.optional(checks.number("-1 or null", lambda v: v == -1, int))
        )
        named_loss(self.loss, self.f_scale)
        if (self.path is None) == (self.data == "real"):
            raise InputError("give either problem.path, a g2o file, or problem.data=synthetic.")
        checks.require_memory(f"a graph of {self.poses:,} poses", 20_000 * self.poses)

    def load(self, seed: int = 0) -> tuple[g2o.Graph, dict[str, str]]:
        """The graph at its own start, and where it came from."""
        if self.path is None:
            return self._synthetic(np.random.default_rng(seed)), {"source": "synthetic"}
        file = TextFile.read(self.path)
        return graph_start.along_a_tree(g2o.parse(file)), file.provenance

    def build(self, seed: int = 0) -> Problem:
        """The problem. Only a synthetic graph depends on `seed`."""
        given, provenance = self.load(seed)
        graph, terms, held = given, terms_of(given), _held_rows(given)
        if self.start == "best":
            starts = given, graph_start.chordal(given, terms, held)
            graph = min(starts, key=partial(self._objective, terms))
            provenance |= {"start": "given" if graph is given else "chordal"}
        x0, start = _variables(graph)
        is_held = np.isin(np.arange(len(graph.ids)), held)[:, None]

        def solved(x: Any) -> g2o.Graph:
            vertices = vertices_of(x, start)[:-1]
            if graph.kind == PLANE:
                vertices[:, 2] = wrapped(vertices[:, 2])
            return graph._replace(vertices=vertices)

        def metrics(x: Any) -> dict[str, float]:
            own = _flat(residuals(x, start, terms, self.error))
            by_g2o = own if self.error == "g2o" else _flat(residuals(x, start, terms, "g2o"))
            return {"chi2": by_g2o @ by_g2o, "rms_error": np.sqrt(np.mean(own**2))}

        return Problem(
            c=residuals,
            x0=x0,
            args=(start, terms, self.error),
            h=named_loss(self.loss, self.f_scale, self.axis),
            fixed=_by_kind(graph, is_held.repeat(graph.kind.degrees_of_freedom, axis=1)),
            metrics=metrics,
            arrays=lambda x: _arrays(solved(x)),
            plot=lambda x, figure: _plot(given, solved(x), figure),
            export=lambda x: {".g2o": g2o.as_text(solved(x))},
            provenance=provenance,
            warnings=graph.warnings,
        )

    @np.errstate(all="ignore")
    def _objective(self, terms: dict[str, Terms], graph: g2o.Graph) -> float:
        errors = residuals(*_variables(graph), terms, self.error)
        with jax.enable_x64(True):
            loss = named_loss(self.loss, self.f_scale, self.axis).bind(Layout.of(errors))
            return float(loss.value(_flat(errors)))

    def _synthetic(self, random: np.random.Generator) -> g2o.Graph:
        """A spiral, on which each pose is measured from the last one and from the last lap."""
        lap, steps = max(3, round(2 * self.poses**0.5)), np.arange(self.poses)
        angles, laps = 2 * np.pi * steps / lap, steps / lap
        radii = lap / (2 * np.pi) + (laps if self.dim == 2 else np.sin(laps))
        truth = np.stack([radii * np.cos(angles), radii * np.sin(angles), angles + np.pi / 2], 1)
        ends = np.concatenate([np.stack([steps[:-gap], steps[gap:]], axis=1) for gap in (1, lap)])
        kind, deviations = PLANE, np.array([0.05, 0.05, 0.02])
        if self.dim == 3:
            kind, deviations = SPACE, np.repeat([0.05, 0.02], 3)
            turns = rotations.quaternion_of(np.outer(truth[:, 2], [0, 0, 1]))
            truth = np.column_stack([truth[:, :2], laps, turns])
        exact = relative(truth[ends[:, 0]], truth[ends[:, 1]])
        noisy = random.normal(0, deviations, (len(ends), len(deviations)))
        noisy[:, :3] += exact[:, :3]
        deviations[3:] /= 2 if self.error == "g2o" else 1  # whose error in space has half angles
        information = np.tile(np.diag(deviations**-2), (len(ends), 1, 1))
        parts = ends.astype(np.int32), poses_of(noisy, exact), information
        # The start is by odometry alone, whose errors add up.
        odometry = {kind.edge: g2o.Edges(*(part[: self.poses - 1] for part in parts))}  # type: ignore[arg-type]
        graph = g2o.Graph(kind, steps.tolist(), truth * np.nan, self.poses, odometry, [], {})
        return graph_start.along_a_tree(graph)._replace(edges={kind.edge: g2o.Edges(*parts)})


def _held_rows(graph: g2o.Graph) -> list[int]:
    """Without a FIX line the first pose is held, unless a whole pose has a prior, as in g2o."""
    priors = (EDGES[tag] for tag in graph.edges if len(EDGES[tag].ends) == 1)
    return graph.fixed or [0] * all(prior.measures != "pose" for prior in priors)


def _variables(graph: g2o.Graph) -> tuple[Any, np.ndarray]:
    """x at the graph's vertices, and the `start` that goes with it."""
    vertices = graph.vertices
    rows = vertices if graph.kind == PLANE else np.pad(vertices[:, :3], ((0, 0), (0, 3)))
    return _by_kind(graph, rows), graph.with_origin()


def _by_kind(graph: g2o.Graph, rows: np.ndarray) -> Any:
    """In the shape of x, from a row for each vertex."""
    poses, points = np.split(rows, [graph.pose_count])
    return {"poses": poses, "points": points[:, : graph.kind.dim]} if len(points) else poses


def _flat(errors: Any) -> Any:
    return Layout.of(errors).ravel(errors, np)


def _arrays(graph: g2o.Graph) -> dict[str, np.ndarray]:
    ids = np.array(graph.ids)
    ids = ids if ids.dtype.kind in "iu" else np.array([*map(str, graph.ids)])  # beyond 64 bits
    landmarks = {"point_ids": ids[graph.pose_count :], "points": graph.points}
    arrays = {"ids": ids[: graph.pose_count], "poses": graph.poses}
    return arrays | landmarks if len(graph.points) else arrays


def _plot(given: g2o.Graph, solved: g2o.Graph, figure: Any) -> None:
    dim = given.kind.dim
    panels = figure.subplots(1, 2, subplot_kw={"projection": "3d"} if dim == 3 else {})
    ends = np.vstack([edges.ends for edges in given.edges.values()])
    ends = ends[(ends < given.pose_count).all(axis=1)]
    is_loop = np.abs(ends[:, 0] - ends[:, 1]) > 1
    for axes, graph, title in zip(panels, (given, solved), ("as given", "result"), strict=True):
        for edges, colour, label in ((is_loop, "C1", "other edges"), (~is_loop, "C0", "path")):
            # One line with gaps, since a line for each edge would be slow to draw.
            gaps = np.full((edges.sum(), 1, dim), np.nan)
            line = np.hstack([graph.poses[ends[edges], :dim], gaps]).reshape(-1, dim)
            axes.plot(*line.T, color=colour, linewidth=0.5, label=label if edges.any() else None)
        if len(graph.points):
            axes.plot(*graph.points.T, ".", color="C2", markersize=3, label="landmarks")
        axes.set(title=title, xlabel="$x$", ylabel="$y$")
        if dim == 3:  # a cube, or the heights of a flat graph would look like hills
            low, high = graph.vertices[:, :3].min(axis=0), graph.vertices[:, :3].max(axis=0)
            axes.auto_scale_xyz(*((low + high) / 2 + np.outer([-1, 1], max(high - low) / 2)).T)
        axes.set_aspect("equal", adjustable="datalim")
        axes.locator_params(nbins=4)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
