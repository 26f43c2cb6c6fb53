"""Any set of runs in one picture: a row of panels for each problem, a column for each quantity."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from .._support.style import (
    new_figure,
    plain,
    save_figure,
    setting,
    solver_look,
    solver_looks,
    styled,
)
from ..errors import unknown
from ..runs.job_config import varied_keys
from ..runs.ranking import best_settings, grouped, minima, setting_of
from ..runs.records import Record
from ..runs.trace_file import column_name
from .curves import GAP, Curve, concurrency_note, draw_panel, quantities

Y_AXES = ("objective", "stationarity")
_MAX_LEGEND = 12
_MAX_ROWS = 24


def problem_title(record: Record) -> str:
    """Each member of a test set, and each file, counts as a problem of its own."""
    values = record.parameters
    file = Path(str(values.get("problem.path") or "")).name
    return " ".join(map(str, filter(None, (values["problem"], values.get("problem.name"), file))))


def curves_of(records: Sequence[Record], keys: Sequence[str] | None = None) -> list[Curve]:
    """A curve for each setting. Where they are too many to name, each solver's best stand out."""
    ranking = best_settings(records)
    by_solver = grouped(records, lambda record: str(record.parameters["solver"]))
    settings = [grouped(runs, setting_of) for runs in by_solver]
    crowded = sum(map(len, settings)) > _MAX_LEGEND
    quota = max(1, _MAX_LEGEND // len(by_solver)) if crowded else _MAX_LEGEND
    if keys is None:
        keys = _legend_keys(records)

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


def _legend_keys(records: Sequence[Record]) -> list[str]:
    return [k for k in varied_keys(r.config for r in records) if k not in ("solver", "seed")]


def _in_numerical_order(records: Sequence[Record], keys: Sequence[str]) -> list[Record]:
    """Each solver's runs. By the names of their folders, 100 would come before 2."""

    def numbers(record: Record) -> list[float]:
        values = map(record.parameters.get, keys)
        return [value for value in values if isinstance(value, int | float)]

    by_solver = grouped(records, lambda record: str(record.parameters["solver"]))
    return [record for runs in by_solver for record in sorted(runs, key=numbers)]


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


def checked_quantities(records: Sequence[Record], names: Sequence[str]) -> list[str]:
    """`names` as the traces spell them. Each must be in some run."""
    known = dict.fromkeys([GAP, *(name for record in records for name in quantities(record))])
    for name in names:
        if column_name(name) not in known:
            raise unknown("column", name, known)
    return [*dict.fromkeys(map(column_name, names))]


@styled
def overlay(records: Sequence[Record], x_axis: str, y_axes: Sequence[str] = Y_AXES) -> Figure:
    problems = grouped(records, problem_title)
    left_out, problems = len(problems[_MAX_ROWS:]), problems[:_MAX_ROWS]
    figure = new_figure(3 + 4.25 * len(y_axes), 0.3 + 3.5 * len(problems))
    panels = figure.subplots(len(problems), len(y_axes), squeeze=False)
    for row, runs in zip(panels, problems, strict=True):
        curves = _curves_with(runs, y_axes)
        for axes, quantity in zip(row, y_axes, strict=True):
            lines = draw_panel(axes, curves, x_axis, quantity)
        row[0].set_title(plain(problem_title(runs[0])), loc="left")
        row[-1].legend(*legend_entries(curves, lines), loc="upper left", bbox_to_anchor=(1.02, 1))
    note = f"{left_out} more problems are not shown. " * bool(left_out)
    if note := note + concurrency_note(records, x_axis):
        figure.supxlabel(note, size=8.5)
    return figure


def _curves_with(runs: Sequence[Record], y_axes: Sequence[str]) -> list[Curve]:
    """Without those that lack all of these quantities. A run that has crashed keeps its entry."""
    keys = _legend_keys(runs)
    runs = _in_numerical_order(runs, keys)
    if GAP in y_axes and not all(GAP in run.trace for run in runs):  # a problem may track it
        lowest = minima(runs)
        return [replace(curve, minima=lowest) for curve in curves_of(runs, keys)]
    shown = [run for run in runs if run.trace.empty or set(y_axes) & set(quantities(run))]
    return curves_of(shown, keys) if shown else []


@styled
def draw_overlay(
    records: Sequence[Record], x_axis: str, path: Path, y_axes: Sequence[str] = Y_AXES
) -> None:
    save_figure(overlay(records, x_axis, y_axes), path)


@styled
def draw_convergence(record: Record, path: Path) -> None:
    figure = Figure((8.5, 3.4))  # every run draws this, and an automatic layout doubles its time
    figure.subplots_adjust(left=0.11, right=0.98, bottom=0.2, top=0.89, wspace=0.32)
    solver = str(record.parameters["solver"])
    curve = Curve([record], plain(solver), solver_look(solver))
    for axes, quantity in zip(figure.subplots(1, 2), Y_AXES, strict=True):
        draw_panel(axes, [curve], "seconds", quantity, log_x=False)
    figure.suptitle(f"{plain(problem_title(record))}: {curve.caption}")
    if note := concurrency_note([record], "seconds"):
        figure.supxlabel(note, size=8.5)
    save_figure(figure, path)


@styled
def draw_solution(plot: Callable[[Any, Any], None], x: Any, path: Path) -> None:
    figure = new_figure(6.4, 4.2)
    plot(x, figure)
    save_figure(figure, path)
