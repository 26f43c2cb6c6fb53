"""A solver and a problem made ready, with the code that this process has for their shapes."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from .._jaxpr.execution import Engine, Shapes, Use, choose_engine
from .._jaxpr.fingerprint import fingerprint_of_call
from .._jaxpr.programs import own_copy
from .._jaxpr.sharding import mesh_of
from .._model.signatures import is_users_own
from .._support.cache import CACHE, Kind
from .._support.shortcuts import is_plain
from ..oracles import Oracles
from ..problem import Problem
from ..solver import Configurable, Solver
from ..stop import Stop
from .executables import Executables, first_step
from .prepare import prepare
from .rounds import configure

#: The inner trials that the interpreter makes in about the time that compiling takes.
INTERPRETED_TRIALS = 600
#: A single call cannot look at the clock, and is over well within this many seconds.
_AMPLE_SECONDS = 5.0
#: After this many solves of one program there are likely to be many more.
_SOLVES_BEFORE_A_LOOP = 3
#: Kinks and constraints take about this many times the steps of a smooth fit.
_STEPS_IN_ROUNDS = 5


@dataclass
class CacheEntry:
    """What the process has for one solver and one program, whatever their data."""

    shapes: Shapes
    #: By the engine for the driver, and by its class for a single call.
    code: dict[Any, Any] = field(default_factory=dict)
    interpreted_trials: int = 0
    solves: int = 0
    #: A hash of the data of the last solve.
    last_inputs: int | None = None

    def executables(self, engine: Engine) -> Executables:
        engine = engine if self.interpreting_pays else Engine.XLA
        if engine not in self.code:
            solver, oracles, x0 = self.shapes.abstract()
            self.code[engine] = Executables(solver, oracles, x0, engine)
        return self.code[engine]

    @property
    def interpreting_pays(self) -> bool:
        return self.interpreted_trials < INTERPRETED_TRIALS


def configured(choice: Configurable, oracles: Oracles, x0: Any) -> tuple[Solver[Any], str]:
    """The solver with arrays for its parameters, and its title."""
    is_ours = type(choice).__module__.startswith("lmrun.")  # which can do without a JAX array
    solver = configure(choice, oracles, x0 if is_ours else jax.device_put(x0))
    return jax.tree.map(own_copy, solver), solver.describe()


def own_code_of(solver: Solver[Any], oracles: Oracles, x0: Any) -> Hashable:
    """What a user's own solver computes at present. For ours the class says that."""
    return fingerprint_of_call(first_step, solver, oracles, x0) if is_users_own(solver) else None


def cache_entry(solver: Solver[Any], oracles: Oracles, x0: Any) -> CacheEntry:
    shapes = Shapes.of((solver, oracles, x0))
    key = shapes, own_code_of(solver, oracles, x0), is_plain()
    return CACHE.get_or_make(Kind.SOLVER, key, lambda: CacheEntry(shapes))


class Setup(NamedTuple):
    oracles: Oracles
    x0: Any
    warnings: tuple[str, ...]
    solver: Solver[Any]
    title: str
    entry: CacheEntry
    started: float

    @classmethod
    def of(cls, problem: Problem, choice: Configurable, may_hoist: bool = False) -> Self:
        """Call under `jax.enable_x64`."""
        started = perf_counter()
        oracles, x0, warnings = prepare(problem, may_hoist)
        solver, title = configured(choice, oracles, x0)
        return cls(oracles, x0, warnings, solver, title, cache_entry(solver, oracles, x0), started)

    def is_small(self, stop: Stop) -> bool:
        """Whether a whole solve takes less time than compiling the solver would."""
        program, passes = self.oracles.jacobian.c.summary, self.x0.size + 4
        passes *= 1 if self.oracles.h.is_smooth else _STEPS_IN_ROUNDS
        is_quick = choose_engine(program, Use.FEW_CALLS, passes) == Engine.INTERPRETER
        has_time = stop.seconds is None or stop.seconds >= _AMPLE_SECONDS
        return self.solver.takes_few_steps and is_quick and has_time and not self.is_spread

    @property
    def is_spread(self) -> bool:
        """Its examples lie on several devices."""
        return mesh_of(self.oracles) is not None

    def is_in_a_loop(self) -> bool:
        """Count this solve, and say whether so many have gone before that compiling will pay.

        Compiled code rounds differently, so a mere repetition of a solve changes to it later.
        """
        entry, leaves = self.entry, jax.tree.leaves((self.solver, self.oracles, self.x0))
        inputs = hash(tuple(np.asarray(leaf).tobytes() for leaf in leaves if _has_bytes(leaf)))
        patience = _SOLVES_BEFORE_A_LOOP * (2 if inputs == entry.last_inputs else 1)
        entry.solves, entry.last_inputs = entry.solves + 1, inputs
        return entry.solves > patience or not entry.interpreting_pays


def _has_bytes(leaf: Any) -> bool:
    return isinstance(leaf.dtype, np.dtype)  # a random key has none
