"""Reading files that may be compressed, with a limit on what they inflate to."""

import gzip
import zipfile
import zlib
from pathlib import Path
from typing import Any

from lmrun.errors import InputError

#: The most that one compressed file may inflate to.
MAX_INFLATED_BYTES = 2**30
_DAMAGE = (EOFError, gzip.BadGzipFile, zipfile.BadZipFile, zlib.error, RuntimeError)


def open_plain_or_gzip(path: Path) -> Any:
    with path.open("rb") as file:
        compressed = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if compressed else path.open("rb")


def read_file(path: Path, at_most: int = -1) -> bytes:
    """The content of a file, gunzipped if need be."""
    try:
        with open_plain_or_gzip(path) as file:
            if at_most < 0 and isinstance(file, gzip.GzipFile):
                _check_inflated_size(path, file)
            return file.read(at_most)
    except _DAMAGE as error:
        raise InputError(f"{path} is a damaged gzip file: {error}.") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from None


def _check_inflated_size(path: Path, file: gzip.GzipFile) -> None:
    # The size in a gzip trailer is modulo 2³² and unchecked, so count without keeping anything.
    while file.read(2**22):
        _refuse_if_large(path, file.tell())
    file.rewind()


def _refuse_if_large(name: object, size: int) -> None:
    if size > MAX_INFLATED_BYTES:
        raise InputError(
            f"{name} inflates to at least {size / 2**30:.1f} GiB, past the limit of "
            f"{MAX_INFLATED_BYTES / 2**30:g} GiB. If it is genuine, unpack it first."
        )


def zip_members(path: Path) -> list[str]:
    try:
        with zipfile.ZipFile(path) as archive:
            return [name for name in archive.namelist() if not name.endswith("/")]
    except _DAMAGE as error:
        raise InputError(f"{path} is a damaged zip file: {error}.") from None


def read_member(path: Path, member: str) -> bytes:
    try:
        with zipfile.ZipFile(path) as archive:
            size = archive.getinfo(member).file_size
            _refuse_if_large(f"{member} in {path}", size)
            with archive.open(member) as file:
                return file.read(size + 1)
    except _DAMAGE as error:
        raise InputError(f"{path} is a damaged zip file: {error}.") from None
