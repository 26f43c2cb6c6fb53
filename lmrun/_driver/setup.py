"""A solver and a problem made ready, with the code that this process has for their shapes."""

from dataclasses import dataclass, field
from functools import lru_cache
from time import perf_counter
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from .._model.executables import QUICK_COST, abstract, shapes_in
from .._model.prepare import prepare
from .._model.signatures import is_users_own, signature
from .._model.tracing import own_copy
from .._support.shortcuts import is_plain
from ..oracles import Oracles
from ..problem import Problem
from ..solver import Configurable, Solver
from ..stop import Stop
from .compiled import Compiled, compile_solver, first_step, interpret_solver

#: The inner trials that the interpreter makes in about the time that compiling takes.
INTERPRETED_TRIALS = 600
#: A single call cannot look at the clock, and is over well within this many seconds.
_AMPLE_SECONDS = 5.0
#: After this many solves of one program there are likely to be many more.
_SOLVES_BEFORE_A_LOOP = 3


@dataclass
class Code:
    """What exists for one solver and one program, whatever their data."""

    shapes: Any
    executables: dict[Any, Any] = field(default_factory=dict)
    interpreted_trials: int = 0
    solves: int = 0
    last_inputs: int | None = None

    def steps(self, interpreted: bool) -> Compiled:
        make = interpret_solver if interpreted else compile_solver
        if make not in self.executables:
            self.executables[make] = make(*abstract(self.shapes))
        return self.executables[make]

    @property
    def interpreting_pays(self) -> bool:
        return self.interpreted_trials < INTERPRETED_TRIALS


def configured(choice: Configurable, oracles: Oracles, x0: Any) -> tuple[Solver[Any], str]:
    """The solver with arrays for its parameters, and its title."""
    is_ours = type(choice).__module__.startswith("lmrun.")  # which can do without a JAX array
    solver = choice.configure(oracles, x0 if is_ours else jax.device_put(x0))
    return jax.tree.map(own_copy, solver), solver.describe()


def code_for(solver: Solver[Any], oracles: Oracles, x0: Any) -> Code:
    own_code = signature(first_step, solver, oracles, x0) if is_users_own(solver) else None
    return _code(shapes_in((solver, oracles, x0)), own_code, is_plain())


@lru_cache(maxsize=32)
def _code(shapes: Any, own_code: Any, plain: bool) -> Code:
    """`own_code` tells two states of a user's own solver apart, and `plain` two kinds of code."""
    return Code(shapes)


class Setup(NamedTuple):
    oracles: Oracles
    x0: Any
    warnings: tuple[str, ...]
    solver: Solver[Any]
    title: str
    code: Code
    started: float

    @classmethod
    def of(cls, problem: Problem, choice: Configurable, may_generalise: bool = False) -> Self:
        """Call under `jax.enable_x64`."""
        started = perf_counter()
        oracles, x0, warnings = prepare(problem, may_generalise)
        solver, title = configured(choice, oracles, x0)
        return cls(oracles, x0, warnings, solver, title, code_for(solver, oracles, x0), started)

    def is_small(self, stop: Stop) -> bool:
        """Whether a whole solve takes less time than compiling the solver would."""
        program = self.oracles.jacobian.c.program.fingerprint
        is_quick = program.cost * (self.x0.size + 4) <= QUICK_COST and not program.is_open_ended
        has_time = stop.seconds is None or stop.seconds >= _AMPLE_SECONDS
        return self.solver.takes_few_steps and is_quick and has_time and not is_plain()

    def is_in_a_loop(self) -> bool:
        """Count this solve, and say whether so many have gone before that compiling will pay.

        Compiled code rounds differently, so a mere repetition of a solve changes to it later.
        """
        code, leaves = self.code, jax.tree.leaves((self.solver, self.oracles, self.x0))
        inputs = hash(tuple(np.asarray(leaf).tobytes() for leaf in leaves if _has_bytes(leaf)))
        patience = _SOLVES_BEFORE_A_LOOP * (2 if inputs == code.last_inputs else 1)
        code.solves, code.last_inputs = code.solves + 1, inputs
        return code.solves > patience or not code.interpreting_pays


def _has_bytes(leaf: Any) -> bool:
    return isinstance(leaf.dtype, np.dtype)  # a random key has none
