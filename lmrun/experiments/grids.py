"""The named sweeps of `conf/sweep`: a grid for each solver, merged with the user's overrides."""

from pkgutil import resolve_name
from typing import Any

from .. import checks
from .._support.catalog import entries, entry
from .compose import CommandLine, key_of


def grid_lines(name: str, line: CommandLine) -> dict[str, CommandLine]:
    """A multirun for each solver of the sweep.

    `solver=a,b` chooses the solvers. `solver.key=…` applies to those that have the key, and any
    override replaces the sweep's own values for its key.
    """
    config_dir = line.flags.get("--config-dir")
    sweep = entry("sweep", name, config_dir).values
    line = _with_defaults(sweep, line)
    grids: dict[str, list[str]] = sweep["grids"]
    if problems := _values_of("problem", line):
        grids = grids | sweep.get("also", {}).get(problems[-1], {})
    chosen = _values_of("solver", line)
    if chosen:
        only_grid = next(iter(grids.values())) if len(grids) == 1 else []
        grids = {solver: grids.get(solver, only_grid) for solver in chosen[-1].split(",")}

    known = entries("solver", config_dir)
    keys = {s: {f"solver.{k}" for k in known[s].values} if s in known else set() for s in grids}
    somewhere = set().union(*keys.values())
    lines = {}
    for solver, grid in grids.items():
        elsewhere = somewhere - keys[solver] | {"solver"}
        given = [word for word in line.overrides if key_of(word) not in elsewhere]
        kept = [word for word in grid if key_of(word) not in map(key_of, given)]
        lines[solver] = line.with_overrides(f"solver={solver}", *kept, *given)
    return lines


def _values_of(key: str, line: CommandLine) -> list[str]:
    return [word.partition("=")[2] for word in line.overrides if key_of(word) == key]


def _with_defaults(sweep: dict[str, Any], line: CommandLine) -> CommandLine:
    """With what the sweep sets for all solvers, where the user has not set it."""
    given, words = set(map(key_of, line.overrides)), list(sweep.get("common", ()))
    for key, function in sweep.get("every", {}).items():
        if key not in given:
            words.append(f"{key}={','.join(resolve_name(function)())}")
    if share := sweep.get("memory_share"):
        words.append(f"limits.memory_gb={share * checks.total_memory() / 1e9:.3g}")
    return line.with_overrides(*(w for w in words if key_of(w) not in given), *line.overrides)
