"""What a solver's step costs beside its bare oracle calls, and what a run costs to start.

An inner trial of `proposed`, with its share of the outer iterations, is compared with a bare pair:
one compiled call of a JVP and a VJP. Its times are by the solver's clock, as medians of three
turns. On Rosenbrock and the wave problem a bare pair is mostly the overhead of the call. On NMF the
rest of a trial is seven passes over vectors of 1.3 million entries. They also push the factors out
of the processor's cache, so that the two products take about one and a half times as long as in a
bare pair. That pair is taken along x itself, which favours the cache, so a further row takes it
along another vector. The dense pair forms the whole matrix UVᵀ, where lmrun's kernels visit only
the ratings.

Each baseline's time on MNIST is divided by that of its bare oracle calls, which are timed before
and after it and count at the faster rate. The inner steps of `abo` make no oracle calls.

The command line is the whole process of `lmrun solve problem=wave solver=auto`, beside one that
imports JAX and runs one operation. Later runs find their compiled code on disk. Here the ratio is
lmrun's time over the other's.
"""

import os
import subprocess
import sys
from collections.abc import Callable
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import Any

import common
import jax
import numpy as np
from jax import Array

import lmrun
from lmrun._driver.prepare import prepare
from lmrun.oracles import Oracles, Point

PROBLEMS = ("rosenbrock", "mnist", "nmf", "wave")
#: A solver and its bare calls take turns, so that a busy host does not slow only one of them.
TURNS = 3


def _on_device(problem: lmrun.Problem) -> tuple[Oracles, Array]:
    prepared = prepare(problem)
    return jax.device_put((prepared.oracles, prepared.x0))


def _pair(oracles: Oracles, point: Point, u: Array) -> Array:
    return oracles.vjp(point, oracles.jvp(point, u))


def _dense_pair(users: int, graph: Any) -> Callable[[Array, Array], Any]:
    """The NMF products by automatic differentiation through the whole matrix UVᵀ."""

    def pair(x: Array, u: Array) -> Any:
        _, push = jax.linearize(
            lambda x: (x[:users] @ x[users:].T)[graph.heads, graph.tails - users], x
        )
        return jax.linear_transpose(push, x)(push(u))

    return pair


def _run(name: str, solver: str, seconds: float, *overrides: str) -> lmrun.Result:
    problem, method = common.configured(f"problem={name}", f"solver={solver}", *overrides)
    return lmrun.solve(problem, method, lmrun.Stop(seconds, objective=1e-20))


def _inner_trial(name: str) -> list[list[Any]]:
    problem, _ = common.configured(f"problem={name}")
    oracles, x0 = _on_device(problem)
    pairs: dict[str, tuple[Any, ...]] = {name: (_pair, oracles, oracles.evaluate(x0), x0)}
    if problem.arrays and name == "nmf":
        dense = _dense_pair(len(problem.arrays(problem.x0)["U"]), problem.args[0])
        pairs["nmf, pair along another vector"] = _pair, oracles, oracles.evaluate(x0), 2 * x0
        pairs["nmf, dense pair"] = dense, *jax.device_put([problem.x0] * 2)
    turns = []
    for _ in range(TURNS):
        result = _run(name, "proposed", 5)
        bare = [common.seconds_per_call(*pair) for pair in pairs.values()]
        turns.append([result.seconds / result.counts["proxes"], *bare])
    trial, *bare = 1e3 * np.median(turns, axis=0)
    steps = result.counts["inner_iterations"]
    return [
        [label, steps, f"{trial:.3g}", f"{time:.3g}", f"{trial / time:.2f}"]
        for label, time in zip(pairs, bare, strict=True)
    ]


def inner_trials() -> common.Table:
    header = "`proposed`", "inner steps", "ms a trial", "ms a JVP + VJP", "ratio"
    return common.Table(header, [row for name in PROBLEMS for row in _inner_trial(name)])


def baselines() -> common.Table:
    oracles, x0 = _on_device(common.configured("problem=mnist")[0])
    point, rows = oracles.evaluate(x0), []
    calls = {
        "c_evals": (Oracles.evaluate, oracles, x0),
        "jvps": (Oracles.jvp, oracles, point, x0),
        "vjps": (Oracles.vjp, oracles, point, point.c),
    }

    def costs() -> list[float]:
        return [common.seconds_per_call(*call) for call in calls.values()]

    runs = {name: (name, 4) for name in ("dp", "pg", "gd", "abo")}
    runs["abo, one inner step"] = "abo", 4, "solver.max_inner=1"
    after = costs()
    for name, arguments in runs.items():
        before, result, after = after, _run("mnist", *arguments), costs()
        bare = np.minimum(before, after) @ [result.counts[key] for key in calls]
        inner = result.counts["inner_iterations"]
        rest = f"{1e3 * (result.seconds - bare) / inner:.2f}" if name == "abo" else ""
        rows.append([name, result.iterations, inner, f"{result.seconds / bare:.2f}", rest])
    header = [
        "on MNIST",
        "iterations",
        "inner steps",
        "time / bare oracle calls",
        "ms an inner step",
    ]
    return common.Table(header, rows)


def command_line() -> common.Table:
    """A whole process with a filled cache, beside one that only imports JAX and adds two arrays."""
    solve = [sys.executable, "-m", "lmrun", "solve", "problem=wave", "solver=auto"]
    bare = [sys.executable, "-c", "import jax.numpy as jnp; print(jnp.ones(3) + 1)"]
    with TemporaryDirectory() as folder:

        def seconds(command: list[str]) -> float:
            environment, started = os.environ | {"LMRUN_CACHE_DIR": folder}, perf_counter()
            subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
            return perf_counter() - started

        first = seconds(solve)
        later, least = np.median([[seconds(solve), seconds(bare)] for _ in range(5)], axis=0)
    header = "first run, s", "a later run, s", "JAX and one operation, s", "ratio"
    return common.Table(header, [[f"{t:.2f}" for t in (first, later, least, later / least)]])


def measure() -> dict[str, common.Table]:
    trials, others = (common.Table(*common.in_child(part)) for part in (inner_trials, baselines))
    return {"inner trials": trials, "baselines": others, "command line": command_line()}
