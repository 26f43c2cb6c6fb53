"""From traces to curves: which rows are drawn, and how seeds become a median and a band."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._support.style import AXIS_LABELS, Look, label_decades, plain
from ..runs.records import UNFINISHED, Record
from ..runs.trace_file import column_name, cost_column
from ..stop import Status

X_AXES = ("seconds", "iterations", "oracles")
#: F less its minimum.
GAP = "gap"
#: What a solver tries to lower, over many orders of magnitude.
_ERRORS = ("objective", "stationarity", GAP)
_MAX_POINTS = 400


def progress(record: Record, x_axis: str, *more: str) -> dict[str, np.ndarray]:
    """The iterates, and after the last one the points that improve on it, with `more` columns."""
    trace, names = record.trace, ["objective", "stationarity", *more]
    if trace.empty:
        return {name: np.empty(0) for name in (*names, x_axis)}
    objective, shown = trace["objective"], trace["accepted"]
    if x_axis != "iterations":
        tail = np.where(shown.cumsum() == shown.sum(), objective, np.nan)
        shown = shown | (tail <= np.fmin.accumulate(tail))
    rows = _thinned(np.flatnonzero(shown & (abs(objective) < 1e100)))
    points = trace.reindex(columns=[*dict.fromkeys(names)]).assign(
        **{x_axis: cost_column(trace, x_axis)}
    )
    return {name: column.to_numpy()[rows] for name, column in points.items()}


def _thinned(values: np.ndarray) -> np.ndarray:
    if len(values) <= _MAX_POINTS:
        return values
    early = np.geomspace(1, len(values), _MAX_POINTS // 2) - 1
    even = np.linspace(0, len(values) - 1, _MAX_POINTS // 2)
    return values[np.unique(np.concatenate([early, even]).round().astype(int))]


def quantities(record: Record) -> list[str]:
    """The numeric columns of its trace, and the problem's metrics."""
    columns = [name for name, values in record.trace.items() if values.dtype.kind in "if"]
    return [*columns, *_metrics(record)]


def _metrics(record: Record) -> dict[str, float]:
    metrics = record.result.get("metrics")
    named = metrics.items() if isinstance(metrics, dict) and len(record.trace) else ()
    return {column_name(name): value for name, value in named if isinstance(value, int | float)}


@dataclass(frozen=True)
class Curve:
    """Runs that differ in their seed alone."""

    records: Sequence[Record]
    label: str
    look: Look
    faint: bool = False
    #: For each run, the F from which its gap is measured.
    minima: Mapping[Record, float] = field(default_factory=dict)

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
        runs = [self._points(record, x_axis, quantity) for record in self.records]
        runs = [(x, y) for x, y in runs if len(x)]
        style = self.look._asdict() | ({"alpha": 0.25, "linewidth": 0.7} if self.faint else {})
        if not runs:
            return axes.plot([], [], **style)[0]
        if all(len(x) == 1 for x, _ in runs):  # such as a metric, which is known at the end
            x, y = np.hstack(runs)
            if len(runs) > 1 and not self.faint:
                axes.vlines(np.median(x), y.min(), y.max(), color=self.look.color, alpha=0.5)
            return axes.plot([np.median(x)], [np.median(y)], marker="o", **style)[0]
        if len(runs) == 1:
            return axes.plot(*runs[0], **style)[0]
        # Each run holds its last value until its next point, and after its end.
        grid = np.unique(_thinned(np.sort(np.concatenate([x for x, _ in runs]))))
        values = [y[np.maximum(x.searchsorted(grid, "right") - 1, 0)] for x, y in runs]
        if not self.faint:
            band = np.min(values, axis=0), np.max(values, axis=0)
            axes.fill_between(grid, *band, color=self.look.color, alpha=0.18, linewidth=0)
        return axes.plot(grid, np.median(values, axis=0), **style)[0]

    def _points(self, record: Record, x_axis: str, quantity: str) -> tuple[Any, Any]:
        if quantity == GAP and record in self.minima:
            x, objective = self._points(record, x_axis, "objective")
            return x, np.maximum(objective - self.minima[record], 0)
        if quantity not in quantities(record):
            return np.empty(0), np.empty(0)
        if quantity not in record.trace:
            cost = cost_column(record.trace, x_axis).to_numpy()
            return cost[-1:], np.array([_metrics(record)[quantity]])
        points = progress(record, x_axis, quantity)
        return points[x_axis].astype(float), points[quantity].astype(float)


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
    positive = y[y > 0] if not (y < 0).any() else np.empty(0)
    if positive.size and quantity in _ERRORS:
        axes.set_yscale("log", nonpositive="clip")
        # A diverging run must not squeeze the others into a corner.
        starts = [line.get_ydata(orig=False)[0] for line in lines if len(line.get_ydata())]
        ceiling = 1e3 * np.nanmax([*starts, positive.min()])
        if axes.get_ylim()[1] > ceiling:
            axes.set_ylim(positive.min() / 3, ceiling)
    elif positive.size and positive.max() > 10 * positive.min():
        axes.set_yscale("log", nonpositive="clip")
    if log_x and x_axis == "iterations":
        axes.set_xscale("symlog", linthresh=1, linscale=0.4)
        axes.set_xlim(left=0)
    elif log_x and (x > 0).any():
        axes.set_xscale("log")
        label_decades(axes)
    axes.set(xlabel=AXIS_LABELS[x_axis], ylabel=AXIS_LABELS.get(quantity, plain(quantity)))
    return lines


def concurrency_note(records: Sequence[Record], x_axis: str) -> str:
    counts = [record.result.get("concurrency") for record in records]
    most = max((count for count in counts if isinstance(count, int)), default=1)
    if x_axis != "seconds" or most <= 1:
        return ""
    return f"Up to {most} jobs ran at once, which can distort seconds."
