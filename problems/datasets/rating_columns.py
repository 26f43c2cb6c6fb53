"""One table of ratings as arrays: quickly if it is large and clean, and else row by row."""

import codecs
import io
import math
from array import array
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from typing import NamedTuple

import numpy as np

from lmrun._support import tables
from lmrun.machine import usable_cores

from .rating_table import LEAST_TIMESTAMP, MAX_TITLE_ROWS, Columns, find_columns, ratings_in

_HEAD_BYTES = 2**20
#: A run of spaces is one separator, which pandas would read as an empty cell.
_SPACINGS = b"  ", b"\n ", b" \n", b" \r"
#: A smaller table is read row by row in less time than it takes to load pandas.
_LARGE_BYTES = 2**22
#: The stretches of a large table that are parsed at the same time.
_PARTS = min(max(usable_cores(), 2), 8)


class Coded(NamedTuple):
    """A column of text: its distinct cells in order of appearance, and each row's place in them."""

    cells: list[str]
    codes: np.ndarray


class Table(NamedTuple):
    users: Coded
    items: Coded
    scores: np.ndarray
    lines: "range | array[int]"


def read_table(name: str, content: bytes, encoding: str | None, columns: Columns) -> Table:
    is_plain = encoding is None and content.isascii() and b"\0" not in content
    utf8 = content.rstrip(b"\x1a") if is_plain else tables.decode(name, content, encoding).encode()
    quick = clean_table(name, utf8, columns) if len(utf8) > _LARGE_BYTES else None
    return quick or table_by_rows(name, utf8.decode(), columns)


def table_by_rows(name: str, text: str, columns: Columns) -> Table:
    """Any table. This alone says what is wrong with a row."""
    seen: tuple[dict[str, int], dict[str, int]] = {}, {}
    users, items, scores, lines = array("q"), array("q"), array("d"), array("q")
    for rating in ratings_in(name, text, columns):
        users.append(seen[0].setdefault(rating.user, len(seen[0])))
        items.append(seen[1].setdefault(rating.item, len(seen[1])))
        scores.append(rating.score)
        lines.append(rating.line)
    coded = Coded(list(seen[0]), np.asarray(users)), Coded(list(seen[1]), np.asarray(items))
    return Table(*coded, np.asarray(scores), lines)


def clean_table(name: str, utf8: bytes, columns: Columns) -> Table | None:
    """The same as `table_by_rows`, or None where there is any doubt of that."""
    head = utf8[:_HEAD_BYTES].decode(errors="ignore")
    if '"' in head[head.find("\n") :] or (len(utf8) > _HEAD_BYTES and head.count("\n") < 1000):
        return None
    top = list(islice(tables.rows(name, head), MAX_TITLE_ROWS))
    places, start, has_header = find_columns(name, top, columns)
    width, separator = len(top[start - has_header].cells), tables.separator(head)
    if start >= len(top) or max(places) >= width:
        return None
    if separator == "::":
        utf8, separator = utf8.replace(b"::", b"\t"), "\t"

    first_line = top[start].number
    title = b"".join(islice(io.BytesIO(utf8), first_line - 1))
    end = len(utf8)
    while utf8[end - 1] in b"\r\n":
        end -= 1
    if title.count(b"\r") != title.count(b"\r\n"):
        return None

    def scan(start: int, stop: int) -> list[Coded] | None:
        return _regular_columns(utf8[start:stop], separator, width, places)

    cuts = _cuts_between_lines(utf8, len(title), end)
    with ThreadPoolExecutor(_PARTS) as pool:
        if not all(parts := list(pool.map(scan, cuts, cuts[1:]))):
            return None
        users, items, ratings = pool.map(_merged, zip(*parts, strict=True))
    lines = range(first_line, first_line + len(users.codes))
    scores = [tables.number(cell) if "," not in cell else None for cell in ratings.cells]
    limit = LEAST_TIMESTAMP if columns.rating is None else math.inf
    if not all([*users.cells, *items.cells, *(s is not None and abs(s) < limit for s in scores)]):
        return None
    return Table(users, items, np.array(scores)[ratings.codes], lines)


def _cuts_between_lines(utf8: bytes, start: int, end: int) -> list[int]:
    even = (start + part * (end - start) // _PARTS for part in range(1, _PARTS))
    return sorted({start, end, *(utf8.find(b"\n", at, end) + 1 or end for at in even)})


def _regular_columns(
    text: bytes, separator: str, width: int, places: list[int]
) -> list[Coded] | None:
    """The columns at `places`. This is None unless every line has `width` cells and no quote."""
    import pandas as pd

    lines = text.count(b"\n") + (not text.endswith(b"\n"))
    has_lone_return = b"\r" in text and text.count(b"\r") != text.count(b"\r\n")
    has_empty_cell = separator == " " and (text[:1] == b" " or any(s in text for s in _SPACINGS))
    is_read_otherwise = b'"' in text or b"\0" in text or text.startswith(codecs.BOM_UTF8)
    if is_read_otherwise or has_lone_return or has_empty_cell:
        return None
    # pandas fills up a short line. With as many separators as expected there is a long one too.
    if text.count(separator.encode()) != lines * (width - 1):
        return None
    types = {place: object if place in places else "S1" for place in range(width)}
    options = {"header": None, "na_filter": False, "skip_blank_lines": False}
    try:
        frame = pd.read_csv(io.BytesIO(text), sep=separator, dtype=types, **options)
    except (ValueError, pd.errors.ParserError):
        return None
    if frame.shape != (lines, width):
        return None
    factorised = (pd.factorize(frame[place]) for place in places)
    return [Coded(list(cells), codes.astype(np.int32)) for codes, cells in factorised]


def _merged(parts: Sequence[Coded]) -> Coded:
    """One column from its stretches. Cells that differ only in the space around them are one."""
    seen: dict[str, int] = {}
    codes, at = np.empty(sum(len(own) for _, own in parts), np.int32), 0
    for cells, own in parts:
        renumbered = [seen.setdefault(cell.strip(), len(seen)) for cell in cells]
        codes[at : at + len(own)] = np.array(renumbered, np.int32)[own]
        at += len(own)
    return Coded(list(seen), codes)
