"""What `conf/` lists. The core knows problems, solvers, sweeps and figures by name only."""

import re
from functools import cache
from importlib.resources import files
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, NamedTuple

import yaml

from ..errors import unknown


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


def entries(group: str, config_dir: str | None = None) -> dict[str, Entry]:
    """Ours, and those in the same group of the user's `config_dir`."""
    folders = [files("lmrun.conf") / group, *([Path(config_dir, group)] if config_dir else [])]
    return {
        path.name.removesuffix(".yaml"): Entry(path.read_text(encoding="utf-8"))
        for folder in folders
        if folder.is_dir()
        for path in sorted(folder.iterdir(), key=lambda path: path.name)
        if path.name.endswith(".yaml")
    }


def entry(group: str, name: Any, config_dir: str | None = None) -> Entry:
    choices = entries(group, config_dir)
    if not isinstance(name, str) or name not in choices:
        raise unknown(group, name, choices)
    return choices[name]


def default_solver(name: Any) -> Any:
    """The named solver with its default parameters, apart from those tuned for a problem."""
    if not isinstance(name, str):
        raise unknown("solver", name, entries("solver"))
    return _default_solver(name)


@cache
def _default_solver(name: str) -> Any:
    values = entry("solver", name).values
    fixed = {k: v for k, v in values.items() if k != "_target_" and "${" not in str(v)}
    return resolve_name(values["_target_"])(**fixed)


def fetch_dataset(name: str, sources: str | None) -> str:
    """Make sure that a data set is on this machine, and say where it is."""
    datasets = entries("dataset")
    if name not in datasets:
        raise unknown("data set", name, datasets)
    values = datasets[name].values
    return resolve_name(values["_target_"])(values["name"], sources)
