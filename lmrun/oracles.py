"""What a solver sees of a problem: the paper's oracles, on flat float64 vectors."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .jacobian import Jacobian, on_unit_vectors
from .losses import Loss
from .problem import Problem
from .pytrees import Layout, Node, host_only, static
from .regularizers import Regularizer
from .tracing import Tape


class Point(NamedTuple):
    """A point at which c has been evaluated, and is ready for Jacobian products."""

    x: Array
    c: Array
    objective: Array
    tape: Tape


@dataclass(frozen=True)
class Oracles(Node):
    """`g` and `h` are cheap. The methods' costs, which solvers count, are in their docstrings."""

    jacobian: Jacobian
    h: Loss
    g: Regularizer
    variables: Layout = static()
    outputs: Layout = static()
    #: For `Solver.configure`, which may trace the problem's hooks.
    problem: Problem = host_only()
    #: What the methods of a user's own loss or regularizer compute, so that code follows them.
    signature: Any = static(default=())
    #: `problem.args` in the user's own classes, for the check at the end of a solve.
    given_args: tuple[Any, ...] = host_only()

    def evaluate(self, x: Array) -> Point:
        """F(x) and the linearisation at x: one evaluation of c."""
        c, tape = self.jacobian.linearize(x)
        return Point(x, c, self.g.value(x) + self.h.value(c), tape)

    def jvp(self, point: Point, u: Array) -> Array:
        """∇c(x)u: one JVP."""
        return self.jacobian.jvp(point.x, point.tape, u)

    def vjp(self, point: Point, v: Array) -> Array:
        """∇c(x)ᵀv: one VJP."""
        return self.jacobian.vjp(point.x, point.tape, v)

    def columns(self, point: Point, indices: Array) -> Array:
        """These columns of ∇c(x), as the rows of an array: one JVP each."""
        # Where the first product forms the matrix, all must be in one batch to share that.
        held = () if self.jacobian.forms_matrix else (point.c, *point.tape)
        return on_unit_vectors(partial(self.jvp, point), point.x.size, indices, held)

    def gradient(self, point: Point) -> Array:
        """The gradient of the smooth part h(c(x)): one VJP."""
        return self.vjp(point, self.h.gradient(point.c))

    def lower_bound(self) -> float | None:
        """g* + h*, where both are known. For `Solver.configure`, not for compiled code."""
        if self.g.infimum is None or self.h.infimum is None:
            return None
        return float(self.g.infimum) + float(self.h.infimum)

    def footprint(self) -> int:
        """The numbers that a product reads and writes: x, c, the tape and the problem's data."""
        x = jax.ShapeDtypeStruct((self.variables.size,), float)
        point = jax.eval_shape(Oracles.evaluate, self, x)
        return sum(leaf.size for leaf in jax.tree.leaves((point, self.jacobian)))

    def stationarity(self, x: Array, gradient: Array) -> Array:
        """The paper's ω(x) for a separable g, else the norm of the gradient mapping."""
        return jnp.linalg.norm(self.g.residual(x, gradient))
