"""The files that a run leaves when it ends."""

import json
import math
import os
import platform
from collections.abc import Callable
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np
import psutil

from ..errors import InputError, users_code
from ..files import atomic, write_text
from ..plots.overlay import draw_convergence
from ..plots.style import new_figure, save_figure, styled
from ..problem import Problem
from ..result import Result
from . import folder as names
from .config import Config
from .records import Record


def write_results(
    folder: Path, config: Config, problem: Problem, result: Result, circumstances: dict[str, Any]
) -> None:
    warnings = list(result.warnings)

    def attempt(hook: str, call: Callable[[], Any]) -> Any:
        """A mistake in an optional hook must not cost the run its result."""
        try:
            with users_code():
                return call()
        except (InputError, TypeError, ValueError, AttributeError) as error:
            warnings.append(f"the problem's {hook} hook failed: {error}")
            return None

    x, arrays, metrics, plot = result.x, problem.arrays, problem.metrics, problem.plot
    named = arrays and attempt("arrays", lambda: {k: np.asarray(a) for k, a in arrays(x).items()})
    with atomic(folder / names.SOLUTION) as file:
        np.savez(file, allow_pickle=False, **named or _default_arrays(x))
    measured = metrics and attempt("metrics", lambda: {k: float(v) for k, v in metrics(x).items()})
    if plot:
        attempt("plot", lambda: _draw_solution(folder, plot, x))

    summary = {
        "format_version": names.FORMAT_VERSION,
        "status": result.status,
        "message": result.message,
        "method": result.method,
        "objective": result.objective,
        "stationarity": result.stationarity,
        "iterations": result.iterations,
        "seconds": result.seconds,
        "compile_seconds": result.compile_seconds,
        **result.counts,
        "metrics": measured or {},
        "warnings": warnings,
        "data": dict(problem.provenance),
        **circumstances,
        "versions": {name: version(name) for name in ("lmrun", "jax", "jaxlib", "numpy", "flax")},
        "machine": machine(),
    }
    draw_convergence(Record(folder, config, summary), folder / names.CONVERGENCE_PICTURE)
    write_text(folder / names.RESULT, json.dumps(_strict(summary), indent=2) + "\n")


def _default_arrays(x: Any) -> dict[str, Any]:
    leaves = [pair for pair in jax.tree.leaves_with_path(x) if isinstance(pair[1], np.ndarray)]
    return {jax.tree_util.keystr(p, simple=True, separator="/") or "x": a for p, a in leaves}


@styled
def _draw_solution(folder: Path, plot: Callable[[Any, Any], None], x: Any) -> None:
    figure = new_figure(6.4, 4.2)
    plot(x, figure)
    save_figure(figure, folder / names.SOLUTION_PICTURE)


def _strict(value: Any) -> Any:
    """JSON has no NaN and no infinity: they become null."""
    if isinstance(value, dict):
        return {key: _strict(entry) for key, entry in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def machine() -> dict[str, Any]:
    processor = platform.processor() or platform.machine()
    with suppress(OSError, IndexError):
        processor = Path("/proc/cpuinfo").read_text().split("model name\t: ")[1].splitlines()[0]
    return {
        "system": f"{platform.system()} {platform.machine()}",
        "processor": processor,
        "cores": usable_cores(),
        "memory_gb": round(psutil.virtual_memory().total / 1e9),
        "device": jax.devices()[0].device_kind,
        "python": platform.python_version(),
    }
