"""Five jobs on the default device, which must be an accelerator, and on the CPU.

The run fails unless both reach the same objective by the same method. The five jobs make their own
data. A second table has the inner trials of steps.py on the accelerator, with the paper's data.
"""

import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import common
import jax.numpy as jnp
import numpy as np
import steps

import lmrun
from lmrun._support.device import current_device
from lmrun.problems.bundle import Bundle
from lmrun.problems.mnist import Mnist
from lmrun.problems.nmf import Nmf

#: The objectives agree to this share. Sums in another order change an unfinished run's path.
TOLERANCE = 1e-3

#: From a share of the full size and a folder for files, to a solve that can be repeated.
Job = Callable[[float, Path], Callable[[], Any]]


def nmf(size: float, folder: Path) -> Callable[[], Any]:
    problem = Nmf(int(500 * size), data="synthetic", ratings=int(100_000 * size)).build()
    return lambda: lmrun.solve(problem, "proposed", lmrun.Stop(iterations=5))


def mnist(size: float, folder: Path) -> Callable[[], Any]:
    problem = Mnist(int(6000 * size), (int(128 * size), 32), data="synthetic").build()
    return lambda: lmrun.solve(problem, "proposed", lmrun.Stop(iterations=5))


def examples_in_a_file(size: float, folder: Path) -> Callable[[], Any]:
    random = np.random.default_rng(0)
    np.save(folder / "rows.npy", random.normal(size=(int(200_000 * size), 60)))
    rows = np.load(folder / "rows.npy", mmap_mode="r")
    targets = np.tanh(rows.mean(axis=1)) + 0.01 * random.normal(size=len(rows))
    misfit = lmrun.Examples(lambda w, row, y: jnp.tanh(w @ row) - y, rows, targets)
    return lambda: lmrun.least_squares(misfit, np.zeros(60))


def sparse(size: float, folder: Path) -> Callable[[], Any]:
    problem = Bundle(data="synthetic", cameras=12, points=int(10_000 * size)).build()
    return lambda: lmrun.solve(problem, stop=lmrun.Stop(iterations=10))


def batch(size: float, folder: Path) -> Callable[[], Any]:
    t, rates = np.linspace(0, 4, 30), np.linspace(0.5, 1.5, int(100_000 * size))
    curves = np.random.default_rng(0).normal(2 * np.exp(-rates[:, None] * t), 0.01)

    def residual(p: Any, y: Any) -> Any:
        return p[0] * jnp.exp(-p[1] * t) - y

    return lambda: lmrun.least_squares_many(residual, [1, 1], (curves,))


JOBS: dict[str, Job] = {
    job.__name__: job for job in (nmf, mnist, examples_in_a_file, sparse, batch)
}


def outcome(found: Any) -> tuple[float, str]:
    """The objective, and what has run."""
    method = found.method if isinstance(found, lmrun.Result) else " ".join(np.unique(found.route))
    return float(np.sum(found.objective)), method


def measured(name: str) -> list[Any]:
    with tempfile.TemporaryDirectory() as folder:
        solve = JOBS[name](1, Path(folder))
        (first, _), (later, found) = common.timed(solve), common.timed(solve)
    return [first, later, *outcome(found)]


def device_name() -> str:
    return current_device().device_kind


def main() -> None:
    if (device := common.in_child(device_name)) == "cpu":
        sys.exit("JAX has found no accelerator.")
    on_device = [common.in_child(measured, name) for name in JOBS]
    trials = common.Table(*common.in_child(steps.inner_trials))
    os.environ["JAX_PLATFORMS"] = "cpu"
    on_cpu = [common.in_child(measured, name) for name in JOBS]

    rows, faults = [], []
    for name, ours, reference in zip(JOBS, on_device, on_cpu, strict=True):
        rows.append([name, *map(common.compared, ours[:2], reference[:2])])
        if ours[3] != reference[3] or not np.isclose(ours[2], reference[2], TOLERANCE, 0):
            faults.append(f"{name} gives {ours[2:]}, and on the CPU {reference[2:]}.")
    jobs = common.Table(
        [f"{device}, with the CPU as its peer", "a first solve", "a later solve"], rows
    )
    for name, table in ("gpu jobs", jobs), ("gpu trials", trials):
        print(table)
        table.save(name)
    sys.exit("\n".join(faults) or None)


if __name__ == "__main__":
    main()
