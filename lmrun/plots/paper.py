"""The paper's figures, each as PDF and PNG with the CSV of the points drawn."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .._support.files import write_csv
from .._support.style import new_figure, plain, save_figure, styled
from ..runs.records import Record
from ..runs.trace_file import cost_column
from .curves import Curve, concurrency_note, draw_panel, progress
from .overlay import curves_of


class Row(NamedTuple):
    """One problem's runs, the parameters that its legend names, and remarks on the grids."""

    title: str
    records: list[Record]
    keys: list[str]
    notes: list[str]


class Landscape(NamedTuple):
    """An objective of two variables on a grid, the heights of its contours, and its minimiser."""

    x1: np.ndarray
    x2: np.ndarray
    objective: np.ndarray
    levels: np.ndarray
    minimiser: Sequence[float]


@styled
def draw_rows(rows: Sequence[Row], stem: Path, x_axis: str = "seconds") -> None:
    figure = new_figure(10.5, 2.75 * len(rows))
    for (left, right), row in zip(figure.subplots(len(rows), 2, squeeze=False), rows, strict=True):
        curves = curves_of(row.records, row.keys)
        draw_panel(left, curves, x_axis, "objective")
        lines = draw_panel(right, curves, x_axis, "stationarity")
        left.set_title(plain(row.title), loc="left", weight="bold")
        legend = right.legend(
            lines + [Line2D([], [], linestyle="") for _ in row.notes],
            [curve.caption for curve in curves] + [plain(note) for note in row.notes],
            loc="upper left",
            bbox_to_anchor=(1.02, 1.05),
        )
        for text in legend.get_texts()[len(curves) :]:
            text.set(color="#555555", size=7.5)
    records = [record for row in rows for record in row.records]
    if note := concurrency_note(records, x_axis):
        figure.supxlabel(note, size=8.5)
    points = [
        _described(pd.DataFrame(progress(record, x_axis)), record, row.keys)
        for row in rows
        for record in row.records
    ]
    save_with_points(figure, pd.concat(points), stem)


@styled
def draw_columns(row: Row, panels: dict[str, Any], stem: Path, x_axis: str = "seconds") -> None:
    """`panels` has the settings of the axes for each column of the trace."""
    figure, curves = new_figure(4.5 * len(panels), 3.8), curves_of(row.records, row.keys)
    (all_axes,) = figure.subplots(1, len(panels), squeeze=False)
    for axes, (column, settings) in zip(all_axes, panels.items(), strict=True):
        lines = draw_panel(axes, curves, x_axis, column, log_x=False)
        axes.set(**settings)
    all_axes[0].set_title(plain(row.title), loc="left", weight="bold")
    figure.legend(lines, [curve.caption for curve in curves], loc="outside lower center", ncols=5)
    points = [
        _described(pd.DataFrame(progress(r, x_axis, *panels)), r, row.keys) for r in row.records
    ]
    save_with_points(figure, pd.concat(points), stem)


@styled
def draw_paths(
    records: Sequence[Record], landscape: Landscape, stem: Path, x_axis: str = "iterations"
) -> None:
    figure = new_figure(9, 3.9)
    plane, convergence = figure.subplots(1, 2)
    *surface, levels, minimiser = landscape
    plane.contour(*surface, levels, colors="#cccccc", linewidths=0.6)
    plane.set(xlabel="$x_1$", ylabel="$x_2$")
    plane.grid(False)

    curves: list[Curve] = curves_of(records, ["solver.rho_min"])
    points = []
    for curve in reversed(curves):  # the short path last, on top
        (record,) = curve.records
        if len(record.trace):
            path = record.trace[record.trace["accepted"]]
            size = 4.5 if len(path) < 100 else 2.5
            plane.plot(path["x1"], path["x2"], marker="o", markersize=size, **curve.look._asdict())
            shown = path[["iteration", "x1", "x2", "objective"]]
            if x_axis != "iterations":
                shown = shown.assign(**{x_axis: cost_column(path, x_axis)})
            points.append(_described(shown, record, []))
    plane.plot(*minimiser, "k*", markersize=9)
    lines = draw_panel(convergence, curves, x_axis, "objective")
    figure.legend(lines, [curve.caption for curve in curves], loc="outside upper center", ncols=2)
    save_with_points(figure, pd.concat(points or [pd.DataFrame()]), stem)


def _described(points: pd.DataFrame, record: Record, keys: Sequence[str]) -> pd.DataFrame:
    named = {key: record.parameters.get(key) for key in ("problem", "solver", *keys, "seed")}
    return pd.DataFrame(named | {"status": record.status}, points.index).join(points)


def save_with_points(figure: Figure, points: pd.DataFrame, stem: Path) -> None:
    for suffix in (".pdf", ".png"):
        save_figure(figure, stem.with_name(stem.name + suffix))
    write_csv(stem.with_name(stem.name + ".csv"), points)
