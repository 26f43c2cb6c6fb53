"""The named sweeps of `conf/sweep`: a grid for each solver, merged with the user's overrides."""

from .._support.catalog import entries, entry
from .compose import CommandLine, key_of


def grid_lines(name: str, line: CommandLine) -> dict[str, CommandLine]:
    """A multirun for each solver of the sweep.

    `solver=a,b` chooses the solvers. `solver.key=…` applies to those that have the key, and any
    override replaces the sweep's own values for its key.
    """
    config_dir = line.flags.get("--config-dir")
    grids: dict[str, list[str]] = entry("sweep", name, config_dir).values["grids"]
    chosen = [word.partition("=")[2] for word in line.overrides if key_of(word) == "solver"]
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
