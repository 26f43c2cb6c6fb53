"""A pose graph with false loop closures, against GTSAM with the same robust loss.

The graph is g2o/intel.g2o in $LMRUN_DATA_DIR, and else a synthetic one.

It gets 100 edges between random poses. Both solvers apply the loss to the length of each edge's
error, with the scale 1. A cell has the root mean square distance from the positions that the true
edges give, and the time to the solver's own end. Huber's loss does not overcome the false edges.
"""

from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import common
import numpy as np
from sparse_problems import recipes

import lmrun
from lmrun.problems.datasets import g2o
from lmrun.problems.pose_graph import PoseGraph

SEED, FALSE_EDGES, SCALE = 101, 100, 1.0


def with_false_loops(graph: g2o.Graph) -> g2o.Graph:
    """Each says that two random poses are close, and is as sure of that as a true edge."""
    random, count = np.random.default_rng(SEED), len(graph.ids)
    ends = [np.sort(random.choice(count, 2, replace=False)) for _ in range(FALSE_EDGES)]
    true = graph.edges[graph.kind.edge]
    false = ends, random.normal(0, 0.3, (FALSE_EDGES, 3)), true.information[-FALSE_EDGES:]
    edges = g2o.Edges(*map(np.concatenate, zip(true[:3], false, strict=True)))
    return graph._replace(ids=list(range(count)), fixed=[], edges={graph.kind.edge: edges})


def _gtsam(path: Path, loss: str) -> Any:
    import gtsam

    models = gtsam.noiseModel
    kernel = {"huber": models.mEstimator.Huber, "cauchy": models.mEstimator.Cauchy}[loss]
    (plain, start), factors = gtsam.readG2o(str(path), False), gtsam.NonlinearFactorGraph()
    for edge in map(plain.at, range(plain.size())):
        noise = models.Robust.Create(kernel.Create(SCALE), edge.noiseModel())
        factors.add(gtsam.BetweenFactorPose2(*edge.keys(), edge.measured(), noise))
    factors.add(gtsam.PriorFactorPose2(0, start.atPose2(0), models.Isotropic.Sigma(3, 1e-4)))
    settings = gtsam.LevenbergMarquardtParams()
    settings.setRelativeErrorTol(1e-8)
    settings.setMaxIterations(1000)
    return lambda: gtsam.utilities.extractPose2(
        gtsam.LevenbergMarquardtOptimizer(factors, start, settings).optimize()
    )


def _distance(poses: np.ndarray, reference: np.ndarray) -> float:
    """The root mean square distance of the positions, after the best rigid motion."""
    a, b = ((z := p[:, 0] + 1j * p[:, 1]) - z.mean() for p in (poses, reference))
    return np.sqrt(np.mean(abs(a * np.exp(1j * np.angle(np.vdot(a, b))) - b) ** 2))


def rows() -> list[list[str]]:
    recipe, found = recipes().get("intel", PoseGraph(data="synthetic", poses=1000)), []
    clean = lmrun.solve(replace(recipe, error="g2o").build()).x
    with TemporaryDirectory() as folder:
        path = Path(folder, "false.g2o")
        path.write_text(g2o.as_text(with_false_loops(recipe.load()[0])))
        for loss in ("cauchy", "huber"):
            problem = PoseGraph(str(path), loss=loss, f_scale=SCALE, axis=-1).build()
            first, cells = lmrun.solve(problem), []
            for solve in (lambda problem=problem: lmrun.solve(problem).x, _gtsam(path, loss)):
                seconds, poses = common.timed(solve)
                cells.append(f"{_distance(poses, clean):.3g} m, in {seconds:.2g} s")
            found.append([f"`{loss}`", *cells, first.status])
    return found


def measure() -> dict[str, common.Table]:
    header = "loss", "`auto`", "GTSAM", "`auto`'s status"
    return {"false loops": common.Table(header, common.in_child(rows))}
