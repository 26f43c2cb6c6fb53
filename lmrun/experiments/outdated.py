"""Whether a stored run is still what its config would give, and where it goes if it is not."""

from datetime import datetime
from pathlib import Path

from ..errors import InputError
from ..runs import folder as names
from ..runs.job_config import Config
from ..runs.own_files import LIST, own_files
from ..runs.sources import change_since, read_checksum
from .data_checksum import is_same_checksum
from .instantiation import built_problem, instantiate

_DATA_CHANGED = "the problem's data have changed"


def why_outdated(folder: Path, config: Config, is_finished: bool) -> str:
    """Empty for a run that is current. The data of an unfinished run are checked as it resumes.

    Raises:
        InputError: If nothing is known to have changed, but the problem cannot be built.
    """
    change, is_gone = change_since(folder, config)
    if is_gone or (is_finished and not change and read_checksum(folder, config) is not None):
        try:
            instantiate(config)
            return change_of_data(folder, config, built_problem(config).checksum) or change
        except InputError as error:
            raise InputError(
                f"the run in {folder} is kept as it is, but cannot be checked against its data: "
                f"{error}\nTo take it as current, delete {folder / names.SOURCES}."
            ) from None
    return change


def change_of_data(folder: Path, config: Config, checksum: float) -> str:
    stored = read_checksum(folder, config)
    return "" if stored is None or is_same_checksum(stored, checksum) else _DATA_CHANGED


def files_of_run(folder: Path) -> list[Path]:
    """The result is first, so that a folder that is being cleared never looks finished."""
    paths = [*(folder / name for name in names.RUN_FILES), *own_files(folder), folder / LIST]
    return [path for path in dict.fromkeys(paths) if path.exists()]


def set_aside(folder: Path) -> Path:
    """Move the run into a new folder under `outdated`, and return that folder."""
    (folder / names.OUTDATED).mkdir(exist_ok=True)
    aside = names.new_folder(folder / names.OUTDATED, f"{datetime.now():%Y-%m-%d_%H-%M-%S}")
    for path in files_of_run(folder):
        path.rename(aside / path.name)
    return aside
