"""Bursts: several steps in one compiled call, each with its row of the trace.

On a small problem a call costs about as much as a step. A burst goes on only from an accepted step
at which no stopping rule could fire, so its length changes nothing in the trace but the seconds.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..oracles import Oracles
from ..regularizers import Separable
from ..solver import Event, Info, Scalar, Verdict

Row = dict[str, Any]
MAX_STEPS = 32
MAX_VARIABLES = 50_000


class Limits(NamedTuple):
    """What ends a burst."""

    steps: Scalar = 1
    objective: Scalar = -jnp.inf  # the two goals of `Stop`
    stationarity: Scalar = 0.0
    best: Scalar = jnp.inf  # F at the best iterate so far


class Log(NamedTuple):
    """The steps of a burst before its last one."""

    rows: Array
    length: Array
    x: Array  # at the last of these rows, which has the lowest F
    objective: Array

    @classmethod
    def empty(cls, oracles: Oracles, info: Info, limits: Limits) -> Self | None:
        """An empty log, or None if this run makes no bursts."""
        if not has_cheap_rows(oracles, info):
            return None
        rows = jnp.zeros((MAX_STEPS - 1, len(row_of(info, 0.0, 0.0))))
        return cls(rows, jnp.zeros((), int), jnp.zeros_like(info.x), limits.best)

    def extended(self, oracles: Oracles, info: Info, limits: Limits) -> Self:
        """With the step that `info` describes, if the burst may go on from it."""
        objective, gradient = jnp.asarray(info.objective), jnp.asarray(info.gradient)

        def logged() -> "Log":
            stationarity = oracles.stationarity(info.x, gradient)
            row = jnp.array(list(row_of(info, objective, stationarity).values()), float)
            longer = Log(self.rows.at[self.length].set(row), self.length + 1, info.x, objective)
            is_open = (limits.stationarity < stationarity) & (stationarity < jnp.inf)
            return lax.cond(is_open, lambda: longer, lambda: self)

        ordinary = (info.event == Event.ACCEPTED) & (info.verdict == Verdict.CONTINUE)
        descends = (limits.objective < objective) & (objective <= self.objective)
        has_room = self.length + 1 < limits.steps
        return lax.cond(ordinary & descends & has_room, logged, lambda: self)


def has_cheap_rows(oracles: Oracles, info: Info) -> bool:
    """Whether a call's overhead matters, and a row needs no oracle call and no costly prox."""
    has_row = info.objective is not None and info.gradient is not None
    return has_row and isinstance(oracles.g, Separable) and info.x.size <= MAX_VARIABLES


def row_of(info: Info, objective: Scalar, stationarity: Scalar) -> dict[str, Any]:
    row = {"objective": objective, "stationarity": stationarity, **info.counts._asdict()}
    return row | {"event": info.event, "verdict": info.verdict, **(info.columns or {})}


def column_types(row: dict[str, Any]) -> dict[str, type]:
    return {name: int if jnp.result_type(v).kind in "ib" else float for name, v in row.items()}


def trace_row(columns: dict[str, type], values: Any, seconds: float) -> tuple[Row, Verdict]:
    """The numbers of a `row_of`, as the trace has them."""
    pairs = zip(columns.items(), np.asarray(values).tolist(), strict=True)
    seen = {name: kind(value) for (name, kind), value in pairs}
    event, verdict = seen.pop("event"), seen.pop("verdict")
    row = {
        "iteration": seen["iteration"],
        "inner_iterations": seen["inner_iterations"],
        "seconds": seconds,
        "objective": seen["objective"],
        "stationarity": seen["stationarity"],
        "accepted": event == Event.ACCEPTED,
    }
    return row | seen, verdict
