"""The augmented Lagrangian: a solver for kinks and constraints, made of one for smooth problems.

Each round minimises F with an envelope in the place of h. Then the envelope's gradient becomes the
multipliers, and the penalties grow unless the round has come much closer. See De Marchi, Jia,
Kanzow and Mehlitz, "Constrained composite optimization and augmented Lagrangian methods".

`Rounds` is a `Solver` like any other, so that every route can run it and save it.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from .._model.constraints import keeps_feasible
from .._model.curvature import noise_like, sampled_diagonal
from ..errors import InputError
from ..floats import epsilon, float_type, tolerance
from ..iterate import Iterate
from ..oracles import Oracles, Point
from ..pytrees import branch, first_of, fori_loop, numpy_for, select
from ..solver import Configurable, Dual, Event, Info, Migration, SavedState, Scalar, Solver, Verdict
from .loop import Carry, Limits, advance, start, with_counts
from .stopping import Goals, Rule

#: The first penalties, as a multiple of the natural ones.
FIRST_PENALTY = 10.0
#: The factor on the penalties after a round that has not cut the mismatch to `FAST` times its size.
GROWTH, FAST = 10.0, 0.03
#: They stop growing once the rounding errors of c make up this share of the multipliers.
MAX_NOISE = 3e-3
#: A new estimate of the natural penalties may raise them by at most this factor.
MAX_JUMP = 1e3
#: A round may end once a step gains this share of what the next multipliers will add to F,
#: and ω has fallen by this factor.
SMALL_GAIN, SMALL_SLOPE = 0.01, 0.1
#: A round is idle if it leaves this share of the mismatch. The run ends after so many in a row,
#: or after two if its point is acceptable.
IDLE, MAX_IDLE_ROUNDS, MAX_ROUNDS = 0.9, 10, 100
#: A point that is not feasible gets this many, since a proof of a conflict needs large penalties.
MAX_IDLE_ROUNDS_OUTSIDE = 20
#: By the multipliers, a feasible point must be this many large changes of F or sizes of x away.
CONFLICT = 10.0
_SAMPLES = 8


class Accuracy(NamedTuple):
    """How far c(x) may be from the point at which the multipliers are a subgradient of h."""

    #: The effect on F, as a share of its distance to the lower bound.
    objective: float
    #: The violation of each constraint, as a share of the terms that it is made of.
    violation: float
    #: The error that F may have besides, in rounding errors of the terms of c.
    last_digits: float
    #: The violation that any constraint may have, in rounding errors of its terms.
    last_digits_of_c: float
    #: The distance from a kink, in rounding errors. Only for float32, whose F is too coarse to
    #: show that distance.
    last_digits_at_kinks: float

    @property
    def share_of_terms(self) -> float:
        return max(self.violation, self.last_digits_of_c * epsilon())


#: The rounds end at the first, or at the second if they get no further.
AIM, ACCEPTABLE = Accuracy(1e-11, 1e-12, 16, 4, 4), Accuracy(1e-8, 1e-8, 1024, 16, 64)


class Round(NamedTuple):
    multipliers: Array
    penalties: Array
    #: The largest estimate of the natural penalties.
    natural: Array
    #: A large change of F, and the largest |x| at the end of any round.
    scale: Array
    largest: Array
    #: For each entry of c, the size of the terms that it was made of at the end of the last round.
    terms: Array
    #: Σ ρ(c − z)² at the end of the round before, with this round's penalties.
    last_mismatch: Scalar = np.inf
    number: Scalar = 0
    idle: Scalar = 0
    #: This round may be the last, and so is not cut short.
    is_exact: Scalar = np.False_


class State(NamedTuple):
    inner: Carry
    round: Round
    #: The next round, if `is_over` says that this one has ended.
    following: Round
    first_value: Array
    is_over: Scalar = False
    verdict: Scalar = Verdict.CONTINUE


def configure(choice: Configurable, oracles: Oracles, x0: Any) -> Solver[Any]:
    """The solver for this problem, within rounds if its loss is not smooth."""
    if oracles.h.is_smooth:
        return choice.configure(oracles, x0)
    if keeps_feasible(oracles.problem):
        raise InputError(
            "keep_feasible needs the interior-point method of auto, which cannot take this "
            "problem. It runs on the host, and needs a smooth loss, no regularizer but bounds and "
            "a ridge term, and a matrix that it can factorise."
        )
    ones = np.ones(oracles.outputs.size)
    solver = choice.configure(oracles.with_envelope(0 * ones, ones), x0)
    if not solver.runs_rounds:
        raise InputError(
            f"the solver {type(choice).__name__} takes no constraints and no loss with kinks. "
            "Use auto or proposed."
        )
    return Rounds(solver)


@dataclass(frozen=True)
class Rounds(Solver[State]):
    solver: Solver[Any]

    trials_per_sample = property(lambda self: self.solver.trials_per_sample)
    runs_on_host = property(lambda self: self.solver.runs_on_host)
    leaves_saddles = property(lambda self: self.solver.leaves_saddles)

    def describe(self) -> str:
        return f"{self.solver.describe()}, in rounds of an augmented Lagrangian"

    def init(self, oracles: Oracles, x0: Array) -> State:
        numpy, point = numpy_for(x0), oracles.evaluate(x0)
        # Kinks that are rounded off as widely as an outlier is large would let it drag x away.
        natural, scale = _natural_penalties(oracles, oracles.anchored(point, is_tight=True)[1], 0.0)
        terms = numpy.sqrt(_mean_squares(oracles, point, abs(x0))) + abs(point.c)
        given, largest = oracles.multipliers, tolerance(1e-8) * abs(x0)
        multipliers = numpy.zeros_like(point.c) + (0 if given is None else given)
        first = Round(multipliers, FIRST_PENALTY * natural, natural, scale, largest, terms)
        inner = start(self.solver, _smoothed(oracles, first), x0, Goals())
        inner = _spent(inner, c_evals=1, jvps=2 * _SAMPLES, vjps=_SAMPLES)
        return State(inner, first, first, inner.state.iterate.point.objective)

    def step(self, oracles: Oracles, state: State, budget: Array) -> State:
        last = state
        state = branch(last.is_over, lambda: self._next_round(oracles, last), lambda: last)
        smoothed, limits = _smoothed(oracles, state.round), Limits(trials=budget, steps=1)
        before = _iterate(state).point.objective
        state = state._replace(inner=advance(self.solver, smoothed, Goals(), state.inner, limits))
        return branch(
            _has_ended(state) | _is_close_enough(oracles, state, before),
            lambda: _after_round(oracles, state),
            lambda: state,
        )

    def _next_round(self, oracles: Oracles, state: State) -> State:
        iterate, smoothed = _iterate(state), _smoothed(oracles, state.following)
        inner = start(self.solver, smoothed, iterate.point.x, Goals())
        inner = with_counts(inner, iterate.counts)
        inner = inner._replace(state=self.solver.for_next_round(inner.state, state.inner.state))
        return State(inner, state.following, state.following, state.first_value)

    def info(self, oracles: Oracles, state: State) -> Info:
        """Always for the iterate, with the true F. ω covers the multipliers and the constraints."""
        iterate, now = _iterate(state), state.round
        numpy, x, c = numpy_for(iterate.point.x), iterate.point.x, iterate.point.c
        proximal, slopes = _updated_multipliers(oracles, c, now)
        violations = abs(c - oracles.h.nearest_feasible(c))
        violation = violations.max()
        allowed = ACCEPTABLE.share_of_terms * state.following.terms
        is_feasible = numpy.all(violations <= allowed)
        dual = Dual(
            multipliers=slopes,
            penalties=now.penalties,
            natural_penalties=numpy.minimum(state.following.natural, now.penalties),
            first_value=state.first_value,
            violation=violation,
            allowed=numpy.where(is_feasible, 2 * allowed, np.inf),
            is_feasible=is_feasible,
            stationarity=numpy.hypot(
                oracles.stationarity(x, iterate.gradient), numpy.linalg.norm(c - proximal)
            ),
        )
        own = self.solver.info(_smoothed(oracles, now), state.inner.state).columns or {}
        columns = {"violation": violation, "feasible": is_feasible, "round": now.number, **own}
        objective = oracles.g.value(x) + oracles.h.value(c)
        known = objective, iterate.gradient, columns, dual
        return Info(x, iterate.counts, iterate.event, state.verdict, *known)

    def migrate(self, version: int, saved: SavedState, fresh: SavedState) -> Migration:
        return Migration.of_part("inner.state.", self.solver, version, saved, fresh)


def _smoothed(oracles: Oracles, round: Round) -> Oracles:
    return oracles.with_envelope(round.multipliers, round.penalties)


def _updated_multipliers(oracles: Oracles, c: Array, round: Round) -> tuple[Array, Array]:
    """The proximal point of c, and the multipliers that belong to it.

    A multiplier keeps its value if the last digit of c accounts for its change. Times a large
    penalty that digit could cancel a weak multiplier, and its constraint would count as inactive.
    """
    split = partial(
        oracles.h.proximal_split, multipliers=round.multipliers, penalties=round.penalties
    )
    proximal, slopes = split(c)
    numpy = numpy_for(c)
    back = numpy.sign(round.multipliers - slopes)
    _, nudged = split(c + back * epsilon() * abs(c))
    is_rounding = (round.penalties > 0) & (back * (nudged - round.multipliers) >= 0)
    return proximal, numpy.where(is_rounding, round.multipliers, slopes)


def _iterate(state: State) -> Iterate:
    return state.inner.state.iterate


def _spent(inner: Carry, **work: int) -> Carry:
    return inner._replace(state=inner.state._replace(iterate=inner.state.iterate.spent(**work)))


def _has_ended(state: State) -> Array:
    assert state.inner.outcome
    return state.inner.outcome.rule != Rule.NONE


def _is_close_enough(oracles: Oracles, state: State, objective_before: Array) -> Array:
    """Whether the rest of this round would gain less than the next multipliers will."""
    iterate, now, outcome = _iterate(state), state.round, state.inner.outcome
    assert outcome
    c = iterate.point.c
    proximal, _ = oracles.h.proximal_split(c, now.multipliers, now.penalties)
    mismatch = now.penalties @ (c - proximal) ** 2
    has_slowed = objective_before - iterate.point.objective <= SMALL_GAIN * mismatch / 2
    is_flat = outcome.best.stationarity <= SMALL_SLOPE * outcome.first_stationarity
    return (iterate.event == Event.ACCEPTED) & has_slowed & is_flat & ~now.is_exact


def _after_round(oracles: Oracles, state: State) -> State:
    """With the verdict on the run, and the multipliers and penalties of the next round."""
    point, now, outcome = _iterate(state).point, state.round, state.inner.outcome
    assert outcome
    numpy, (proximal, slopes) = numpy_for(point.x), _updated_multipliers(oracles, point.c, now)
    squares = (point.c - proximal) ** 2
    progress = numpy.sqrt(now.penalties @ squares / now.last_mismatch)
    idle = select(progress < IDLE, 0, now.idle + 1)
    largest = numpy.maximum(now.largest, abs(point.x))
    sizes = abs(point.x) + 1e-4 * largest
    errors = _Errors.at(oracles, _smoothed(oracles, now).anchored(point)[1], now, sizes)

    natural, scale = _natural_penalties(oracles, point, now.scale)
    meets_aim, is_acceptable = errors.are_within(AIM), errors.are_within(ACCEPTABLE)
    noise = (squares > 0) * now.penalties @ (epsilon() * errors.terms) ** 2
    is_noisy = noise > MAX_NOISE**2 * numpy.sum(slopes**2 / now.penalties, where=squares > 0)
    grown = select(meets_aim | (progress < FAST) | is_noisy, 1, GROWTH) * now.penalties
    penalties = numpy.clip(natural, grown, select(meets_aim, 1, MAX_JUMP) * now.penalties)
    following = Round(
        multipliers=slopes,
        penalties=penalties,
        natural=numpy.maximum(now.natural, natural),
        scale=scale,
        largest=largest,
        terms=errors.terms,
        last_mismatch=penalties @ squares,
        number=now.number + 1,
        idle=idle,
        is_exact=meets_aim | (is_acceptable & (idle > 0)) | (idle >= MAX_IDLE_ROUNDS - 1),
    )

    has_ended = _has_ended(state)
    is_hopeless = (idle >= MAX_IDLE_ROUNDS) & has_ended
    # By weak duality, for a convex problem, as far as x minimises the envelope.
    slope = oracles.g.residual(point.x, _iterate(state).gradient)
    has_conflict = errors.pull > CONFLICT * (scale + abs(slope) @ sizes)
    is_outside = ~errors.is_feasible(AIM)
    may_grow = is_outside & (idle < MAX_IDLE_ROUNDS_OUTSIDE)
    verdicts = [
        (outcome.rule == Rule.BELOW_BOUND, Verdict.BELOW_BOUND),
        (has_ended & (meets_aim | (is_acceptable & (idle >= 2))), Verdict.STATIONARY),
        (is_hopeless & is_outside & has_conflict, Verdict.INFEASIBLE),
        ((is_hopeless & ~may_grow) | (now.number >= MAX_ROUNDS), Verdict.STALLED),
    ]
    inner = _spent(state.inner, jvps=2 * _SAMPLES, vjps=_SAMPLES)
    verdict = first_of(verdicts, Verdict.CONTINUE)
    return state._replace(inner=inner, following=following, is_over=True, verdict=verdict)


class _Errors(NamedTuple):
    """What keeps the end of a round from solving the true problem."""

    #: For a convex problem this bounds the error of F.
    duality_gap: Array
    #: The largest violation of a constraint, as a share of its terms.
    violation: Array
    #: The largest distance of a value from its kink, as a share of its terms.
    mismatch: Array
    #: The sum of the violations times their multipliers.
    pull: Array
    terms: Array
    #: The change of F by a change in the last digit of every term of c.
    rounding: Array
    #: The distance to the lower bound, or less if that is mostly what x cannot change.
    stake: Array

    @classmethod
    def at(cls, oracles: Oracles, point: Point, now: Round, sizes: Array) -> Any:
        numpy, h, c, bound = numpy_for(point.x), oracles.h, point.c, oracles.lower_bound()
        proximal, slopes = h.proximal_split(c, now.multipliers, now.penalties)
        feasible, effects = h.nearest_feasible(c), numpy.sqrt(_mean_squares(oracles, point, sizes))
        violations, terms = abs(c - feasible), effects + abs(c)
        above_tangent = h.value(feasible) - h.value(proximal) - slopes @ (feasible - proximal)
        objective = oracles.g.value(point.x) + h.value(c)
        gap = abs(objective if bound is None else objective - bound)
        digit = tolerance(1e-12) if oracles.jacobian.is_inexact else epsilon()
        rounding = digit * (abs(objective) + abs(slopes) @ terms) + h.resolution
        pull, mismatch = abs(slopes) @ violations, abs(c - proximal)
        return cls(
            duality_gap=above_tangent + pull,
            violation=numpy.max(numpy.where(violations == 0, 0, violations / terms)),
            mismatch=numpy.max(numpy.where(mismatch == 0, 0, mismatch / (terms + terms.mean()))),
            pull=pull,
            terms=terms,
            rounding=rounding,
            stake=numpy.minimum(gap, abs(slopes) @ effects),
        )

    def is_feasible(self, accuracy: Accuracy) -> Array:
        return self.violation <= accuracy.share_of_terms

    def are_within(self, accuracy: Accuracy) -> Array:
        allowed = tolerance(accuracy.objective) * self.stake + accuracy.last_digits * self.rounding
        nearest = accuracy.last_digits_at_kinks * epsilon()
        is_at_kinks = float_type() == np.float64 or self.mismatch <= nearest
        return self.is_feasible(accuracy) & (self.duality_gap <= allowed) & is_at_kinks


def _natural_penalties(oracles: Oracles, point: Point, last_scale: Scalar) -> tuple[Array, Array]:
    """Those that make each constraint and each kink as stiff as the rest of F, and F's scale."""
    numpy, h, x, c = numpy_for(point.x), oracles.h, point.x, point.c
    of_losses = h.natural_penalties(c, numpy.full_like(c, np.inf), numpy.ones(()))
    model = h.moreau_envelope(numpy.zeros_like(c), of_losses)
    diagonal = sampled_diagonal(model, x, c, partial(oracles.vjp, point), _SAMPLES)
    size = abs(oracles.g.value(x) + h.value(c) - (0 if h.infimum is None else h.infimum))
    scale = numpy.maximum(last_scale, size + diagonal @ x**2)

    is_curved = diagonal > 0
    typical = numpy.where(is_curved.any(), diagonal.sum() / is_curved.sum(), 1)
    compliance = _mean_squares(oracles, point, numpy.where(is_curved, diagonal, typical) ** -0.5)
    return h.natural_penalties(c, compliance, numpy.where(scale > 0, scale, np.inf)), scale


def _mean_squares(oracles: Oracles, point: Point, sizes: Array) -> Array:
    """Of the change of each entry of c, when the variables move at random by about these sizes."""

    def add(seed: Array, total: Array) -> Array:
        return total + oracles.jvp(point, sizes * noise_like(sizes, seed)) ** 2 / _SAMPLES

    return fori_loop(_SAMPLES, add, numpy_for(point.x).zeros_like(point.c))
