"""Time per step and peak memory as the problems grow. Each row runs in a process of its own.

For `auto` on Rosenbrock an inner step is a direct solve. The larger NMF data are synthetic.
"""

import common

import lmrun

_SYNTHETIC = "problem=nmf problem.data=synthetic problem.ratings=1000000"
_WIDE = "problem.users=200000 problem.items=50000"
SIZES = {
    "rosenbrock, d = 10⁴": "problem=rosenbrock",
    "rosenbrock, d = 10⁵": "problem=rosenbrock problem.dim=100000",
    "rosenbrock, d = 10⁶": "problem=rosenbrock problem.dim=1000000",
    "mnist, 6,000 images": "problem=mnist",
    "mnist, 60,000 images": "problem=mnist problem.samples=60000",
    "nmf, 10⁵ ratings": "problem=nmf",
    "nmf, 10⁶ ratings, 6,040 × 3,706": f"{_SYNTHETIC} problem.users=6040 problem.items=3706",
    "nmf, 10⁶ ratings, 200,000 × 50,000, rank 20": (f"{_SYNTHETIC} {_WIDE} problem.rank=20"),
    "wave, 64 × 256": "problem=wave",
    "wave, 200 × 800": "problem=wave problem.cells=200 problem.steps=800 problem.observations=400",
}


#: Long enough that the start does not weigh on the mean; 3 s for the other sizes.
SECONDS = {"mnist, 60,000 images": 20}


def measure(overrides: str, solver: str, seconds: float) -> list[str]:
    problem, method = common.configured(*overrides.split(), f"solver={solver}")
    result = lmrun.solve(problem, method, lmrun.Stop(seconds, objective=1e-20))
    steps = result.counts["proxes" if solver == "proposed" else "inner_iterations"]
    return [f"{1e3 * result.seconds / steps:.3g}", f"{common.peak_megabytes():.0f}"]


if __name__ == "__main__":
    rows = []
    for name, overrides in SIZES.items():
        runs = [(overrides, solver, SECONDS.get(name, 3)) for solver in ("auto", "proposed")]
        rows.append([name, *(cell for run in runs for cell in common.in_child(measure, *run))])
    header = ["size", "auto: ms an inner step", "peak MB", "proposed: ms a trial", "peak MB"]
    print(table := common.Table(header, rows))
    table.save("scale")
