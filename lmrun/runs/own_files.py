"""Files whose names lmrun chooses, such as `summary.csv`, in a folder that the user writes to too.

A hidden list in the folder has the hash of each such file as lmrun wrote it. Any other file of that
name is the user's, and lmrun takes the next free name: `summary-2.csv`, and so on.
"""

import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from .._support.files import digest, write_text

LIST = ".lmrun-files.json"


@contextmanager
def own_path(wanted: Path, *other_suffixes: str) -> Iterator[Path]:
    """A path like `wanted` to write to, which is free with the `other_suffixes` too."""
    folder, ours = wanted.parent, own_files(wanted.parent)
    for number in count(1):
        path = wanted if number == 1 else wanted.with_stem(f"{wanted.stem}-{number}")
        family = [path, *map(path.with_suffix, other_suffixes)]
        if all(file in ours or not (file.exists() or file.is_symlink()) for file in family):
            break
    try:
        yield path
    finally:
        if any(map(Path.exists, family)):
            _write_list(folder, [*own_files(folder), *family])


def own_files(folder: Path) -> list[Path]:
    """The listed files that are still as lmrun wrote them."""
    with suppress(OSError, ValueError, TypeError):
        listed = dict(json.loads((folder / LIST).read_bytes()))
        hashes = {folder / Path(name).name: value for name, value in listed.items()}
        return [path for path, value in hashes.items() if value and digest(path) == value]
    return []


def start_list(folder: Path, ours: Iterable[Path]) -> None:
    """Begin the list with these files, unless there is one. Earlier releases kept none."""
    if not (folder / LIST).exists():
        _write_list(folder, ours)


def _write_list(folder: Path, paths: Iterable[Path]) -> None:
    hashes = {path.name: value for path in paths if (value := digest(path))}
    write_text(folder / LIST, json.dumps(hashes, indent=1) + "\n")
