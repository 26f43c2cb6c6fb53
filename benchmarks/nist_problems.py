"""NIST's 27 certified nonlinear regressions, read from $LMRUN_DATA_DIR/nist/*.dat."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jax.numpy import arctan, cos, exp, pi, sin


def _saturation(b: Any, x: Any) -> Any:
    return b[0] * (1 - exp(-b[1] * x))


def _chwirut(b: Any, x: Any) -> Any:
    return exp(-b[0] * x) / (b[1] + b[2] * x)


def _gauss(b: Any, x: Any) -> Any:
    peaks = sum(b[k] * exp(-((x - b[k + 1]) ** 2) / b[k + 2] ** 2) for k in (2, 5))
    return b[0] * exp(-b[1] * x) + peaks


def _lanczos(b: Any, x: Any) -> Any:
    return sum(b[k] * exp(-b[k + 1] * x) for k in (0, 2, 4))


def _rational(b: Any, x: Any) -> Any:
    degree = len(b) // 2
    below = 1 + sum(b[degree + k] * x**k for k in range(1, degree + 1))
    return sum(b[k] * x**k for k in range(degree + 1)) / below


def _enso(b: Any, x: Any) -> Any:
    cycles = (12, b[1], b[2]), (b[3], b[4], b[5]), (b[6], b[7], b[8])
    return b[0] + sum(c * cos(2 * pi * x / t) + s * sin(2 * pi * x / t) for t, c, s in cycles)


MODELS: dict[str, Callable[[Any, Any], Any]] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[0] * exp(-b[2] * x[1]),  # of log y
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
    **dict.fromkeys(("BoxBOD", "Misra1a"), _saturation),
    **dict.fromkeys(("Chwirut1", "Chwirut2"), _chwirut),
    **dict.fromkeys(("Gauss1", "Gauss2", "Gauss3"), _gauss),
    **dict.fromkeys(("Lanczos1", "Lanczos2", "Lanczos3"), _lanczos),
    **dict.fromkeys(("Hahn1", "Kirby2", "Thurber"), _rational),
}


class Regression(NamedTuple):
    residual: Callable[..., Any]
    args: tuple[np.ndarray, np.ndarray]
    starts: np.ndarray
    certified: np.ndarray
    deviations: np.ndarray


def load(folder: Path, name: str) -> Regression:
    text = (folder / f"{name}.dat").read_text()
    table = np.loadtxt(re.findall(r"^\s*b\d+\s*=(.*)$", text, re.MULTILINE)).T
    y, *x = np.loadtxt(text.rpartition("\nData:")[2].splitlines()[1:]).T
    args = np.squeeze(x), np.log(y) if name == "Nelson" else y
    return Regression(lambda b, x, y: MODELS[name](b, x) - y, args, table[:2], *table[2:])


def digits(found: Any, certified: np.ndarray) -> float:
    """Correct digits of the worst entry; NIST certifies 11."""
    error = np.nan_to_num(np.abs(np.asarray(found) / certified - 1), nan=1).max()
    return float(np.clip(-np.log10(max(error, 1e-11)), 0, 11))
