"""The main loop of the interior-point method. It runs on the host, and is never traced.

Interior steps follow the barrier problem while μ falls. Once the error of f is small, steps on a
guessed active set take over. If those fail, the interior steps go on to a smaller error.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from lmrun.oracles import Oracles, Point
from lmrun.pytrees import Vector, static
from lmrun.solver import Counts, Dual, Event, Info, Scalar, Solver, Verdict

from ..tuning import NewtonTuning
from . import start
from .active_set import ActiveSet, Estimate
from .barrier import Barrier, Filter, Interior, Step
from .kkt import Direction, Kkt, factorised
from .program import Model, Program, Scales

#: A row of the trace counts as feasible within this share of each constraint's terms.
_FEASIBLE = 1e-8
#: The factor on the natural penalties that makes an envelope as good as rigid.
_RIGID = 1e5
#: The ω that stands for one that is not finite.
_HUGE = 1e100


class Path(NamedTuple):
    """What the interior steps carry along from their start."""

    filter: Filter = Filter(1.0)
    #: The barrier parameter. It is 0 until the interior steps have started.
    mu: Scalar = 0.0
    #: The last step has left the matrix as it was.
    is_quadratic: Scalar = False
    #: Multiples of the stiffness on W: the least one, and the last that the inertia has needed.
    damping: Scalar = 0.0
    shift: Scalar = 0.0
    #: The steps so far, and the short ones since the last long one.
    steps: Scalar = 0
    short_steps: Scalar = 0
    needs_pivoting: Scalar = False


class Attempt(NamedTuple):
    """An attempt to reach the solution by steps on an active set."""

    estimate: Estimate
    is_running: Scalar = True
    #: The least change of f by a step, and the steps that have not contracted.
    least_change: Scalar = np.inf
    setbacks: Scalar = 0


class State(NamedTuple):
    interior: Interior
    path: Path
    attempt: Attempt
    scales: Scales
    #: The rows that stay within their limits.
    is_kept: Vector
    first_value: Scalar
    #: The next attempt begins once the error is under this share of what is at stake.
    tolerance: Scalar
    counts: Counts = Counts()
    #: How often the interior steps have started afresh.
    round: Scalar = 0
    curvature_sign: Scalar = 0
    verdict: Scalar = Verdict.CONTINUE


@dataclass(frozen=True)
class InteriorPoint(Solver[State]):
    tuning: NewtonTuning
    title: str
    program: Program = static()

    runs_on_host = leaves_saddles = True

    def describe(self) -> str:
        return self.title

    def in_new_chart(self, oracles: Oracles) -> Self:
        old = self.program
        lagrangian = oracles.lagrangian(old.rows)
        lagrangian.is_exact = old.lagrangian.is_exact
        return self.replace(program=Program(oracles, old.limits, lagrangian, old.pattern))

    def init(self, oracles: Oracles, x0: Vector) -> State:
        """With given multipliers, an attempt begins at once."""
        program, limits, rows = self.program, self.program.limits, self.program.rows
        program.work.clear()
        point, given = program.evaluate(x0), oracles.multipliers
        multipliers = np.zeros(len(rows)) if given is None else given[rows]
        model, w = program.model(point, multipliers), program.values(point)
        of_f = model if given is None else program.model(point, 0 * multipliers)
        scales, violations = start.first_scales(program, point, of_f), program.violations(point)
        is_kept = (limits.is_linear | limits.is_kept | limits.is_domain)[rows] & (violations == 0)
        is_pressed = program.changes_of_gaps(np.append(0 * x0, multipliers)) < 0
        is_active = is_pressed | ((program.gaps(w) == 0) & (program.places < program.d))
        state = State(
            interior=Interior(point, model, w, multipliers, np.zeros(len(is_active))),
            path=Path(),
            attempt=Attempt(Estimate(point, model, multipliers, is_active), given is not None),
            scales=scales,
            is_kept=is_kept & ~program.is_fixed[program.d :],
            first_value=point.objective + scales.stiffness[program.d :] @ violations**2 / 2,
            tolerance=self.tuning.first_tolerance,
            verdict=Verdict.CONTINUE if model.is_finite else Verdict.STALLED,
        )
        return state._replace(counts=state.counts.add(**program.work))

    def step(self, oracles: Oracles, state: State, budget: Any) -> State:
        self.program.work.clear()
        stepped = None
        while stepped is None:
            if state.attempt.is_running:
                stepped = self._active_set_step(state)
                state = state._replace(attempt=state.attempt._replace(is_running=False))
            elif state.path.mu == 0:
                state = self._moved_inside(state)
            elif (stepped := self._interior_step(state)).attempt.is_running:
                state, stepped = stepped, None
        return stepped._replace(counts=state.counts.add(**self.program.work))

    # Interior steps

    def _moved_inside(self, state: State) -> State:
        program, tuning, point = self.program, self.tuning, state.interior.point
        model = program.model(point, np.zeros(len(program.rows)))
        scales = start.first_scales(program, point, model)
        scales, multipliers = start.first_estimates(program, point, model, scales)
        point, w, is_kept = start.inside(program, point, model, scales, state.is_kept)
        mu = tuning.first_barrier * scales.objective / max(len(program.places), 1)
        duals = mu / program.gaps(w)
        multipliers = multipliers - program.summed(program.signs * duals)[program.d :]
        interior = Interior(point, program.model(point, multipliers), w, multipliers, duals)
        barrier = Barrier(program, scales, is_kept, interior)
        path = Path(Filter(max(barrier.theta(barrier.residual), 1)), mu)
        if state.round or not program.lagrangian.is_exact:
            path = path._replace(damping=tuning.first_damping)
        return state._replace(interior=interior, path=path, scales=scales, is_kept=is_kept)

    def _interior_step(self, state: State) -> State:
        """Take one interior step, or begin an attempt if the error is small enough."""
        barrier = Barrier(self.program, state.scales, state.is_kept, state.interior)
        path = state.path
        if (kkt := self._factorised(state, barrier)) is None:
            return self._restarted(state)
        if kkt.shift != path.damping:
            return self._searched(state._replace(path=path._replace(shift=kkt.shift)), barrier, kkt)
        is_predicted = path.is_quadratic and barrier.gaps.size
        stepped = self._predicted(state, barrier, kkt) if is_predicted else None
        return stepped or self._searched(state, barrier, kkt)

    def _predicted(self, state: State, barrier: Barrier, kkt: Kkt) -> State | None:
        if state.path.needs_pivoting:
            kkt.accuracy = 0.0
        affine, enough = barrier.direction(kkt, 0.0), state.tolerance * self._stake(state)
        if max(barrier.error(affine), barrier.gaps @ state.interior.duals) <= enough:
            return self._with_attempt(state, barrier, affine)
        least_mu, path = enough / 10 / barrier.gaps.size, state.path
        step = barrier.predicted_and_corrected(kkt, affine, least_mu, path.filter)
        state = state._replace(path=path._replace(needs_pivoting=kkt.is_pivoted))
        return step and self._after(state, step)

    def _searched(self, state: State, barrier: Barrier, kkt: Kkt) -> State:
        kkt.accuracy, enough = self.tuning.searched_accuracy, state.tolerance * self._stake(state)
        path, direction = self._with_lower_mu(state, barrier, kkt, enough / 4)
        state = state._replace(path=path)
        if max(barrier.error(direction), barrier.gaps.size * path.mu) <= enough:
            return self._with_attempt(state, barrier, barrier.direction(kkt, 0.0))
        step = barrier.searched(kkt, direction, path.mu, path.filter)
        return self._after(state, step) if step else self._restarted(state)

    def _stake(self, state: State) -> float:
        least = self.tuning.least_stake * state.scales.objective
        return self.program.height(state.interior.point) + least

    def _factorised(self, state: State, barrier: Barrier) -> Kkt | None:
        """With Wächter and Biegler's correction of the inertia."""
        path, model = state.path, state.interior.model
        first = max(path.shift / 3 or 1e-4, 8 * path.damping, 1e-12)
        shifts = path.damping, *(first * 8.0 ** np.arange(30))
        return factorised(self.program, model, barrier.curvatures(), state.scales.stiffness, shifts)

    def _with_lower_mu(
        self, state: State, barrier: Barrier, kkt: Kkt, least: float
    ) -> tuple[Path, Direction]:
        """μ falls while its barrier problem is solved well enough, to a sum of `least`."""
        count, tuning, path = len(barrier.gaps), self.tuning, state.path
        while True:
            direction, total = barrier.direction(kkt, path.mu), count * path.mu
            if not (total > 1.01 * least and barrier.error(direction) <= tuning.centred * total):
                return path, direction
            factor = min(tuning.barrier_shrink, np.sqrt(total / state.scales.objective))
            mu = max(factor * total, least) / count
            path = path._replace(mu=mu, filter=Filter(path.filter.first_theta))

    def _after(self, state: State, step: Step) -> State:
        tuning, path, new = self.tuning, state.path, step.iterate
        new = new._replace(model=self.program.model(new.point, new.multipliers))
        if not new.model.is_finite:
            return state._replace(verdict=Verdict.STALLED)
        is_exact = self.program.lagrangian.is_exact
        is_quadratic = is_exact and np.array_equal(new.model.entries, state.interior.model.entries)
        if is_quadratic and path.steps == 0 and step.length < tuning.blocked_length:
            new = new._replace(duals=tuning.wide_start * new.duals)
        damping = path.damping / 4 * (path.damping > 1e-10)
        if step.share < (tuning.poor_share if is_exact else 1):
            damping = max(path.damping, 1e-6) / step.share
        path = path._replace(
            filter=step.filter,
            mu=step.mu,
            is_quadratic=is_quadratic,
            damping=damping,
            steps=path.steps + 1,
            short_steps=(path.short_steps + 1) * (step.length < tuning.short_length),
        )
        state = state._replace(interior=new, path=path)
        if path.short_steps >= tuning.max_short_steps or path.steps >= tuning.max_steps:
            return self._restarted(state)
        self.program.work["iteration"] += 1
        return state

    def _restarted(self, state: State) -> State:
        """With new scales, slacks and multipliers, at a point that is more nearly feasible."""
        if state.round >= self.tuning.restarts:
            return state._replace(verdict=Verdict.STALLED)
        self.program.work["iteration"] += 1
        point = start.restored(self.program, state.interior.point, state.scales, state.is_kept)
        interior = state.interior._replace(point=point)
        return self._moved_inside(state._replace(interior=interior, round=state.round + 1))

    # Steps on an active set

    def _with_attempt(self, state: State, barrier: Barrier, affine: Direction) -> State:
        """An inequality is active if the step without a barrier would close most of its gap."""
        if state.tolerance < self.tuning.last_tolerance:
            return state._replace(verdict=Verdict.STALLED)
        point, model, _, multipliers, _ = state.interior
        moves = self.program.changes_of_gaps(affine.step)
        estimate = Estimate(point, model, multipliers, moves < -barrier.gaps / 2)
        return state._replace(attempt=Attempt(estimate), tolerance=state.tolerance / 100)

    def _active_set_step(self, state: State) -> State | None:
        """None if the attempt has failed."""
        program, (estimate, _, least, setbacks) = self.program, state.attempt
        here = ActiveSet(program, state.scales, state.is_kept, estimate)
        exchanges = self.tuning.exchanges if state.path.mu else self.tuning.warm_exchanges
        found = here.stepped(state.path.damping * (not program.lagrangian.is_exact), int(exchanges))
        contracts = found is not None and found.change < self.tuning.contraction * least
        if not contracts and here.is_acceptable():
            return self._solved(state, here)
        if found is None or (setbacks := setbacks + (not contracts)) > self.tuning.setbacks:
            return None
        program.work["iteration"] += 1
        state = state._replace(attempt=Attempt(found, True, min(least, found.change), setbacks))
        there = ActiveSet(program, state.scales, state.is_kept, found)
        return self._solved(state, there) if there.has_converged() else state

    def _solved(self, state: State, end: ActiveSet) -> State:
        if not self.program.lagrangian.has_pattern(self.program.pattern, end.here.point):
            return state._replace(verdict=Verdict.STALLED)
        return state._replace(curvature_sign=end.curvature_sign(), verdict=Verdict.STATIONARY)

    # Reporting

    def info(self, oracles: Oracles, state: State) -> Info:
        """ω covers the gradient of the Lagrangian, the violations, and complementarity."""
        program, is_interior = self.program, not state.attempt.is_running
        now = state.interior if is_interior else state.attempt.estimate
        gradient = program.slope(now.model, now.multipliers) - program.ridge * now.point.x
        dual = self._dual(state, now.point, now.model, now.multipliers, gradient)
        columns = {"violation": dual.violation, "feasible": dual.is_feasible, "round": state.round}
        known = now.point.objective, gradient, columns | {"mu": state.path.mu * is_interior}, dual
        return Info(now.point.x, state.counts, Event.ACCEPTED, state.verdict, *known)

    def _dual(
        self, state: State, point: Point, model: Model, multipliers: Vector, gradient: Vector
    ) -> Dual:
        program, d = self.program, self.program.d

        def for_all_of_c(of_rows: Vector) -> Vector:
            spread = np.zeros(point.c.size)
            spread[program.rows] = of_rows
            return spread

        violations, is_domain = program.violations(point), program.limits.is_domain
        allowed = _FEASIBLE * program.sizes(point, model, state.scales)[d:]
        is_feasible, slopes = (violations <= allowed).all(), for_all_of_c(multipliers)
        natural = for_all_of_c(state.scales.stiffness[d:])
        # A multiplier belongs at the limit that its sign names.
        gaps = point.c[program.rows] - np.where(
            multipliers > 0, program.upper[d:], program.lower[d:]
        )
        mismatch = np.maximum(violations, np.minimum(abs(multipliers), abs(gaps)))
        omega = program.oracles.stationarity(point.x, gradient)
        return Dual(
            multipliers=slopes,
            penalties=_RIGID * natural,
            natural_penalties=natural,
            first_value=state.first_value,
            violation=violations.max(initial=0),
            allowed=for_all_of_c(np.where(is_feasible, 2 * allowed, np.inf)),
            is_feasible=is_feasible,
            # The driver cannot repair this method's derivatives, so the rounds must take over.
            stationarity=np.fmin(np.hypot(omega, np.linalg.norm(mismatch)), _HUGE),
            barrier=np.maximum(-slopes * is_domain * point.c, 0) if is_domain.any() else None,
            curvature_sign=state.curvature_sign,
        )
