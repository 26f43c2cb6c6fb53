"""Delimited text as people and spreadsheets save it: any usual encoding, separator and line end."""

import codecs
import csv
import io
import re
import sys
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from ..errors import InputError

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
    """Text by its byte-order mark, else in `encoding`, else in what it appears to be."""
    marked = next((codec for mark, codec in _MARKS if content.startswith(mark)), None)
    codec = marked or encoding or _guess(name, content)
    try:
        text = content.decode(codec)
    except LookupError:
        raise InputError(f"unknown encoding {codec!r}.") from None
    except UnicodeError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(
            f"{name}, line {line}: a byte is not valid in {codec}. Save the file as UTF-8, or for "
            "ratings name its code page with problem.encoding."
        ) from None
    if "\0" in text:
        raise InputError(f"{name} holds a zero byte, so it is not a text file.")
    return text.lstrip("\ufeff").rstrip("\x1a")


def _guess(name: object, content: bytes) -> str:
    even, odd = content[:64:2].count(0), content[1:64:2].count(0)
    if max(even, odd) > len(content[:64]) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    if content.isascii() or not content.decode("utf-8", "ignore").isascii():
        return "utf-8"  # a file that is so only in part must fail, since no code page would fit
    print(f"warning: {name} is not UTF-8, and is read as Windows-1252.", file=sys.stderr)
    return "cp1252"


class Line(NamedTuple):
    number: int
    cells: list[str]


def rows(name: object, text: str) -> Iterator[Line]:
    """Those that are not blank, with trimmed cells."""
    mark = separator(text)
    if mark == "::":
        text, mark = text.replace("::", "\t"), "\t"
    lines = io.StringIO(text, newline=None)
    reader = csv.reader(lines, delimiter=mark, skipinitialspace=True, strict=True)
    try:
        for raw in reader:
            cells = [cell.strip() for cell in raw]
            if any(cells):
                yield Line(reader.line_num, cells)
    except csv.Error as error:
        raise InputError(f"{name}, line {reader.line_num}: {error}.") from None


def separator(text: str) -> str:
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
