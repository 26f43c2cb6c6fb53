"""A whole solve as one pure function, for a solver that is already configured.

It ends by the solver's verdict or by `Goals`, and has no trace. What the driver does on the host is
left out: its rules for divergence, an exact fit and a stalled run, repairing derivatives, leaving
saddles, and the review and check of the result.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..oracles import Oracles
from ..pytrees import strongly_typed
from ..solver import Event, Info, Scalar, Solver, Verdict

_NEVER_PAUSE = 2**40


class Goals(NamedTuple):
    """The rules of `Stop` as numbers that can be traced."""

    iterations: Scalar = 100_000
    objective: Scalar = -jnp.inf
    stationarity: Scalar = 0.0


def run_to_end(solver: Solver[Any], oracles: Oracles, x0: Array, goals: Goals) -> Info:
    """The last outer iterate, with the solver's verdict. The goals are tested at iterates only."""

    def goes_on(state: Any) -> Array:
        info = solver.info(oracles, state)
        if info.objective is None or info.gradient is None:
            raise TypeError("the solver's `info` must give the objective and the gradient")
        stationarity = oracles.stationarity(info.x, info.gradient)
        is_short_of_goals = (info.objective > goals.objective) & (stationarity > goals.stationarity)
        is_open = is_short_of_goals & (info.counts.iteration < goals.iterations)
        return (info.verdict == Verdict.CONTINUE) & (is_open | (info.event != Event.ACCEPTED))

    def step(carry: tuple[Any, Array]) -> tuple[Any, Array]:
        state, x_k = carry
        state = strongly_typed(solver.step(oracles, state, jnp.array(_NEVER_PAUSE)))
        info = solver.info(oracles, state)
        return state, jnp.where(info.event == Event.ACCEPTED, info.x, x_k)

    first = strongly_typed(solver.init(oracles, x0))
    state, x = lax.while_loop(lambda carry: goes_on(carry[0]), step, (first, x0))
    return solver.info(oracles, state)._replace(x=x)
