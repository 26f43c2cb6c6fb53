"""A large subproblem, with bounds and ℓ1 terms by a working set.

With u = x − x_k, it minimises q(x) = ∇ᵀu + ½uᵀ(B + μD²)u + g(x) − g(x_k). The *working set* holds
the variables that may move, each on one side of its kink. Projected Newton steps lower q over them,
and drop those that meet a boundary. At the minimum over the rest, the variables whose slope leads
away from their bound or kink are taken in. Without such terms this is a single linear solve.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lmrun._sparse.blocks import Block
from lmrun.solver import check_deadline

Vector = np.ndarray
#: The lengths at which a step is tried with projection, which may drop many variables at once.
_PROJECTED_LENGTHS = 1, 0.5, 0.25, 0.1, 0.03, 0.01


class Effort(NamedTuple):
    """How far the search goes, which depends on what a linear solve costs."""

    #: The most linear solves in all, and on one `Block`.
    solves: Any
    solves_on_a_block: Any
    #: The search ends when a new working set adds less than this share to the decrease of q.
    negligible_gain: Any
    #: A working set grows by at most so many variables, or by this share if that is more.
    intake: Any = np.inf
    intake_share: Any = 0.0
    #: The first search of a run starts from 0 if more variables than this are free at x₀.
    first_members: Any = np.inf


class WorkingSet(NamedTuple):
    x: Any
    gradient: Any  # of the quadratic part of q at x
    #: For each member of the working set, the side of its kink, as ±1. For the others it is 0.
    sides: Any
    value: Any = 0.0  # q(x)
    last_minimum: Any = np.inf  # q at the minimum over the last working set
    solves: Any = 0
    done: Any = False


@dataclass(frozen=True)
class Quadratic:
    """The function q. The terms of g have an entry for each variable."""

    #: B, with its `diagonal`, its product `times`, and a `Block` for any `block` of variables.
    matrix: Any
    limits: Effort
    center: Vector
    gradient: Vector
    damping: Vector
    l1: Vector
    l2: Vector
    lower: Vector
    upper: Vector

    def minimised(self, x: Vector) -> WorkingSet:
        state = self._start(x)
        while not state.done:
            state = self._round(state)
        return state

    def corrected(self, x: Vector) -> Vector:
        """A projected Newton step from x, of the variables that are on no bound or kink."""
        members = np.flatnonzero(self._is_inside(x))
        slope, shift, lower, upper = self._face(x, self._gradient_at(x), np.sign(x), members)
        step, x = self.matrix.block(members).solve(shift, members >= 0, -slope), x.copy()
        x[members] = np.clip(x[members] + step, lower, upper)
        return x

    def _start(self, x: Vector) -> WorkingSet:
        gradient, u = self._gradient_at(x), x - self.center
        smooth = (self.gradient + gradient) / 2 + self.l2 * (x + self.center)
        value = smooth @ u + self.l1 @ (np.abs(x) - np.abs(self.center))
        return WorkingSet(x, gradient, self._working_set(x, gradient), value)

    def _round(self, state: WorkingSet) -> WorkingSet:
        """Newton steps on one working set, and the next working set."""
        members, x, sides = np.flatnonzero(state.sides), state.x.copy(), state.sides.copy()
        face = self._face(x, state.gradient, sides, members)
        descent = _descend(self.matrix.block(members), self.limits, x[members], *face)
        x[members], sides[members[~descent.free]] = descent.x, 0
        value, solves = state.value + descent.change, state.solves + descent.solves
        state = state._replace(x=x, sides=sides, value=value, solves=solves)

        gain = state.last_minimum - value
        is_whole = np.all((sides != 0) | (self.lower == self.upper))
        is_enough = is_whole or gain <= -self.limits.negligible_gain * value
        if (descent.is_minimum and is_enough) or solves >= self.limits.solves or np.isnan(value):
            return state._replace(done=True)
        state = state._replace(gradient=self._gradient_at(x))
        if not descent.is_minimum:
            return state
        wider = self._working_set(x, state.gradient)
        return state._replace(sides=wider, last_minimum=value, done=not wider[sides == 0].any())

    def _gradient_at(self, x: Vector) -> Vector:
        u = x - self.center
        return self.gradient + self.matrix.times(u) + self.damping * u if u.any() else self.gradient

    def _is_inside(self, x: Vector) -> Vector:
        return (self.lower < x) & (x < self.upper) & ((x != 0) | (self.l1 == 0))

    def _working_set(self, x: Vector, gradient: Vector) -> Vector:
        """The `sides` of the variables that are inside, and of those most eager to move."""
        is_inside, gradient = self._is_inside(x), gradient + 2 * self.l2 * x
        up = np.where(x < self.upper, -gradient - np.where(x < 0, -self.l1, self.l1), 0)
        down = np.where(x > self.lower, gradient + np.where(x > 0, self.l1, -self.l1), 0)
        pull = np.maximum(up, down) * ~is_inside / np.sqrt(self.matrix.diagonal + self.damping)
        intake = max(self.limits.intake, self.limits.intake_share * is_inside.sum())
        if np.count_nonzero(pull > 0) > intake:
            pull[np.argpartition(-pull, int(intake))[int(intake) :]] = 0
        sides = np.where(x == 0, np.where(up > down, 1.0, -1.0), np.sign(x))
        return sides * (is_inside | (pull > 0))

    def _face(self, x: Vector, gradient: Vector, sides: Vector, members: Vector) -> list[Vector]:
        """For these variables: the slope of q, what adds to B, and the box in which q is smooth."""
        kinks = sides * (self.l1 > 0)
        lower = np.maximum(self.lower, np.where(kinks > 0, 0, -np.inf))
        upper = np.minimum(self.upper, np.where(kinks < 0, 0, np.inf))
        slope = gradient + 2 * self.l2 * x + self.l1 * sides
        return [part[members] for part in (slope, self.damping + 2 * self.l2, lower, upper)]


class Descent(NamedTuple):
    x: Vector
    free: Vector
    change: float
    solves: int
    is_minimum: bool


def _descend(
    block: Block,
    limits: Effort,
    x: Vector,
    slope: Vector,
    shift: Vector,
    lower: Vector,
    upper: Vector,
) -> Descent:
    """Lower a quadratic within a box. A variable that meets the boundary stays there."""
    free, total = np.ones(len(x), bool), 0.0
    for solves in range(1, int(limits.solves_on_a_block) + 1):
        check_deadline()
        step = block.solve(shift, free, -slope)
        boundary = np.where(step > 0, upper, lower)
        to_boundary = np.where(step == 0, np.inf, (boundary - x) / step)
        nearest = to_boundary.min(initial=np.inf)
        if not nearest < 1:
            end = np.clip(x + step, lower, upper)
            return Descent(end, free, total + slope @ step / 2, solves, True)

        # The last of these stops at the nearest boundary, which never raises the value.
        lengths = [*(length for length in _PROJECTED_LENGTHS if length > nearest), nearest]
        ends = [
            np.where(t >= to_boundary, boundary, np.clip(x + t * step, lower, upper))
            for t in lengths
        ]
        images = [block.times(end - x) + shift * (end - x) for end in ends]
        changes = [(slope + image / 2) @ (end - x) for image, end in zip(images, ends, strict=True)]
        best = np.argmin(changes)
        change, t, x, curved = changes[best], lengths[best], ends[best], images[best]
        free, slope, total = free & (t < to_boundary), slope + curved, total + change
    return Descent(x, free, total, solves, False)
