"""The library's pictures: the course and the residuals of one fit, and the ends of many."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .._support.style import AXIS_LABELS, new_figure, save_figure, styled
from ..errors import InputError

_SIZE = 9, 3.6
_MAX_POINTS = 20_000
KINDS_OF_END, _END_STYLES = ("best minimum", "other minimum", "no minimum"), ("C1o", "C0s", "C7x")


@contextmanager
def _figure(size: tuple[float, float], path: Any) -> Iterator[Figure]:
    """Without a path the figure belongs to pyplot, which shows it in a notebook or a window."""
    if path is None:
        from matplotlib import pyplot

        yield pyplot.figure(figsize=size, layout="constrained")
        return
    figure, path = new_figure(*size), Path(path).expanduser()
    if path.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise InputError(f"path must end in a picture format such as .png, not {path.name!r}.")
    yield figure
    save_figure(figure, path)


@styled
def draw_fit(trace: Any, residuals: list[np.ndarray], title: str, path: Any) -> Figure:
    with _figure(_SIZE, path) as figure:
        history, left_over = figure.subplots(1, 2)
        _draw_history(history, trace[trace["accepted"]])
        _draw_residuals(left_over, np.concatenate([part.ravel() for part in residuals]))
        figure.suptitle(title)
    return figure


@styled
def draw_waterfall(objectives: np.ndarray, kinds: np.ndarray, title: str, path: Any) -> Figure:
    """The sorted objectives of many runs. Each minimum shows as a level stretch."""
    order = np.argsort(objectives)[: np.isfinite(objectives).sum()]
    objectives, kinds, ranks = objectives[order], kinds[order], np.arange(1, len(order) + 1)
    with _figure((6.5, 3.8), path) as figure:
        axes = figure.subplots()
        for kind, style in zip(KINDS_OF_END, _END_STYLES, strict=True):
            if (is_own := kinds == kind).any():
                axes.plot(ranks[is_own], objectives[is_own], style, markersize=4.5, label=kind)
        if objectives[0] >= 0 and objectives[-1] > 10 * objectives[0]:
            # Exact fits differ only by rounding, which must not take up the whole axis.
            axes.set_yscale(
                "symlog",
                linthresh=max(
                    objectives[0], 1e-12 * np.median(objectives), 1e-12 * min(objectives[-1], 1)
                ),
            )
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes.set(xlabel="runs, sorted by objective", ylabel=AXIS_LABELS["objective"], title=title)
        axes.legend(loc="upper left")
    return figure


def _draw_history(axes: Any, iterates: Any) -> None:
    objective = iterates["objective"]
    axes.plot(iterates["iteration"], objective, "o-" if len(iterates) < 60 else "-", markersize=3.5)
    if (objective >= 0).all() and objective.max() > 10 * objective.min():
        axes.set_yscale("log")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set(xlabel=AXIS_LABELS["iterations"], ylabel=AXIS_LABELS["objective"])


def _draw_residuals(axes: Any, values: np.ndarray) -> None:
    indices = np.arange(0, len(values), -(-len(values) // _MAX_POINTS))
    style = {"markersize": 5 if len(indices) < 500 else 1.5}
    axes.axhline(0, color="grey", linewidth=0.8)
    axes.plot(indices, values[indices].real, ".", label="real part", **style)
    if np.iscomplexobj(values):
        axes.plot(indices, values[indices].imag, "x", label="imaginary part", **style)
        axes.legend()
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    sample = "" if len(indices) == len(values) else f" (one in {indices[1]})"
    axes.set(xlabel=f"index{sample}", ylabel="residual $c(x)$")
