"""A solver and a problem made ready for a run."""

from collections.abc import Hashable
from time import perf_counter
from typing import Any, NamedTuple, Self

import jax

from .._jaxpr.fingerprint import fingerprint_of_call
from .._jaxpr.programs import own_copy
from .._model.constraints import keeps_feasible
from .._model.terms import is_users_own
from ..oracles import Oracles
from ..problem import Problem
from ..pytrees import strongly_typed
from ..solver import Configurable, Solver
from .prepare import Prepared, prepare
from .rounds import configure

#: A value of c is at the edge of the loss's domain within this share of the largest one.
_NEAR_EDGE = 1e-6


class Setup(NamedTuple):
    oracles: Oracles
    x0: Any
    warnings: tuple[str, ...]
    solver: Solver[Any]
    choice: Configurable
    #: The solver has taken over from another one, or has none to hand over to.
    is_last: bool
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
        is_single = oracles.findings is not None  # and no fit of a batch
        if is_single and not oracles.h.is_smooth and (solver := choice.for_limits(oracles, x0)):
            return cls(*prepared, solver, choice, is_last=keeps_feasible(oracles.problem))
        return cls(*prepared, _configured(choice, oracles, x0), choice, not oracles.h.is_smooth)

    def may_hand_over(self, x: Any) -> bool:
        """Whether another solver could get further than this one, which has stalled at x."""
        if self.is_last:
            return False
        return not self.oracles.h.is_smooth or _is_at_an_edge(self.oracles, x)

    def successor(self, x: Any) -> Self | None:
        """The rounds take over from Newton steps, and those at the edge of a loss's domain."""
        if self.oracles.h.is_smooth:
            solver = self.choice.for_limits(self.oracles, x)
        else:
            solver = _configured(self.choice, self.oracles, self.x0)
        return self._replace(solver=solver, is_last=True) if solver else None


def _configured(choice: Configurable, oracles: Oracles, x0: Any) -> Solver[Any]:
    is_ours = type(choice).__module__.startswith("lmrun.")  # which can do without a JAX array
    solver = configure(choice, oracles, x0 if is_ours else jax.device_put(x0))
    # A compiled solver's parameters become arrays, so that all their values share one program.
    return solver if solver.runs_on_host else jax.tree.map(own_copy, solver)


def _is_at_an_edge(oracles: Oracles, x: Any) -> bool:
    limits = oracles.h.limits(oracles.outputs.size)
    if limits is None or not limits.is_domain.any():
        return False
    c = oracles.evaluate(x).c
    return bool((c - limits.lower <= _NEAR_EDGE * abs(c).max()).any())


def own_code_of(solver: Solver[Any], oracles: Oracles, x0: Any) -> Hashable:
    """What a user's own solver computes at present. For lmrun's, the class settles the code."""
    return fingerprint_of_call(_first_step, solver, oracles, x0) if is_users_own(solver) else None


def _first_step(solver: Solver[Any], oracles: Oracles, x0: Any) -> tuple[Any, ...]:
    """A call of each of the solver's compiled methods."""
    state = strongly_typed(solver.init(oracles, x0))
    state = strongly_typed(solver.step(oracles, state, x0[0].astype(int)))
    return state, solver.info(oracles, state)
