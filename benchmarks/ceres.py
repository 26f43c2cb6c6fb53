"""Ceres as a peer, through `ceres_driver.cc`. On Debian it needs g++ and libceres-dev."""

import os
import subprocess
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lmrun._support.files import cache_dir
from lmrun.machine import usable_cores
from lmrun.problems.bundle import Bundle
from lmrun.problems.graph_errors import information_roots

SOURCE = Path(__file__).with_name("ceres_driver.cc")
_FLAGS = "-O3", "-DNDEBUG", "-std=c++17", "-I/usr/include/eigen3"


class Outcome(NamedTuple):
    """Its objectives are sums of squares, and so twice Ceres's costs."""

    seconds: float
    first_objective: float
    objective: float
    iterations: int


@cache
def driver() -> Path | None:
    program = cache_dir() / "ceres_driver"
    program.parent.mkdir(parents=True, exist_ok=True)
    if not (program.exists() and program.stat().st_mtime > SOURCE.stat().st_mtime):
        command = ["g++", *_FLAGS, SOURCE, "-o", program, "-lceres", "-lglog", "-pthread"]
        try:
            subprocess.run(command, check=True, capture_output=True)
        except (OSError, subprocess.CalledProcessError):
            print("Ceres is skipped: its driver needs g++ and libceres-dev.", flush=True)
            return None
    return program


def settings(recipe: Any) -> list[tuple[str, int, int]]:
    """Those worth trying: a linear solver, and the threads of Ceres and of the system's BLAS."""
    is_bundle, cores = isinstance(recipe, Bundle), usable_cores()
    solvers = ["DENSE_SCHUR", "SPARSE_SCHUR"] if is_bundle else ["SPARSE_NORMAL_CHOLESKY"]
    return [(s, *threads) for s in solvers for threads in ((1, 1), (cores, 1), (cores, cores))]


def write_input(recipe: Any, path: Path) -> str:
    """Returns the kind of the problem."""
    data, _ = recipe.load()
    if isinstance(recipe, Bundle):
        kind, tables = "bundle", [data.cameras, data.points, np.hstack([data.pairs, data.pixels])]
    else:
        ends, measured, information, _ = data.edges[data.kind.edge]
        roots = information_roots(information).reshape(len(ends), -1)
        kind = "plane" if data.kind.dim == 2 else "space"
        tables = [
            data.poses,
            np.c_[data.fixed or [0]],
            np.hstack([ends, measured, roots]),
        ]
    np.concatenate([part for t in tables for part in (t.shape, t.ravel())], dtype=float).tofile(
        path
    )
    return kind


def solve(kind: str, path: Path, setting: tuple[str, int, int], target: float = 0.0) -> Outcome:
    solver, threads, blas_threads = setting
    command = [str(word) for word in (driver(), kind, path, solver, threads, target / 2)]
    limits = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_THREAD_LIMIT"), str(blas_threads))
    done = subprocess.run(command, env=os.environ | limits, check=True, capture_output=True)
    seconds, first, last, iterations = map(float, done.stdout.split())
    return Outcome(seconds, 2 * first, 2 * last, int(iterations))
