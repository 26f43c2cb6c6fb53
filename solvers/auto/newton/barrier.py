"""Primal-dual steps on the barrier problem: minimise φ = f − μ·Σ log(gap) subject to k(x) = s.

`searched` is Wächter and Biegler's filter line search. It accepts a trial that lowers either φ or
the infeasibility θ = ‖k − s‖, compared with the earlier iterates in the filter.
`predicted_and_corrected` is Mehrotra's step, which a convex quadratic program takes instead.
"""

from typing import NamedTuple, Self

import numpy as np

from lmrun.oracles import Point
from lmrun.pytrees import Vector
from lmrun.solver import EPSILON

from .kkt import Direction, Kkt
from .program import Model, Program, Scales

#: The constants of that line search: the margins of the filter and of Armijo's test, the exponents
#: of the switching condition, and the share of the first θ under which that applies.
_MARGIN, _ARMIJO, _SLOPE_POWER, _THETA_POWER, _NEARLY_FEASIBLE = 1e-5, 1e-8, 2.3, 1.1, 1e-4
#: θ may grow to this multiple of its first value.
_LARGEST_THETA = 1e4
#: Whatever θ does, φ may rise by at most this multiple of what the scale and the model suggest.
_RISE = 10
_CORRECTIONS, _HALVINGS, _FILTER_LENGTH = 4, 25, 50
#: The relative error of the model of f within which a step counts as one on a quadratic.
_QUADRATIC = 1e-8
#: A linear term of this weight keeps the barrier from pushing a variable off to infinity.
_DRIFT = 1e-5
#: A dual stays within this factor of μ / gap.
_DUAL_RANGE = 1e10


class Interior(NamedTuple):
    """An iterate whose w is strictly within its limits."""

    point: Point
    model: Model
    w: Vector
    multipliers: Vector
    #: The multipliers of the inequalities, which are positive.
    duals: Vector


class Merit(NamedTuple):
    """In units of the objective's scale."""

    theta: float
    phi: float


class Filter(NamedTuple):
    #: At least 1.
    first_theta: float
    #: The merits of the latest iterates that a trial must improve on.
    entries: Vector = np.full((_FILTER_LENGTH, 2), np.inf)

    def admits(self, merit: Merit) -> bool:
        is_in_range = merit.theta < _LARGEST_THETA * self.first_theta and np.isfinite(merit.phi)
        return bool(is_in_range and (self.entries > merit).any(axis=1).all())

    def extended(self, merit: Merit) -> Self:
        return self._replace(entries=np.vstack([merit, self.entries[:-1]]))


class Trial(NamedTuple):
    point: Point
    w: Vector
    #: k − s, from before any slacks were set to k.
    residual: Vector
    merit: Merit


class Step(NamedTuple):
    #: It still has the model of the iterate before.
    iterate: Interior
    #: As a share of the Newton step, and of the longest step within the limits.
    length: float
    share: float
    mu: float
    filter: Filter


class Barrier:
    """The barrier problem at one iterate. The slacks of the rows that `is_kept` always equal k."""

    def __init__(self, program: Program, scales: Scales, is_kept: Vector, here: Interior) -> None:
        self.program, self.scales, self.here = program, scales, here
        self._is_kept, self._is_curved = is_kept, ~program.limits.is_linear[program.rows]
        self.gaps = program.gaps(here.w)
        self.residual = here.point.c[program.rows] - here.w[program.d :]
        self._drift = _DRIFT * program.is_one_sided / scales.lengths[program.places]
        self._weights = np.sqrt(scales.stiffness[program.d :] / scales.objective)

    def curvatures(self) -> Vector:
        curvatures = self.program.summed(self.here.duals / self.gaps)
        return np.where(self.program.is_fixed, np.inf, curvatures)

    def direction(self, kkt: Kkt, mu: float | Vector) -> Direction:
        """To the point at which each gap times its dual is μ."""
        return kkt.direction(self.here.multipliers, self._pull(mu), self.residual)

    def error(self, direction: Direction) -> float:
        """About how far f is from its value at the end of this direction."""
        multipliers, residual = self.here.multipliers + direction.change, self.residual
        penalty = self.scales.stiffness[self.program.d :] @ residual**2
        return abs(direction.curvature) + abs(multipliers) @ abs(residual) + penalty

    def theta(self, residual: Vector) -> float:
        return abs(residual) @ self._weights

    def searched(self, kkt: Kkt, direction: Direction, mu: float, filter: Filter) -> Step | None:
        program, here, pull = self.program, self.here, self._pull(mu)
        theta, phi = merit = self._merit(here.point, here.w, mu)
        slope = here.model.gradient @ direction.step[: program.d] + pull @ direction.step
        slope, rounding = slope / self.scales.objective, 16 * EPSILON * abs(phi)
        highest = phi + _RISE * (1 + abs(slope) + abs(direction.curvature) / self.scales.objective)

        def must_descend(length: float) -> bool:
            is_steep = slope < 0 and length * (-slope) ** _SLOPE_POWER > theta**_THETA_POWER
            return is_steep and theta <= _NEARLY_FEASIBLE * filter.first_theta

        def passes(new: Merit, length: float) -> bool:
            if not filter.admits(new) or new.phi > highest:
                return False
            if must_descend(length):
                return new.phi <= phi + _ARMIJO * length * slope + rounding
            margin = _MARGIN * length * theta
            return new.theta < theta - margin or new.phi < phi - margin + rounding

        def taken(trial: Trial, direction: Direction, length: float, share: float) -> Step:
            multipliers = here.multipliers + length * direction.change
            central, changes = mu / program.gaps(trial.w), self._dual_changes(direction, mu)
            duals = here.duals + self._longest(here.duals, changes, mu) * changes
            duals = np.clip(duals, central / _DUAL_RANGE, central * _DUAL_RANGE)
            iterate = Interior(trial.point, here.model, trial.w, multipliers, duals)
            grown = filter if must_descend(length) else filter.extended(merit)
            return Step(iterate, length, share, mu, grown)

        longest = self._longest_step(direction, mu)
        for share in 0.5 ** np.arange(_HALVINGS):
            trial = self._trial((length := share * longest) * direction.step, mu)
            if passes(trial.merit, length):
                return taken(trial, direction, length, share)
            # Second-order corrections lead the longest step back to curved constraints.
            residual, part, left = self.residual, length, self.theta(trial.residual)
            for _ in range(_CORRECTIONS if share == 1 and left >= theta else 0):
                residual = part * residual + trial.residual
                bent = kkt.direction(here.multipliers, pull, residual)
                trial = self._trial((part := self._longest_step(bent, mu)) * bent.step, mu)
                if passes(trial.merit, length):
                    return taken(trial, bent, part, share)
                before, left = left, self.theta(trial.residual)
                if not left < 0.99 * before:
                    break
        return None

    def predicted_and_corrected(
        self, kkt: Kkt, affine: Direction, least_mu: float, filter: Filter
    ) -> Step | None:
        """The `affine` direction, for μ = 0, shows how far μ can fall. None if the step fails."""
        here, gaps, duals = self.here, self.gaps, self.here.duals
        mu = gaps @ duals / len(gaps)
        moves, changes = self.program.changes_of_gaps(affine.step), self._dual_changes(affine, 0.0)
        length = min(self._longest(gaps, moves, mu), self._longest(duals, changes, mu))
        share = (gaps + length * moves) @ (duals + length * changes) / (gaps @ duals)
        mu = max(min(share, 1) ** 3 * mu, least_mu)
        # The second-order term of a very short step would only mislead.
        targets = mu - moves * changes * (length if length < 0.1 else 1)
        direction = self.direction(kkt, targets)
        trial = self._trial((length := self._longest_step(direction, mu)) * direction.step, mu)
        if not (np.isfinite(trial.merit).all() and self._is_as_modelled(trial.point)):
            return None
        dual_length = self._longest(duals, changes := self._dual_changes(direction, targets), mu)
        multipliers = here.multipliers + dual_length * direction.change
        iterate = Interior(
            trial.point, here.model, trial.w, multipliers, duals + dual_length * changes
        )
        return Step(iterate, length, 1.0, mu, Filter(filter.first_theta))

    def _is_as_modelled(self, end: Point) -> bool:
        """A loss such as Huber's is quadratic only piece by piece."""
        program, (point, model) = self.program, self.here[:2]
        step = np.append(end.x - point.x, np.zeros(len(program.rows)))
        slope, bend = (
            model.gradient @ step[: program.d],
            step @ program.pattern.times(model.entries, step),
        )
        miss = end.objective - point.objective - slope - bend / 2
        return bool(abs(miss) <= _QUADRATIC * (abs(point.objective) + abs(slope) + abs(bend)))

    def _pull(self, mu: float | Vector) -> Vector:
        """The gradient of the barrier term."""
        return self.program.summed(mu * self.program.signs * (self._drift - 1 / self.gaps))

    def _merit(self, point: Point, w: Vector, mu: float) -> Merit:
        program, gaps = self.program, self.program.gaps(w)
        phi = point.objective + mu * (self._drift @ gaps - np.log(gaps).sum())
        return Merit(
            self.theta(point.c[program.rows] - w[program.d :]), phi / self.scales.objective
        )

    def _trial(self, step: Vector, mu: float) -> Trial:
        program, w = self.program, self.here.w + step
        point, slacks = program.evaluate(np.clip(w, program.lower, program.upper)), w[program.d :]
        residual = (k := point.c[program.rows]) - slacks
        # A slack follows its row where that is well inside, so that an idle row costs no step.
        rooms = slacks - program.lower[program.d :], program.upper[program.d :] - slacks
        is_inside = (-rooms[0] < 2 * residual) & (2 * residual < rooms[1])
        np.copyto(slacks, k, where=self._is_curved & (self._is_kept | is_inside))
        return Trial(point, w, residual, self._merit(point, w, mu))

    def _dual_changes(self, direction: Direction, mu: float | Vector) -> Vector:
        gaps_after = self.gaps + self.program.changes_of_gaps(direction.step)
        return (mu - self.here.duals * gaps_after) / self.gaps

    def _longest_step(self, direction: Direction, mu: float) -> float:
        return self._longest(self.gaps, self.program.changes_of_gaps(direction.step), mu)

    def _longest(self, positives: Vector, changes: Vector, mu: float) -> float:
        """The fraction-to-the-boundary rule."""
        fraction = 1 - min(max(mu * len(positives) / self.scales.objective, 1e-6), 0.01)
        return 1 / max(1, (-changes / positives).max(initial=0) / fraction)
