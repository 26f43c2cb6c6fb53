"""A fit as text: its parameters by name, with their errors and correlations."""

from itertools import combinations

import numpy as np

from .._model.chart import Chart
from ..pytrees import Layout

_MAX_PARAMETERS, _MAX_CORRELATIONS = 50, 15
_LEAST_CORRELATION = 0.1


def parameter_lines(
    variables: Layout, x: np.ndarray, held: np.ndarray, variances: np.ndarray | None
) -> list[str]:
    shown = range(min(x.size, _MAX_PARAMETERS))
    rows = [["parameter", "value", "" if variances is None else "standard error"]]
    for index, name in enumerate(variables.labels(shown)):
        error = "" if variances is None else _error(x[index], variances[index])
        rows.append([name, f"{x[index]:.8g}", "fixed" if held[index] else error])
    more = [f"and {x.size - len(shown):,} more"] * (x.size > len(shown))
    return _aligned(rows) + more


def element_lines(chart: Chart, point: np.ndarray) -> list[str]:
    """The values of the variables on manifolds, whose errors are those of their tangents."""
    places = np.flatnonzero(chart.is_curved)
    shown = places[:_MAX_PARAMETERS]
    rows = [
        [name, f"{point[k]:.8g}"]
        for name, k in zip(chart.ambient.labels(shown), shown, strict=True)
    ]
    more = [f"and {len(places) - len(shown):,} more"] * (len(places) > len(shown))
    title = (
        "A tangent is a step from these values. For a rotation it is in radians, in the body frame."
    )
    return [title, *_aligned(rows), *more]


def _error(value: float, variance: float) -> str:
    if not np.isfinite(variance):
        return "undetermined" if np.isinf(variance) else "none"
    error = np.sqrt(variance)
    return f"{error:.3g}" + (f" ({100 * error / abs(value):.3g}%)" if error < abs(value) else "")


def correlation_lines(variables: Layout, covariance: np.ndarray) -> list[str]:
    """The strongest correlations among the parameters that are shown."""
    errors = np.sqrt(np.diag(covariance)[:_MAX_PARAMETERS])
    known = np.flatnonzero(np.isfinite(errors) & (errors > 0)).tolist()
    pairs = {(i, j): covariance[i, j] / errors[i] / errors[j] for i, j in combinations(known, 2)}
    strong = [pair for pair, value in pairs.items() if abs(value) >= _LEAST_CORRELATION]
    if not strong:
        return [f"No correlation reaches {_LEAST_CORRELATION}."] * bool(pairs)
    strong.sort(key=lambda pair: -abs(pairs[pair]))
    rows = [
        [", ".join(variables.labels(pair)), f"{pairs[pair]:+.4f}"]
        for pair in strong[:_MAX_CORRELATIONS]
    ]
    more = [f"and {len(strong) - len(rows)} weaker ones"] * (len(strong) > len(rows))
    return [f"correlations of at least {_LEAST_CORRELATION}", *_aligned(rows), *more]


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
