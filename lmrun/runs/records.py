"""Reading run folders. Nothing in them is executed or unpickled."""

import json
import math
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any
from zipfile import BadZipFile

import numpy as np
from yaml import YAMLError

from ..errors import InputError
from ..stop import Status
from . import folder as names
from .job_config import Config, flatten, from_yaml
from .trace_file import COUNTS, read_trace

if TYPE_CHECKING:
    import pandas as pd

CRASHED, UNFINISHED = "crashed", "unfinished"


@dataclass(frozen=True, eq=False)
class Record:
    """A run as its folder tells it, whether it finished, crashed or is still going."""

    folder: Path
    config: Config
    result: dict[str, Any]  # empty until the run has ended
    error: str = ""
    has_trace: bool = True

    @cached_property
    def parameters(self) -> dict[str, Any]:
        return flatten(self.config)

    @cached_property
    def trace(self) -> "pd.DataFrame":
        import pandas as pd  # which a run without pictures does without

        path = self.folder / names.TRACE
        if not (self.has_trace and (self.result or path.exists())):
            return pd.DataFrame()
        return _parsed(path, lambda path: read_trace(path, finished=bool(self.result)))

    @property
    def status(self) -> str:
        return self.result.get("status") or (CRASHED if self.error else UNFINISHED)

    @property
    def message(self) -> str:
        return str(self.result.get("message") or self.error.partition("\n")[0])

    @property
    def is_finished(self) -> bool:
        return self.status not in (CRASHED, UNFINISHED, Status.INTERRUPTED)

    @property
    def has_failed(self) -> bool:
        return self.status in (CRASHED, Status.DIVERGED, Status.NON_FINITE, Status.INFEASIBLE)

    @cached_property
    def variables(self) -> int:
        """How many the problem has, or 0 if the folder does not say."""
        if isinstance(count := self.result.get("variables"), int):
            return count
        path = self.folder / names.SOLUTION  # an older run has only this
        with suppress(OSError, ValueError, EOFError, BadZipFile), np.load(path) as solution:
            return sum(array.size for array in solution.values())
        return 0

    @cached_property
    def final(self) -> dict[str, float]:
        """Objective, stationarity, seconds and counts; of an unfinished run, those so far."""
        keys = "objective", "stationarity", "seconds", "iterations", *COUNTS[1:]
        known: Any = self.result
        if not known and len(self.trace):
            known = self.trace.tail(1).to_dict("records")[0]
            known["iterations"] = known["iteration"]
        return {k: known[k] if isinstance(known.get(k), int | float) else math.nan for k in keys}


def _parsed(path: Path, parse: Callable[[Path], Any]) -> Any:
    try:
        return parse(path)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from None
    except (ValueError, TypeError, YAMLError, RecursionError) as error:
        raise InputError(f"{path} is damaged: {str(error).splitlines()[0]}.") from None


def read_json(path: Path) -> dict[str, Any]:
    content = _parsed(path, lambda path: dict(json.loads(path.read_bytes())))
    names.require_known_version(path, content.get("format_version"))
    return content


def read_run(folder: Path) -> Record:
    result, error = {}, ""
    if (folder / names.RESULT).exists():  # first, since it says which format the rest has
        result = read_json(folder / names.RESULT)
        if result.get("status") not in list(Status):
            raise InputError(f"{folder / names.RESULT} is damaged: it has no valid status.")
    elif (folder / names.ERROR).exists():
        error = (folder / names.ERROR).read_text("utf-8", "replace") or "no reason recorded"
    config = _parsed(folder / names.CONFIG, lambda path: from_yaml(path.read_text("utf-8-sig")))
    return Record(folder, config, result, error)


def read_runs(paths: Iterable[Path]) -> tuple[list[Record], list[str]]:
    """Every run in or below `paths`, and a message for each one that is damaged."""
    folders: dict[Path, None] = {}
    for path in paths:
        if not path.is_dir():
            raise InputError(f"{path} is not a folder.")
        markers = names.TRACE, names.RESULT, names.ERROR
        found = sorted({file.parent.absolute() for name in markers for file in path.rglob(name)})
        found = [folder for folder in found if not _is_set_aside(folder, path.absolute())]
        if not found:
            raise InputError(f"{path} holds no run.")
        folders |= dict.fromkeys(found)
    records, damage = [], []
    for folder in folders:
        try:
            record = read_run(folder)
            record.trace  # noqa: B018  (read now, to find the damage now)
            records.append(record)
        except InputError as error:
            damage.append(str(error))
    if not records:
        raise InputError("\n".join(damage))
    return records, damage


def _is_set_aside(folder: Path, searched: Path) -> bool:
    """An outdated run counts only for a user who names it, or the `outdated` folder that has it."""
    is_below = folder.parent.parent.is_relative_to(searched)
    is_dated = re.match(r"\d{4}-\d\d-\d\d_[\d_-]+$", folder.name) is not None
    return is_below and is_dated and folder.parent.name == names.OUTDATED
