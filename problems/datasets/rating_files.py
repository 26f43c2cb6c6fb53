"""Anyone's ratings, from a file, a folder or a zip archive."""

import re
import zipfile
from collections.abc import Callable
from pathlib import Path, PurePosixPath

import numpy as np

from lmrun.errors import InputError

from .archives import read_file, read_member, zip_members
from .dataset import Contents, digest
from .rating_columns import Columns
from .rating_table import Coded, read_table
from .ratings import Ratings, RatingSet, held_out

_TABLE_SUFFIXES = (".csv", ".tsv", ".dat", ".txt", ".inter")
_INTEGER = re.compile(r"-?(0|[1-9][0-9]{0,17})([.,]00?)?")


def read(path: Path, fold: int, seed: int, columns: Columns, encoding: str | None) -> RatingSet:
    contents, in_blocks = _choose_files(path, fold)
    read = {
        name: read_table(name, content, encoding, columns) for name, content in contents.items()
    }

    def place(row: int) -> str:
        for name, table in read.items():
            if row < len(table.lines):
                return f"{name}, line {table.lines[row]}"
            row -= len(table.lines)
        raise IndexError(row)

    user_ids, users = _numbered("user", [table.users for table in read.values()], place)
    item_ids, items = _numbered("item", [table.items for table in read.values()], place)
    ratings = Ratings(users, items, _joined([table.scores for table in read.values()]))

    pairs = users.astype(np.int64) * len(item_ids) + items
    by_pair = np.argsort(pairs, kind="stable")
    is_last = np.append(np.diff(pairs[by_pair]) != 0, True)
    warnings = []
    if len(replaced := by_pair[~is_last]):
        warnings.append(
            f"Pairs of a user and an item that are rated more than once "
            f"({len(np.unique(pairs[replaced])):,} here) keep their last rating. The first of "
            f"them is in {place(replaced.min())}."
        )
    by_pair = by_pair[is_last]

    if len(read) == 2:
        is_test = by_pair >= len(next(iter(read.values())).lines)
    elif in_blocks:
        is_test = held_out(np.arange(len(pairs)), fold)[by_pair]
    else:
        is_test = held_out(np.random.default_rng([seed, 2]).permutation(len(by_pair)), fold)
    train, test = (Ratings(*(c[by_pair[rows]] for c in ratings)) for rows in (~is_test, is_test))
    provenance = {"source": str(path), "sha256": digest(contents)}
    return RatingSet(train, test, user_ids, item_ids, provenance, warnings)


def _numbered(
    role: str, parts: list[Coded], place: Callable[[int], str]
) -> tuple[np.ndarray, np.ndarray]:
    """The distinct ids in one column of all tables, and for each rating the row of its id."""
    seen: dict[str, int] = {}
    merged = [np.array([seen.setdefault(id_, len(seen)) for id_ in part.cells]) for part in parts]

    def each(values: np.ndarray) -> np.ndarray:
        return _joined([values[new][part.codes] for new, part in zip(merged, parts, strict=True)])

    if (text := _broken_id(list(seen))) is not None:
        where = place(int(np.argmax(each(np.arange(len(seen)) == seen[text]))))
        raise InputError(f"{where}: the {role} id {text!r} is missing or has lost digits.")
    ids, rows = _order(list(seen))
    return ids, each(rows.astype(np.int32))


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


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
        return np.unique(
            [int(text.replace(",", ".").partition(".")[0]) for text in ids], return_inverse=True
        )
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
