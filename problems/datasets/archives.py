"""Reading files that may be compressed, with a limit on what they inflate to."""

import bz2
import gzip
import lzma
import zipfile
import zlib
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from lmrun.errors import InputError

#: The most that one compressed file may inflate to.
MAX_INFLATED_BYTES = 2**30
_DAMAGE = (EOFError, gzip.BadGzipFile, zipfile.BadZipFile, zlib.error, RuntimeError)
#: By the bytes that a file starts with, whatever its name is.
_FORMATS: dict[str, tuple[Any, Any]] = {
    "gzip": (b"\x1f\x8b", gzip.open),
    "bzip2": (tuple(b"BZh%d1A" % level for level in range(1, 10)), bz2.open),
    "xz": (b"\xfd7zXZ\0", lzma.open),
}


def read_file(path: Path, at_most: int = -1) -> bytes:
    """The content of a file, inflated if it is compressed."""
    kind = "plain"
    try:
        with path.open("rb", buffering=0) as raw:  # a buffer would copy a large file once more
            head = raw.read(6)
            raw.seek(0)
            kind = next((k for k, (mark, _) in _FORMATS.items() if head.startswith(mark)), kind)
            with nullcontext(raw) if kind == "plain" else _FORMATS[kind][1](raw) as file:
                if at_most < 0 and kind != "plain":
                    _check_inflated_size(path, file)
                return file.read(at_most)
    except (*_DAMAGE, lzma.LZMAError, OSError) as error:
        if isinstance(error, OSError) and error.errno:
            raise InputError(f"cannot read {path}: {error.strerror}.") from None
        raise InputError(f"{path} is a damaged {kind} file: {error}.") from None


def _check_inflated_size(path: Path, file: Any) -> None:
    # The size in a gzip trailer is modulo 2³² and unchecked, so count without keeping anything.
    while file.read(2**22):
        _refuse_if_large(path, file.tell())
    file.seek(0)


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
