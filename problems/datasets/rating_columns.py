"""Which columns of a table hold the user, the item and the rating."""

import re
from typing import NamedTuple

from lmrun._support import tables
from lmrun.errors import InputError

ROLES = ("user", "item", "rating")
_USUAL_NAMES = (
    "user|u|uid|customer|cust|reviewer|member|person|viewer|reader",
    "item|i|iid|movie|film|product|book|song|track|anime|game|business|asin|isbn|title",
    "ratings?|score|stars?|value|overall|rate|vote|r|(book|movie|user|item|star)rating",
)
_PATTERNS = [
    re.compile(f"(?:{names})(?P<id>id|no|number|index|idx)?(?:name)?") for names in _USUAL_NAMES
]
MATRIX_ADVICE = (
    "A matrix of users by items must be turned into rows of user, item and rating first, as "
    "pandas.melt does."
)


class Columns(NamedTuple):
    """The user's choice for each: a name, a number from 1, or None."""

    user: str | None = None
    item: str | None = None
    rating: str | None = None


def find_columns(
    name: str, top: list[tables.Line], columns: Columns
) -> tuple[list[int], int, bool]:
    """The places of the three columns, the first row of data, and whether a header precedes it."""
    tabular = [at for at, (_, cells) in enumerate(top) if sum(map(bool, cells)) > 1]
    if not tabular:
        raise InputError(f"{name} has no rows with a user, an item and a rating.")
    for at in tabular:
        line, cells = top[at]
        found = [_matches(cells, role, choice) for role, choice in enumerate(columns)]
        *_, ratings = found
        if all(found) and tables.number(cells[ratings[0]]) is None and cells[ratings[0]]:
            for role, matches in zip(ROLES, found, strict=True):
                if len(matches) > 1:
                    raise InputError(
                        f"{name}, line {line}: {' and '.join(repr(cells[m]) for m in matches)} "
                        f"could each be the {role}. Choose with problem.{role}_column."
                    )
            if not all(_is_position(choice) for choice in columns) or not _has_number(cells):
                return _distinct([matches[0] for matches in found]), at + 1, True
        if sum(map(bool, cells)) > 2 and _has_number(cells):
            break  # this is data, so there is no header

    line, cells = top[tabular[0]]
    named = [choice for choice in columns if choice and not _is_position(choice)]
    if named or not _has_number(cells):
        line, cells = next((top[at] for at in tabular if len(top[at].cells) > 2), (line, cells))
        role = next(
            (r for i, r in enumerate(ROLES) if not _matches(cells, i, columns[i])), "rating"
        )
        raise InputError(
            f"{name}, line {line}: found no {role} column among {', '.join(map(repr, cells))}. "
            f"Name it, or give its number, with problem.{role}_column. {MATRIX_ADVICE}"
        )
    for line, cells in top[: tabular[0]]:
        if _has_number(cells):
            raise InputError(f"{name}, line {line}: a row needs a user, an item and a rating.")
    places = [int(choice) - 1 if choice else at for at, choice in enumerate(columns)]
    return _distinct(places), tabular[0], False


def _is_position(choice: str | None) -> bool:
    return bool(choice and re.fullmatch("[1-9][0-9]*", choice))


def _has_number(cells: list[str]) -> bool:
    return any(tables.number(cell) is not None for cell in cells)


def _distinct(places: list[int]) -> list[int]:
    if len(set(places)) < 3:
        raise InputError("the user, the item and the rating must be three different columns.")
    return places


def _matches(header: list[str], role: int, choice: str | None) -> list[int]:
    if choice and _is_position(choice):
        return [int(choice) - 1] if int(choice) <= len(header) else []
    if choice:
        return [at for at, cell in enumerate(header) if _plain(cell) == _plain(choice)]
    found = {
        at: m for at, cell in enumerate(header) if (m := _PATTERNS[role].fullmatch(_plain(cell)))
    }
    return [at for at, match in found.items() if match["id"]] or list(found)  # movieId beats title


def _plain(name: str) -> str:
    """`User ID`, `user_id` and `user_id:token` are one name."""
    return re.sub(r"[\W_]", "", name.partition(":")[0].casefold())
