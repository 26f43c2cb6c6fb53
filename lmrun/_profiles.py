"""Profile intervals: how far each variable can move while the others make up for it.

Each side of each interval is a search for the distance at which the least F has risen by a given
amount. The root of that rise is nearly linear in the distance, so a few secant steps find it
(Bates and Watts, 1988). The refits use the fit's compiled model.
"""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from ._driver.prepare import Prepared
from ._driver.run import UNWATCHED, Run, Watch
from ._driver.setup import Setup
from ._driver.solving import counting
from ._driver.turns import Limit, is_expensive, mapping_on, threads_for
from ._fit.covariance import Covariance
from ._fit.derivatives import anchored_at, values_at
from ._fit.fit import DATA_CHANGED, Fit
from ._jaxpr.context import host_settings
from ._support.catalog import default_solver
from .errors import InputError, NonFiniteStart
from .pytrees import Layout
from .regularizers import Box
from .result import Result
from .stop import Status, Stop

#: An end is found to this share of its distance.
_TOLERANCE = 1e-6
#: A trial outside the known stretch is at most so many times as far out as the last.
_MAX_GROWTH = 4
#: A side is unbounded at this many times the size of the variable, or of its standard error.
_FAR = 1e6
_MAX_TRIALS, _STOP = 60, Stop(iterations=500)
#: A rough refit ends when its steps lower F by under this share of what separates F from its value
#: at the end of the interval.
_ROUGH = 1e-2
_MAX_ROUGH_TRIALS, _MAX_ROUGH_STEPS = 15, 30
#: A full refit confirms an end if its height is this close to 1.
_CONFIRMED = 4 * _TOLERANCE

_REMARKS = {
    "unbounded": "The data set no limit to the interval on {}.",
    "bound": "The interval ends at a bound on {}.",
    "edge": "The interval ends where the model is not finite or a constraint fails, on {}.",
    "doubt": "A refit has not converged, so the interval may be too short on {}.",
    "lower": "A refit has a lower objective, so the fit is not the best one. It was found on {}.",
}


class Trial(NamedTuple):
    distance: float
    #: The root of the rise of F, in units of that at the end. It is infinite where F is.
    height: float
    x: np.ndarray
    is_minimum: bool = True


@dataclass
class Side:
    """The search for one end."""

    index: int
    sign: int
    #: The distance of the next trial, and that of the bound.
    distance: float
    room: float
    #: How x moves with the distance, as far as that is known.
    course: np.ndarray
    inside: Trial
    outside: Trial | None = None
    is_over: bool = False
    findings: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        self.last, self.far = self.inside, _FAR * max(self.distance, abs(self.inside.x[self.index]))
        self.distance = min(self.distance, self.room)

    def starts(self) -> list[np.ndarray]:
        """One follows the valley, and may overshoot. The other stays at the last point inside."""
        return [self.inside.x + (self.distance - self.inside.distance) * self.course, self.inside.x]

    def take(self, trial: Trial) -> None:
        """Choose the next distance, or the last."""
        last, self.last = self.last, trial
        if trial.height < 1:
            if trial.distance > self.inside.distance:
                self.course = (trial.x - self.inside.x) / (trial.distance - self.inside.distance)
            self.inside = trial
        else:
            self.outside = trial
        slope = (trial.height - last.height) / np.float64(trial.distance - last.distance)
        secant = trial.distance + (1 - trial.height) / slope if 0 < slope < np.inf else np.inf

        if abs(trial.height - 1) < _TOLERANCE:
            self._end(trial.distance, None if trial.is_minimum else "doubt")
        elif self.outside:
            near, far = self.inside.distance, self.outside.distance
            is_gaining = abs(trial.height - 1) < abs(last.height - 1) / 2 or not last.distance
            self.distance = secant if near < secant < far and is_gaining else (near + far) / 2
            if far - near < _TOLERANCE * max(far, self.far / _FAR * _TOLERANCE):
                doubt = None if self.outside.is_minimum else "doubt"
                self._end(near, "edge" if self.outside.height == np.inf else doubt)
        elif trial.distance >= self.room:
            self._end(self.room, "bound")
        elif trial.distance >= self.far and self.room == np.inf:
            self._end(np.inf, "unbounded")
        else:
            self.distance = min(secant, _MAX_GROWTH * trial.distance, self.room)
            self.distance = self.room if trial.distance >= self.far else self.distance

    def _end(self, distance: float, finding: str | None) -> None:
        self.distance, self.is_over = distance, True
        self.findings.update(filter(None, [finding]))


def profile_intervals(
    fit: Fit, covariance: Covariance, places: np.ndarray, level: float, verbose: bool | None
) -> tuple[np.ndarray, list[str]]:
    """The lower and the upper ends, flat, and remarks. `covariance` is of the `places`."""
    if fit.oracles is None:
        raise InputError("intervals need the model, which a pickled result does not hold.")
    if fit.has_other_data():
        raise InputError(DATA_CHANGED)
    (freedom, is_estimated, rise), tail = covariance.scale, (1 + level) / 2
    ends = np.full((2, fit.x.size), np.nan)
    if np.isnan(rise).any():
        return ends, covariance.remarks
    ends[:, places], quantile = (
        fit.x[places],
        stdtrit(freedom, tail) if is_estimated else ndtri(tail),
    )
    bounds = np.array([np.broadcast_to(b, fit.x.shape) for b in fit.oracles.g.enclosing_box()])
    if fit.base:
        bounds = fit.base.chart.within_reach(bounds)
    rises = np.broadcast_to(quantile**2 * rise, fit.x.shape)
    with host_settings(fit.oracles.device), np.errstate(all="ignore"):
        sides = _first_trials(fit, covariance, places, bounds, quantile) if np.any(rise) else []
        profile, threads = Profile(fit, bounds, rises), threads_for(fit.oracles)
        display = counting(len(sides), "ends of intervals", verbose)
        with display as report, mapping_on(threads, profile.limit) as mapped:
            for place, side in enumerate(mapped(profile.searched, sides[:])):
                sides[place] = side
                report(1)
    for side in sides:
        end, is_upper = fit.x[side.index] + side.sign * side.distance, int(side.sign > 0)
        ends[is_upper, side.index] = (
            bounds[is_upper, side.index] if "bound" in side.findings else end
        )
    found = {name: [side for side in sides if name in side.findings] for name in _REMARKS}
    return ends, [_REMARKS[k].format(_named(own, fit.variables)) for k, own in found.items() if own]


def _first_trials(
    fit: Fit, covariance: Covariance, places: np.ndarray, bounds: np.ndarray, quantile: float
) -> list[Side]:
    """Where the covariance expects the ends."""
    sides, x, variances = [], fit.x, covariance.variances
    for k, index in enumerate(places.tolist()):
        course, distance = np.zeros(x.size), quantile * np.sqrt(variances[k])
        if not 0 < distance < np.inf:
            distance = quantile * _error_alone(fit, covariance, index)
        elif covariance.is_whole:
            course[places] = covariance.values[k] / variances[k]
        for sign, bound in zip((-1, 1), bounds[:, index], strict=True):
            side = Side(index, sign, distance, abs(bound - x[index]), sign * course, Trial(0, 0, x))
            sides += [side] * (not fit.held[index])
    return sides


def _error_alone(fit: Fit, covariance: Covariance, index: int) -> float:
    """The error of a variable while all others are held, or else a share of its size."""
    assert fit.oracles
    zero, unit = np.zeros(fit.outputs.size), np.arange(fit.x.size) == index
    smooth, size = fit.oracles.with_envelope(zero, zero + 1e-300), abs(fit.x[index])
    curvature = smooth.gauss_newton_at(fit.x)(1.0 * unit)[index]
    error = np.sqrt(2 * np.mean(covariance.scale.rise) / curvature)
    return error if 0 < error < 1e3 * max(size, 1) else 0.1 * size or 1e-3


class Profile:
    """The refits with which the sides of one fit's intervals are searched."""

    def __init__(self, fit: Fit, bounds: np.ndarray, rises: np.ndarray) -> None:
        assert fit.oracles
        self.fit, self.oracles, self.bounds, self.rises = fit, fit.oracles, bounds, rises
        self.near = anchored_at(fit.oracles, fit.x)  # beside a remote outlier F would show no rise
        self.least, self.limit = values_at(self.near, fit.x).objective, Limit(Stop())
        auto: Any = default_solver("auto")
        self.solver = auto.for_refits() if fit.oracles.h.is_smooth else auto

    @np.errstate(all="ignore")
    def searched(self, side: Side) -> Side:
        """Rough refits find most ends. Where a full refit does not confirm one, all are full."""
        is_plain = self.oracles.h.is_smooth and not self.near.anchor
        if is_plain and self._is_confirmed(rough := self._search(deepcopy(side), is_rough=True)):
            return rough
        return self._search(side, is_rough=False)

    def _search(self, side: Side, is_rough: bool) -> Side:
        for _ in range(_MAX_ROUGH_TRIALS if is_rough else _MAX_TRIALS):
            starts = side.starts()[: 1 if is_rough else None]
            trials = [self._trial(side, start, is_rough) for start in starts]
            side.take(min(trials, key=lambda trial: trial.height))
            if side.is_over:
                return side
        side.findings.add("doubt")
        return side

    def _is_confirmed(self, side: Side) -> bool:
        """Points inside prove an open side. The second start looks for another valley."""
        if side.findings - {"lower"}:
            return side.findings.isdisjoint({"doubt", "edge"})
        full = self._trial(side, side.last.x, is_rough=False)
        is_end = full.is_minimum and abs(full.height - 1) < _CONFIRMED
        return is_end and self._trial(side, self.fit.x, is_rough=True).height > 1 - _CONFIRMED

    def _trial(self, side: Side, start: np.ndarray, is_rough: bool) -> Trial:
        box, rise = self.bounds.copy(), self.rises[side.index]
        value = self.fit.x[side.index] + side.sign * side.distance
        box[:, side.index] = np.clip(value, *box[:, side.index])
        refit = self._refit(start, box, self._rough_end(rise) if is_rough else UNWATCHED.monitor)
        if refit is None:
            return Trial(side.distance, np.inf, self.fit.x)
        x = refit._fit.x
        risen = (values_at(self.near, x) if self.near.anchor else refit).objective - self.least
        if risen < -1e-3 * rise and -risen > 1e-9 * abs(self.least):
            side.findings.add("lower")
        is_minimum = is_rough or refit.status in (Status.CONVERGED, Status.STALLED)
        return Trial(side.distance, np.sqrt(max(risen / rise, 0)), x, is_minimum)

    def _rough_end(self, rise: float) -> Callable[[Run], None]:
        """A monitor that ends a refit without a review, once its steps hardly change the trial."""

        def monitor(run: Run) -> None:
            # A point inside is proof enough. One outside may only be slow to start.
            excess = run.best.objective - self.least - rise
            steps = 3 if excess > 0 else 1
            objectives = [row["objective"] for row in run.rows if row["accepted"]][-1 - steps :]
            allowed = _ROUGH * (abs(excess) + 10 * _TOLERANCE * rise)
            is_slow = len(objectives) > steps and np.ptp(objectives) < allowed
            if is_slow or run.is_over or len(run.rows) > _MAX_ROUGH_STEPS:
                run.abandon()

        return monitor

    def _refit(
        self, start: np.ndarray, box: np.ndarray, monitor: Callable[[Run], None]
    ) -> Result | None:
        """Within the bounds `box`. None if it finds no feasible point with a finite F."""
        problem = replace(self.oracles.problem, track=None)
        # Without its `chart` the refit stays in that about the fit, in which the intervals are.
        boxed = self.oracles.replace(g=Box(*box), problem=problem, multipliers=None, chart=None)
        try:
            setup = Setup.for_prepared(Prepared(boxed, np.clip(start, *box), ()), self.solver)
            watch = Watch(monitor, False, is_expensive(boxed), self.limit.ending)
            result = Run(setup, _STOP).finish(watch, is_checked=False)
        except NonFiniteStart:
            return None
        return result if result.success or not result.violation > 0 else None


def _named(sides: list[Side], variables: Layout) -> str:
    names = variables.labels(side.index for side in sides[:6])
    parts = [
        f"the {'upper' if s.sign > 0 else 'lower'} side of {n}"
        for s, n in zip(sides, names, strict=False)
    ]
    return ", ".join(parts) + f" and {len(sides) - 6} more" * (len(sides) > 6)
