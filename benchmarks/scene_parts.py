"""Judge the damping of the sparse method on random parts of a real bundle adjustment.

    python benchmarks/scene_parts.py FILE [--seeds 201 221]

Synthetic scenes lack the far points and the outliers for which these heuristics exist. A run has
*arrived* when it is within 1e-4 of the lowest F that any variant finds on that part.
"""

import argparse

import common
import numpy as np
from ablation_cases import Case
from heuristics import HEURISTICS, Ablation

from lmrun import Problem
from lmrun.problems import bundle
from lmrun.problems.datasets.bal import Scene

ALL_ON, ITERATIONS = "all on", 100
VARIANTS = {ALL_ON: {}} | {
    name: heuristic.off
    for name, heuristic in HEURISTICS.items()
    if heuristic.methods[0] == "sparse"
}


def part_of(scene: Scene, seed: int) -> Problem:
    """A run of 15 to 30 cameras, and half of the points that two of them see."""
    random = np.random.default_rng(seed)
    count = min(random.integers(15, 31), len(scene.cameras))
    first = random.integers(len(scene.cameras) - count + 1)
    camera, point = scene.pairs.T
    kept = (first <= camera) & (camera < first + count)
    views = np.bincount(point[kept], minlength=len(scene.points))
    kept &= ((views >= 2) & (random.random(len(views)) < 0.5))[point]
    (cameras, rows), (points, columns) = (
        np.unique(i, return_inverse=True) for i in scene.pairs[kept].T
    )
    x0 = {"cameras": scene.cameras[cameras], "points": scene.points[points]}
    return Problem(
        c=bundle.residuals, x0=x0, args=(np.stack([rows, columns], 1), scene.pixels[kept])
    )


def trials_to_arrive(problem: Problem) -> list[float]:
    ablation = Ablation(Case(problem, [None]), ITERATIONS)
    runs = [next(ablation.results(off=off)).trace["objective"] for off in VARIANTS.values()]
    goal = (1 + 1e-4) * min(run.min() for run in runs)
    return [min(run.index[run <= goal], default=np.inf) for run in runs]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("file")
    parser.add_argument("--seeds", type=int, nargs=2, default=(201, 221))
    options = parser.parse_args()
    scene, _ = bundle.Bundle(options.file).load()
    trials = np.array([trials_to_arrive(part_of(scene, seed)) for seed in range(*options.seeds)])
    rows = []
    for name, column in zip(VARIANTS, trials.T, strict=True):
        both = np.isfinite(column) & np.isfinite(trials[:, 0])
        ratio = np.exp(np.log(column[both] / trials[both, 0]).mean())
        rows.append([name, f"{np.isfinite(column).sum()} of {len(column)}", f"{ratio:.2f}"])
    print(common.Table(["switched off", "parts on which it arrives", "trials"], rows))


if __name__ == "__main__":
    main()
