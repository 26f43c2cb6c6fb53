"""From traces to curves: which rows are drawn, and how seeds become a median and a band."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._support.style import AXIS_LABELS, Look, plain
from ..runs.records import UNFINISHED, Record
from ..runs.trace_file import cost_column
from ..stop import Status

X_AXES = ("seconds", "iterations", "oracles")
_MAX_POINTS = 400


def progress(record: Record, x_axis: str, *more: str) -> pd.DataFrame:
    """The iterates, and after the last one the points that improve on it, with `more` columns."""
    trace, names = record.trace, [*dict.fromkeys(["objective", "stationarity", *more])]
    if not len(trace):
        return pd.DataFrame(columns=[x_axis, *names], dtype=float)
    shown = trace["accepted"]
    if x_axis != "iterations":
        tail = trace["objective"].where(shown.cumsum() == shown.sum())
        shown = shown | (tail <= tail.cummin())
    x = cost_column(trace, x_axis)
    points = trace.reindex(columns=names).assign(**{x_axis: x})[shown]
    return _thinned(points[points["objective"].abs() < 1e100])


def _thinned(points: pd.DataFrame) -> pd.DataFrame:
    if len(points) <= _MAX_POINTS:
        return points
    early = np.geomspace(1, len(points), _MAX_POINTS // 2) - 1
    even = np.linspace(0, len(points) - 1, _MAX_POINTS // 2)
    return points.iloc[np.unique(np.concatenate([early, even]).round().astype(int))]


@dataclass(frozen=True)
class Curve:
    """Runs that differ in their seed alone."""

    records: Sequence[Record]
    label: str
    look: Look
    faint: bool = False

    @property
    def caption(self) -> str:
        """The label, with whatever a reader should know about how the runs ended."""
        notes = [_note(record) for record in self.records]
        total = len(notes)
        parts = [f"median of {total}"] if total > 1 else []
        for note in dict.fromkeys(filter(None, notes)):
            parts.append(note if notes.count(note) == total else f"{notes.count(note)} {note}")
        return f"{self.label} ({', '.join(parts)})" if parts else self.label

    def draw(self, axes: Any, x_axis: str, quantity: str) -> Any:
        runs = [points for r in self.records if len(points := progress(r, x_axis, quantity))]
        style = self.look._asdict() | ({"alpha": 0.25, "linewidth": 0.7} if self.faint else {})
        if len(runs) <= 1:
            x, y = runs[0][[x_axis, quantity]].to_numpy(float).T if runs else np.empty((2, 0))
            return axes.plot(x, y, marker="o" if len(x) == 1 else "", **style)[0]
        # Each run holds its last value until its next point, and after its end.
        x = _thinned(pd.concat(runs).sort_values(x_axis))[x_axis].unique()
        values = [
            run[quantity].to_numpy()[np.maximum(run[x_axis].searchsorted(x, "right") - 1, 0)]
            for run in runs
        ]
        if not self.faint:
            band = np.min(values, axis=0), np.max(values, axis=0)
            axes.fill_between(x, *band, color=self.look.color, alpha=0.18, linewidth=0)
        return axes.plot(x, np.median(values, axis=0), **style)[0]


def _note(record: Record) -> str:
    if record.has_failed or record.status in (UNFINISHED, Status.INTERRUPTED):
        return record.status.replace("_", "-")
    out_of_time = record.status == Status.TIME_LIMIT
    return "no step" if out_of_time and record.final["iterations"] == 0 else ""


def draw_panel(
    axes: Any, curves: Sequence[Curve], x_axis: str, quantity: str, log_x: bool = True
) -> list[Any]:
    """Draw the curves on logarithmic axes, as far as their values allow, and return the lines."""
    lines = [curve.draw(axes, x_axis, quantity) for curve in curves]
    x, y = (np.concatenate([[], *(line.get_data()[i] for line in lines)]) for i in (0, 1))
    if (y > 0).any() and not (y < 0).any():
        axes.set_yscale("log", nonpositive="clip")
        # A diverging run must not squeeze the others into a corner.
        starts = [line.get_ydata(orig=False)[0] for line in lines if len(line.get_ydata())]
        ceiling = 1e3 * np.nanmax([*starts, y[y > 0].min()])
        if axes.get_ylim()[1] > ceiling:
            axes.set_ylim(y[y > 0].min() / 3, ceiling)
    if log_x and x_axis == "iterations":
        axes.set_xscale("symlog", linthresh=1, linscale=0.4)
        axes.set_xlim(left=0)
    elif log_x and (x > 0).any():
        axes.set_xscale("log")
    axes.set(xlabel=AXIS_LABELS[x_axis], ylabel=AXIS_LABELS.get(quantity, plain(quantity)))
    return lines


def concurrency_note(records: Sequence[Record], x_axis: str) -> str:
    counts = [record.result.get("concurrency") for record in records]
    most = max((count for count in counts if isinstance(count, int)), default=1)
    if x_axis != "seconds" or most <= 1:
        return ""
    return f"Up to {most} jobs ran at once, which can distort seconds."
