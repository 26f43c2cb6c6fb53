"""A job's resolved config: its identity, its YAML form, and the objects that it names."""

import hashlib
import inspect
import json
import shlex
import sys
from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, NamedTuple

import yaml

from .. import checks
from ..errors import InputError, unknown, users_code
from ..stop import Stop

if TYPE_CHECKING:
    from ..problem import Problem
    from ..solver import Configurable

Config = dict[str, Any]

#: The keys that decide a run's result. The others only say where and how it is stored.
DEFINING_KEYS = ("problem", "solver", "stop", "seed")


class Job(NamedTuple):
    config: Config
    #: The arguments of `lmrun solve` that give this config, apart from `out`.
    arguments: list[str]

    def with_stop(self, **rules: float | None) -> "Job":
        words = [f"stop.{k}={'null' if value is None else value}" for k, value in rules.items()]
        config = self.config | {"stop": self.config["stop"] | rules}
        # In Hydra the last value of a key wins. Alone, the new words would not repeat the run.
        return Job(config, self.arguments + words if self.arguments else [])


def repeat_command(arguments: Any, folder: Path) -> str:
    """A shell command that runs the job again, in a new folder."""
    if not (isinstance(arguments, list) and arguments):
        arguments = [f"--config-path={folder}", "out=null"]
    return shlex.join(["lmrun", "solve", *map(str, arguments)])


def identity(config: Config) -> str:
    # Without nulls, so that a new optional key does not turn finished jobs into new ones.
    defining = {k: _canonical(value) for k, value in flatten(config).items() if value is not None}
    return hashlib.sha256(json.dumps(defining, sort_keys=True).encode()).hexdigest()[:10]


def instance_of(config: Config) -> str:
    """The problem and the seed: runs that share them share their data, and can be compared."""
    return repr((config["problem"], config.get("seed")))


def _canonical(value: Any) -> Any:
    """1 and 1.0 are the same job."""
    if isinstance(value, list):
        return [_canonical(entry) for entry in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value


def flatten(config: Config) -> dict[str, Any]:
    """The defining values by their keys on the command line, such as `solver.rho_min`."""

    def walk(key: str, value: Any) -> Iterable[tuple[str, Any]]:
        if not isinstance(value, dict):
            yield key.removesuffix("._name_"), value
            return
        for name, inner in value.items():
            yield from walk(f"{key}.{name}", inner)

    return dict(pair for key in DEFINING_KEYS for pair in walk(key, config.get(key)))


def varied_keys(configs: Iterable[Config]) -> list[str]:
    """The keys whose values differ. A solver's keys are compared within that solver, since two
    solvers may use one name for different things; and likewise a problem's."""
    flats = [flatten(config) for config in configs]

    def varies(key: str) -> bool:
        group, dot, _ = key.partition(".")
        pairs = {(str(dot and flat.get(group)), repr(_canonical(flat.get(key)))) for flat in flats}
        return len(pairs) > len({owner for owner, _ in pairs})

    return list(filter(varies, dict.fromkeys(key for flat in flats for key in flat)))


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True


def to_yaml(config: Config) -> str:
    return yaml.dump(config, Dumper=_Dumper, sort_keys=False, allow_unicode=True)


def from_yaml(text: str) -> Config:
    """Plain data only: no tags, no interpolation, and no aliases, which can expand without end."""
    if any(isinstance(event, yaml.AliasEvent) for event in yaml.parse(text, yaml.SafeLoader)):
        raise ValueError("it uses YAML aliases")
    config = yaml.safe_load(text)
    for group in ("problem", "solver"):
        if not (isinstance(config, dict) and "_name_" in (config.get(group) or {})):
            raise ValueError(f"it names no {group}")
    return config


class Parts(NamedTuple):
    build_problem: Callable[[], "Problem"]
    solver: "Configurable"
    stop: Stop


def instantiate(config: Config) -> Parts:
    """Validate a config. No data is loaded before `build_problem` is called."""
    from ..solver import Configurable

    seed = checks.integer(0, 2**32 - 1)("seed", config["seed"])
    checks.boolean("overwrite", config["overwrite"])
    checks.optional(checks.nonnegative)("checkpoint.seconds", config["checkpoint"]["seconds"])
    checks.boolean("checkpoint.keep", config["checkpoint"]["keep"])
    # At the end of the path, where a user's `solvers.py` or `random.py` can shadow nothing.
    sys.path.extend(folder for folder in config["import_path"] if folder not in sys.path)

    solver = _create("solver", config["solver"])
    if not isinstance(solver, Configurable):
        raise InputError(f"{config['solver']['_target_']} must be a subclass of lmrun.Solver.")
    if not hasattr(_create("problem", config["problem"]), "build"):
        raise InputError(f"{config['problem']['_target_']} must have a method build(seed).")
    problem = json.dumps(config["problem"])
    return Parts(lambda: _build(problem, seed), solver, _call("stop", Stop, config["stop"]))


@lru_cache(maxsize=1)
def _build(problem: str, seed: int) -> "Problem":
    """Consecutive jobs of a sweep share their problem."""
    with users_code():
        return _create("problem", json.loads(problem)).build(seed)


def _create(group: str, node: Mapping[str, Any]) -> Any:
    if "_target_" not in node:
        raise InputError(f"the config of {group} {node['_name_']!r} has no _target_.")
    with users_code():
        try:
            target = resolve_name(node["_target_"])
        except (ModuleNotFoundError, AttributeError, ValueError) as error:
            raise InputError(f"cannot load the {group} {node['_target_']}: {error}.") from None
    return _call(group, target, {k: v for k, v in node.items() if k not in ("_name_", "_target_")})


def _call(group: str, target: Callable[..., Any], parameters: Mapping[str, Any]) -> Any:
    accepted = inspect.signature(target).parameters
    for key in parameters:
        if key not in accepted:
            raise unknown("key", f"{group}.{key}", (f"{group}.{name}" for name in accepted))
    try:
        with users_code():
            return target(**parameters)
    except InputError as error:
        starts_with_key = str(error).partition(" ")[0] in accepted
        raise InputError(f"{group}{'.' if starts_with_key else ': '}{error}") from None
    except TypeError as error:
        raise InputError(f"{group}: {error}.") from None
