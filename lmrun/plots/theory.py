"""The figure `theory`: three of the paper's results, each beside what runs show."""

import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from .._support.style import AXIS_LABELS, new_figure, styled
from ..runs import theorems
from ..runs.records import Record
from .paper import save_with_points

_COLOURS = "#D55E00", "#0072B2", "#009E73", "#CC79A7", "#56B4E9", "#E69F00", "#000000"
_MARKERS = "os^vDPX"
_REFERENCE = {"color": "#777777", "linestyle": "--", "linewidth": 0.9}
_SMALLEST_GAP = 1e-60


@styled
def draw_theory(runs: Mapping[str, Sequence[Record]], stem: Path) -> None:
    """`runs` has the records of each panel, under the name of its function in `theorems`."""
    tables = {name: getattr(theorems, name)(runs[name]) for name in _PANELS}
    figure = new_figure(12.5, 5.4)
    for axes, (name, draw) in zip(figure.subplots(1, 3), _PANELS.items(), strict=True):
        axes.set(xscale="log", yscale="log")
        draw(axes, tables[name])
        axes.legend(loc="upper left", bbox_to_anchor=(-0.12, -0.17))
    points = pd.concat(table.assign(panel=name) for name, table in tables.items())
    save_with_points(figure, points[["panel", "curve", "x", "y", "observed", "theory"]], stem)


def _curves(axes: Any, table: pd.DataFrame, verdict: Callable[..., str], **style: Any) -> None:
    for at, (curve, points) in enumerate(table.groupby("curve", sort=False)):
        label = f"{curve}: {verdict(*points[['observed', 'theory']].iloc[0])}"
        look = {"color": _COLOURS[at % 7], "marker": _MARKERS[at % 7], "markersize": 4} | style
        axes.plot(
            points["x"], points["y"], label=label.replace("rho_min", r"$\rho_{\min}$"), **look
        )


def _inner_work(axes: Any, table: pd.DataFrame) -> None:
    _curves(axes, table, "slope {:.2f}; theory {:g}".format)
    for _, points in table.groupby("curve"):
        first = points.iloc[0]
        axes.plot(points["x"], first.y * (points["x"] / first.x) ** first.theory, **_REFERENCE)
    axes.plot([], [], label="the theory's slopes, without its logarithm", **_REFERENCE)
    axes.set_title("The work for one subproblem", loc="left", weight="bold")
    axes.set(xlabel=r"condition number $1 + L_h \sigma^2 / \mu$", ylabel=AXIS_LABELS["oracles"])


def _local_order(axes: Any, table: pd.DataFrame) -> None:
    def verdict(observed: float, theory: float) -> str:
        found = "ends exactly" if math.isinf(observed) else f"order {observed:.2f}"
        return f"{found}; theory {'the same' if math.isinf(theory) else f'at least {theory:.3g}'}"

    _curves(axes, table[(table["y"] > _SMALLEST_GAP) | (table["y"] == 0)], verdict)
    axes.set_title("The order of local convergence", loc="left", weight="bold")
    axes.set(xlabel=r"$F(x_k) - F_\infty$", ylabel=r"$F(x_{k+1}) - F_\infty$")


def _damping(axes: Any, table: pd.DataFrame) -> None:
    _curves(axes, table, "at most {:.2g}".format, marker="", drawstyle="steps-pre")
    axes.axhline(1, label="the theory's bound", **_REFERENCE)
    axes.set_title("The damping factor", loc="left", weight="bold")
    axes.set(xlabel=AXIS_LABELS["oracles"], ylabel=r"$\rho / \rho_{\max}$")


_PANELS = {"inner_work": _inner_work, "local_order": _local_order, "damping": _damping}
