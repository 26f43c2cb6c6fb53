"""`solution.npz` and `result.json`, which a run leaves when it ends."""

import json
import math
import platform
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import fields
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np
import psutil

from .._support.device import current_device
from .._support.files import atomic, write_text
from ..machine import usable_cores
from ..result import Result
from ..stop import Status
from . import folder as names
from .own_files import own_path

#: The fields of a `Result` that have these types go into `result.json`.
_PLAIN_TYPES = Status, str, float, int


def write_solution(
    folder: Path, x: Any, arrays: Mapping[str, Any] | None, multipliers: Sequence[Any] = ()
) -> None:
    """Save `arrays`, or without them the leaves of x under their key paths."""
    of_constraints = {f"multipliers/{index}": array for index, array in enumerate(multipliers)}
    with atomic(folder / names.SOLUTION) as file:
        np.savez(file, allow_pickle=False, **{**of_constraints, **(arrays or _default_arrays(x))})


def write_exports(folder: Path, texts: Mapping[str, str]) -> None:
    """Save the solution in other formats, which `texts` has by their suffixes."""
    for suffix, text in texts.items():
        name = f"solution{suffix}"
        if not re.fullmatch(r"\.\w+", suffix) or name in (names.SOLUTION, names.SOLUTION_PICTURE):
            raise ValueError(f"{suffix!r} is no suffix such as '.csv', or it is taken.")
        with own_path(folder / name) as path:
            write_text(path, text)


def summary_of(
    result: Result,
    metrics: Mapping[str, float],
    warnings: list[str],
    provenance: Mapping[str, str],
    circumstances: Mapping[str, Any],
) -> dict[str, Any]:
    """The content of `result.json`."""
    return {
        "format_version": names.FORMAT_VERSION,
        **{f.name: getattr(result, f.name) for f in fields(result) if f.type in _PLAIN_TYPES},
        **result.counts,
        "metrics": metrics,
        "warnings": warnings,
        "data": dict(provenance),
        **circumstances,
        "versions": {name: version(name) for name in ("lmrun", "jax", "jaxlib", "numpy", "flax")},
        "machine": machine(),
    }


def write_summary(folder: Path, summary: dict[str, Any]) -> None:
    write_text(folder / names.RESULT, json.dumps(_strict(summary), indent=2) + "\n")


def _default_arrays(x: Any) -> dict[str, Any]:
    leaves = [(p, a) for p, a in jax.tree.leaves_with_path(x) if isinstance(a, np.ndarray)]
    return {jax.tree_util.keystr(p, simple=True, separator="/") or "x": a for p, a in leaves}


def _strict(value: Any) -> Any:
    """JSON has no NaN and no infinity: they become null."""
    if isinstance(value, dict):
        return {key: _strict(entry) for key, entry in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def machine() -> dict[str, Any]:
    processor = platform.processor() or platform.machine()
    with suppress(OSError, IndexError):
        processor = Path("/proc/cpuinfo").read_text().split("model name\t: ")[1].splitlines()[0]
    return {
        "system": f"{platform.system()} {platform.machine()}",
        "processor": processor,
        "cores": usable_cores(),
        "memory_gb": round(psutil.virtual_memory().total / 1e9),
        "device": current_device().device_kind,
        "python": platform.python_version(),
    }
