"""The look of every picture: one colour and line style a solver, and safe labels."""

import math
import warnings
import zlib
from collections.abc import Callable, Iterable
from functools import wraps
from pathlib import Path
from typing import Any, NamedTuple, ParamSpec, TypeVar

import matplotlib
from matplotlib.figure import Figure

from .files import atomic

T = TypeVar("T")
P = ParamSpec("P")

_SETTINGS: Any = {
    "font.size": 9.5,
    "axes.titlesize": 10.5,
    "axes.grid": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.alpha": 0.25,
    "legend.frameon": False,
    "legend.fontsize": 8.5,
    "legend.handlelength": 2.8,
    "lines.linewidth": 1.6,
    "mathtext.fontset": "dejavusans",
    "pdf.fonttype": 42,
    "savefig.dpi": 140,
    "text.usetex": False,
}


class Look(NamedTuple):
    color: Any
    linestyle: Any


# Okabe and Ito's palette, which people with any common colour blindness can tell apart.
_SOLVERS = {
    "proposed": Look("#D55E00", "-"),
    "dp": Look("#0072B2", "--"),
    "abo": Look("#009E73", "-."),
    "pg": Look("#CC79A7", ":"),
    "gd": Look("#56B4E9", (0, (5, 1, 1, 1, 1, 1))),
    "proposed-authors": Look("#882255", "-"),
    "pg-authors": Look("#332288", ":"),
    "auto": Look("#000000", (0, (8, 1))),
    "lbfgs": Look("#E69F00", (0, (3, 1))),
    "adam": Look("#999999", (0, (3, 1, 1, 1))),
    "stochastic": Look("#44AA99", (0, (6, 1, 2, 1))),
}
_OTHERS = [Look(c, s) for c in ("#332288", "#882255", "#117733") for s in ("-", "--", "-.")]

_SYMBOLS = {
    "solver.rho_min": r"\rho_{\min}",
    "solver.lower_bound": "g^*+h^*",
    "solver.theta": r"\theta",
    "solver.mu": r"\mu",
    "solver.lipschitz": "L",
    "solver.lipschitz_min": r"L_{\min}",
}
AXIS_LABELS = {
    "objective": "objective $F(x)$",
    "stationarity": r"stationarity $\omega(x)$",
    "gap": r"gap $F(x) - F^*$",
    "seconds": "seconds",
    "iterations": "iteration $k$",
    "oracles": "oracle calls ($c$, JVP, VJP)",
}


def solver_look(name: str) -> Look:
    return _SOLVERS.get(name) or _OTHERS[zlib.crc32(name.encode()) % len(_OTHERS)]


def solver_looks(names: Iterable[str]) -> dict[str, Look]:
    """The looks in one picture. A user's solver gives way if another has its usual colour."""
    unique = sorted(set(names))
    looks = {name: _SOLVERS[name] for name in unique if name in _SOLVERS}

    def clashes(look: Look) -> tuple[int, int]:
        taken = list(looks.values())
        return taken.count(look), sum(other.color == look.color for other in taken)

    for name in unique:
        if name not in looks:
            looks[name] = min([solver_look(name), *_OTHERS], key=clashes)
    return looks


def plain(text: object, limit: int = 60) -> str:
    """Users' text, which Matplotlib must not read as mathematics."""
    text = " ".join(str(text).split())
    return (text if len(text) <= limit else "…" + text[1 - limit :]).replace("$", r"\$")


def setting(key: str, value: Any) -> str:
    """`key = value` for a legend, in the paper's notation where it has one."""
    if key in _SYMBOLS and isinstance(value, int | float):
        exponent = math.log10(abs(value)) if value else 0.0
        is_decade = exponent.is_integer() and abs(exponent) > 1
        number = f"{'-' * (value < 0)}10^{{{exponent:.0f}}}" if is_decade else f"{value:g}"
        return f"${_SYMBOLS[key]}={number}$"
    shown = f"{value:g}" if isinstance(value, float) else value
    return f"{plain(key.removeprefix('solver.').removeprefix('problem.'))}={plain(shown, 30)}"


def styled(draw: Callable[P, T]) -> Callable[P, T]:
    """Draw under our settings, and leave the user's alone."""

    @wraps(draw)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        with matplotlib.rc_context(_SETTINGS), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            return draw(*args, **kwargs)

    return wrapper


def new_figure(width: float, height: float) -> Figure:
    return Figure((width, height), layout="constrained")


def label_decades(axes: Any) -> None:
    """Label only the powers of ten on a logarithmic x axis, and widen a short axis to show two.

    Matplotlib would give a short axis labels between the powers, which overlap.
    """
    low, high = map(math.log10, axes.get_xlim())
    if high - low < 2:
        axes.set_xlim(10.0 ** math.floor(low), 10.0 ** math.ceil(high))
    axes.tick_params("x", which="minor", labelbottom=False)


def save_figure(figure: Figure, path: Path) -> None:
    with atomic(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower())
