"""The protocol between a solver and the driver."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from enum import IntEnum
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

from jax import Array

from ._jaxpr.callbacks import call_on_host as call_on_host
from ._support.deadline import check_deadline as check_deadline
from .oracles import Oracles
from .pytrees import Node

#: A Python number at first, and a 0-d array once it has been through compiled code.
Scalar = Any
State = TypeVar("State")
#: The arrays of a state by their paths, such as "iterate.point.x".
SavedState = dict[str, Any]

EPSILON = 2.0**-52


class Counts(NamedTuple):
    """The work done so far. The names are columns of the trace.

    Attributes:
        iteration: Accepted outer iterations.
        inner_iterations: Steps or linear solves inside subproblems.
        c_evals: Evaluations of c.
        jvps, vjps: Products with the Jacobian of c, and with its transpose.
        proxes: Proximal maps of g.
    """

    iteration: Scalar = 0
    inner_iterations: Scalar = 0
    c_evals: Scalar = 0
    jvps: Scalar = 0
    vjps: Scalar = 0
    proxes: Scalar = 0

    def add(self, **more: Scalar) -> Self:
        """With more work counted, such as `jvps=1`."""
        counts = list(self)
        for name, work in more.items():
            place = self._fields.index(name)
            counts[place] = counts[place] + work
        return type(self)(*counts)


class Event(IntEnum):
    """How a step ended."""

    ACCEPTED = 0  # at a new outer iterate
    REJECTED = 1  # at a trial point that was turned down
    PAUSED = 2  # inside a subproblem, with its budget used up


class Verdict(IntEnum):
    """A solver's own reason to end the run."""

    CONTINUE = 0
    OPTIMAL = 1  # F equals its lower bound
    STATIONARY = 2  # by a test of the solver's own
    STALLED = 3  # rounding errors hide any further progress
    BELOW_BOUND = 4  # F is under what was given as its lower bound
    INFEASIBLE = 5  # no nearby point meets the constraints


class Dual(NamedTuple):
    """What a method with multipliers knows of its iterate. Each vector has the size of c."""

    multipliers: Array
    penalties: Array
    #: Penalties with which the envelope is no stiffer than the rest of F.
    natural_penalties: Array
    #: F with the first envelope, at x₀. Unlike F itself it counts the violation there.
    first_value: Scalar
    violation: Scalar
    #: The violations that a direct call of the user's functions may show.
    allowed: Array
    is_feasible: Scalar
    stationarity: Scalar
    #: The weights of a barrier that holds x at the edge of the loss's domain.
    barrier: Array | None = None
    #: After Newton steps, by their inertia: 1 at a strict minimum, −1 at a saddle, and else 0.
    curvature_sign: Scalar = None


class Info(NamedTuple):
    """What a state contributes to the trace. `Iterate.info` makes one.

    Attributes:
        x: The point that was accepted or rejected, or at which a subproblem paused.
        counts: The work so far.
        event: How the last step ended, as an `Event`.
        verdict: The solver's reason to end the run, as a `Verdict`.
        objective, gradient: F and the gradient of its smooth part at the outer iterate. They spare
            the driver an evaluation after an accepted step.
        columns: The solver's own columns of the trace.
        dual: Only a method with multipliers has one.
    """

    x: Array
    counts: Counts
    event: Scalar = Event.ACCEPTED
    verdict: Scalar = Verdict.CONTINUE
    objective: Array | None = None
    gradient: Array | None = None
    columns: Mapping[str, Scalar] | None = None
    dual: Dual | None = None


class Scratch(NamedTuple):
    """A part of a state that a step can compute again. Checkpoints leave it out.

    Attributes:
        arrays: Any pytree of arrays.
        is_valid: False at the start, and after a checkpoint has been loaded.
    """

    arrays: Any
    is_valid: Scalar = False


class Migration(NamedTuple):
    """A state from an older checkpoint, in the form that the solver has today.

    Attributes:
        arrays: The state's arrays by their paths. Those that it does not have are ignored.
        restarts_subproblem: A subproblem that was under way could not be kept, and starts again.
    """

    arrays: SavedState
    restarts_subproblem: bool = False

    @classmethod
    def of_part(
        cls, path: str, solver: "Solver[Any]", version: int, saved: SavedState, fresh: SavedState
    ) -> Self:
        """For a state that holds that of another `solver` at this path."""

        def part(arrays: SavedState) -> SavedState:
            return {k.removeprefix(path): a for k, a in arrays.items() if k.startswith(path)}

        arrays, restarts_subproblem = solver.migrate(version, part(saved), part(fresh))
        return cls(saved | {path + k: a for k, a in arrays.items()}, restarts_subproblem)


class Configurable(ABC):
    """What users pass as `solver`: a `Solver`, or something that chooses one for each problem."""

    @abstractmethod
    def configure(self, oracles: Oracles, x0: Array) -> "Solver[Any]":
        """The solver to run on this problem. Raise `InputError` here to refuse the problem."""

    def for_limits(self, oracles: Oracles, x0: Array) -> "Solver[Any] | None":
        """A solver on the host that takes constraints by itself, and reports a `Dual`.

        Without one, and where it gets no further, the rounds of an augmented Lagrangian take them.
        """
        return None


class Solver(Node, Configurable, Generic[State]):
    """A frozen dataclass of parameters with three pure methods, which the driver compiles.

    Numeric parameters are traced, so a sweep over them compiles once.
    """

    #: The fewest inner trials between two samples for the trace. A sample costs about as much as
    #: a JVP and a VJP, so a solver whose trials are much cheaper asks for more.
    trials_per_sample: int = 20
    #: Whether its methods also run as Python on NumPy's arrays, so that only the model is compiled.
    #: Such a solver does not pause. Its long loops call `check_deadline` instead.
    runs_on_host: bool = False
    #: Whether the run starts again from a lower point where it has ended at a saddle.
    leaves_saddles: ClassVar[bool] = False
    #: Whether it can take kinks and constraints, by solving the rounds of an augmented Lagrangian.
    #: It must find its own step lengths, and its state must be a named tuple with an `iterate`.
    runs_rounds: ClassVar[bool] = False

    def configure(self, oracles: Oracles, x0: Array) -> "Solver[Any]":
        return self

    def describe(self) -> str:
        """The method that runs, for the summary."""
        return type(self).__name__

    def in_new_chart(self, oracles: Oracles) -> Self:
        """Only a solver that has kept the oracles from `configure` needs to take these."""
        return self

    def remarks(self, oracles: Oracles, state: State) -> list[str]:
        """Warnings about the final state. This is not compiled."""
        return []

    def for_next_round(self, fresh: State, last: State) -> State:
        """The first state of a round, with whatever still holds from the end of the last one."""
        return fresh

    def migrate(self, version: int, saved: SavedState, fresh: SavedState) -> Migration:
        """Bring the state from a checkpoint of an older format up to date. This is not compiled.

        Args:
            version: The checkpoint's format version.
            saved: The arrays of the checkpoint's state.
            fresh: The arrays of today's state at x0, for fields that the checkpoint lacks.
        """
        return Migration(saved)

    @abstractmethod
    def init(self, oracles: Oracles, x0: Array) -> State:
        """The state at x0: any pytree of arrays."""

    @abstractmethod
    def step(self, oracles: Oracles, state: State, budget: Array) -> State:
        """Work until a trial point is accepted or rejected, or pause after `budget` inner trials.

        Where the pauses fall must not change the iterates.
        """

    @abstractmethod
    def info(self, oracles: Oracles, state: State) -> Info:
        """Describe the state for the trace. The time that this takes is not counted."""
