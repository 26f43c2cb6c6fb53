"""One table of ratings as arrays: quickly if it is clean, and else row by row."""

import io
import math
from array import array
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from lmrun._support import tables

from .rating_table import MAX_TITLE_ROWS, Columns, find_columns, ratings_in

_HEAD_BYTES, _BLOCK_BYTES, _LONGEST_CELL = 2**20, 2**25, 256
_MASKS = np.array([2 ** (8 * size) - 1 for size in range(9)], np.uint64)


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
    return clean_table(name, utf8, columns) or table_by_rows(name, utf8.decode(), columns)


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
    if title.count(b"\r") != title.count(b"\r\n") or utf8.find(b'"', len(title)) >= 0:
        return None
    if not (coded := _coded_columns(utf8, len(title), separator.encode(), width, places)):
        return None
    users, items, ratings = coded
    scores = [tables.number(cell) if "," not in cell else None for cell in ratings.cells]
    limit = 1e8 if columns[2] is None else math.inf  # what is larger looks like a timestamp
    if not all([*users.cells, *items.cells, *(s is not None and abs(s) < limit for s in scores)]):
        return None
    lines = range(first_line, first_line + len(users.codes))
    return Table(users, items, np.array(scores)[ratings.codes], lines)


def _coded_columns(
    utf8: bytes, start: int, separator: bytes, width: int, places: list[int]
) -> list[Coded] | None:
    """Only the distinct cells of each block become Python strings."""
    seen: list[dict[str, int]] = [{} for _ in places]
    parts: list[list[np.ndarray]] = [[] for _ in places]
    for block in _blocks(utf8, start):
        if (edges := _cell_edges(block, separator, width)) is None:
            return None
        for place, known, found in zip(places, seen, parts, strict=True):
            starts, ends = edges[place:-1:width] + 1, edges[place + 1 :: width]
            if (ends - starts).max() > _LONGEST_CELL:
                return None
            codes, firsts = _distinct(block, starts, ends - starts)
            spans = zip(starts[firsts].tolist(), ends[firsts].tolist(), strict=True)
            merged = [known.setdefault(block[a:b].decode().strip(), len(known)) for a, b in spans]
            found.append(np.array(merged, np.int32)[codes])
    return [Coded(list(k), np.concatenate(found)) for k, found in zip(seen, parts, strict=True)]


def _blocks(utf8: bytes, start: int) -> Iterator[bytes]:
    """Whole lines that end in a line feed alone, and then zeros that a word may be read into."""
    while start < len(utf8):
        end = utf8.find(b"\n", start + _BLOCK_BYTES) + 1 or len(utf8)
        block = utf8[start:end].replace(b"\r\n", b"\n")
        last = block.rstrip(b"\n") + b"\n" if end == len(utf8) else None
        yield (last or block) + bytes(_LONGEST_CELL + 8)
        start = end


def _cell_edges(block: bytes, separator: bytes, width: int) -> np.ndarray | None:
    """The positions on either side of the cells, if every line has `width` of them."""
    text = np.frombuffer(block, np.uint8)
    ends = np.flatnonzero((text == ord(separator)) | (text == ord("\n")))
    line = separator * (width - 1) + b"\n"
    if b"\r" in block or text[ends].tobytes() != line * (len(ends) // width):
        return None
    edges = np.concatenate([[-1], ends])
    has_run_of_spaces = separator == b" " and (np.diff(edges) == 1).any()  # which is one separator
    return None if has_run_of_spaces else edges


def _distinct(block: bytes, starts: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the cells in order of appearance, and find the first with each number.

    Cells are compared as words of 8 bytes, filled up with zeros, which no text holds.
    """
    import pandas as pd

    words = np.ndarray(len(block) - 7, "<u8", block, strides=(1,))
    codes = np.zeros(len(starts), int)
    for offset in range(0, sizes.max(), 8):
        more, values = pd.factorize(words[starts + offset] & _MASKS[np.clip(sizes - offset, 0, 8)])
        codes = pd.factorize(codes * len(values) + more)[0] if offset else more
    return codes, np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
