"""What a job leaves when it ends: the problem's optional hooks are called, and pictures drawn."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, users_code
from ..problem import Problem
from ..result import Result
from ..runs import folder as names
from ..runs.job_config import Config
from ..runs.records import Record
from ..runs.results import summary_of, write_exports, write_solution


def write_results(
    folder: Path, config: Config, problem: Problem, result: Result, circumstances: dict[str, Any]
) -> dict[str, Any]:
    """Write the solution and the pictures, and return what `result.json` is to hold."""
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
    write_solution(folder, x, named, result.multipliers)
    measured = metrics and attempt("metrics", lambda: {k: float(v) for k, v in metrics(x).items()})
    if export := problem.export:
        attempt("export", lambda: write_exports(folder, export(x)))
    if config["pictures"]:
        from ..plots.overlay import draw_convergence, draw_solution  # Matplotlib is slow to import

        if plot:
            attempt("plot", lambda: draw_solution(plot, x, folder / names.SOLUTION_PICTURE))

    circumstances = circumstances | {"minimum": problem.minimum}
    summary = summary_of(result, measured or {}, warnings, problem.provenance, circumstances)
    if config["pictures"]:
        draw_convergence(Record(folder, config, summary), folder / names.CONVERGENCE_PICTURE)
    return summary
