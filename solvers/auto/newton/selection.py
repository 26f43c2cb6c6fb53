"""Whether a problem with limits gets Newton steps, and on which pattern."""

from contextlib import suppress
from typing import Any

import numpy as np

from lmrun import checks
from lmrun.errors import OUTSIDE_AT_THE_START, NonFiniteStart
from lmrun.losses.base import Limits
from lmrun.oracles import Oracles, Point
from lmrun.pytrees import Vector

from ..tuning import SelectionTuning, Tuning
from .program import Program
from .solver import InteriorPoint

#: With up to so many variables, looking for a pattern costs more than it saves.
_FEW_VARIABLES = 50


@np.errstate(all="ignore")
def interior_point(oracles: Oracles, x0: Vector, tuning: Tuning) -> InteriorPoint | None:
    """None unless a factorisation pays, and the terms are smooth within their limits."""
    g: Any = oracles.g
    limits = oracles.h.limits(oracles.outputs.size)
    if limits is None or not g.is_separable or g.l1 is not None or oracles.is_chunked:
        return None
    start = oracles.evaluate(x0)
    if (limits.is_kept & ((start.c < limits.lower) | (start.c > limits.upper))).any():
        raise NonFiniteStart(OUTSIDE_AT_THE_START)
    if not np.isfinite(start.objective) or _has_remote_outliers(oracles, start):
        return None
    limits = _without_constant_edges(oracles, start, limits)
    lagrangian, pattern = oracles.lagrangian(limits.rows), None
    if lagrangian.is_exact:
        with suppress(Exception):  # JAX cannot differentiate c twice
            if (pattern := _pattern(oracles, lagrangian, start, tuning.selection)) is None:
                return None
    if pattern is None:
        # The rounds learn the missing curvature, so only the need to stay inside counts.
        is_inequality = limits.is_linear & (limits.lower < limits.upper)
        if not (limits.is_kept | limits.is_domain | is_inequality).any():
            return None
        lagrangian.is_exact = False
        if (pattern := _pattern(oracles, lagrangian, start, tuning.selection)) is None:
            return None
    steps = "Newton" if lagrangian.is_exact else "Gauss–Newton"
    kind = "dense" if pattern.is_full else "sparse"
    title = f"auto: an interior-point method with {steps} steps on a {kind} KKT matrix"
    return InteriorPoint(tuning.newton, title, Program(oracles, limits, lagrangian, pattern))


def _has_remote_outliers(oracles: Oracles, start: Point) -> bool:
    anchor = oracles.anchored(start)[0].anchor
    return bool(anchor and anchor.is_remote.any())


def _without_constant_edges(oracles: Oracles, start: Point, limits: Limits) -> Limits:
    """A value that lies on the edge of the loss's domain whatever x is has no inside."""
    if not (is_on_edge := limits.is_domain & (start.c == limits.lower)).any():
        return limits
    direction: Vector = np.random.default_rng(0).normal(size=start.x.size)
    is_on_edge &= oracles.jvp(start, direction) == 0
    lower, is_domain = np.where(is_on_edge, -np.inf, limits.lower), limits.is_domain & ~is_on_edge
    return limits._replace(lower=lower, is_domain=is_domain)


def _pattern(oracles: Oracles, lagrangian: Any, start: Point, tuning: SelectionTuning) -> Any:
    """None if no factorisation pays. One from a plan's first data is kept if it still holds."""
    findings: Any = oracles.findings
    d, m = start.x.size, len(lagrangian.rows)
    if (pattern := findings.get("kkt")) and lagrangian.has_pattern(pattern, start):
        return pattern
    pattern = lagrangian.detected_pattern() if d > _FEW_VARIABLES else None
    if pattern and _pays(pattern, tuning) and lagrangian.has_pattern(pattern, start):
        findings["kkt"] = pattern
    elif d <= tuning.dense_max_variables and (d + m) * d**2 <= tuning.dense_max_operations:
        findings["kkt"] = pattern = lagrangian.full_pattern()
        lagrangian.products(pattern, start, 0 * start.c)  # raises without second derivatives
    else:
        return None
    return pattern


def _pays(pattern: Any, tuning: SelectionTuning) -> bool:
    affordable = tuning.sparse_operations_per_entry * len(pattern.rows)
    is_cheap = pattern.cholesky.operations <= max(affordable, tuning.sparse_cheap_operations)
    fits = pattern.cholesky.bytes <= tuning.sparse_memory_share * checks.total_memory()
    return is_cheap and fits and len(pattern.seeds) <= tuning.sparse_max_colours
