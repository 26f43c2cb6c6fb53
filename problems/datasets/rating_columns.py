"""One table of ratings as arrays: quickly if it is large and clean, and else row by row."""

import io
import math
from array import array
from itertools import islice
from typing import NamedTuple

import numpy as np

from lmrun._support import tables

from .rating_table import MAX_TITLE_ROWS, Columns, find_columns, ratings_in

_HEAD_BYTES = 2**20
#: A smaller table is read row by row in less time than it takes to load Numba.
_LARGE_BYTES = 2**22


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
    width, separator = len(top[start - has_header][1]), tables.separator(head)
    if start >= len(top) or max(places) >= width:
        return None
    if separator == "::":
        utf8, separator = utf8.replace(b"::", b"\t"), "\t"

    first_line = top[start][0]
    title = b"".join(islice(io.BytesIO(utf8), first_line - 1))
    end = len(utf8)
    while utf8[end - 1] in b"\r\n":
        end -= 1
    lines = range(first_line, first_line + utf8.count(b"\n", len(title), end) + 1)
    if title.count(b"\r") != title.count(b"\r\n"):
        return None

    from .cell_codes import cell_codes

    body = memoryview(utf8)[len(title) : end]
    if not (found := cell_codes(body, separator.encode(), width, places, len(lines))):
        return None
    users, items, ratings = (_trimmed(*column) for column in found)
    scores = [tables.number(cell) if "," not in cell else None for cell in ratings.cells]
    limit = 1e8 if columns[2] is None else math.inf  # what is larger looks like a timestamp
    if not all([*users.cells, *items.cells, *(s is not None and abs(s) < limit for s in scores)]):
        return None
    return Table(users, items, np.array(scores)[ratings.codes], lines)


def _trimmed(cells: list[bytes], codes: np.ndarray) -> Coded:
    seen: dict[str, int] = {}
    merged = [seen.setdefault(cell.decode().strip(), len(seen)) for cell in cells]
    return Coded(list(seen), codes if len(seen) == len(cells) else np.array(merged)[codes])
