"""`lmrun list`: the config groups, as their YAML files describe them."""

import re
from importlib.resources import files
from pkgutil import resolve_name

from .._support.catalog import Entry, entries
from ..errors import unknown


def print_choices() -> None:
    problems = entries("problem")
    for group in ("problem", "solver"):
        for name, entry in entries(group).items():
            print(f"{group}={name}: {entry.summary}")
            for key, default, comment in entry.parameters():
                _print_key(f"{group}.{key}", _fallback(default), comment)
                tuned = {p: e.values.get("tuned", {}).get(name, {}) for p, e in problems.items()}
                by_problem = [f"{p} {_text(v[key])}" for p, v in tuned.items() if key in v]
                if group == "solver" and by_problem:
                    _print_key("", "", f"by problem: {', '.join(by_problem)}")
            print()
    for group in ("sweep", "figure", "budget", "dataset"):
        print(*(f"{group} {name}: {e.summary}" for name, e in entries(group).items()), "", sep="\n")
    print("Every run")
    config = Entry((files("lmrun.conf") / "config.yaml").read_text(encoding="utf-8"))
    for parameter in config.parameters():
        _print_key(*parameter)


def print_members(test_set: str) -> None:
    """A test set is a sweep that takes every value of a key."""
    sets = {name: e.values["every"] for name, e in entries("sweep").items() if "every" in e.values}
    if test_set not in sets:
        raise unknown("test set", test_set, sets)
    for function in sets[test_set].values():
        print(*resolve_name(function)(), sep="\n")


def _print_key(key: str, default: str, comment: str) -> None:
    print(f"  {key:<26} {default:<10} {comment}")


def _fallback(default: str) -> str:
    """`${oc.select:key,value}` reads as its value."""
    return re.sub(r"\$\{oc\.select:[^,]*,(.*)\}", r"\1", default)


def _text(value: float | None) -> str:
    return "null" if value is None else f"{value:g}"
