"""Objective and stationarity of any set of runs, one row of panels a problem."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from .._support.style import new_figure, plain, save_figure, setting, solver_looks, styled
from ..runs.job_config import varied_keys
from ..runs.ranking import best_settings, grouped, setting_of
from ..runs.records import Record
from .curves import Curve, concurrency_note, draw_panel

_MAX_LEGEND = 12
_MAX_ROWS = 24


def problem_title(record: Record) -> str:
    """Each member of a test set counts as a problem of its own."""
    values = record.parameters
    return " ".join(str(values[key]) for key in ("problem", "problem.name") if key in values)


def curves_of(records: Sequence[Record], keys: Sequence[str] | None = None) -> list[Curve]:
    """A curve for each setting. Where they are too many to name, each solver's best stand out."""
    ranking = best_settings(records)
    by_solver = grouped(records, lambda record: str(record.parameters["solver"]))
    settings = [grouped(runs, setting_of) for runs in by_solver]
    crowded = sum(map(len, settings)) > _MAX_LEGEND
    quota = max(1, _MAX_LEGEND // len(by_solver)) if crowded else _MAX_LEGEND
    if keys is None:
        keys = [k for k in varied_keys(r.config for r in records) if k not in ("solver", "seed")]

    looks = solver_looks(str(record.parameters["solver"]) for record in records)
    curves = []
    for groups in settings:
        best = sorted(groups, key=ranking.index)[:quota]
        named = [group for group in groups if group in best]
        for group in groups:
            values = group[0].parameters
            name = str(values["solver"])
            look = looks[name]
            if group in named and len(named) > 1:
                position = named.index(group) / (len(named) - 1)
                look = look._replace(color=_variant(look.color, position, len(by_solver) == 1))
            parts = [plain(name), *(setting(key, values[key]) for key in keys if key in values)]
            curves.append(Curve(group, ", ".join(parts), look, faint=group not in named))
    return curves


def _variant(color: Any, position: float, only_solver: bool) -> Any:
    """A lone solver's settings run along viridis; beside others they are shades of its colour."""
    if only_solver:
        return colormaps["viridis"](0.88 * position)
    return tuple(1 - (1 - np.array(to_rgb(color))) * (1 - 0.6 * position))


def legend_entries(curves: Sequence[Curve], lines: Sequence[Any]) -> tuple[list[Any], list[str]]:
    """Named curves one by one; a solver's faint ones as one entry that counts the failures."""
    pairs = list(zip(curves, lines, strict=True))
    entries = [(line, curve.caption) for curve, line in pairs if not curve.faint]
    faint = {record: line for curve, line in pairs if curve.faint for record in curve.records}
    for runs in grouped(faint, lambda record: str(record.parameters["solver"])):
        failed = sum(record.has_failed for record in runs)
        label = f"{plain(runs[0].parameters['solver'])}, {len(runs)} more"
        entries.append((faint[runs[0]], label + (f" ({failed} failed)" if failed else "")))
    return [line for line, _ in entries], [label for _, label in entries]


@styled
def overlay(records: Sequence[Record], x_axis: str) -> Figure:
    problems = grouped(records, problem_title)
    left_out, problems = len(problems[_MAX_ROWS:]), problems[:_MAX_ROWS]
    figure = new_figure(11.5, 0.3 + 3.5 * len(problems))
    for row, runs in zip(figure.subplots(len(problems), 2, squeeze=False), problems, strict=True):
        curves = curves_of(runs)
        draw_panel(row[0], curves, x_axis, "objective")
        lines = draw_panel(row[1], curves, x_axis, "stationarity")
        row[0].set_title(plain(problem_title(runs[0])), loc="left")
        row[1].legend(*legend_entries(curves, lines), loc="upper left", bbox_to_anchor=(1.02, 1))
    note = f"{left_out} more problems are not shown. " * bool(left_out)
    if note := note + concurrency_note(records, x_axis):
        figure.supxlabel(note, size=8.5)
    return figure


@styled
def draw_overlay(records: Sequence[Record], x_axis: str, path: Path) -> None:
    save_figure(overlay(records, x_axis), path)


@styled
def draw_convergence(record: Record, path: Path) -> None:
    figure = Figure((8.5, 3.4))  # every run draws this, and an automatic layout doubles its time
    figure.subplots_adjust(left=0.11, right=0.98, bottom=0.2, top=0.89, wspace=0.32)
    (curve,) = curves_of([record])
    for axes, quantity in zip(figure.subplots(1, 2), ("objective", "stationarity"), strict=True):
        draw_panel(axes, [curve], "seconds", quantity, log_x=False)
    figure.suptitle(f"{plain(problem_title(record))}: {curve.caption}")
    if note := concurrency_note([record], "seconds"):
        figure.supxlabel(note, size=8.5)
    save_figure(figure, path)
