"""The problems and solvers that `conf/` lists. The core knows them by name only."""

import re
from importlib.resources import files
from pkgutil import resolve_name
from typing import Any, NamedTuple

import yaml

from .errors import unknown


class Entry(NamedTuple):
    """One YAML file of a config group."""

    source: str

    @property
    def values(self) -> dict[str, Any]:
        return yaml.safe_load(self.source)

    @property
    def summary(self) -> str:
        """The comment on the first line."""
        return self.source.partition("\n")[0].removeprefix("# ")

    def parameters(self) -> list[tuple[str, str, str]]:
        """Name, default and comment of each key that has a comment."""
        found, parent = [], ""
        for indent, key, rest in re.findall(r"^( *)(\w+):(.*)$", self.source, re.MULTILINE):
            default, _, comment = (part.strip() for part in rest.partition("#"))
            parent = parent if indent else key
            if default and comment:
                found.append((f"{parent}.{key}" if indent else key, default, comment))
        return found


def entries(group: str) -> dict[str, Entry]:
    paths = sorted((files("lmrun.conf") / group).iterdir(), key=lambda path: path.name)
    return {
        path.name.removesuffix(".yaml"): Entry(path.read_text(encoding="utf-8"))
        for path in paths
        if path.name.endswith(".yaml")
    }


def default_solver(name: Any) -> Any:
    """The named solver with its class's default parameters."""
    solvers = entries("solver")
    if not isinstance(name, str) or name not in solvers:
        raise unknown("solver", name, solvers)
    return resolve_name(solvers[name].values["_target_"])()
