"""Correct digits on NIST's certified regressions: `auto` beside SciPy and optimistix.

    python benchmarks/nist.py FOLDER

FOLDER holds the 27 .dat files of the nonlinear regression section of NIST's Statistical Reference
Datasets; the default is $LMRUN_DATA_DIR/nist. All solvers get exact Jacobians. This is also the
part `accuracy` of bench.py.

A start's score is the correct digits of its worst parameter, at most 11. A moved start differs from
NIST's by up to 10%. All have their default settings, but "tight" means tolerances of 1e-15 for
SciPy's trf and of 1e-12 for optimistix, with 10,000 steps.
"""

import os
import sys
from functools import partial
from pathlib import Path
from typing import Any

import common
import jax
import numpy as np
import optimistix
import scipy.optimize
from nist_problems import MODELS, Regression, digits, load

import lmrun

FOLDER = Path(os.environ.get("LMRUN_DATA_DIR", ""), "nist")
MOVED_STARTS = 5  # for each of NIST's, with every parameter moved by up to 10%


def solvers_for(problem: Regression) -> dict[str, Any]:
    def residual(x: Any, _: Any = None) -> Any:
        return problem.residual(x, *problem.args)

    function, jacobian = jax.jit(residual), jax.jit(jax.jacfwd(residual))
    marquardt = optimistix.LevenbergMarquardt(1e-12, 1e-12)

    def with_scipy(start: Any, **options: Any) -> Any:
        with np.errstate(all="ignore"):
            return scipy.optimize.least_squares(function, start, jacobian, **options).x

    return {
        "auto": lambda start: lmrun.least_squares(problem.residual, start, problem.args).x,
        "SciPy": with_scipy,
        "SciPy, tight": partial(with_scipy, ftol=1e-15, xtol=1e-15, gtol=1e-15, max_nfev=10_000),
        "optimistix, tight": lambda start: (
            optimistix.least_squares(
                residual, marquardt, start, max_steps=10_000, throw=False
            ).value
        ),
    }


def measure(folder: Path = FOLDER) -> dict[str, common.Table]:
    if not (folder / "Misra1a.dat").is_file():
        print(f"NIST's regressions are not in {folder}, so accuracy is not measured.")
        return {}
    random, rows, given, moved = np.random.default_rng(0), [], [], []
    for name in sorted(MODELS):
        problem = load(folder, name)
        solvers = solvers_for(problem)
        for number, start in enumerate(problem.starts, 1):
            others = start * random.uniform(0.9, 1.1, (MOVED_STARTS, start.size))
            scores = [
                [digits(s(x0), problem.certified) for s in solvers.values()]
                for x0 in (start, *others)
            ]
            errors = lmrun.least_squares(problem.residual, start, problem.args).standard_errors()
            rows.append(
                [
                    f"{name}, {number}",
                    *(f"{d:.1f}" for d in (*scores[0], digits(errors, problem.deviations))),
                ]
            )
            given.append(scores[0])
            moved += scores[1:]
    print(common.Table(["digits", *solvers, "auto's standard errors"], rows))
    summary = [
        [f"6 digits or more, of {len(given)} starts", *np.sum(np.array(given) >= 6, axis=0)],
        ["fewest digits", *np.min(given, axis=0).round(1)],
        ["mean digits", *np.mean(given, axis=0).round(1)],
        [f"6 digits or more, of {len(moved)} moved starts", *np.sum(np.array(moved) >= 6, axis=0)],
    ]
    return {"accuracy": common.Table(["", *solvers], summary)}


if __name__ == "__main__":
    print(*(measure(*map(Path, sys.argv[1:2])) or sys.exit(__doc__)).values(), sep="\n")
