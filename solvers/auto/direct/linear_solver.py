"""What the policy for direct steps asks of the linear algebra."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

from lmrun.iterate import Iterate
from lmrun.losses.base import Curvature
from lmrun.oracles import Oracles
from lmrun.pytrees import Node, Vector
from lmrun.solver import Scalar


class Subproblem(NamedTuple):
    """Minimise gradientᵀu + ½uᵀ(B + diag(damping))u + g(center + u)."""

    g: Any
    center: Vector
    gradient: Vector
    matrix: Any  # B, in the linear solver's own form
    damping: Vector  # μD²


class Solution(NamedTuple):
    x: Vector
    predicted: Scalar  # the decrease of the model, without its damping term
    solves: Scalar = 1  # linear systems solved


class Assembly(NamedTuple):
    iterate: Iterate  # with the products counted
    matrix: Any
    diagonal: Vector


class LinearSolver(Node, ABC):
    """A linear solver forms B and solves subproblems, and takes no decision about steps."""

    #: B is written out, which squares the condition of J.
    forms_normal_equations: ClassVar[bool] = True

    @abstractmethod
    def describe(self, g: Any) -> str: ...

    @abstractmethod
    def zero_matrix(self, oracles: Oracles, x: Vector) -> Any: ...

    @abstractmethod
    def assemble(
        self, oracles: Oracles, iterate: Iterate, hessian: Curvature, last: Any
    ) -> Assembly:
        """Form B = JᵀHJ at the iterate. `last` is the matrix that it replaces."""

    @abstractmethod
    def solve(self, subproblem: Subproblem) -> tuple[Solution, Any]:
        """The minimiser, and the matrix with any factorisation that it keeps."""

    def solve_again(self, subproblem: Subproblem, x: Vector, change: Vector) -> Solution:
        """For a subproblem whose solution is x, solve with this change of its gradient."""
        return self.solve(subproblem._replace(gradient=subproblem.gradient + change))[0]
