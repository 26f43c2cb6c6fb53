"""`sources.json`: the hashes of the files that made a run, and a checksum of its data."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

from .._support.files import digest, write_text
from ..errors import InputError, plug_in_folders
from . import folder as names
from .job_config import Config, has_users_code
from .records import Record, read_json

#: The SHA-256 of each file, by its absolute path.
Sources = Mapping[Path, str]


def write_sources(folder: Path, config: Config, sources: Sources, checksum: float) -> None:
    """A file on the import path is named as Python finds it, so a project may move or be copied.

    One that the problem reaches by an absolute path gets that name as well.
    """
    roots, problem = _folders(config.get("import_path")), config["problem"]
    places = problem.get("path"), problem.get("source") and Path(problem["source"]).parent
    fixed = [place for place in _folders([*filter(None, places)]) if place.is_absolute()]
    plug_ins = {
        path: f"{name}/{path.relative_to(place).as_posix()}"
        for name, place in plug_in_folders().items()
        for path in sorted(sources)
        if path.is_relative_to(place)
    }
    files: dict[str, str] = {}
    for path in sorted(sources.keys() - plug_ins):
        relative = [path.relative_to(root) for root in roots if path.is_relative_to(root)]
        relative = [name for name in relative if _found(name, roots) == path][:1]
        absolute = [path] if not relative or any(map(path.is_relative_to, fixed)) else []
        files |= {name.as_posix(): sources[path] for name in relative + absolute}
    content = {
        "format_version": names.FORMAT_VERSION,
        "folders": roots,
        "files": files,
        "release": version("lmrun"),
        "plug_ins": {name: sources[path] for path, name in plug_ins.items()},
        "data": checksum,
    }
    write_text(folder / names.SOURCES, json.dumps(content, indent=1, default=str) + "\n")


def read_sources(folder: Path, config: Config) -> Sources:
    """With the paths that the files have under `config`. An older folder has none."""
    content = _content(folder)
    roots = _folders(config.get("import_path")) + _folders(content.get("folders"))
    sources = {_found(Path(name), roots): value for name, value in content["files"].items()}
    if _is_of_this_release(content) and isinstance(plug_ins := content.get("plug_ins"), dict):
        for name, value in plug_ins.items():
            package, _, rest = name.partition("/")
            sources[plug_in_folders().get(package, Path(package)) / rest] = value
    return sources


def read_checksum(folder: Path, config: Config) -> float | None:
    """None if the run has none to compare. Another release may arrange its own problems anew."""
    content = _content(folder)
    is_comparable = has_users_code(config["problem"]) or _is_of_this_release(content)
    return data if is_comparable and isinstance(data := content.get("data"), float) else None


def _content(folder: Path) -> dict[str, Any]:
    content = read_json(path) if (path := folder / names.SOURCES).exists() else {"files": {}}
    if not isinstance(content.get("files"), dict):
        raise InputError(f"{path} is damaged: it lists no files.")
    return content


def _is_of_this_release(content: dict[str, Any]) -> bool:
    """An upgrade changes lmrun's own solvers too, and stored runs must outlast that."""
    return content.get("release") == version("lmrun")


def changed(sources: Sources) -> list[Path]:
    """Those that are different now, or gone."""
    return [path for path, value in sources.items() if digest(path) != value]


def change_since(folder: Path, config: Config) -> tuple[str, bool]:
    """Which files of the run in `folder` differ today, if any, and whether those are all gone."""
    try:
        paths = sorted(changed(read_sources(folder, config)), key=lambda path: not path.exists())
    except InputError:
        return f"{folder / names.SOURCES} cannot be read", False
    if not paths:
        return "", False
    others, is_gone = f" (and {len(paths) - 1} more)" * (len(paths) > 1), not paths[0].exists()
    return f"{paths[0]}{others} {'is gone' if is_gone else 'has changed'}", is_gone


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
