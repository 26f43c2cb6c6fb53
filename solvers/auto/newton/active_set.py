"""Newton steps with some inequalities held at their limits, and without a barrier.

From a good guess of the active ones they converge at once, and meet those limits exactly. They end
an interior-point run, and they are all that a warm start needs. They have no line search: the
solver drops them if they do not contract.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from lmrun.oracles import Point
from lmrun.pytrees import Vector
from lmrun.solver import EPSILON

from .kkt import Direction, Kkt, factorised
from .program import Model, Program, Scales

#: The steps have converged when one changes f by this share of its distance to the lower bound. If
#: they get no further, the second share will do.
_CONVERGED, _ACCEPTABLE = 1e-16, 1e-11
#: This share of a large change is acceptable too, since steps to a singular root of f only crawl.
_EXACT_FIT = 1e-20
#: The violation of a row, as a share of its terms.
_FEASIBLE = 1e-12
#: A row that no iterate may violate is held this share of its terms inside, beyond any rounding.
_INSIDE = 16 * EPSILON
#: A step may cross a limit by this share of its distance. The next step then holds the limit.
_OVERSHOOT = 0.05
#: The second-order corrections of one step.
_CORRECTIONS = 6
_SHIFTS = np.array([0, 1e-8, 1e-6, 1e-4, 1e-2, 1, 1e2])
#: A minimum is strict if it survives the loss of this share of each variable's own curvature.
_STRICT = 1e-8
#: A point is a saddle if adding this share does not make it a minimum.
_SADDLE = 1e-6
#: With less regularisation of the rows, rounding errors would decide the tests of the inertia.
_REGULARISATION = 1e-8


class Estimate(NamedTuple):
    point: Point
    model: Model
    multipliers: Vector
    #: For each inequality.
    is_active: Vector
    #: About how much the step to this point has changed f.
    change: float = np.inf


class ActiveSet:
    """The optimality conditions at one estimate. No step violates a row that `is_kept`."""

    def __init__(self, program: Program, scales: Scales, is_kept: Vector, here: Estimate) -> None:
        self.program, self.scales, self.is_kept, self.here = program, scales, is_kept, here
        point, d = here.point, program.d
        self._w, self._sizes = program.values(point), program.sizes(point, here.model, scales)
        noise = 100 * EPSILON**2 * scales.stiffness[:d] @ point.x**2 + 1e-40 * scales.objective
        terms = program.sizes(point, here.model)[d:]
        rounding = 16 * EPSILON * (abs(point.objective) + abs(here.multipliers) @ terms)
        share, height = max(_ACCEPTABLE, program.oracles.accuracy), program.height(point)
        #: Changes of f that are negligible, and nearly so.
        self._aim = _CONVERGED * height + noise
        self._acceptable = share * height + rounding + 1e6 * noise + _EXACT_FIT * scales.objective

    def has_converged(self) -> bool:
        return self.here.change <= self._aim and self._is_feasible() and self._is_stationary()

    def is_acceptable(self) -> bool:
        return (
            self.here.change <= self._acceptable and self._is_feasible() and self._is_stationary()
        )

    def stepped(self, damping: float, exchanges: int) -> Estimate | None:
        """None if no active set is found, or if the step ends where f is not finite."""
        if (found := self._quadratic_program(damping, exchanges)) is None:
            return None
        program, (kkt, is_active, direction) = self.program, found
        targets, zero = self._targets(is_active), np.zeros(program.size)
        before, moves = self.here.multipliers * kkt.is_held[program.d :], targets - self._w
        residual = zero[program.d :]
        for _ in range(_CORRECTIONS):  # which bring a curved, kept row back inside
            end = np.where(kkt.is_held, targets, self._w + direction.step)
            point = program.evaluate(np.clip(end, program.lower, program.upper))
            if not program.violations(point)[self.is_kept].any():
                break
            residual = residual + 1.01 * (program.values(point) - end)[program.d :]
            direction = kkt.direction(before, zero, residual, moves)
        if not np.isfinite(point.objective):
            return None
        model = program.model(point, multipliers := before + direction.change)
        change = abs(direction.curvature) + self.scales.stiffness @ moves**2
        return Estimate(point, model, multipliers, is_active, change) if model.is_finite else None

    def curvature_sign(self) -> int:
        """By the inertia: 1 at a strict minimum, −1 at a saddle, and 0 if that is open."""
        program, here, stiffness = self.program, self.here, self.scales.stiffness
        if not program.lagrangian.is_exact:
            return 0
        own = stiffness + np.append(program.diagonal(here.model), 0 * here.multipliers)

        def is_minimum(is_active: Vector, shift: float) -> bool:
            with suppress(np.linalg.LinAlgError):
                return bool(
                    Kkt(program, here.model, self._held(is_active), own, shift, 0, _REGULARISATION)
                )
            return False

        slope = np.append(program.slope(here.model, here.multipliers), here.multipliers)
        presses = (slope**2 / stiffness)[program.places] > self._acceptable
        if is_minimum(here.is_active & presses, -_STRICT):
            return 1
        return 0 if is_minimum(here.is_active, _SADDLE) else -1

    def _quadratic_program(
        self, damping: float, exchanges: int
    ) -> tuple[Kkt, Vector, Direction] | None:
        """By the primal-dual active-set method, which exchanges many inequalities at a time."""
        program, here, stiffness = self.program, self.here, self.scales.stiffness
        zero, overshoot = np.zeros(program.size), 8 * EPSILON * self._sizes[program.places]
        # Where two limits touch, a linearised one overshoots the other, and would cycle.
        may_cross = ~np.append(np.zeros(program.d, bool), self.is_kept)[program.places]
        overshoot += _OVERSHOOT * may_cross * np.maximum(program.gaps(self._w), 0)
        is_active = here.is_active
        for _ in range(1 + exchanges):
            kkt = factorised(
                program, here.model, self._held(is_active), stiffness, damping + _SHIFTS
            )
            if kkt is None:
                return None
            multipliers = here.multipliers * kkt.is_held[program.d :]
            moves = self._targets(is_active) - self._w
            direction = kkt.direction(multipliers, zero, zero[program.d :], moves)
            duals = program.changes_of_gaps(direction.slope)
            # A release must promise more than rounding, or a weakly active limit would cycle.
            stays = (duals >= 0) | (duals**2 <= 1e-8 * self._aim * stiffness[program.places])
            is_violated = program.gaps(self._w + direction.step) < -overshoot
            wanted = np.where(is_active, stays, is_violated)
            if np.array_equal(wanted, is_active):
                return kkt, is_active, direction
            is_active = wanted
        return None

    def _is_feasible(self) -> bool:
        program, is_active, d = self.program, self.here.is_active, self.program.d
        violations = program.violations(self.here.point)
        off = np.maximum(violations, abs(self._w - self._targets(is_active))[d:])
        is_near = off <= _FEASIBLE * self._sizes[d:]
        is_near &= abs(self.here.multipliers) @ off <= self._acceptable
        return bool(is_near.all() and not violations[self.is_kept].any())

    def _is_stationary(self) -> bool:
        """Whether no free variable has a slope, at this point and not only in the last model."""
        program, here, d = self.program, self.here, self.program.d
        slope = program.slope(here.model, here.multipliers) * (self._held(here.is_active)[:d] == 0)
        curvatures = program.diagonal(here.model) + self.scales.stiffness[:d]
        return bool((slope**2 / curvatures).max() <= self._acceptable)

    def _held(self, is_active: Vector) -> Vector:
        """The curvatures that hold the equalities and these inequalities."""
        curvatures = np.where(self.program.is_fixed, np.inf, 0)
        curvatures[self.program.places[is_active]] = np.inf
        return curvatures

    def _targets(self, is_active: Vector) -> Vector:
        """w with its held entries on their limits."""
        program = self.program
        w = np.where(program.is_fixed, program.lower, self._w)
        w[program.places[is_active]] = program.ends[is_active]
        inwards = _INSIDE * self._sizes * program.summed(is_active * program.signs)
        w[program.d :] += self.is_kept * inwards[program.d :]
        return w
