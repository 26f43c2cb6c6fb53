"""What the policy for direct steps asks of the linear algebra."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

from jax import Array

from lmrun.iterate import Iterate
from lmrun.losses.base import Curvature
from lmrun.oracles import Oracles
from lmrun.pytrees import Node
from lmrun.solver import Scalar, Solver


class Subproblem(NamedTuple):
    """Minimise gradientᵀu + ½uᵀ(B + diag(damping))u + g(center + u)."""

    g: Any
    center: Array
    gradient: Array
    matrix: Any  # B, in the linear solver's own form
    damping: Array  # μD²


class Solution(NamedTuple):
    x: Array
    predicted: Scalar  # the decrease of the model, without its damping term
    solves: Scalar = 1  # linear systems solved


class Assembly(NamedTuple):
    """B and its diagonal, which mean nothing while `pending` says that B is not complete."""

    iterate: Iterate  # with the products counted
    matrix: Any
    diagonal: Array
    pending: Any = None
    trials: Scalar = 0  # the part of the budget that was used


class LinearSolver(Node, ABC):
    """It forms B and solves subproblems, and takes no decision about steps.

    One that can pause keeps its unfinished work in a pytree, `pending`. Otherwise that is None.
    """

    #: B is written out, which squares the condition of J.
    forms_normal_equations: ClassVar[bool] = True

    @property
    def can_pause(self) -> bool:
        return False

    @property
    def trials_per_sample(self) -> int:
        return Solver.trials_per_sample

    @abstractmethod
    def describe(self, g: Any) -> str: ...

    @abstractmethod
    def init(self, oracles: Oracles, x: Array) -> tuple[Any, Any]:
        """A zero matrix, and `pending` with no work under way."""

    @abstractmethod
    def assemble(
        self, oracles: Oracles, iterate: Iterate, hessian: Curvature, pending: Any, budget: Array
    ) -> Assembly:
        """Form B = JᵀHJ at the iterate, or as much of it as `budget` allows."""

    def is_assembling(self, pending: Any) -> Scalar:
        return False

    def start(self, subproblem: Subproblem, pending: Any) -> Any:
        """`pending` for the first call of `solve` on this subproblem."""
        return pending

    @abstractmethod
    def solve(self, subproblem: Subproblem, pending: Any, budget: Array) -> tuple[Solution, Any]:
        """The minimiser, or the point that `budget` linear solves reach."""

    def is_solving(self, pending: Any) -> Scalar:
        return False

    @abstractmethod
    def solve_again(self, subproblem: Subproblem, pending: Any) -> Solution:
        """Solve the last subproblem with another gradient, without a pause."""
