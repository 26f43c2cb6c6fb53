"""A command line in, resolved jobs out."""

import math
import re
import shlex
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Self

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf

from .._support.catalog import entries
from ..errors import InputError, unknown
from ..runs.job_config import VALUE_KEYS, Config, Job, with_later_keys, with_problem_keys
from .hydra_app import run_hydra, show_config
from .paths import quoted, with_quoted_paths

MAX_JOBS = 10_000

_GROUPS = ("problem", "solver", "stop", "checkpoint", "limits")
_TOP_KEYS = (*_GROUPS, *VALUE_KEYS)
_FOLDER_FLAGS = {"--config-dir": "--config-dir", "-cd": "--config-dir"}
_FOLDER_FLAGS |= {"--config-path": "--config-path", "-cp": "--config-path"}
_LONG_FLAGS = {"-c": "--cfg", "-p": "--package", "-cn": "--config-name"}
_VALUE_FLAGS = (*_LONG_FLAGS.values(), *_LONG_FLAGS)
_BARE_FLAGS = ("--resolve", "--info", "--hydra-help")
# lmrun keeps its own folders and reports progress itself.
_QUIET = ("hydra.output_subdir=null", "hydra/job_logging=none", "hydra/hydra_logging=none")


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def value_of(override: str) -> Any:
    return _parsed(override).value()


def _parsed(word: str) -> Override:
    try:
        return OverridesParser.create().parse_override(word)
    except HydraException:
        key, equals, value = word.partition("=")
        advice = f"Quote the value: {shlex.quote(f'{key}={quoted(value)}')}"
        raise InputError(
            f"cannot read {word!r}. {advice if equals else 'Write key=value.'}"
        ) from None


@dataclass(frozen=True)
class CommandLine:
    """Hydra's arguments, taken apart."""

    overrides: tuple[str, ...] = ()
    flags: dict[str, str | None] = field(default_factory=dict)
    multirun: bool = False

    @classmethod
    def parse(cls, arguments: Sequence[str], multirun: bool = False) -> Self:
        multirun = multirun or "-m" in arguments or "--multirun" in arguments
        overrides, flags = [], dict[str, str | None]()
        words = (word for word in arguments if word not in ("-m", "--multirun"))
        for word in words:
            flag, _, value = word.partition("=")
            if key_of(word).startswith("hydra.sweeper.params"):
                raise InputError(
                    "hydra.sweeper.params belongs in a config file. On the command line, add -m "
                    "and list the values, as in seed=0,1,2."
                )
            if not word.startswith("-"):
                overrides.append(with_quoted_paths(_with_plus(word), multirun))
            elif flag in _BARE_FLAGS:
                flags[flag] = value or None
            elif flag not in (*_FOLDER_FLAGS, *_VALUE_FLAGS):
                choices = "--multirun", *_FOLDER_FLAGS, *_VALUE_FLAGS, *_BARE_FLAGS
                raise unknown("option", flag, (name for name in choices if name.startswith("--")))
            elif not (value := value or next(words, "")):
                raise InputError(f"{flag} needs a value.")
            elif flag in _FOLDER_FLAGS:
                flags[_FOLDER_FLAGS[flag]] = str(Path(value).expanduser().absolute())
            else:
                flags[_LONG_FLAGS.get(flag, flag)] = value
        return cls(tuple(overrides), flags, multirun)

    @property
    def only_shows(self) -> bool:
        return any(flag in self.flags for flag in ("--cfg", "--info", "--hydra-help"))

    @property
    def flag_words(self) -> list[str]:
        return [f"{flag}={value}" if value else flag for flag, value in self.flags.items()]

    @property
    def launcher_overrides(self) -> list[str]:
        return [word for word in self.overrides if key_of(word).startswith(("hydra.", "hydra/"))]

    def with_overrides(self, *overrides: str) -> Self:
        return replace(self, overrides=overrides)


def _with_plus(override: str) -> str:
    """The keys under problem.args are the user's own, so Hydra must add them unasked."""
    return "++" + override if override.startswith(("problem.args.", "problem.args=")) else override


def quiet(folder: object) -> list[str]:
    """Overrides that confine Hydra's own files to `folder`."""
    places = f"hydra.run.dir={quoted(folder)}", f"hydra.sweep.dir={quoted(folder)}"
    return [*_QUIET, *places, "hydra.sweep.subdir=."]


def show(line: CommandLine) -> None:
    """Answer `--cfg` and `--info`."""
    _explained(line, lambda: show_config(line.flags, line.overrides))


def compose(line: CommandLine) -> list[Job]:
    """Every job of the command line, as Hydra's sweeper expands it. None is run."""
    jobs: list[Job] = []

    def collect(config: DictConfig) -> None:
        overrides = [word for word in HydraConfig.get().overrides.task if key_of(word) != "out"]
        jobs.append(Job(_resolved(config, line), [*line.flag_words, *overrides]))

    count_jobs(line)
    overrides = [word for word in line.overrides if word not in line.launcher_overrides]
    with TemporaryDirectory() as scratch:
        overrides += quiet(scratch)
        _explained(line, lambda: run_hydra(collect, line.flags, overrides, line.multirun))
    return jobs


def _explained(line: CommandLine, action: Callable[[], None]) -> None:
    """Replace Hydra's advice to add an unknown key by the keys that exist."""
    try:
        action()
    except InputError as error:
        if str(error).startswith("Ambiguous value"):
            raise InputError(
                f"{str(error).splitlines()[0]}. Add -m to run each value, or write a list as [a,b]."
            ) from None
        if not (match := re.match(r"Could not override '([^']*)'", str(error))):
            raise
        group = match[1].partition(".")[0]
        if group not in _GROUPS:
            raise unknown("key", match[1], _TOP_KEYS) from None
        if group == match[1]:
            raise
        nodes = [
            job.config[group]
            for job in compose(
                line.with_overrides(*(o for o in line.overrides if key_of(o) == group))
            )
        ]
        node = next((n for n in nodes if match[1].split(".")[1] not in n), nodes[0])
        keys = [f"{group}.{key}" for key in node if not key.startswith("_")]
        kind = f"key for {group}={node['_name_']}:" if "_name_" in node else "key"
        raise unknown(kind, match[1], keys) from None


def count_jobs(line: CommandLine) -> int:
    """The size of the grid. Refuses what Hydra would answer obscurely or take hours to expand."""
    sizes = []
    for word in line.overrides:
        override = _parsed(word)
        sweep: Any = override._value
        if key_of(word) in ("problem", "solver") and isinstance(sweep, int | float | None):
            raise unknown(key_of(word), sweep, entries(key_of(word)))
        if hasattr(sweep, "step"):  # a range
            sizes.append(math.ceil((sweep.stop - sweep.start) / (sweep.step or math.inf)))
        elif override.is_choice_sweep():
            sizes.append(len(sweep.list))
    if min(sizes, default=1) < 1:
        raise InputError("the grid is empty.")
    if math.prod(sizes) > MAX_JOBS:
        raise InputError(f"the grid has {math.prod(sizes):,} jobs; a sweep takes {MAX_JOBS:,}.")
    return math.prod(sizes)


def _resolved(composed: DictConfig, line: CommandLine) -> Config:
    """Plain data that means the same in any folder and any process."""
    plain: Any = OmegaConf.to_container(composed, resolve=True, throw_on_missing=True)
    config = with_later_keys(plain)
    for key in config:
        if key not in _TOP_KEYS:
            raise unknown("key", key, _TOP_KEYS)
    for key in _TOP_KEYS:
        is_group = key in _GROUPS
        if key not in config or (is_group and not isinstance(config[key], dict)):
            raise InputError(f"the config needs {key}{' as a group of keys' * is_group}.")
    config = with_problem_keys(config)
    for group in ("problem", "solver"):
        config[group] = {"_name_": HydraConfig.get().runtime.choices.get(group)} | config[group]

    problem = config["problem"]
    for key in ("title", "tuned"):  # they describe the problem, and are none of its parameters
        problem.pop(key, None)
    if isinstance(problem.get("path"), str) and problem["path"]:
        problem["path"] = str(Path(problem["path"]).expanduser().absolute())
    if ".py" in str(problem.get("source")):
        problem["source"] = str(Path(problem["source"]).expanduser().absolute())
    targets = [str(config[group].get("_target_")) for group in ("problem", "solver")]
    folders = (
        [config["import_path"]] if isinstance(config["import_path"], str) else config["import_path"]
    )
    if problem.get("source") or not all(target.startswith("lmrun.") for target in targets):
        folders = [*folders, line.flags.get("--config-dir") or ".", "."]
    config["import_path"] = list(dict.fromkeys(str(Path(f).absolute()) for f in folders))
    return config
