"""The rows of a trace: as numbers in compiled code, and as dicts on the host."""

from typing import TYPE_CHECKING, Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..solver import Counts, Event, Info, Verdict
from .stopping import Candidate, Step

if TYPE_CHECKING:
    import pandas as pd

Row = dict[str, Any]
_WHOLE = int, np.integer, np.bool_


@jax.tree_util.register_static
class Columns(tuple[tuple[str, type], ...]):
    """The name and the Python type of each number in a row."""

    @classmethod
    def of(cls, info: Info) -> Self:
        named = _named(info, Candidate(info.x, 0.0, 0.0)).items()
        return cls((name, int if jnp.result_type(v).kind in "ib" else float) for name, v in named)

    def read(self, values: Any, seconds: float) -> tuple[Row, Verdict]:
        """From `row_values`, the trace's row and the solver's verdict."""
        pairs = zip(self, np.asarray(values).tolist(), strict=True)
        seen = {name: kind(value) for (name, kind), value in pairs}
        return _row(seen, seconds)


def row_on_host(info: Info, point: Candidate, seconds: float) -> tuple[Row, Verdict]:
    named = _named(info, point).items()
    return _row({k: int(v) if isinstance(v, _WHOLE) else float(v) for k, v in named}, seconds)


def _row(seen: dict[str, Any], seconds: float) -> tuple[Row, Verdict]:
    event, verdict = seen.pop("event"), seen.pop("verdict")
    first = {
        "iteration": seen["iteration"],
        "inner_iterations": seen["inner_iterations"],
        "seconds": seconds,
        "objective": seen["objective"],
        "stationarity": seen["stationarity"],
        "accepted": event == Event.ACCEPTED,
    }
    return first | seen, Verdict(verdict)


def row_values(info: Info, point: Candidate) -> Array:
    """One array, since each transfer to the host costs as much as a small step."""
    return jnp.array([*_named(info, point).values()], float)


def _named(info: Info, point: Candidate) -> dict[str, Any]:
    row = {"objective": point.objective, "stationarity": point.stationarity}
    row |= info.counts._asdict() | {"event": info.event, "verdict": info.verdict}
    return row | dict(info.columns or {})


def step_of(row: Row, x: Any = None, verdict: int = Verdict.CONTINUE) -> Step:
    point = Candidate(x, np.float64(row["objective"]), np.float64(row["stationarity"]))
    counts = Counts(*[row[name] for name in Counts._fields])
    return Step(point, counts, row["accepted"], verdict, True, bool(row.get("feasible", True)))


class Log(NamedTuple):
    """The steps of one call. Where a step was not accepted, F and ω are those of the iterate."""

    columns: Columns
    rows: Array
    length: Array

    @classmethod
    def empty(cls, info: Info, room: int) -> Self:
        columns = Columns.of(info)
        return cls(columns, jnp.zeros((room, len(columns))), jnp.zeros((), int))

    def extended(self, info: Info, point: Candidate) -> Self:
        """In a full log the step takes the place of the last one."""
        rows = lax.dynamic_update_index_in_dim(self.rows, row_values(info, point), self.length, 0)
        return self._replace(rows=rows, length=self.length + 1)


def as_table(rows: list[Row]) -> "pd.DataFrame":
    import pandas as pd  # which takes longer than a small solve

    return pd.DataFrame(rows)
