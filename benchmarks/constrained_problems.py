"""Constrained least squares: problems of Hock and Schittkowski, and after Lukšan and Vlček.

A function takes a library `m`, which is JAX's NumPy or CasADi, and the variables. It returns three
lists: the residuals, the values that must be 0, and those that must be at least 0. A quadratic
objective is written as squares, which moves its minimum by a constant.
"""

from collections.abc import Callable
from math import inf, sqrt
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.optimize import NonlinearConstraint

import lmrun
from lmrun.regularizers import Box

Parts = tuple[list[Any], list[Any], list[Any]]


class Case(NamedTuple):
    function: Callable[..., Parts]
    start: Any
    #: The published minimum, if there is one.
    least: float | None = None
    lower: Any = -inf
    upper: Any = inf
    #: A chained problem's function gets all of x, and another one each variable.
    is_chained: bool = False

    def parts(self, m: Any, x: Any) -> Parts:
        return self.function(m, *([x] if self.is_chained else [x[i] for i in range(x.shape[0])]))

    def part(self, index: int) -> Callable[[Any], Any]:
        return lambda x: jnp.hstack(self.parts(jnp, x)[index] or [jnp.zeros(0)])

    def problem(self, unit: float = 1.0) -> lmrun.Problem:
        """With the constraints multiplied by `unit`."""
        x0 = np.array(self.start, float)
        constraints = [
            NonlinearConstraint(lambda x, index=index: unit * self.part(index)(x), 0, upper)
            for index, upper in ((1, 0), (2, inf))
            if self.parts(np, x0)[index]
        ]
        has_bounds = np.isfinite(self.lower).any() or np.isfinite(self.upper).any()
        box = Box(self.lower, self.upper) if has_bounds else None
        return lmrun.Problem(c=self.part(0), x0=x0, g=box, constraints=constraints)


def _valley(a: Any, b: Any) -> list[Any]:
    return [10 * (b - a**2), 1 - a]


def _powers(a: Any, b: Any, c: Any, d: Any, e: Any) -> list[Any]:
    return [a - b, c - 1, (d - 1) ** 2, (e - 1) ** 3]


def _hs23(m: Any, a: Any, b: Any) -> Parts:
    return [a, b], [], [a + b - 1, a**2 + b**2 - 1, 9 * a**2 + b**2 - 9, a**2 - b, b**2 - a]


def _hs32(m: Any, a: Any, b: Any, c: Any) -> Parts:
    return [a + 3 * b + c, 2 * (a - b)], [1 - a - b - c], [6 * b + 4 * c - a**3 - 3]


def _hs43(m: Any, a: Any, b: Any, c: Any, d: Any) -> Parts:
    inequalities = [
        8 - a**2 - b**2 - c**2 - d**2 - a + b - c + d,
        10 - a**2 - 2 * b**2 - c**2 - 2 * d**2 + a + d,
        5 - 2 * a**2 - b**2 - c**2 - 2 * a + b + d,
    ]
    return [a - 2.5, b - 2.5, sqrt(2) * (c - 5.25), d + 3.5], [], inequalities


def _hs46(m: Any, a: Any, b: Any, c: Any, d: Any, e: Any) -> Parts:
    return _powers(a, b, c, d, e), [a**2 * d + m.sin(d - e) - 1, b + c**4 * d**2 - 2], []


def _hs48(m: Any, a: Any, b: Any, c: Any, d: Any, e: Any) -> Parts:
    return [a - 1, b - c, d - e], [a + b + c + d + e - 5, c - 2 * (d + e) + 3], []


def _hs49(m: Any, a: Any, b: Any, c: Any, d: Any, e: Any) -> Parts:
    return _powers(a, b, c, d, e), [a + b + c + 4 * d - 7, c + 5 * e - 6], []


def _hs50(m: Any, a: Any, b: Any, c: Any, d: Any, e: Any) -> Parts:
    sums = [u + 2 * v + 3 * w - 6 for u, v, w in ((a, b, c), (b, c, d), (c, d, e))]
    return [a - b, b - c, (c - d) ** 2, d - e], sums, []


def _hs51_to_53(factor: float, total: float) -> Callable[..., Parts]:
    return lambda m, a, b, c, d, e: (
        [factor * a - b, b + c - 2, d - 1, e - 1],
        [a + 3 * b - total, c + d - 2 * e, b - e],
        [],
    )


def _hs60(m: Any, a: Any, b: Any, c: Any) -> Parts:
    return [a - 1, a - b, (b - c) ** 2], [a * (1 + b**2) + c**4 - 4 - 3 * sqrt(2)], []


def _hs61(m: Any, a: Any, b: Any, c: Any) -> Parts:
    residuals = [2 * a - 33 / 4, sqrt(2) * (b + 4), sqrt(2) * (c - 6)]
    return residuals, [3 * a - 2 * b**2 - 7, 4 * a - c**2 - 11], []


def _hs65(m: Any, a: Any, b: Any, c: Any) -> Parts:
    return [a - b, (a + b - 10) / 3, c - 5], [], [48 - a**2 - b**2 - c**2]


def _hs77(m: Any, a: Any, b: Any, c: Any, d: Any, e: Any) -> Parts:
    equalities = [a**2 * d + m.sin(d - e) - 2 * sqrt(2), b + c**4 * d**2 - 8 - sqrt(2)]
    return [a - 1, *_powers(a, b, c, d, e)], equalities, []


def _hs79(m: Any, a: Any, b: Any, c: Any, d: Any, e: Any) -> Parts:
    equalities = [a + b**2 + c**3 - 2 - 3 * sqrt(2), b - c**2 + d + 2 - 2 * sqrt(2), a * e - 2]
    return [a - 1, a - b, b - c, (c - d) ** 2, (d - e) ** 2], equalities, []


_STRIP = (-0.5, -inf), (0.5, 1)
HOCK_SCHITTKOWSKI = {
    "HS6": Case(lambda m, a, b: ([1 - a], [10 * (b - a**2)], []), (-1.2, 1), 0),
    "HS11": Case(lambda m, a, b: ([a - 5, b], [], [b - a**2]), (4.9, 0.1), 16.501535777),
    "HS13": Case(lambda m, a, b: ([a - 2, b], [], [(1 - a) ** 3 - b]), (-2, -2), 1, 0),
    "HS14": Case(
        lambda m, a, b: ([a - 2, b - 1], [a - 2 * b + 1], [1 - a**2 / 4 - b**2]),
        (2, 2),
        9 - 2.875 * sqrt(7),
    ),
    "HS15": Case(
        lambda m, a, b: (_valley(a, b), [], [a * b - 1, a + b**2]), (-2, 1), 306.5, -inf, (0.5, inf)
    ),
    "HS16": Case(lambda m, a, b: (_valley(a, b), [], [a + b**2, a**2 + b]), (-2, 1), 0.25, *_STRIP),
    "HS17": Case(lambda m, a, b: (_valley(a, b), [], [b**2 - a, a**2 - b]), (-2, 1), 1, *_STRIP),
    "HS18": Case(
        lambda m, a, b: ([a / 10, b], [], [a * b - 25, a**2 + b**2 - 25]), (2, 2), 5, (2, 0), 50
    ),
    "HS20": Case(
        lambda m, a, b: (_valley(a, b), [], [a + b**2, a**2 + b, a**2 + b**2 - 1]),
        (-2, 1),
        81.5 - 25 * sqrt(3),
        (-0.5, -inf),
        (0.5, inf),
    ),
    "HS21": Case(
        lambda m, a, b: ([a / 10, b], [], [10 * a - b - 10]), (-1, -1), 0.04, (2, -50), 50
    ),
    "HS22": Case(lambda m, a, b: ([a - 2, b - 1], [], [2 - a - b, b - a**2]), (2, 2), 1),
    "HS23": Case(_hs23, (3, 1), 2, -50, 50),
    "HS26": Case(
        lambda m, a, b, c: ([a - b, (b - c) ** 2], [(1 + b**2) * a + c**4 - 3], []), (-2.6, 2, 2), 0
    ),
    "HS27": Case(
        lambda m, a, b, c: ([(a - 1) / 10, b - a**2], [a + c**2 + 1], []), (2, 2, 2), 0.04
    ),
    "HS28": Case(lambda m, a, b, c: ([a + b, b + c], [a + 2 * b + 3 * c - 1], []), (-4, 1, 1), 0),
    "HS30": Case(
        lambda m, a, b, c: ([a, b, c], [], [a**2 + b**2 - 1]), (1, 1, 1), 1, (1, -10, -10), 10
    ),
    "HS31": Case(
        lambda m, a, b, c: ([3 * a, b, 3 * c], [], [a * b - 1]),
        (1, 1, 1),
        6,
        (-10, 1, -10),
        (10, 10, 1),
    ),
    "HS32": Case(_hs32, (0.1, 0.7, 0.2), 1, 0),
    "HS42": Case(
        lambda m, a, b, c, d: ([a - 1, b - 2, c - 3, d - 4], [a - 2, c**2 + d**2 - 2], []),
        (1, 1, 1, 1),
        28 - 10 * sqrt(2),
    ),
    "HS43": Case(_hs43, (0, 0, 0, 0), 35.875),
    "HS46": Case(_hs46, (sqrt(0.5), 1.75, 0.5, 2, 2), 0),
    "HS48": Case(_hs48, (3, 5, -3, 2, -2), 0),
    "HS49": Case(_hs49, (10, 7, 2, -3, 0.8), 0),
    "HS50": Case(_hs50, (35, -31, 11, 5, -5), 0),
    "HS51": Case(_hs51_to_53(1, 4), (2.5, 0.5, 2, -1, 0.5), 0),
    "HS52": Case(_hs51_to_53(4, 0), [2] * 5, 1859 / 349),
    "HS53": Case(_hs51_to_53(1, 0), [2] * 5, 176 / 43, -10, 10),
    "HS60": Case(_hs60, (2, 2, 2), 0.03256820025, -10, 10),
    "HS61": Case(_hs61, (0, 0, 0), 172.0625 - 143.6461422),
    "HS65": Case(_hs65, (-5, 5, 0), 0.9535288567, (-4.5, -4.5, -5), (4.5, 4.5, 5)),
    "HS77": Case(_hs77, [2] * 5, 0.24150513),
    "HS79": Case(_hs79, [2] * 5, 0.0787768209),
}


def _windows(x: Any, width: int, stride: int) -> list[Any]:
    """The first, the second, and so on, of each window of x."""
    last = x.shape[0] - width
    return [x[place : last + place + 1 : stride] for place in range(width)]


def _rosenbrock(m: Any, x: Any) -> Parts:
    a, b, c = _windows(x, 3, 1)
    ties = 3 * b**3 + 2 * c + m.sin(b - c) * m.sin(b + c) + 4 * b - a * m.exp(a - b) - 8
    return _valley(*_windows(x, 2, 1)), [ties], []


def _powell(m: Any, x: Any) -> Parts:
    a, b, c, d = _windows(x, 4, 2)
    residuals = [a + 10 * b, sqrt(5) * (c - d), (b - 2 * c) ** 2, sqrt(10) * (a - d) ** 2]
    first = 3 * x[0] ** 3 + 2 * x[1] - 5 + m.sin(x[0] - x[1]) * m.sin(x[0] + x[1])
    return residuals, [first, 4 * x[-1] - x[-2] * m.exp(x[-2] - x[-1]) - 3], []


def _chained_48(m: Any, x: Any) -> Parts:
    a, b, c, d, e = _windows(x, 5, 3)
    return [a - 1, b - c, (d - e) ** 2], [a + b**2 + c + d + e - 5, c**2 - 2 * (d + e) - 3], []


def _chained_50(m: Any, x: Any) -> Parts:
    a, b, c, d, e = _windows(x, 5, 4)
    sums = [u**2 + 2 * v + 3 * w - 6 for u, v, w in ((a, b, c), (b, c, d), (c, d, e))]
    return [a - b, b - c, (c - d) ** 2, (d - e) ** 2], sums, []


def _chained_51_to_53(first_two: Callable[..., list[Any]], total: float) -> Callable[..., Parts]:
    def function(m: Any, x: Any) -> Parts:
        a, b, c, d, e = _windows(x, 5, 4)
        equalities = [a**2 + 3 * b - total, c**2 + d - 2 * e, b**2 - e]
        return [*first_two(a, b, b + c - 2), d - 1, e - 1], equalities, []

    return function


def _chained(function: Callable[..., Parts], period: Any, size: int) -> Case:
    return Case(function, np.resize(np.array(period, float), size), is_chained=True)


def _quartic(a: Any, b: Any, second: Any) -> list[Any]:
    return [(a - b) ** 2, second]


LUKSAN_VLCEK = {
    "LV1": _chained(_rosenbrock, (-1.2, 1), 2000),
    "LV3": _chained(_powell, (3, -1, 0, 1), 2000),
    "LV11": _chained(lambda m, x: _hs46(m, *_windows(x, 5, 3)), (2, 1.5, 0.5), 2000),
    "LV13": _chained(_chained_48, (3, 5, -3), 2000),
    "LV15": _chained(_chained_50, (35, 11, 5, -5), 2001),
    "LV16": _chained(_chained_51_to_53(_quartic, 4), (2.5, 0.5, 2, -1), 2001),
    "LV17": _chained(_chained_51_to_53(lambda a, b, s: [4 * a - b, s**2], 0), [2], 2001),
    "LV18": _chained(_chained_51_to_53(_quartic, 0), [2], 2001),
}
CASES = HOCK_SCHITTKOWSKI | LUKSAN_VLCEK
