"""A job's resolved config: its identity and its YAML form."""

import hashlib
import json
import shlex
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import yaml

Config = dict[str, Any]

#: The keys that decide a run's result. The others only say where and how it is stored.
DEFINING_KEYS = ("problem", "solver", "stop", "seed")
#: The keys at the top that hold one value.
VALUE_KEYS = ("seed", "out", "overwrite", "pictures", "track_metrics", "import_path")
#: By a problem's class: for each key, the value that stands for earlier releases, and the default.
_CHANGED_DEFAULTS = {
    "lmrun.problems.pose_graph.PoseGraph": {"error": ("ceres", "g2o"), "start": ("given", "best")}
}


class Job(NamedTuple):
    config: Config
    #: The arguments of `lmrun solve` that give this config, apart from `out`.
    arguments: list[str]

    def with_stop(self, **rules: float | None) -> "Job":
        words = [f"stop.{k}={'null' if value is None else value}" for k, value in rules.items()]
        config = self.config | {"stop": self.config["stop"] | rules}
        # In Hydra the last value of a key wins. Alone, the new words would not repeat the run.
        return Job(config, self.arguments + words if self.arguments else [])


def with_later_keys(config: Config) -> Config:
    """A run folder of an earlier release, or a user's copy of its config, lacks these keys."""
    later = {"limits": {}, "pictures": True, "track_metrics": False}
    return config | {key: default for key, default in later.items() if key not in config}


def with_problem_keys(config: Config) -> Config:
    """A stored config, which has `_name_`, keeps the meaning that it had without a later key."""
    problem = config["problem"]
    changed = _CHANGED_DEFAULTS.get(str(problem.get("_target_")), {})
    values = {key: old if "_name_" in problem else new for key, (old, new) in changed.items()}
    return config | {"problem": problem | {k: v for k, v in values.items() if k not in problem}}


def has_users_code(node: Config) -> bool:
    """Whether the problem or the solver with this config runs code from outside lmrun."""
    return bool(node.get("source")) or not str(node.get("_target_")).startswith("lmrun.")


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

    # Tracking changes the trace and its clock. Older runs lack the key, and keep their identity.
    keys = *DEFINING_KEYS, *["track_metrics"] * bool(config.get("track_metrics"))
    return dict(pair for key in keys for pair in walk(key, config.get(key)))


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
    return with_problem_keys(config)
