"""Bundle adjustment: move cameras and points until each point projects to where it was seen."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from lmrun import InputError, Problem, checks
from lmrun import _rotations as rotations
from lmrun.losses import named_loss

from .datasets import bal
from .datasets.number_files import TextFile

#: The picture shows at most so many points, and leaves out this percentage at each side.
_POINTS_DRAWN, _PERCENT_CUT = 50_000, 2


def residuals(x: dict[str, Any], pairs: Any, pixels: Any) -> Any:
    """The errors of the projections, in pixels. A camera looks along its negative z axis."""
    camera, point = pairs[:, 0], x["points"][pairs[:, 1]]
    turn, rest = rotations.quaternion_of(x["cameras"][:, :3])[camera], x["cameras"][camera, 3:]
    seen = rotations.rotate(turn, point) + rest[:, :3]
    flat = -seen[:, :2] / seen[:, 2:]
    squared = flat[:, :1] ** 2 + flat[:, 1:] ** 2
    focal_length, k1, k2 = rest[:, 3:4], rest[:, 4:5], rest[:, 5:]
    return focal_length * (1 + squared * (k1 + k2 * squared)) * flat - pixels


@dataclass(frozen=True)
class Bundle:
    """Cameras and points in space, from the places at which the points appear in the images.

    Attributes:
        path: A file in the BAL format, which may be compressed with gzip, bzip2 or xz.
        data: "real" reads `path`, and "synthetic" makes a scene.
        loss: "linear", or a robust loss: "huber", "soft_l1", "cauchy" or "arctan".
        f_scale: For a robust loss, the error in pixels at which outliers begin.
        axis: -1 applies a robust loss to the length of an observation's error. None applies it to
            each coordinate.
        cameras, points, views: The size of a synthetic scene. Each point is in `views` images.
    """

    path: str | None = None
    data: str = "real"
    loss: str = "linear"
    f_scale: float = 1.0
    cameras: int = 12
    points: int = 400
    views: int = 4
    axis: int | None = None

    def __post_init__(self) -> None:
        checks.validate(self, path=checks.optional(checks.text), loss=checks.text)
        checks.validate(self, data=checks.one_of("real", "synthetic"), points=checks.integer(1))
        checks.validate(self, cameras=checks.integer(2), views=checks.integer(2))
        checks.validate(
            self, axis=checks.optional(checks.number("-1 or null", lambda v: v == -1, int))
        )
        named_loss(self.loss, self.f_scale)
        if (self.path is None) == (self.data == "real"):
            raise InputError("give either problem.path, a BAL file, or problem.data=synthetic.")
        checks.require_memory(
            "the synthetic scene", 4000 * (self.cameras + self.points * self.views)
        )

    def load(self, seed: int = 0) -> tuple[bal.Scene, dict[str, str]]:
        """The scene at its start, and where it came from."""
        if self.path is None:
            return self._synthetic(np.random.default_rng(seed)), {"source": "synthetic"}
        file = TextFile.read(self.path)
        scene = bal.parse(file)
        with np.errstate(all="ignore"):
            errors = residuals(scene._asdict(), scene.pairs, scene.pixels)
        for index in np.flatnonzero(~np.isfinite(errors).all(axis=1))[:1].tolist():
            cause = "the point has no projection, since it lies in the plane of the camera"
            raise file.error(bal.line_of_observation(file, index), cause)
        return scene, file.provenance

    def build(self, seed: int = 0) -> Problem:
        """The problem. Only a synthetic scene depends on `seed`."""
        scene, provenance = self.load(seed)
        return Problem(
            c=residuals,
            x0={"cameras": scene.cameras, "points": scene.points},
            args=(scene.pairs, scene.pixels),
            h=named_loss(self.loss, self.f_scale, self.axis),
            metrics=partial(_metrics, scene),
            plot=partial(_plot, scene),
            export=lambda x: {".bal": bal.as_text(scene._replace(**x))},
            provenance=provenance,
        )

    def _synthetic(self, random: np.random.Generator) -> bal.Scene:
        """Cameras on a circle look at a ball of points, each of which some neighbours see."""
        count, views = self.cameras, min(self.views, self.cameras)
        cameras = np.tile([0.0, 0, 0, 0, 0, -4, 500, 0, 0], (count, 1))
        cameras[:, 1] = np.linspace(-np.pi, np.pi, count, endpoint=False)
        cameras += random.normal(size=cameras.shape) * [*[0.1] * 3, *[0.3] * 3, 20, 0.05, 0.01]
        points = random.normal(size=(self.points, 3))
        points *= random.uniform(1, 1.5, (self.points, 1)) / np.linalg.norm(points, axis=1)[:, None]
        first = random.integers(count, size=(self.points, 1))
        seeing = np.sort((first + np.arange(views)) % count, axis=1)
        pairs = np.stack([seeing.ravel(), np.repeat(np.arange(self.points), views)], axis=1)
        exact = residuals({"cameras": cameras, "points": points}, pairs, 0)
        pixels = exact + random.normal(0, 0.5, exact.shape)
        cameras += random.normal(size=cameras.shape) * [*[0.01] * 3, *[0.03] * 3, 5, 0.01, 0.001]
        points += random.normal(0, 0.03, points.shape)
        return bal.Scene(cameras, points, pairs.astype(np.int32), pixels)


def _distances(scene: bal.Scene, x: dict[str, np.ndarray]) -> np.ndarray:
    return np.linalg.norm(residuals(x, scene.pairs, scene.pixels), axis=1)


def _metrics(scene: bal.Scene, x: dict[str, np.ndarray]) -> dict[str, float]:
    distances = _distances(scene, x)
    return {"rms_error": np.sqrt(np.mean(distances**2)), "median_error": np.median(distances)}


def _plot(scene: bal.Scene, x: dict[str, np.ndarray], figure: Any) -> None:
    above, histogram = figure.subplots(1, 2, width_ratios=(3, 2))
    cameras, points = x["cameras"], x["points"][:: 1 + len(x["points"]) // _POINTS_DRAWN]
    centres = -rotations.rotate(rotations.quaternion_of(-cameras[:, :3]), cameras[:, 3:6])
    low, high = np.percentile(points, [_PERCENT_CUT, 100 - _PERCENT_CUT], axis=0)
    is_near = ((points >= low - (high - low) / 4) & (points <= high + (high - low) / 4)).all(axis=1)
    size = np.clip(200 / np.sqrt(len(points)), 1, 4)
    above.plot(*points[is_near, ::2].T, ".", color="grey", markersize=size, label="points")
    above.plot(*centres[:, ::2].T, "^", color="C3", markersize=4, label="cameras")
    above.set(xlabel="$x$", ylabel="$z$")
    above.set_aspect("equal", adjustable="datalim")

    errors = [np.clip(_distances(scene, at), 1e-3, 1e4) for at in (scene._asdict(), x)]
    bins = np.geomspace(np.min(errors) / 1.1, np.max(errors) * 1.1, 50)
    for values, label in zip(errors, ("at the start", "at the end"), strict=True):
        histogram.hist(values, bins, histtype="step", label=label)
    histogram.set(xscale="log", xlabel="error in pixels", ylabel="observations")
    figure.legend(loc="outside upper center", ncols=4)
