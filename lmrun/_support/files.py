"""Where lmrun caches things, and how it writes files without ever leaving half of one."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO
from uuid import uuid4

import platformdirs

from .cache import Kind, cached

if TYPE_CHECKING:
    import pandas as pd

_FORMULA_MARKS = "=", "+", "-", "@", "\t", "\r"


def cache_dir() -> Path:
    return Path(os.environ.get("LMRUN_CACHE_DIR") or platformdirs.user_cache_path("lmrun"))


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


@contextmanager
def atomic(path: Path) -> Iterator[BinaryIO]:
    """A file that replaces `path` once it is whole and on disk. A failure leaves `path` alone."""
    partial = path.with_name(f".{path.name}.{uuid4().hex[:8]}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as file:
        file.write(text.encode("utf-8", errors="backslashreplace"))


def as_text(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets the apostrophe that keeps it text."""
    return "'" + cell if isinstance(cell, str) and cell.startswith(_FORMULA_MARKS) else cell


def without_apostrophe(cell: str) -> str:
    """The inverse of `as_text`."""
    return cell.removeprefix("'") if cell[1:].startswith(_FORMULA_MARKS) else cell


def write_csv(path: Path, table: "pd.DataFrame") -> None:
    safe = table.rename(columns=as_text)
    for name in safe.select_dtypes(exclude=["number", "bool"]):
        safe[name] = type(safe[name])([as_text(cell) for cell in safe[name]], safe.index, object)
    write_text(path, safe.to_csv(index=False, lineterminator="\n"))
