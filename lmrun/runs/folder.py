"""A run's folder: its files, and who may write there."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from itertools import count
from pathlib import Path

from filelock import FileLock, Timeout

from ..errors import InputError

FORMAT_VERSION = 1
CHECKPOINT_VERSION = 6

CONFIG = "config.yaml"
TRACE = "trace.csv"
RESULT = "result.json"
SOLUTION = "solution.npz"
CHECKPOINT = "checkpoint.npz"
CONVERGENCE_PICTURE = "convergence.png"
SOLUTION_PICTURE = "solution.png"
ERROR = "error.txt"
SOURCES = "sources.json"
#: What the built-in problems export.
EXPORTS = "solution.bal", "solution.g2o"
SWEEP = "sweep.json"
#: In the folder of a run, this one keeps the runs that it has replaced.
OUTDATED = "outdated"

#: The result comes first, so that a folder that is being cleared never looks finished.
RUN_FILES = (
    RESULT,
    CHECKPOINT,
    ERROR,
    SOLUTION,
    *EXPORTS,
    TRACE,
    CONVERGENCE_PICTURE,
    SOLUTION_PICTURE,
    SOURCES,
    CONFIG,
)


def require_known_version(path: Path, version: object, latest: int = FORMAT_VERSION) -> None:
    if not isinstance(version, int) or version < 1:
        raise InputError(f"{path} has no format_version.")
    if version > latest:
        raise InputError(
            f"{path} has format version {version}, and this lmrun reads up to {latest}. "
            "Upgrade lmrun."
        )


def stamp(path: Path) -> tuple[int, int] | None:
    """What changes whenever the file is replaced, or None if there is no file."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_mtime_ns, status.st_ino


def slug(text: str) -> str:
    """A part of a folder name that is safe on any file system and in any shell."""
    return re.sub(r"[^A-Za-z0-9_.+-]+|\.\.+", "_", text).strip("._-")[:80]


@contextmanager
def claim(out: object, label: str) -> Iterator[Path]:
    """Hold the folder `out` for this process alone; if it is None, a new one under outputs/.

    Folders that were made for it are removed again if nothing was written.
    """
    is_new = out in (None, "")
    folder = Path("outputs" if is_new else str(out)).expanduser().absolute()
    made = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if is_new:
            folder = new_folder(folder, f"{datetime.now():%Y-%m-%d_%H-%M-%S}_{slug(label)}")
            made.insert(0, folder)
        lock = FileLock(folder / ".lock", timeout=0)
        lock.acquire()
    except Timeout:
        raise InputError(f"{folder} is in use by another lmrun process.") from None
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}.") from None
    try:
        for leftover in folder.glob(".*.partial"):  # from a process that was killed
            leftover.unlink()
        yield folder
    finally:
        with suppress(OSError):
            (folder / ".lock").unlink()
        lock.release()
        for path in made:
            with suppress(OSError):
                path.rmdir()


def new_folder(parent: Path, name: str) -> Path:
    """Make a folder of this name, with a number added if the name is taken."""
    for number in count(1):
        with suppress(FileExistsError):
            folder = parent / (name if number == 1 else f"{name}_{number}")
            folder.mkdir()
            break
    return folder
