"""A solver and a problem made ready for a run."""

from collections.abc import Hashable
from time import perf_counter
from typing import Any, NamedTuple, Self

import jax

from .._jaxpr.fingerprint import fingerprint_of_call
from .._jaxpr.programs import own_copy
from .._model.terms import is_users_own
from ..oracles import Oracles
from ..problem import Problem
from ..pytrees import strongly_typed
from ..solver import Configurable, Solver
from .prepare import Prepared, prepare
from .rounds import configure


class Setup(NamedTuple):
    oracles: Oracles
    x0: Any
    warnings: tuple[str, ...]
    solver: Solver[Any]
    title: str
    #: The time for tracing and analysing the problem.
    seconds: float = 0.0

    @classmethod
    def of(cls, problem: Problem, choice: Configurable, may_hoist: bool = False) -> Self:
        """Call under `jax.enable_x64`."""
        started = perf_counter()
        setup = cls.for_prepared(prepare(problem, may_hoist), choice)
        return setup._replace(seconds=perf_counter() - started)

    @classmethod
    def for_prepared(cls, prepared: Prepared, choice: Configurable) -> Self:
        oracles, x0, _ = prepared
        is_ours = type(choice).__module__.startswith("lmrun.")  # which can do without a JAX array
        solver = configure(choice, oracles, x0 if is_ours else jax.device_put(x0))
        # A compiled solver's parameters become arrays, so that all their values share one program.
        configured = solver if solver.runs_on_host else jax.tree.map(own_copy, solver)
        return cls(*prepared, configured, solver.describe())


def own_code_of(solver: Solver[Any], oracles: Oracles, x0: Any) -> Hashable:
    """What a user's own solver computes at present. For lmrun's, the class settles the code."""
    return fingerprint_of_call(_first_step, solver, oracles, x0) if is_users_own(solver) else None


def _first_step(solver: Solver[Any], oracles: Oracles, x0: Any) -> tuple[Any, ...]:
    """A call of each of the solver's compiled methods."""
    state = strongly_typed(solver.init(oracles, x0))
    state = strongly_typed(solver.step(oracles, state, x0[0].astype(int)))
    return state, solver.info(oracles, state)
