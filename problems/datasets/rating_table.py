"""One table of ratings as arrays, with errors that name the line."""

import math
import re
from itertools import islice
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa
from pyarrow import compute, csv

from lmrun._support import tables
from lmrun.errors import InputError

from .rating_columns import MATRIX_ADVICE, ROLES, Columns, find_columns

#: The header and the first row of data must be among so many rows and characters.
_TOP_ROWS, _TOP_CHARACTERS = 20, 2**22
#: A score this large, in a column that the user has not named, is taken for a timestamp.
_LEAST_TIMESTAMP = 1e8


class Coded(NamedTuple):
    """A column of text: its distinct cells in order of appearance, and each row's place in them."""

    cells: list[str]
    codes: np.ndarray

    @classmethod
    def of(cls, column: Any) -> Self:
        coded = compute.utf8_trim_whitespace(column).dictionary_encode().combine_chunks()
        return cls(coded.dictionary.to_pylist(), coded.indices.to_numpy())


class Table(NamedTuple):
    users: Coded
    items: Coded
    scores: np.ndarray
    lines: np.ndarray


def read_table(name: str, content: bytes, encoding: str | None, columns: Columns) -> Table:
    text, separator = tables.delimited(tables.decode(name, content, encoding))
    text = _without_padding(text, separator)
    head = text[: text.rfind("\n", 0, _TOP_CHARACTERS)] if len(text) > _TOP_CHARACTERS else text
    top = list(islice((r for r in tables.rows(name, head, separator) if any(r.cells)), _TOP_ROWS))
    places, start, has_header = find_columns(name, top, columns)
    first = top[start - has_header]
    cells, lines = _cells(name, text, separator, first, has_header, places)
    if not len(lines):
        raise InputError(f"{name} has no rows of ratings.")
    users, items, ratings = coded = [Coded.of(column) for column in cells]
    if not (has_header or any(columns)) and _is_matrix(items, ratings, top[start:]):
        raise InputError(
            f"{name}, line {first.number}: the {len(first.cells)} columns all look like ratings. "
            f"{MATRIX_ADVICE} If each row is one rating, set problem.rating_column."
        )
    for role, column in zip(ROLES, coded, strict=True):
        if "" in column.cells:
            line = lines[np.argmax(column.codes == column.cells.index(""))]
            raise InputError(f"{name}, line {line}: the {role} is missing.")
    return Table(users, items, _scores(name, ratings, lines, columns.rating is not None), lines)


def _without_padding(text: str, separator: str) -> str:
    """pyarrow would read the spaces that align columns as empty cells, or as part of a quote."""
    if not (separator + " " in text or "\n " in text or text.startswith(" ")):
        return text
    return re.sub(rf'(?m)("[^"\n]*")|(?<![^\n{separator}]) +', r"\1", text)


def _cells(
    name: str, text: str, separator: str, first: tables.Line, has_header: bool, places: list[int]
) -> tuple[list[Any], np.ndarray]:
    """The columns at `places` and the line of each row, from the line `first` on."""
    width, uneven = len(first.cells), []
    names = [str(place) for place in range(max(width, max(places) + 1))]
    used = [names[place] for place in places]
    table = csv.read_csv(
        pa.BufferReader(text.encode()),
        csv.ReadOptions(column_names=names, use_threads=False, block_size=2**24),
        csv.ParseOptions(
            delimiter=separator,
            newlines_in_values=True,
            ignore_empty_lines=False,
            invalid_row_handler=lambda row: uneven.append(row) or "skip",  # type: ignore[func-returns-value]
        ),
        csv.ConvertOptions(column_types=dict.fromkeys(used, pa.string()), include_columns=used),
    )
    lines = np.arange(1, 1 + len(table) + len(uneven))
    if len(lines) != text.count("\n") + (not text.endswith("\n")):
        # A cell spans lines. pyarrow would also allow that for a quote that is never closed.
        lines = np.array([row.number for row in tables.rows(name, text, separator)])
    first_data = first.number + has_header
    if uneven:
        at = np.array([row.number - 1 for row in uneven])
        rows = [next(tables.rows(name, row.text, separator)).cells for row in uneven]
        for line, cells in zip(lines[at], rows, strict=True):
            is_short = not has_header and max(places) < len(cells) < width and any(cells)
            if line >= first_data and (any(cells[width:]) or is_short):
                raise InputError(
                    f"{name}, line {line}: {len(cells)} cells, where line {first.number} has "
                    f"{width}. A decimal comma needs quotes, or semicolons between the cells."
                )
        padded = {names[p]: ["".join(cells[p : p + 1]) for cells in rows] for p in places}
        order = np.argsort(np.r_[np.delete(np.arange(len(lines)), at), at], kind="stable")
        table = pa.concat_tables([table, pa.table(padded)]).take(order)
    is_blank = [compute.match_substring_regex(c, r"^\s*$").to_numpy() for c in table.columns]
    is_data = (lines >= first_data) & ~np.all(is_blank, axis=0)
    return table.filter(is_data).columns, lines[is_data]


def _is_matrix(items: Coded, ratings: Coded, top: list[tables.Line]) -> bool:
    """Whether the supposed item ids and some further cells are numbers like the ratings."""

    def numbers(cells: Any) -> list[float]:
        return [value for cell in cells if (value := tables.number(cell)) is not None]

    further = numbers(cell for row in top for cell in row.cells[3:])
    ids, scores = numbers(items.cells), numbers(ratings.cells)
    if not (further and ids and scores):
        return False
    low, high = min(scores), max(scores)
    return low <= float(np.median(ids)) <= high and any(low <= value <= high for value in further)


def _scores(name: str, ratings: Coded, lines: np.ndarray, is_named: bool) -> np.ndarray:
    def refusal(code: int, cause: str) -> InputError:
        return InputError(f"{name}, line {lines[np.argmax(ratings.codes == code)]}: {cause}")

    values = [tables.number(cell) for cell in ratings.cells]
    for code, (cell, value) in enumerate(zip(ratings.cells, values, strict=True)):
        if value is None or not math.isfinite(value):
            raise refusal(code, f"the rating {cell!r} is not a number.")
        if abs(value) >= _LEAST_TIMESTAMP and not is_named:
            advice = "Name the column with problem.rating_column."
            raise refusal(code, f"the rating {cell} looks like a timestamp. {advice}")
    with_comma = {code: cell for code, cell in enumerate(ratings.cells) if "," in cell}
    if with_comma and all(re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", c) for c in with_comma.values()):
        raise refusal(
            min(with_comma),
            "the comma in the rating may mark decimals or thousands. Write the ratings with a "
            "decimal point and no other mark.",
        )
    return np.array(values)[ratings.codes]
