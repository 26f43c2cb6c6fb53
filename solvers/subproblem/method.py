"""What `auto` asks of a method for its subproblem

    minimise  ∇ᵀu + ½uᵀBu + μ/2·‖Du‖² + g(x_k + u),

where ∇ is the gradient of h∘c at x_k, B = JᵀHJ its Gauss–Newton matrix, and the diagonal D
carries the units, so that μ is a pure number.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from lmrun.iterate import Iterate
from lmrun.losses import Loss
from lmrun.oracles import Oracles, Point
from lmrun.pytrees import Node
from lmrun.solver import Scalar, Solver


class Advice(NamedTuple):
    """What the outer loop has learnt."""

    mu: Scalar
    gap: Scalar  # F − g* − h*, or a stand-in of the same size
    agreement: Scalar = 1.0  # the last trial's actual decrease over its predicted one
    caution: Scalar = 1.0  # from 1 at the start to 0 as progress ebbs
    careful: Scalar = False  # the run may be about to end: take no short cuts


class Trial(NamedTuple):
    point: Point
    predicted: Array  # the model's decrease, without the damping
    length: Array  # ‖Du‖²
    agreement: Array | None = None  # of the model's own step, if `point` is another one


class Method(Node, ABC):
    """Its state, `work`, has the fields `done` and `diagonal` (that of B, or an estimate)."""

    #: The factor on ρ after a step that the model predicted well.
    shrink: ClassVar[float] = 0.25
    #: Trials that are worth making once F is too coarse to judge them.
    polish: ClassVar[int]

    @property
    def never_pauses(self) -> bool:
        return False

    @property
    def trials_per_sample(self) -> int:
        return Solver.trials_per_sample

    @property
    @abstractmethod
    def first_rho(self) -> float: ...

    @abstractmethod
    def describe(self, oracles: Oracles) -> str: ...

    @abstractmethod
    def init(self, oracles: Oracles, iterate: Iterate, advice: Advice) -> tuple[Iterate, Any]: ...

    @abstractmethod
    def advance(
        self, oracles: Oracles, iterate: Iterate, work: Any, advice: Advice, budget: Array
    ) -> tuple[Iterate, Any]:
        """Start a subproblem, or after a pause go on with it."""

    @abstractmethod
    def trial(self, oracles: Oracles, iterate: Iterate, work: Any) -> tuple[Iterate, Any, Trial]:
        """Evaluate the solution. One evaluation of c is counted by the caller."""

    def observed(self, oracles: Oracles, work: Any, before: Iterate, after: Iterate) -> Any:
        """Learn from a step. After a rejected trial both iterates are at the same point."""
        return work

    @abstractmethod
    def current(self, oracles: Oracles, iterate: Iterate, work: Any) -> Array:
        """The subproblem's present solution."""


def loss_hessian(h: Loss, c: Array, caution: Scalar) -> Callable[[Array], Array]:
    """v ↦ Hv. A robust loss is flat at outliers, so far from a solution its majorant is used."""
    majorant = h.majorant(c)
    if majorant is None:
        return lambda v: h.curvature(c, v)
    curvature = h.curvature(c, jnp.ones_like(c))
    curvature = curvature if h.convex else jnp.maximum(curvature, 0)
    weights = caution * majorant + (1 - caution) * curvature
    return lambda v: weights * v


def metric(diagonal: Array, residual: Array, gap: Scalar) -> Array:
    """D². For squares the floor never binds; it gives units to variables in which B is flat."""
    squared = jnp.maximum(diagonal, residual**2 / (2 * gap))
    return jnp.where(squared > 0, squared, 1.0)


class Face(NamedTuple):
    """A box around x on which a separable g is smooth, and the variables that may move in it."""

    residual: Array  # the gradient of F on the face
    lower: Any
    upper: Any
    free: Array
    ridge: Any  # the curvature of g

    @classmethod
    def at(cls, g: Any, x: Array, gradient: Array) -> Self:
        residual, (lower, upper) = g.residual(x, gradient), g.bounds
        if g.l1 is not None:  # stay in the orthant of x, or in the one that descent points into
            sign = jnp.where(x == 0, -jnp.sign(residual), jnp.sign(x))
            lower = jnp.maximum(lower, jnp.where((sign >= 0) & (g.l1 > 0), 0, -jnp.inf))
            upper = jnp.minimum(upper, jnp.where((sign <= 0) & (g.l1 > 0), 0, jnp.inf))
        free = (residual != 0) | ((lower < x) & (x < upper)) if has_edges(g) else jnp.array(True)
        return cls(residual, lower, upper, free, 0.0 if g.l2 is None else 2 * g.l2)

    def room(self, x: Array) -> Array:
        return jnp.minimum(x - self.lower, self.upper - x)

    def clip(self, x: Array) -> Array:
        return jnp.clip(x, self.lower, self.upper)


def has_edges(g: Any) -> bool:
    return not (g.l1 is None and g.lower is None and g.upper is None)
