"""Plainly written models with `manifold=`, against GTSAM and SciPy.

This is the part `rotations` of bench.py.

A graph is solved by a plan from its given start, until each solver is near its own minimum. The two
minima differ slightly, since GTSAM measures an edge's error by the logarithm of a rigid motion. A
registration has 20 points, and the registrations are solved as a batch. SciPy's `lm` fits a
rotation vector with differences, and its loop is timed on 500 of them.
"""

from math import inf
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import common
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from scipy.spatial.transform import Rotation
from sparse_problems import NEAR, by_gtsam, recipes

import lmrun
from lmrun.problems.pose_graph import PoseGraph

TURNS, REGISTRATIONS, POINTS = 7, 10_000, 20
#: SciPy's loop is timed on so many of the registrations.
SAMPLE = 500


def turned(q: Any, points: Any) -> Any:
    twice = 2 * jnp.cross(q[..., :3], points)
    return points + q[..., 3:] * twice + jnp.cross(q[..., :3], twice)


def times(p: Any, q: Any) -> Any:
    (u, a), (v, b) = ((r[:, :3], r[:, 3:]) for r in (p, q))
    return jnp.hstack([a * v + b * u + jnp.cross(u, v), a * b - jnp.sum(u * v, 1, keepdims=True)])


def edge_errors(x: Any, ends: Any, measured: Any, roots: Any) -> Any:
    """Those of GTSAM to the first order: a shift and a rotation vector, in the measured frame."""
    (i, j), conjugate = ends.T, np.array([-1, -1, -1, 1])
    back = times(measured[:, 3:] * conjugate, x["q"][i] * conjugate)
    shift = turned(back, x["t"][j] - x["t"][i]) - turned(
        measured[:, 3:] * conjugate, measured[:, :3]
    )
    turn = times(back, x["q"][j])
    errors = jnp.hstack([shift, 2 * turn[:, :3] * jnp.sign(turn[:, 3:])])
    return jnp.einsum("kab,ka->kb", roots, errors)


def graph_row(name: str, recipe: PoseGraph, folder: Path) -> list[str]:
    """Each solver's seconds until it is within `NEAR` of its own minimum, from the given start."""
    graph = recipe.load()[0]
    edges, poses = graph.edges[graph.kind.edge], graph.poses
    plan = lmrun.prepare(
        edge_errors,
        {"q": poses[:, 3:], "t": poses[:, :3]},
        (edges.ends, edges.measured, np.linalg.cholesky(edges.information)),
        manifold={"q": lmrun.manifolds.Quaternion()},
        fixed=["q[0]", "t[0]"],
    )
    least, peer = plan.solve().objective, by_gtsam(recipe, folder / "input.g2o")
    assert peer, "GTSAM must be installed"

    def ours() -> float:
        seconds, fit = common.timed(lambda: plan.solve(stop=lmrun.Stop(objective=NEAR * least)))
        return seconds if fit.success else inf

    seconds = np.median([(ours(), peer.seconds()) for _ in range(TURNS)], axis=0)
    return [
        f"{name}, at χ² = {least:.5g} and {2 * peer.least:.5g}",
        "GTSAM",
        common.compared(*seconds),
    ]


def registration_rows() -> list[list[str]]:
    """A rotation and a shift from the identity, with rotations from all over the manifold."""
    random = np.random.default_rng(0)
    points = random.normal(size=(REGISTRATIONS, POINTS, 3))
    seen = points @ Rotation.random(REGISTRATIONS, 0).as_matrix().mT
    seen += random.normal(size=(REGISTRATIONS, 1, 3)) + random.normal(0, 0.01, points.shape)

    def batch() -> lmrun.Fits:
        return lmrun.least_squares_many(
            lambda x, points, seen: turned(x["q"], points) + x["t"] - seen,
            {"q": [0, 0, 0, 1], "t": [0, 0, 0]},
            (points, seen),
            manifold={"q": lmrun.manifolds.Quaternion()},
        )

    def one(k: int) -> float:
        def residual(x: np.ndarray) -> np.ndarray:
            return (Rotation.from_rotvec(x[:3]).apply(points[k]) + x[3:] - seen[k]).ravel()

        return 2 * scipy.optimize.least_squares(residual, np.zeros(6), method="lm").cost

    (first, _), (later, fits) = common.timed(batch), common.timed(batch)
    seconds, objectives = common.timed(lambda: [*map(one, range(SAMPLE))])
    assert fits.success.all()
    assert np.all(fits.objective[:SAMPLE] <= NEAR * np.array(objectives))
    name, theirs = f"{REGISTRATIONS:,} registrations", seconds * REGISTRATIONS / SAMPLE
    return [
        [f"{name}, {when}", "SciPy", common.compared(ours, theirs)]
        for when, ours in (("with compilation", first), ("again", later))
    ]


def measure() -> dict[str, common.Table]:
    graphs = {name: recipe for name, recipe in recipes().items() if "sphere" in name}
    graphs["300 poses"] = PoseGraph(data="synthetic", dim=3, error="ceres")
    with TemporaryDirectory() as folder:
        rows = [graph_row(name, recipe, Path(folder)) for name, recipe in graphs.items()]
    header = ["work", "peer", "time"]
    return {"rotations": common.Table(header, rows + registration_rows())}
