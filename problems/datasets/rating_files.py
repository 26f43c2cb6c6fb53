"""Anyone's ratings, from a file, a folder or a zip archive."""

import re
import zipfile
from collections.abc import Callable
from pathlib import Path, PurePosixPath

import numpy as np

from lmrun._support import tables
from lmrun.errors import InputError

from .archives import read_file, read_member, zip_members
from .dataset import Contents, digest
from .rating_table import Columns, ratings_in
from .ratings import Ratings, RatingSet, split

_TABLE_SUFFIXES = (".csv", ".tsv", ".dat", ".txt", ".inter")
_INTEGER = re.compile(r"-?(0|[1-9][0-9]{0,17})([.,]00?)?")


def read(path: Path, fold: int, seed: int, columns: Columns, encoding: str | None) -> RatingSet:
    contents, in_blocks = _choose_files(path, fold)
    ids: tuple[dict[str, int], dict[str, int]] = {}, {}
    rows, origins = [], []
    for file, (name, content) in enumerate(contents.items()):
        for rating in ratings_in(name, tables.decode(name, content, encoding), columns):
            user, item = (
                seen.setdefault(i, len(seen)) for seen, i in zip(ids, rating[1:3], strict=True)
            )
            rows.append((user, item, rating.score))
            origins.append((file, rating.line))

    users, items, scores = np.array(rows).T
    (user_ids, user_rows), (item_ids, item_rows) = (_order(list(seen)) for seen in ids)
    ratings = Ratings(user_rows[users.astype(int)], item_rows[items.astype(int)], scores)
    places, names = np.array(origins), list(contents)

    for role, seen, codes in zip(("user", "item"), ids, (users, items), strict=True):
        if (text := _broken_id(list(seen))) is not None:
            file, line = places[np.argmax(codes == seen[text])]
            raise InputError(
                f"{names[file]}, line {line}: the {role} id {text!r} is missing or has lost digits."
            )

    by_pair = np.lexsort((ratings.items, ratings.users))
    repeats = (np.diff(ratings.users[by_pair]) == 0) & (np.diff(ratings.items[by_pair]) == 0)
    if repeats.any():
        second, first = min(zip(by_pair[1:][repeats], by_pair[:-1][repeats], strict=True))
        here, before = (f"{names[places[at, 0]]}, line {places[at, 1]}" for at in (second, first))
        user, item = user_ids[ratings.users[second]], item_ids[ratings.items[second]]
        raise InputError(
            f"{here}: a repeated pair: user {user} rates item {item} also in {before}."
        )

    if len(contents) == 2:
        train, test = (ratings.take(np.flatnonzero(places[:, 0] == file)) for file in (0, 1))
    elif in_blocks:
        train, test = split(ratings, np.arange(len(scores)), fold)
    else:
        train, test = split(ratings, np.random.default_rng([seed, 2]).permutation(by_pair), fold)
    return RatingSet(
        train, test, user_ids, item_ids, {"source": str(path), "sha256": digest(contents)}
    )


def _broken_id(ids: list[str]) -> str | None:
    """What a spreadsheet or a data frame leaves of a numeric id that is too long, or missing."""
    others = [text for text in ids if not _INTEGER.fullmatch(text)]
    rounded = [text for text in others if re.fullmatch(r"\d([.,]\d+)?[eE]\+\d+", text)]
    missing = [text for text in others if re.fullmatch(r"(?i)nan|n/?a|null|none|inf|#.+", text)]
    suspects = rounded or (missing if len(missing) == len(others) < len(ids) else [])
    return suspects[0] if suspects else None


def _order(ids: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The distinct ids, and the row of each of `ids`.

    Integers are sorted. Text stays in order of appearance, which no encoding or case changes.
    """
    if all(map(_INTEGER.fullmatch, ids)):
        return np.unique([int(re.split("[.,]", text)[0]) for text in ids], return_inverse=True)
    return np.array(ids), np.arange(len(ids))


def _choose_files(path: Path, fold: int) -> tuple[Contents, bool]:
    """One table, or a training and a test table; and whether folds are blocks, as in u.data."""
    if path.is_dir():
        files = [
            str(file.relative_to(path))
            for p in ("*", "*/*")
            for file in path.glob(p)
            if file.is_file()
        ]
        return _among(path, files, fold, lambda name: read_file(path / name))
    if not path.exists():
        raise InputError(f"problem.path names {path}, which does not exist.")
    if path.suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise InputError(f"{path} is a spreadsheet. Save it as CSV.")
    if path.suffix.lower() == ".zip" or zipfile.is_zipfile(path):
        return _among(path, zip_members(path), fold, lambda name: read_member(path, name))
    tests = [path.with_suffix(".test")] if path.suffix == ".base" else []
    return {str(file): read_file(file) for file in (path, *filter(Path.is_file, tests))}, False


def _among(
    path: Path, files: list[str], fold: int, load: Callable[[str], bytes]
) -> tuple[Contents, bool]:
    by_name: dict[str, list[str]] = {}
    for file in sorted(files):
        if not (name := PurePosixPath(file).name.lower().removesuffix(".gz")).startswith("."):
            by_name.setdefault(name, []).append(file)
    tabular = [name for name in by_name if name.endswith(_TABLE_SUFFIXES)]
    rated = [name for name in tabular if "rating" in name]
    for names in ([f"u{fold}.base", f"u{fold}.test"], ["u.data"], rated, tabular):
        if names and all(name in by_name for name in names):
            chosen = [file for name in names for file in by_name[name]]
            if len(chosen) > (2 if names[0].endswith(".base") else 1):
                raise InputError(f"{path} holds several tables: {', '.join(chosen)}. Name one.")
            return {str(path / file): load(file) for file in chosen}, names == ["u.data"]
    raise InputError(f"{path} holds no u{fold}.base with u{fold}.test, no u.data and no table.")
