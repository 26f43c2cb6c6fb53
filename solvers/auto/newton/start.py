"""The start of interior steps: their scales, and a point strictly within the limits."""

import numpy as np

from lmrun.oracles import Point
from lmrun.pytrees import Vector
from lmrun.solver import EPSILON

from .kkt import factorised
from .program import Model, Program, Scales

#: The first point keeps these shares of a natural length, and of a range, away from a limit.
_OF_LENGTH, _OF_RANGE = 0.1, 0.01
#: A natural length is at most this multiple of a typical one.
_LONGEST = 1e3
_SHIFTS = 1e-4, 1e-2, 0.3, 1.5, 10, 1e2, 1e4, 1e8
#: The restoration ends at this share of the squared violations, or after so many trials.
_RESTORED, _RESTORING_STEPS, _RESTORING_DAMPING = 1e-2, 40, 1e-2


def first_scales(program: Program, point: Point, model: Model) -> Scales:
    """A variable is as stiff as f is along it, and a row as the variables that it reads."""
    x, of_variables = point.x, program.diagonal(model)
    of_variables *= of_variables > EPSILON**2 * of_variables.max()
    if of_variables.any():
        typical = of_variables[of_variables > 0].mean()
    else:
        typical = abs(model.gradient).max() / max(abs(x).max(), 1) or 1.0
    of_variables = np.where(of_variables > 0, of_variables, typical)
    scale = program.height(point) + of_variables @ x**2 or 1.0
    # A variable that has next to no curvature here must not count as one in huge units.
    longest = _LONGEST * _typical_length(x, np.sqrt(scale / program.d / of_variables))
    of_variables = np.maximum(of_variables, scale / program.d / longest**2)
    compliance = program.weighted_squares(model, 1 / of_variables)
    # A row whose slope is too small to reach its limit is as soft as its violation is large.
    compliance += program.violations(point) ** 2 / scale
    of_rows = 1 / np.where(compliance > 0, compliance, 1 / typical)
    return _scales(program, np.concatenate([of_variables, of_rows]), scale)


def _typical_length(x: Vector, lengths: Vector) -> float:
    return max(abs(x).max(), np.sort(lengths)[(len(lengths) - 1) // 2])


def _scales(program: Program, stiffness: Vector, objective: float) -> Scales:
    return Scales(objective, stiffness, np.sqrt(objective / program.d / stiffness))


def first_estimates(
    program: Program, point: Point, model: Model, scales: Scales
) -> tuple[Scales, Vector]:
    """The scale of f and the multipliers, from a Newton step that heeds only the equalities."""
    d, zero, held = program.d, np.zeros(program.size), np.where(program.is_fixed, np.inf, 0)
    if (kkt := factorised(program, model, held, scales.stiffness, _SHIFTS)) is None:
        return scales, zero[d:]
    kkt.accuracy = np.inf  # for mere estimates
    tangent = kkt.direction(zero[d:], zero, zero[d:])
    moves = np.where(program.is_fixed, program.lower - program.values(point), 0)
    scale = abs(kkt.direction(zero[d:], zero, zero[d:], moves).curvature)
    scale += scales.stiffness[d:] @ program.violations(point) ** 2
    if program.least_value is None:
        scale = min(scale, scales.objective)
    else:
        scale = min(scale, 1e4 * scales.objective) + program.height(point)
    return _scales(program, scales.stiffness, max(scale, 1e-8 * scales.objective)), tangent.change


def inside(
    program: Program, point: Point, model: Model, scales: Scales, is_kept: Vector
) -> tuple[Point, Vector, Vector]:
    """A point strictly within the bounds, its w, and the rows that are still kept there."""
    d, w, lower, upper = program.d, program.values(point), program.lower, program.upper
    margins = np.minimum(_OF_LENGTH * scales.lengths, _OF_RANGE * (upper - lower))
    margins[:d] = np.minimum(margins[:d], _OF_LENGTH * _typical_length(point.x, scales.lengths[:d]))
    step = np.clip(w, lower + margins, upper - margins) - w
    is_hard = np.concatenate([np.ones(d, bool), is_kept])
    if is_kept.any() and step[is_hard].any():
        step = _away_from_limits(program, w, model, scales, is_hard * step, is_hard)
    for length in 0.1 ** np.arange(8 * step[:d].any()):
        least = 1e-6 * length * margins
        moved = program.evaluate(np.clip(w + length * step, lower + least, upper - least))
        if np.isfinite(moved.objective):
            point, w = moved, program.values(moved)
            break
    is_kept = is_kept & ((lower < w) & (w < upper))[d:]
    # A violated row starts as far inside as it is outside, which leaves room for a long step.
    margins[d:] = np.maximum(margins[d:], program.violations(point))
    margins = np.minimum(margins, (upper - lower) / 2)
    slacks = np.clip(w, lower + margins, upper - margins)[d:]
    return point, np.concatenate([point.x, np.where(is_kept, w[d:], slacks)]), is_kept


def _away_from_limits(
    program: Program, w: Vector, model: Model, scales: Scales, wish: Vector, is_hard: Vector
) -> Vector:
    """The step that comes closest to moving the entries of w by `wish`, and crosses no limit."""
    d, without_f = program.d, _without_f(program, model)
    weights = scales.stiffness * np.where(wish != 0, 1e3, is_hard)
    curvatures = np.where(program.is_fixed & is_hard, np.inf, weights)
    if (kkt := factorised(program, without_f, curvatures, scales.stiffness, [0.0])) is None:
        return wish
    step, gaps = kkt.direction(0 * w[d:], -weights * wish, 0 * w[d:]).step, program.gaps(w)
    closing = -program.changes_of_gaps(step) / gaps
    return step / max(1, 2 * closing[is_hard[program.places] & (gaps > 0)].max(initial=0))


def restored(program: Program, point: Point, scales: Scales, is_kept: Vector) -> Point:
    """The restoration phase: Levenberg–Marquardt steps on the violations alone."""
    d, zero, stiffness = program.d, np.zeros(program.size), scales.stiffness
    lower, upper = program.lower, program.upper

    def penalty(point: Point) -> float:
        is_allowed = np.isfinite(point.objective) and not program.violations(point)[is_kept].any()
        return stiffness[d:] @ program.violations(point) ** 2 if is_allowed else np.inf

    model, damping, enough = None, _RESTORING_DAMPING, _RESTORED * penalty(point)
    for _ in range(_RESTORING_STEPS):
        model, w = (
            model or _without_f(program, program.model(point, zero[d:])),
            program.values(point),
        )
        moves = np.clip(w, lower, upper) - w
        slope = program.slope(model, -stiffness[d:] * moves[d:])
        is_blocked = point.x == np.where(slope > 0, lower[:d], upper[:d])
        held = np.where(program.is_fixed | np.append(is_blocked, moves[d:] != 0), np.inf, 0)
        kkt = factorised(program, model, held, stiffness, [damping], softness=1.0)
        if kkt is None or penalty(point) <= enough:
            break
        kkt.accuracy = np.inf
        end = np.clip(w + kkt.direction(zero[d:], zero, zero[d:], moves).step, lower, upper)
        expected = w + program.pattern.times(model.entries, program.is_variable * (end - w))
        is_inside = ((lower <= expected) & (expected <= upper))[d:][is_kept].all()
        if is_inside and penalty(trial := program.evaluate(end)) < penalty(point):
            point, model, damping = trial, None, damping / 4
        else:
            damping *= 8
    return point


def _without_f(program: Program, model: Model) -> Model:
    is_of_a_row = np.maximum(program.pattern.rows, program.pattern.columns) >= program.d
    return Model(0 * model.gradient, model.entries * is_of_a_row)
