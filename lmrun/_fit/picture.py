"""The picture of one library solve: how F fell, and what is left of the residuals."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .._support.style import AXIS_LABELS, new_figure, save_figure, styled
from ..errors import InputError

_SIZE = 9, 3.6
_MAX_POINTS = 20_000


@styled
def draw_fit(trace: Any, residuals: list[np.ndarray], title: str, path: Any) -> Figure:
    """Without a path the figure belongs to pyplot, which shows it in a notebook or a window."""
    if path is None:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=_SIZE, layout="constrained")
    else:
        figure, path = new_figure(*_SIZE), Path(path).expanduser()
        if path.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
            raise InputError(f"path must end in a picture format such as .png, not {path.name!r}.")
    history, left_over = figure.subplots(1, 2)
    _draw_history(history, trace[trace["accepted"]])
    _draw_residuals(left_over, np.concatenate([part.ravel() for part in residuals]))
    figure.suptitle(title)
    if path is not None:
        save_figure(figure, path)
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
