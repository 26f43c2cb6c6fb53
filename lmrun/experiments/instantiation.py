"""From a resolved config to the problem, the solver and the stopping rules that it names."""

import inspect
import json
import sys
from collections.abc import Callable, Mapping
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, NamedTuple

from .. import checks
from .._support.cache import CACHE, Kind
from ..errors import InputError, unknown, users_code
from ..runs.job_config import Config, has_users_code, with_later_keys
from ..runs.sources import Sources, changed
from ..stop import Stop
from . import users_files
from .limits import Limits

if TYPE_CHECKING:
    from ..problem import Problem
    from ..solver import Configurable


class Parts(NamedTuple):
    build_problem: Callable[[], "Problem"]
    solver: "Configurable"
    stop: Stop


def instantiate(config: Config) -> Parts:
    """Validate a config. No data is loaded before `build_problem` is called."""
    from ..solver import Configurable

    config = with_later_keys(config)
    seed = checks.integer(0, 2**32 - 1)("seed", config["seed"])
    checks.boolean("overwrite", config["overwrite"])
    checks.boolean("pictures", config["pictures"])
    checks.boolean("track_metrics", config["track_metrics"])
    checks.optional(checks.nonnegative)("checkpoint.seconds", config["checkpoint"]["seconds"])
    checks.boolean("checkpoint.keep", config["checkpoint"]["keep"])
    _call("limits", Limits, config["limits"])
    # At the end of the path, where a user's `solvers.py` or `random.py` can shadow nothing.
    sys.path.extend(folder for folder in config["import_path"] if folder not in sys.path)
    users_files.watch(config)

    takes_seed = config["solver"].get("seed", 0) is None
    solver = _create("solver", config["solver"] | ({"seed": seed} if takes_seed else {}))
    if not isinstance(solver, Configurable):
        raise InputError(f"{config['solver']['_target_']} must be a subclass of lmrun.Solver.")
    if not hasattr(_create("problem", config["problem"]), "build"):
        raise InputError(f"{config['problem']['_target_']} must have a method build(seed).")
    stop = _call("stop", Stop, config["stop"])
    return Parts(lambda: built_problem(config).problem, solver, stop)


class Built(NamedTuple):
    problem: "Problem"
    #: The files that made it, and the checksum of its data.
    sources: Sources
    checksum: float


def built_problem(config: Config) -> Built:
    """Consecutive jobs of a sweep share their problem."""
    from .data_checksum import data_checksum  # which loads JAX

    node = json.dumps(config["problem"])
    built = CACHE.get(Kind.PROBLEM, (node, config["seed"]))
    if built is None or changed(built.sources):
        CACHE.clear(Kind.PROBLEM)
        with users_code():
            problem = _create("problem", json.loads(node)).build(config["seed"])
            checksum = data_checksum(problem, has_users_code(config["problem"]))
        built = Built(problem, users_files.used_by(config["problem"]), checksum)
    return CACHE.put(Kind.PROBLEM, (node, config["seed"]), built)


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
