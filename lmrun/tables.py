"""Delimited text as people and spreadsheets save it: any usual encoding, separator and line end."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from .errors import InputError

#: In order of preference: a comma beside semicolons or tabs is a decimal comma.
_SEPARATORS = ("\t", ";", "::", ",", "|", " ")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)


def decode(name: object, content: bytes, encoding: str | None = None) -> str:
    """Text by its byte-order mark, else as UTF-16 or UTF-8 if it is that, else as Windows-1252."""
    marked = next((codec for mark, codec in _MARKS if content.startswith(mark)), None)
    if not (marked or encoding) and b"\0" in content[:64]:
        marked = "utf-16-be" if content[:64:2].count(0) > content[1:64:2].count(0) else "utf-16-le"
    for codec in [marked or encoding] if marked or encoding else ["utf-8", "cp1252", "latin-1"]:
        try:
            text = content.decode(codec or "")
        except UnicodeError:
            continue
        except LookupError:
            raise InputError(f"unknown encoding {codec!r}.") from None
        if "\0" not in text:
            return text.lstrip("\ufeff").rstrip("\x1a")
    raise InputError(
        f"{name} is not {marked or encoding or 'a'} text file. Save it as CSV in UTF-8."
    )


def rows(name: object, text: str) -> Iterator[tuple[int, list[str]]]:
    """The line number and the trimmed cells of each row that is not blank."""
    separator = _separator(text)
    if separator == "::":
        text, separator = text.replace("::", "\t"), "\t"
    lines = io.StringIO(text, newline=None)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    try:
        for raw in reader:
            cells = [cell.strip() for cell in raw]
            if any(cells):
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"{name}, line {reader.line_num}: {error}.") from None


def _separator(text: str) -> str:
    """The preferred separator among those that cut the most lines into three or more cells."""
    lines = islice(filter(str.strip, io.StringIO(text[:200_000], newline=None)), 200)
    unquoted = [re.sub(r'"[^"]*"', "", line) for line in lines]
    votes = Counter(mark for line in unquoted for mark in _SEPARATORS if line.count(mark) >= 2)
    most = max((votes[mark] for mark in _SEPARATORS[:-1]), default=0)
    if 2 * most < votes[" "] and most < 2:
        return " "
    return next(mark for mark in _SEPARATORS if votes[mark] == most) if most else ","


def number(cell: str) -> float | None:
    """A decimal number with a point or a comma, or None."""
    cell = cell.replace("\u2212", "-")
    return float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else None
