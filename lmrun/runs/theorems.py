"""What the paper's theorems say about runs of `proposed`, beside what the runs show.

The problems state their constants as metrics, as in `problems/known_constants.py`.
"""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .records import Record
from .trace_file import cost_column

#: A step that shrinks x by more than this is limited by the rounding of x, and not by the theory.
_RESOLUTION = 1e-13
_PAIRS_FITTED = 3


def slope(x: Sequence[float] | pd.Series, y: Sequence[float] | pd.Series) -> float:
    """Of the line that fits best on logarithmic axes."""
    return np.polyfit(np.log(x), np.log(y), 1)[0] if len(x) > 1 else math.nan


def inner_work(records: Sequence[Record]) -> pd.DataFrame:
    """The oracle calls for one subproblem, against its condition number 1 + L_h·σ²/μ."""
    rows = []
    for record in records:
        constants, calls = record.result["metrics"], cost_column(record.trace, "oracles")
        is_accelerated = record.parameters["solver._target_"].endswith(".Proposed")
        curvature = constants["L_h"] * constants["sigma"] ** 2
        rows.append(
            {
                "curve": "Algorithm 2" if is_accelerated else "proximal gradient",
                "x": 1 + curvature / record.trace["mu"].iloc[0],
                "y": calls.iloc[-1] - calls.iloc[0],
                "theory": 0.5 if is_accelerated else 1.0,
            }
        )
    table = pd.DataFrame(rows).sort_values(["theory", "x"])
    fitted = {curve: slope(points["x"], points["y"]) for curve, points in table.groupby("curve")}
    return table.assign(observed=table["curve"].map(fitted))


def promised_order(r: float, has_residual: bool) -> float:
    """The least order of convergence of F under growth |x|ʳ. Infinity means finitely many steps."""
    if r == 1:
        return math.inf
    if r < 2:
        return 1 / (r - 1) if has_residual else (r + 2) / (2 * (r - 1))
    return 1.0 if has_residual else 2 / (r - 1)


def local_order(records: Sequence[Record]) -> pd.DataFrame:
    """Each iterate's gap F − F_∞ against the one before. The slope of the last few is the order."""
    tables = []
    for record in records:
        r, residual = (record.result["metrics"][name] for name in ("r", "residual"))
        gaps = record.trace["gap"][record.trace["accepted"]].to_numpy()
        pairs = pd.DataFrame({"x": gaps[:-1], "y": gaps[1:]})
        is_exact = r == 1 and gaps[-1] == 0  # under a larger r only rounding gives 0
        pairs = pairs if is_exact else pairs[pairs["y"] > _RESOLUTION**r * pairs["x"]]
        last = pairs.tail(_PAIRS_FITTED)
        observed = math.inf if is_exact else slope(last["x"], last["y"])
        curve = f"r = {r:g}, {'nonzero' if residual else 'zero'} residual"
        theory = promised_order(r, bool(residual))
        tables.append(pairs.assign(curve=curve, theory=theory, observed=observed))
    return pd.concat(tables)


def damping(records: Sequence[Record]) -> pd.DataFrame:
    """ρ over ρ_max at each trial, against the oracle calls. The theory keeps it at most 1."""
    tables = []
    for record in records:
        constants, solver = record.result["metrics"], record.config["solver"]
        sufficient = constants["L_c"] * math.sqrt(2 * constants["L_h"]) / (1 - solver["theta"])
        rho_min = solver["rho_min"]
        rho_max = solver["alpha"] * sufficient if rho_min < sufficient else rho_min
        trials = record.trace.drop_duplicates("c_evals")  # without the samples between them
        share = trials["rho"] / rho_max
        name = record.parameters["problem.source"].rpartition(":")[2]
        points = pd.DataFrame({"x": cost_column(trials, "oracles"), "y": share})
        curve = f"{name}, rho_min = {rho_min:g}"
        tables.append(points.assign(curve=curve, theory=1.0, observed=share.max()))
    return pd.concat(tables)
