"""`sources.json`: the hashes of the user's code and data that made a run."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from .._support.cache import Kind, cached
from .._support.files import write_text
from ..errors import InputError
from . import folder as names
from .job_config import Config
from .records import Record, read_json

#: The SHA-256 of each file, by its absolute path.
Sources = Mapping[Path, str]


def digest(path: Path) -> str | None:
    """None unless `path` is an ordinary file that can be read."""
    try:
        status = path.stat()
        stamp = status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
        return _digest(path, stamp) if path.is_file() else None
    except (OSError, ValueError):
        return None


@cached(Kind.NOTE)
def _digest(path: Path, stamp: object) -> str:
    """All jobs of a sweep may ask about the same large file."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def write_sources(folder: Path, config: Config, sources: Sources) -> None:
    """A file on the import path is named as Python finds it, so a project may move or be copied.

    One that the problem reaches by an absolute path gets that name as well.
    """
    roots, problem = _folders(config.get("import_path")), config["problem"]
    places = problem.get("path"), problem.get("source") and Path(problem["source"]).parent
    fixed = [place for place in _folders([*filter(None, places)]) if place.is_absolute()]
    files: dict[str, str] = {}
    for path in sorted(sources):
        relative = [path.relative_to(root) for root in roots if path.is_relative_to(root)]
        relative = [name for name in relative if _found(name, roots) == path][:1]
        absolute = [path] if not relative or any(map(path.is_relative_to, fixed)) else []
        files |= {name.as_posix(): sources[path] for name in relative + absolute}
    if files:
        content = {"format_version": names.FORMAT_VERSION, "folders": roots, "files": files}
        write_text(folder / names.SOURCES, json.dumps(content, indent=1, default=str) + "\n")


def read_sources(folder: Path, config: Config) -> Sources:
    """With the paths that the files have under `config`. An older folder has none."""
    if not (path := folder / names.SOURCES).exists():
        return {}
    content = read_json(path)
    if not isinstance(files := content.get("files"), dict):
        raise InputError(f"{path} is damaged: it lists no files.")
    roots = _folders(config.get("import_path")) + _folders(content.get("folders"))
    return {_found(Path(name), roots): value for name, value in files.items()}


def changed(sources: Sources) -> list[Path]:
    """Those that are different now, or gone."""
    return [path for path, value in sources.items() if digest(path) != value]


def change_since(folder: Path, config: Config) -> str:
    """Why the run in `folder` is not what `config` would give today. Empty if it is."""
    try:
        paths = changed(read_sources(folder, config))
    except InputError:
        return f"{folder / names.SOURCES} cannot be read"
    if not paths:
        return ""
    others = f" (and {len(paths) - 1} more)" * (len(paths) > 1)
    return f"{paths[0]}{others} {'has changed' if paths[0].exists() else 'is gone'}"


def mixed_versions(records: Sequence[Record]) -> list[Path]:
    """The files that were not the same for all runs that used them."""
    first, mixed = dict[Path, str](), dict[Path, None]()
    for record in records:
        with suppress(InputError):
            sources = read_sources(record.folder, record.config).items()
            mixed |= {
                path: None for path, value in sources if first.setdefault(path, value) != value
            }
    return list(mixed)


def _folders(folders: object) -> list[Path]:
    return [Path(str(folder)) for folder in folders] if isinstance(folders, list) else []


def _found(name: Path, roots: Sequence[Path]) -> Path:
    places = [root / name for root in roots] or [name]
    return next(filter(Path.exists, places), places[0])
