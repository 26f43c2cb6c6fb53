"""Large sparse problems, against Ceres, GTSAM, Newton's method and SciPy.

The files are those in `bal/` and `g2o/` of $LMRUN_DATA_DIR and cubicle, or else synthetic ones.

Ceres needs g++ and Debian's libceres-dev, and is skipped without them. The target is within 1e-4 of
the lower of the minima that `auto` and Ceres find. `auto` solves each file with the built-in model
and with that of plain_models.py. The graphs have the error of Ceres's examples and the start in the
file, so that all entrants do the same work. The damping of the sparse method, and the rule for
taking J by blocks, were chosen with these files in view.

The times are medians of five turns, without compilation. A plan has analysed the pattern
beforehand, while Ceres does that in every `Solve`. Without a plan, `auto` also traces the model,
and finds, colours and analyses the pattern. Ceres has the same residuals, OpenBLAS, and the fastest
of its solvers and thread counts. GTSAM's residuals differ slightly, so its target is near its own
minimum. It is not run on cubicle, whose information matrices are indefinite.

The table of starts has all that comes before the first step in a new process. Bratu's equation is
solved to a sum of squares of 1e-20. The global fit has two shared parameters, three for each curve
and 30,000 residuals, and SciPy ends at its default tolerances. Two synthetic scenes, of Ladybug's
size and ten times that, show how the cost grows.
"""

import os
from collections.abc import Callable
from functools import partial
from math import inf
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple
from unittest.mock import patch

import ceres
import common
import large_problems as large
import numpy as np
import scipy.optimize
from plain_models import plainly_written

import lmrun
from lmrun import Stop
from lmrun._support.files import cache_dir
from lmrun.problems.bundle import Bundle
from lmrun.problems.datasets import bal, g2o
from lmrun.problems.pose_graph import PoseGraph

SEED, TURNS, NEAR = 101, 5, 1 + 1e-4
#: For the run that finds the minimum, and for one that misses it.
ITERATIONS = 60
FEW_CAMERAS = 21


def _first_cameras(recipe: Bundle) -> Bundle:
    """With the points that two of them see. Ceres's steps are very cheap on so few."""
    scene = recipe.load()[0]
    (camera, point), path = scene.pairs.T, cache_dir() / "first-cameras.bal"
    kept = camera < FEW_CAMERAS
    kept &= (np.bincount(point[kept], minlength=len(scene.points)) >= 2)[point]
    points, columns = np.unique(point[kept], return_inverse=True)
    parts = scene.cameras[:FEW_CAMERAS], scene.points[points], np.c_[camera[kept], columns]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(bal.as_text(bal.Scene(*parts, scene.pixels[kept])))
    return Bundle(str(path))


def recipes() -> dict[str, Any]:
    folder = Path(os.environ.get("LMRUN_DATA_DIR") or os.devnull)
    found: dict[str, Any] = {p.stem: Bundle(str(p)) for p in sorted(folder.glob("bal/*"))}
    found |= {f"its first {FEW_CAMERAS} cameras": _first_cameras(r) for r in [*found.values()][:1]}
    like_ceres: Any = {"error": "ceres", "start": "given"}
    graphs = [*sorted(folder.glob("g2o/*")), *folder.glob("more-g2o/cubicle*")]
    found |= {p.name.partition(".")[0]: PoseGraph(str(p), **like_ceres) for p in graphs}
    return found or {
        "synthetic scene": Bundle(data="synthetic", cameras=49, points=8000),
        "synthetic graph": PoseGraph(data="synthetic", poses=2500, dim=3, **like_ceres),
    }


def first_solve(name: str) -> list[float]:
    """In a new process: the seconds before the first step, and the peak memory."""
    result = lmrun.solve(recipes()[name].build(), stop=Stop(iterations=3))
    return [result.compile_seconds, common.peak_megabytes()]


class Gtsam(NamedTuple):
    least: float
    #: Times one solve to near that objective.
    seconds: Callable[[], float]


def by_gtsam(recipe: Any, path: Path) -> Gtsam | None:
    """Its residuals differ slightly, so its target is near its own minimum."""
    try:
        import gtsam
    except ImportError:
        print("GTSAM is skipped: it is not installed.", flush=True)
        return None
    graph = recipe.load()[0]
    edges = graph.edges[graph.kind.edge]
    if np.linalg.eigvalsh(edges.information).min() <= 0:  # which it cannot factorise
        return None
    path.write_text(g2o.as_text(graph._replace(ids=list(range(len(graph.ids))), fixed=[])))
    factors, start = gtsam.readG2o(str(path), is_3d := graph.kind.dim == 3)
    noise = gtsam.noiseModel.Isotropic.Sigma(graph.kind.degrees_of_freedom, 1e-4)
    for row in graph.fixed or [0]:
        prior = gtsam.PriorFactorPose3 if is_3d else gtsam.PriorFactorPose2
        factors.add(prior(row, start.atPose3(row) if is_3d else start.atPose2(row), noise))
    settings = gtsam.LevenbergMarquardtParams()
    settings.setRelativeErrorTol(1e-8)
    least = factors.error(gtsam.LevenbergMarquardtOptimizer(factors, start, settings).optimize())
    settings.setErrorTol(NEAR * least)

    def solve() -> None:
        gtsam.LevenbergMarquardtOptimizer(factors, start, settings).optimize()

    return Gtsam(least, lambda: common.timed(solve)[0])


def _ceres(recipe: Any, path: Path, own: lmrun.Result) -> tuple[float, Callable[[], float] | None]:
    """The target, from the lower of the two minima, and a solve with Ceres's best settings."""
    if not ceres.driver():
        return NEAR * own.objective, None
    kind, choices = ceres.write_input(recipe, path), ceres.settings(recipe)
    whole = ceres.solve(kind, path, choices[0])
    assert np.isclose(whole.first_objective, own.trace["objective"][0], rtol=1e-9)
    target = NEAR * min(whole.objective, own.objective)

    def seconds(setting: Any) -> float:
        outcome = ceres.solve(kind, path, setting, target)
        return outcome.seconds if outcome.objective <= target else inf

    best = min(choices, key=lambda setting: min(seconds(setting), seconds(setting)))
    return target, lambda: seconds(best)


def _one_file(recipe: Any, folder: Path) -> dict[str, float]:
    """Median seconds by the name of a column."""
    built_in = recipe.build()
    problems = {"built in": built_in, "plain": plainly_written(built_in)}
    plans = {name: lmrun.prepare(problem) for name, problem in problems.items()}
    first = [plan.solve(stop=Stop(iterations=ITERATIONS)) for plan in plans.values()]
    assert np.isclose(*(result.trace["objective"][0] for result in first), rtol=1e-9)
    target, by_ceres = _ceres(recipe, folder / "input", first[0])
    gtsam = by_gtsam(recipe, folder / "input.g2o") if isinstance(recipe, PoseGraph) else None
    turns, stop = [], Stop(objective=target, iterations=ITERATIONS)
    solves = {name: plan.solve for name, plan in plans.items()}
    solves["plain, without a plan"] = partial(lmrun.solve, problems["plain"])
    for _ in range(TURNS):
        seconds = {}
        for name, solve in solves.items():
            wall, result = common.timed(partial(solve, stop=stop))
            seconds[name] = wall if result.success else inf
        peers = {"Ceres": by_ceres, "GTSAM": gtsam and gtsam.seconds}
        turns.append(seconds | {name: peer() if peer else np.nan for name, peer in peers.items()})
    return {name: float(np.median([turn[name] for turn in turns])) for name in turns[0]}


def files() -> dict[str, common.Table]:
    times, starts = {}, []
    with TemporaryDirectory() as folder:
        for name, recipe in recipes().items():
            times[name] = _one_file(recipe, Path(folder))
            seconds, megabytes = common.in_child(first_solve, name)
            starts.append([name, f"{seconds:.1f}", f"{megabytes:.0f}"])
        with patch.dict(os.environ, NUMBA_CACHE_DIR=folder):
            seconds, megabytes = common.in_child(first_solve, name := starts[0][0])
    starts.append([f"{name}, right after installing", f"{seconds:.1f}", f"{megabytes:.0f}"])

    forms = "built in", "plain"
    columns = *forms, "plain, without a plan", "Ceres", "GTSAM"
    rows = [[name, *(common.as_seconds(t[c]) for c in columns)] for name, t in times.items()]
    ratios = {name: [t["Ceres"] / t[form] for form in forms] for name, t in times.items()}
    ratios["geometric mean"] = np.exp(np.log([*ratios.values()]).mean(axis=0))
    return {
        "sparse files": common.Table(["file", *(f"{column}, s" for column in columns)], rows),
        "sparse ratios": common.Table(
            ["file", "Ceres ÷ `auto`, built-in model", "Ceres ÷ `auto`, plainly written model"],
            [[name, *map(common.as_ratio, pair)] for name, pair in ratios.items()],
        ),
        "sparse starts": common.Table(["file", "detection and compilation, s", "peak MB"], starts),
    }


def _global_fit_by_scipy(problem: lmrun.Problem, pattern: Any) -> np.ndarray:
    found = scipy.optimize.least_squares(
        large.peaks, problem.x0, args=(*problem.args, np), jac_sparsity=pattern
    )
    variance = 2 * found.cost / (pattern.shape[0] - pattern.shape[1])
    return np.sqrt(variance * np.diag(np.linalg.inv((found.jac.T @ found.jac).toarray())))


def others() -> common.Table:
    bratu, fit, pattern = (
        large.bratu(100),
        large.global_fit(SEED),
        large.global_fit_pattern(300, 100),
    )
    pairs = {
        ("Bratu, 100 × 100", "Newton with SuperLU"): (
            lambda: lmrun.solve(bratu, stop=Stop(objective=1e-20)).x,
            lambda: large.bratu_by_newton(100, 1e-20),
        ),
        ("300 curves, with standard errors", "SciPy with the pattern"): (
            lambda: lmrun.solve(fit).standard_errors(),
            lambda: _global_fit_by_scipy(fit, pattern),
        ),
    }
    rows = []
    for (name, peer), entrants in pairs.items():
        (first, own), theirs = common.timed(entrants[0]), entrants[1]()
        np.testing.assert_allclose(own, theirs, rtol=1e-3)
        turns = [[common.timed(entrant)[0] for entrant in entrants] for _ in range(TURNS)]
        a, b = np.median(turns, axis=0)
        rows.append([name, f"{a:.3g}", f"{b:.3g}, {peer}", common.as_ratio(b / a), f"{first:.1f}"])
    return common.Table(
        ["problem", "`auto`, s", "peer, s", "ratio", "`auto`'s first solve, s"], rows
    )


def scene_of_size(factor: int) -> list[Any]:
    """A ring of cameras, so that the factor grows in proportion too."""
    problem = Bundle(data="synthetic", cameras=49 * factor, points=7960 * factor).build(SEED)
    before = common.peak_megabytes()
    first, result = (lmrun.solve(problem, stop=Stop(iterations=6)) for _ in range(2))
    step, grown = result.seconds / (len(result.trace) - 1), common.peak_megabytes() - before
    observations = len(problem.args[0])
    return [f"{observations:,}", f"{step:.3g}", f"{first.compile_seconds:.1f}", f"{grown:.0f}"]


def measure() -> dict[str, common.Table]:
    header = "observations", "s a step", "detection and compilation, s", "MB for the solve"
    scale = common.Table(header, [common.in_child(scene_of_size, factor) for factor in (1, 10)])
    other = common.Table(*common.in_child(others))
    return files() | {"sparse others": other, "sparse scale": scale}
