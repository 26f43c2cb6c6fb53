"""Delimited text as people and spreadsheets save it: any usual encoding, separator and line end."""

import csv
import io
import re
import sys
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import chardet

from ..errors import InputError

#: In order of preference: a comma beside semicolons or tabs is a decimal comma.
_SEPARATORS = ("\t", ";", "::", ",", "|", " ")
_ENCODINGS = "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)


def decode(name: object, content: bytes, encoding: str | None = None) -> str:
    """Text in `encoding`, or else in the usual one that it appears to have. Lines end in \\n."""
    codec = encoding or chardet.detect(
        content, max_bytes=len(content) + 1, include_encodings=_ENCODINGS
    ).get("encoding")
    try:
        text = content.decode(codec) if codec else "\0"
    except LookupError:
        raise InputError(f"unknown encoding {codec!r}.") from None
    except UnicodeError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(
            f"{name}, line {line}: a byte is not valid in {codec}. Save the file as UTF-8, or for "
            "ratings name its code page with problem.encoding."
        ) from None
    if "\0" in text:
        raise InputError(f"{name} is not a text file, or is neither in UTF-8 nor in UTF-16.")
    if codec == "Windows-1252" and not (encoding or text.isascii()):
        print(f"warning: {name} is not UTF-8, and is read as Windows-1252.", file=sys.stderr)
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


class Line(NamedTuple):
    number: int
    cells: list[str]


def delimited(text: str) -> tuple[str, str]:
    """The text with a separator of one character, and that separator.

    It is the preferred one among those that cut the most lines into three or more cells.
    """
    lines = islice(filter(str.strip, text[:200_000].split("\n")), 200)
    unquoted = [re.sub(r'"[^"]*"', "", line) for line in lines]
    votes = Counter(mark for line in unquoted for mark in _SEPARATORS if line.count(mark) >= 2)
    most = max(votes[mark] for mark in _SEPARATORS[:-1])
    if 2 * most < votes[" "] and most < 2:
        return text, " "
    mark = next(mark for mark in _SEPARATORS if votes[mark] == most) if most else ","
    return (text.replace("::", "\t"), "\t") if mark == "::" else (text, mark)


def rows(name: object, text: str, separator: str) -> Iterator[Line]:
    """With trimmed cells. A row has the number of the line on which it ends."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, strict=True)
    try:
        for cells in reader:
            yield Line(reader.line_num, [cell.strip() for cell in cells])
    except csv.Error as error:
        raise InputError(f"{name}, line {reader.line_num}: {error}.") from None


def number(cell: str) -> float | None:
    """A decimal number with a point or a comma, or None."""
    cell = cell.replace("\u2212", "-")
    return float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else None
