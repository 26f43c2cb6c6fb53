"""Running Hydra as `hydra.main` would, but from given arguments and with a launcher of our choice.

Its compose API has no multirun and no launchers. `hydra.main` has both, but it reads `sys.argv`,
prints errors in place of raising them, and fails on Python 3.14. So this builds the same `Hydra`
object, which is internal to Hydra 1.3: pyproject.toml keeps to that series.
"""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

from hydra import version
from hydra._internal.callbacks import Callbacks
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra._internal.core_plugins.file_config_source import FileConfigSource
from hydra._internal.hydra import Hydra
from hydra._internal.sources_registry import SourcesRegistry
from hydra._internal.utils import create_config_search_path
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.plugins import Plugins
from hydra.errors import HydraException, MissingConfigException
from hydra.plugins.launcher import Launcher
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from .. import checks
from .._support.catalog import entries
from ..errors import InputError, unknown
from ..runs.job_config import VALUE_KEYS

Flags = Mapping[str, str | None]
Task = Callable[[DictConfig], Any]
#: The key under which a worker gets the number of its job.
JOB_KEY = "job"
_OUR_CONFIGS = "pkg://lmrun.conf"
_INFO_TOPICS = "all", "config", "defaults", "defaults-tree", "plugins", "searchpath"


class _UsersFolder(FileConfigSource):
    """Hydra takes each of its subfolders for a config group, and `out=…` for a choice from one."""

    @staticmethod
    def scheme() -> str:
        return "folder"

    def is_group(self, config_path: str) -> bool:
        return config_path not in (*VALUE_KEYS, JOB_KEY) and super().is_group(config_path)


def run_hydra(
    task: Task,
    flags: Flags,
    overrides: Sequence[str],
    multirun: bool = False,
    adapt: Callable[[Any], Launcher] = lambda launcher: launcher,
) -> None:
    """`adapt` gets the launcher plug-in that the config names, and returns the one to use."""
    name, overrides = _config_name(flags), list(overrides)
    with _hydra(flags) as hydra:
        if not (multirun or hydra.get_mode(name, overrides) == RunMode.MULTIRUN):
            hydra.run(name, task, overrides)
            return
        overrides.append("hydra.mode=MULTIRUN")
        config = hydra.compose_config(name, overrides, RunMode.MULTIRUN, True)
        context = HydraContext(hydra.config_loader, Callbacks(config))
        launcher = adapt(Plugins.instance().instantiate_launcher(context, task, config))
        context.callbacks.on_multirun_start(config=config, config_name=name)
        _sweep(config, context, launcher)
        context.callbacks.on_multirun_end(config=config, config_name=name)


def _sweep(config: DictConfig, context: HydraContext, launcher: Launcher) -> None:
    """Like Hydra's own sweeper, which would also compose each job beforehand, as `compose` has."""
    settings: Any = OmegaConf.to_container(config.hydra.sweeper)
    words = cast(list[str], OmegaConf.to_container(config.hydra.overrides.task))
    if not any(word.startswith(f"+{JOB_KEY}=") for word in words):  # which counts expanded jobs
        words[:0] = [f"{key}={values}" for key, values in (settings.get("params") or {}).items()]
    grid, launched = OverridesParser.create(context.config_loader).parse_overrides(words), 0
    for batch in BasicSweeper.split_arguments(grid, settings.get("max_batch_size")):
        for job in launcher.launch(batch, launched):
            job.return_value  # noqa: B018  (reading it raises the job's exception)
        launched += len(batch)


def show_config(flags: Flags, overrides: Sequence[str]) -> None:
    """Answer `--cfg`, `--info` and `--hydra-help`."""
    name, overrides = _config_name(flags), list(overrides)
    with _hydra(flags) as hydra:
        if "--hydra-help" in flags:
            parser = ArgumentParser()
            parser.add_argument("overrides", help="key=value, for any key that `lmrun list` shows")
            hydra.hydra_help(name, parser, Namespace(overrides=overrides))
        elif "--cfg" in flags:
            kind = checks.one_of("job", "hydra", "all")("--cfg", flags["--cfg"])
            resolve = kind == "job" or "--resolve" in flags
            hydra.show_cfg(name, overrides, kind, flags.get("--package"), resolve)
        else:
            topic = checks.one_of(*_INFO_TOPICS)("--info", flags["--info"] or "all")
            hydra.show_info(topic, name, overrides)


def _config_name(flags: Flags) -> str:
    return flags.get("--config-name") or "config"


@contextmanager
def _hydra(flags: Flags) -> Iterator[Hydra]:
    """Hydra's errors become `InputError`s."""
    version.setbase("1.3")
    SourcesRegistry.instance().register(_UsersFolder)
    first, second = _config_folders(flags)
    search_path = create_config_search_path(first)
    if second:
        search_path.prepend("command-line", second, SearchPathQuery(provider="schema"))
    hydra = Hydra.create_main_hydra2("lmrun", search_path)
    try:
        yield hydra
    except MissingConfigException as error:
        group, _, name = (error.missing_cfg_file or "").rpartition("/")
        if not (group and error.options):
            raise InputError(str(error).partition("\n")[0]) from None
        raise unknown(group, name, error.options) from None
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        cause = error if str(error) else error.__cause__
        raise InputError(str(cause).partition("\n\n")[0].strip()) from None
    finally:
        GlobalHydra.instance().clear()


def _config_folders(flags: Flags) -> tuple[str, str | None]:
    """A user's file goes ahead of ours of that name, since it may be the older one."""
    main, folder = flags.get("--config-path"), flags.get("--config-dir")
    first = f"folder://{main}" if main else _OUR_CONFIGS
    if not folder:
        return first, None
    if not Path(folder).is_dir():
        raise InputError(f"--config-dir names {folder}, which is not a folder.")
    ours = [f"{group}/{name}.yaml" for group in ("problem", "solver") for name in entries(group)]
    has_our_names = any(Path(folder, name).exists() for name in ours)
    if has_our_names and not (main or Path(folder, "config.yaml").exists()):
        return f"folder://{folder}", _OUR_CONFIGS
    return first, f"folder://{folder}"
