"""The picture of the profiles: for each tolerance, a performance profile beside a data profile."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from .._support.style import (
    Look,
    label_decades,
    new_figure,
    plain,
    save_figure,
    solver_looks,
    styled,
)
from ..errors import InputError
from ..runs.profiles import TOLERANCES, profiles
from ..runs.records import Record
from .curves import concurrency_note

_RATIOS = {"seconds": "seconds", "oracles": "oracle calls"}
_BUDGETS = {"seconds": "seconds", "oracles": "oracle calls / (variables + 1)"}
_DASHES = ("--", ":", "-.", "-", (0, (5, 1, 1, 1, 1, 1)))


def draw_profiles(
    records: Sequence[Record], by: str, path: Path, tolerances: Sequence[float] = TOLERANCES
) -> pd.DataFrame:
    """Save the picture, and return the table that it shows."""
    table = profiles(records, by, tolerances)
    if table.empty:
        raise InputError("no run has lowered its objective, so there is nothing to compare.")
    styled(save_figure)(profile_figure(table, by, concurrency_note(records, by)), path)
    return table


@styled
def profile_figure(table: pd.DataFrame, by: str, note: str = "") -> Figure:
    levels = list(table.groupby("tolerance", sort=False))
    looks = _looks(list(table["solver"].unique()))
    figure = new_figure(11, 0.4 + 3.2 * len(levels))
    panels = figure.subplots(len(levels), 2, squeeze=False, sharey=True)
    for (left, right), (tolerance, rows) in zip(panels, levels, strict=True):
        lines = _draw_shares(left, rows, "ratio", looks)
        _draw_shares(right, rows, "budget", looks)
        left.set_title(f"Performance profile, tolerance {tolerance:g}", loc="left")
        right.set_title(f"Data profile, tolerance {tolerance:g}", loc="left")
        left.set_xlabel(f"{_RATIOS[by]}, as a multiple of the best solver's")
        left.set_ylabel(f"share solved of {rows['problem'].nunique()} problems")
        right.set_xlabel(_BUDGETS[by])
    panels[0, 1].legend(lines, map(plain, looks), loc="upper left", bbox_to_anchor=(1.02, 1))
    if note:
        figure.supxlabel(note, size=8.5)
    return figure


def _looks(labels: list[str]) -> dict[str, Look]:
    """A solver's settings share its colour."""
    names = [label.partition(",")[0] for label in labels]
    of_solver, looks = solver_looks(names), {}
    for at, (label, name) in enumerate(zip(labels, names, strict=True)):
        dashes = _DASHES[names[:at].count(name) % len(_DASHES)]
        look = of_solver[name]
        looks[label] = look._replace(linestyle=dashes) if names.count(name) > 1 else look
    return looks


def _draw_shares(axes: Any, rows: pd.DataFrame, column: str, looks: dict[str, Look]) -> list[Any]:
    """For each solver, the share of the problems whose value in `column` is at most x."""
    finite = rows[column][np.isfinite(rows[column]) & (rows[column] > 0)]
    limits = (finite.min(), 2 * finite.max()) if len(finite) else (1, 2)
    axes.set(xscale="log", xlim=limits, ylim=(-0.02, 1.02))
    label_decades(axes)
    low, high = axes.get_xlim()
    lines = []
    for solver, look in looks.items():
        values = np.sort(rows[column][rows["solver"] == solver])
        x = np.unique([low, *values[(low < values) & (values < high)], high])
        share = np.searchsorted(values, x, "right") / len(values)
        lines += axes.step(x, share, where="post", **look._asdict())
    return lines
