"""Optimal control by direct collocation, a hanging chain, and a step of predictive control.

They have the form of `constrained_problems`. x holds each state at all knots, then each control.
"""

from collections.abc import Callable, Sequence
from math import inf, pi
from typing import Any

import numpy as np
from constrained_problems import Case, Parts

Limits = dict[int, tuple[float, float]]


def collocation(
    dynamics: Callable[..., list[Any]],
    costs: Callable[..., list[Any]],
    first: Sequence[float],
    last: Sequence[float | None],
    controls: Sequence[float],
    limits: Limits,
    knots: int,
    duration: float,
    path: Callable[..., list[Any]] = lambda *rows: [],
) -> Case:
    """By the trapezoidal rule. The start is a straight line, with constant `controls`."""
    step, states, count = duration / (knots - 1), len(first), len(first) + len(controls)

    def function(m: Any, x: Any) -> Parts:
        rows = [x[k * knots : (k + 1) * knots] for k in range(count)]
        defects = [
            row[1:] - row[:-1] - step / 2 * (rate[1:] + rate[:-1])
            for row, rate in zip(rows, dynamics(m, *rows), strict=False)
        ]
        ends = [rows[k][:1] - first[k] for k in range(states)]
        ends += [rows[k][knots - 1 :] - last[k] for k in range(states) if last[k] is not None]
        return [step**0.5 * cost for cost in costs(m, *rows)], defects + ends, path(m, *rows)

    lines = [np.linspace(a, a if b is None else b, knots) for a, b in zip(first, last, strict=True)]
    lower, upper = np.repeat([limits.get(k, (-inf, inf)) for k in range(count)], knots, axis=0).T
    start = np.r_[*lines, np.repeat(controls, knots)]
    return Case(function, start, None, lower, upper, is_chained=True)


def _cart_pole(m: Any, x: Any, angle: Any, v: Any, rate: Any, force: Any) -> list[Any]:
    s, c = m.sin(angle), m.cos(angle)
    mass, swing = 1 + 0.3 * s**2, 0.15 * s * rate**2 + force
    return [v, rate, (swing + 2.943 * c * s) / mass, -2 * (c * swing + 12.753 * s) / mass]


def _quadrotor(m: Any, x: Any, z: Any, tilt: Any, *rest: Any) -> list[Any]:
    *rates, left, right = rest
    thrust = left + right
    return [*rates, -thrust * m.sin(tilt), thrust * m.cos(tilt) - 9.81, 8 * (right - left)]


def _car(m: Any, x: Any, y: Any, heading: Any, v: Any, wheel: Any, *controls: Any) -> list[Any]:
    return [v * m.cos(heading), v * m.sin(heading), v * m.tan(wheel) / 2.5, *controls]


def _arm(m: Any, a: Any, b: Any, da: Any, db: Any, shoulder: Any, elbow: Any) -> list[Any]:
    m11, m12, m22, coupling = 3.2 + 1.4 * m.cos(b), 0.9 + 0.7 * m.cos(b), 0.9, 0.7 * m.sin(b)
    first = shoulder + coupling * db * (2 * da + db) - 14 * m.cos(a) - 5 * m.cos(a + b)
    second = elbow - coupling * da**2 - 5 * m.cos(a + b)
    det = m11 * m22 - m12**2
    return [da, db, (m22 * first - m12 * second) / det, (m11 * second - m12 * first) / det]


def _reactor(m: Any, mass: Any, heat: Any, cooling: Any) -> list[Any]:
    reaction = (mass + 0.5) * m.exp(25 * heat / (heat + 2))
    return [0.5 - mass - reaction, reaction - (2 + cooling) * (heat + 0.25)]


def _lander(m: Any, x: Any, z: Any, vx: Any, vz: Any, mass: Any, *controls: Any) -> list[Any]:
    thrust, angle = controls
    push = thrust / mass
    return [vx, vz, push * m.sin(angle), push * m.cos(angle) - 1.62, -thrust / 100]


def chain(links: int) -> Case:
    """Twice as long as the distance between its ends. It starts as a parabola."""
    length, t = 2 / links, np.linspace(0, 1, links + 1)

    def function(m: Any, z: Any) -> Parts:
        x, y = z[: links + 1], z[links + 1 :]
        stretch = ((x[1:] - x[:-1]) ** 2 + (y[1:] - y[:-1]) ** 2 - length**2) / length
        return [(y + 3) / links**0.5], [stretch, x[:1], y[:1], x[links:] - 1, y[links:]], []

    return Case(function, np.r_[t, -3 * t * (1 - t)], is_chained=True)


TRAJECTORIES = {
    "cart-pole": collocation(
        _cart_pole,
        lambda m, *rows: [rows[4]],
        first=(0, 0, 0, 0),
        last=(1, pi, 0, 0),
        controls=[0],
        limits={0: (-1.1, 1.1), 4: (-12, 12)},
        knots=200,
        duration=2,
    ),
    "Van der Pol": collocation(
        lambda m, a, b, u: [(1 - b**2) * a - b + u, a],
        lambda m, *rows: rows,
        first=(0, 1),
        last=(None, None),
        controls=[0],
        limits={0: (-0.25, inf), 2: (-1, 1)},
        knots=1000,
        duration=10,
    ),
    "quadrotor": collocation(
        _quadrotor,
        lambda m, *rows: [rows[6] - 4.905, rows[7] - 4.905, 0.3 * rows[5]],
        first=(0, 0, 0, 0, 0, 0),
        last=(6, 0.5, 0, 0, 0, 0),
        controls=[4.905, 4.905],
        limits={1: (-0.2, inf), 2: (-0.5, 0.5), 6: (0, 8), 7: (0, 8)},
        knots=150,
        duration=3,
        path=lambda m, x, z, *rest: [(x - 3) ** 2 + z**2 - 1],
    ),
    "car": collocation(
        _car,
        lambda m, *rows: rows[5:],
        first=(0, 0, 0, 2, 0),
        last=(30, 4, 0, 2, 0),
        controls=[0, 0],
        limits={3: (0, 3.4), 4: (-0.4, 0.4), 5: (-1, 1), 6: (-0.3, 0.3)},
        knots=300,
        duration=10,
        path=lambda m, x, y, *rest: [((x - 14) / 4) ** 2 + ((y - 1.2) / 2) ** 2 - 1],
    ),
    "arm": collocation(
        _arm,
        lambda m, *rows: [rows[4] / 10, rows[5] / 10],
        first=(-pi / 2, 0, 0, 0),
        last=(pi / 2, 0, 0, 0),
        controls=[0, 0],
        limits={1: (-2, 2), 2: (-3, 3), 4: (-18, 18), 5: (-8, 8)},
        knots=100,
        duration=2.5,
    ),
    "reactor": collocation(
        _reactor,
        lambda m, mass, heat, cooling: [mass, heat, 0.1**0.5 * cooling],
        first=(0.09, 0.09),
        last=(None, None),
        controls=[1],
        limits={1: (-0.05, 0.11), 2: (0, 4)},
        knots=500,
        duration=0.78,
    ),
    "lander": collocation(
        _lander,
        lambda m, *rows: [rows[5], 0.5 * rows[6]],
        first=(-60, 100, 8, -8, 1),
        last=(0, 0, 0, 0, None),
        controls=[2, 0],
        limits={1: (0, inf), 4: (0.5, inf), 5: (0.5, 2.3), 6: (-0.5, 0.5)},
        knots=250,
        duration=18,
        path=lambda m, x, z, *rest: [z + x + 0.1],
    ),
    "chain": chain(400),
}
