"""Which of the user's files a job depends on, and what they held when they were read.

    code    the modules that the config names, and those that they import from the user's folders
            or from lmrun's `problems` and `solvers`
    data    the files that the config names, and those that this code opens through Python

An audit hook sees each module run and each file opened. So an edit during a sweep is not credited
to jobs that still run the old code. The hook is installed only if there is code of the user's.
"""

import ast
import os
import sys
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib.util import resolve_name
from pathlib import Path
from time import time
from types import FrameType
from typing import Any

from .._support.files import digest
from ..errors import installed_folders, plug_in_folders
from ..runs.job_config import Config, has_users_code
from ..runs.sources import Sources

#: What these open on behalf of the user's code is no data: sources, caches and fonts.
_HOUSEKEEPERS = (
    "importlib._bootstrap",
    "importlib.metadata",
    "jax._src.compilation_cache",
    "linecache",
    "matplotlib.font_manager",
    "numba.core",
)
_SYSTEM_FOLDERS = ("/dev/", "/etc/", "/proc/", "/sys/")


class _Observer:
    """What the user's code has done in this process, by the file that it is in."""

    def __init__(self) -> None:
        #: The hash of each module as it ran.
        self.loaded: dict[Path, str | None] = {}
        #: Both outlast a job, because a module runs once, and may keep the data that it has read.
        self.imported: dict[Path, set[Path]] = defaultdict(set)
        self.read: dict[Path, dict[Path, str | None]] = defaultdict(dict)
        self.installed = installed_folders()
        self.start_job()

    def start_job(self) -> None:
        self.job_started, self.written = time(), set[Path]()

    def is_users(self, filename: str) -> bool:
        return not filename.startswith(("<", *self.installed, *_SYSTEM_FOLDERS))

    def hear(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event == "exec" and getattr(arguments[0], "co_name", "") == "<module>":
            self._ran(arguments[0].co_filename, sys._getframe(1))
        elif event == "open" and not isinstance(arguments[0], int):
            with suppress(OSError, ValueError, TypeError):  # `open` will raise its own
                self._opened(os.fsdecode(arguments[0]), arguments[2], sys._getframe(1))

    def _ran(self, filename: str, frame: FrameType) -> None:
        if self.is_users(filename):
            module = _absolute(filename)
            self.loaded[module] = digest(module)
            if importer := self._caller(frame, ()):
                self.imported[importer].add(module)

    def _opened(self, filename: str, flags: int, frame: FrameType) -> None:
        path = _absolute(filename)
        if not (self.is_users(str(path)) and (reader := self._caller(frame, _HOUSEKEEPERS))):
            return
        if flags & (os.O_WRONLY | os.O_CREAT):
            self.written.add(path)
        # A file that is younger than the job is its own product, such as a simulator's output.
        elif not self.job_started <= path.stat().st_mtime <= time():
            self.read[reader][path] = digest(path)

    def _caller(self, frame: FrameType | None, barriers: tuple[str, ...]) -> Path | None:
        """The innermost file of the user's on the stack, unless lmrun or a barrier comes first."""
        while frame:
            if str(frame.f_globals.get("__name__")).startswith(("lmrun.", *barriers)):
                break
            if self.is_users(frame.f_code.co_filename):
                return _absolute(frame.f_code.co_filename)
            frame = frame.f_back
        return None


@cache
def _observer() -> _Observer:
    observer = _Observer()
    sys.addaudithook(observer.hear)
    return observer


def watch(config: Config) -> None:
    """Call for each job, before any of its code is imported."""
    if any(has_users_code(config[group]) for group in ("problem", "solver")):
        _observer().start_job()


def used_by(node: Config) -> Sources:
    """The files that the problem or the solver with this config has used so far."""
    named = {path: digest(path) for path in _named_files(node)}
    files = named | _plug_in_sources(str(node.get("_target_")))
    if not has_users_code(node):
        return {path: value for path, value in files.items() if value}
    observer = _observer()
    for module in _modules(_entry_point(node), observer):
        for name in _imports(module, ""):
            files |= _plug_in_sources(name)
        files |= observer.read[module] | {module: observer.loaded.get(module) or digest(module)}
        for path in named:  # another job names its own, and does not depend on these
            observer.read[module].pop(path, None)
    return {path: value for path, value in files.items() if value and path not in observer.written}


def _entry_point(node: Config) -> str:
    """The dotted name or the file of the user's code in this config."""
    target = str(node.get("_target_"))
    is_ours = target.startswith("lmrun.")
    return str(node["source"]).rpartition(":")[0] if is_ours else target.replace(":", ".")


@cache
def _plug_in_sources(name: str) -> dict[Path, str | None]:
    """The module in `problems` or `solvers` that has this dotted name, and those that it imports.

    They are hashed once, since the process goes on running the code that it has loaded.
    """
    hashes: dict[Path, str | None] = {}
    waiting, folders = [name], plug_in_folders()
    while waiting:
        top, package, *parts = f"{waiting.pop()}..".split(".")
        if top != "lmrun" or package not in folders:
            continue
        folder, dotted = folders[package], f"lmrun.{package}"
        if home := getattr(getattr(sys.modules.get(dotted), parts[0], None), "__module__", None):
            parts = home.split(".")[2:]  # a class that the package offers
        for part in filter(None, parts):
            module, folder, parent = folder / f"{part}.py", folder / part, dotted
            dotted += f".{part}"
            for path, base in ((module, parent), (folder / "__init__.py", dotted)):
                if path not in hashes and path.is_file():
                    hashes[path] = digest(path)
                    waiting += _imports(path, base)
    return hashes


def _named_files(node: Any, key: str = "") -> Iterator[Path]:
    if isinstance(node, dict):
        for name, value in node.items():
            yield from () if name in ("_name_", "_target_") else _named_files(value, name)
    elif isinstance(node, list):
        for value in node:
            yield from _named_files(value)
    elif isinstance(node, str) and node:
        with suppress(OSError, ValueError, RuntimeError):  # most text is no path
            path = _absolute(Path(node).expanduser())
            is_data_folder = key == "path" and path.is_dir()
            yield from path.glob("[!.]*") if is_data_folder else [path]


def _modules(entry_point: str, observer: _Observer) -> set[Path]:
    """Its files, and all of the user's that these import, directly or not.

    The hook sees only the first import of a module, so the import statements are read too.
    """
    found: set[Path] = set()
    is_file = entry_point.endswith(".py")
    waiting = [(_absolute(entry_point), "")] if is_file else [*_loaded(entry_point)]
    packages = {
        path: package
        for name in list(sys.modules)
        for path, package in _module(name)
        if observer.is_users(str(path))
    }
    while waiting:
        path, package = waiting.pop()
        if path not in found:
            found.add(path)
            stated = {file for name in _imports(path, package) for file, _ in _loaded(name)}
            imported = stated & packages.keys() | observer.imported[path]
            waiting += [(file, packages.get(file, "")) for file in imported]
    return found


def _imports(path: Path, package: str) -> Iterator[str]:
    with suppress(OSError, SyntaxError, ValueError):  # it has changed, which its hash will show
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and (package or not node.level):
                with suppress(ImportError):
                    base = resolve_name("." * node.level + (node.module or ""), package)
                    yield from (f"{base}.{alias.name}" for alias in node.names)


def _loaded(name: str) -> Iterator[tuple[Path, str]]:
    """The file and the package of each module along a dotted name."""
    while name:
        yield from _module(name)
        name = name.rpartition(".")[0]


def _module(name: str) -> Iterator[tuple[Path, str]]:
    attributes = getattr(sys.modules.get(name), "__dict__", {})
    if isinstance(file := attributes.get("__file__"), str):
        yield _absolute(file), attributes.get("__package__") or ""


def _absolute(path: str | Path) -> Path:
    return Path(os.path.normpath(Path(path).absolute()))
