"""`trace.csv`: written row by row as a run goes, and read back even after a spreadsheet."""

import csv
import io
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._support import tables
from .._support.files import as_text, without_apostrophe, write_text
from ..errors import InputError

if TYPE_CHECKING:
    import pandas as pd

COUNTS = ("iteration", "inner_iterations", "c_evals", "jvps", "vjps", "proxes")
_REQUIRED = (*COUNTS, "seconds", "objective", "stationarity", "accepted")
_TRUE = ("true", "1", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar", "истина")
_FALSE = ("false", "0", "falsch", "faux", "falso", "onwaar", "ложь")


def _lines(rows: Sequence[Any]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)  # floats by repr, so they round-trip
    return text.getvalue()


class TraceWriter:
    """Keeps the file equal to a growing list of rows."""

    def __init__(self, path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
        self.path, self.rows, self.written = path, rows, len(rows)
        write_text(path, _lines([map(as_text, rows[0]), *(row.values() for row in rows)]))

    def flush(self, to_disk: bool = False) -> None:
        pending = _lines([row.values() for row in self.rows[self.written :]]).encode()
        size = self.path.stat().st_size
        try:
            with self.path.open("ab") as file:
                file.write(pending)
                if to_disk:
                    file.flush()
                    os.fsync(file.fileno())
        except OSError as error:
            os.truncate(self.path, size)  # leave no torn row
            raise OSError(error.errno, error.strerror, str(self.path)) from error
        self.written = len(self.rows)


def column_name(text: str) -> str:
    """A spreadsheet's user may have dressed the header up."""
    return without_apostrophe(text).lower().replace(" ", "_")


def read_trace(path: Path, finished: bool = True) -> "pd.DataFrame":
    """In a run that is not `finished`, a last line without its end may be torn, and is dropped."""
    import pandas as pd  # which a run without pictures does without

    text, separator = tables.delimited(tables.decode(path, path.read_bytes()))
    if not finished and "\n" in text:
        text = text[: text.rindex("\n") + 1]
    if not (found := re.search(r"(?im)^(?=.*\bobjective\b).*\bseconds\b", text)):
        raise InputError(f"{path} has no header with the columns seconds and objective.")
    first_line, text = text.count("\n", 0, found.start()) + 1, text[found.start() :]
    widest = 1 + max(line.count(separator) for line in text.split("\n"))
    as_written = {"dtype": object, "na_filter": False, "skip_blank_lines": False}
    grid = pd.read_csv(
        io.StringIO(text), sep=separator, names=range(widest), skipinitialspace=True, **as_written
    ).map(str.strip)
    grid.index += first_line
    header, body = grid.iloc[0].map(column_name), grid.iloc[1:]
    if missing := [name for name in _REQUIRED if name not in set(header)]:
        raise InputError(f"{path} lacks the columns {', '.join(missing)}.")
    if (body := body[(body != "").any(axis=1)]).empty:
        raise InputError(f"{path} has no rows.")
    width = 1 + header.index[header != ""][-1]
    if len(long := body.index[(body.iloc[:, width:] != "").any(axis=1)]):
        raise InputError(f"{path}, line {long[0]}: more cells than the {width} columns.")
    return pd.DataFrame({n: _column(path, n, body[at]) for at, n in header.items() if n})


def _column(path: Path, name: str, cells: "pd.Series") -> np.ndarray:
    def truth(cell: str) -> bool:
        return (*_FALSE, *_TRUE).index(cell.lower()) >= len(_FALSE)

    def count(cell: str) -> int:
        whole, _, decimals = cell.replace(",", ".").partition(".")
        if decimals.strip("0") or len(decimals) == 3:  # 1,000 may be a thousand
            raise ValueError
        return int(whole)

    def real(cell: str) -> float:
        return float(cell.replace(",", ".").replace("\u2212", "-") or "nan")

    convert = truth if name == "accepted" else count if name in COUNTS else real
    values = []
    for line, cell in cells.items():
        try:
            values.append(convert(cell))
        except ValueError:
            if name not in _REQUIRED:  # a column of the user's own notes
                return cells.to_numpy()
            raise InputError(f"{path}, line {line}: {cell!r} is no value for {name}.") from None
    return np.array(values)


def cost_column(trace: "pd.DataFrame", unit: str) -> Any:
    """What each row has cost since the start, in seconds, iterations or oracle calls."""
    if unit == "oracles":
        return trace["c_evals"] + trace["jvps"] + trace["vjps"]
    return trace["iteration" if unit == "iterations" else unit]
