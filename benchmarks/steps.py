"""What a solver's step costs beside its bare oracle calls, and what a run costs to start."""

import os
from collections.abc import Callable
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import Any

import common
import jax
from jax import Array

import lmrun
from lmrun._model.prepare import prepare
from lmrun.experiments.compilation_cache import use_compilation_cache
from lmrun.oracles import Oracles, Point

PROBLEMS = ("rosenbrock", "mnist", "nmf", "wave")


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


def inner_trials() -> None:
    rows = []
    for name in PROBLEMS:
        problem, _ = common.configured(f"problem={name}")
        oracles, x0, _ = prepare(problem)
        result = _run(name, "proposed", 5)
        trial = result.seconds / result.counts["proxes"]
        bare = {name: common.seconds_per_call(_pair, oracles, oracles.evaluate(x0), x0)}
        if problem.arrays and name == "nmf":
            dense = _dense_pair(len(problem.arrays(problem.x0)["U"]), problem.args[0])
            bare["nmf, dense pair"] = common.seconds_per_call(
                dense, *jax.device_put([problem.x0] * 2)
            )
        steps = result.counts["inner_iterations"]
        rows += [
            [k, steps, f"{1e3 * trial:.3g}", f"{1e3 * t:.3g}", f"{trial / t:.2f}"]
            for k, t in bare.items()
        ]
    common.print_table(["proposed", "inner steps", "ms a trial", "ms a JVP + VJP", "ratio"], rows)


def baselines() -> None:
    oracles, x0, _ = prepare(common.configured("problem=mnist")[0])
    point, rows = oracles.evaluate(x0), []
    cost = {
        "c_evals": common.seconds_per_call(Oracles.evaluate, oracles, x0),
        "jvps": common.seconds_per_call(Oracles.jvp, oracles, point, x0),
        "vjps": common.seconds_per_call(Oracles.vjp, oracles, point, point.c),
    }
    runs = {name: _run("mnist", name, 4) for name in ("dp", "pg", "gd", "abo")}
    runs["abo, one inner step"] = _run("mnist", "abo", 4, "solver.max_inner=1")
    for name, result in runs.items():
        bare = sum(result.counts[key] * seconds for key, seconds in cost.items())
        inner = result.counts["inner_iterations"]
        rest = f"{1e3 * (result.seconds - bare) / inner:.2f}" if name == "abo" else ""
        rows.append([name, result.iterations, inner, f"{result.seconds / bare:.2f}", rest])
    header = [
        "on mnist",
        "iterations",
        "inner steps",
        "time / bare oracle calls",
        "ms an inner step",
    ]
    common.print_table(header, rows)


def start_up(name: str) -> list[float]:
    use_compilation_cache()
    started = perf_counter()
    result = _run(name, "proposed", 1)
    loading = perf_counter() - started - result.seconds - result.compile_seconds
    return [loading, result.compile_seconds, common.peak_megabytes()]


def start_ups() -> None:
    with TemporaryDirectory() as empty:
        os.environ |= {"JAX_COMPILATION_CACHE_DIR": empty, "NUMBA_CACHE_DIR": empty}
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.05"
        rows = []
        for name in PROBLEMS:
            first, second = (common.in_child(__file__, {"name": name}) for _ in range(2))
            rows.append(
                [name, *(f"{s:.1f}" for s in (first[0], first[1], second[1])), f"{first[2]:.0f}"]
            )
    common.print_table(["proposed", "set-up, s", "compile, s", "second run", "peak MB"], rows)


if __name__ == "__main__":
    common.serve_child(start_up)
    start_ups()
    inner_trials()
    baselines()
