"""The problem as a nonlinear program: minimise f(x) subject to k(x) = s, with limits on x and s.

f is h(c(x)) with any ridge term, k is the part of c that has limits, and s are its slacks. Both x
and s lie in one vector w. An equality is a slack whose two limits are equal. A is the Jacobian of
k, and W the Hessian of the Lagrangian f + λᵀk.
"""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from lmrun.losses.base import Limits
from lmrun.oracles import Oracles, Point
from lmrun.pytrees import Vector
from lmrun.solver import check_deadline


class Model(NamedTuple):
    """The derivatives at one point."""

    gradient: Vector
    #: Those of the matrix [[W, Aᵀ], [A, 0]], in the order of its pattern.
    entries: Vector

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.entries.sum() + self.gradient.sum()))


class Scales(NamedTuple):
    """Sizes from the start, by which no decision depends on the units of x, k or f."""

    #: A large change of f.
    objective: float
    #: For each entry of w, a curvature and a distance of the natural size.
    stiffness: Vector
    lengths: Vector


class Program:
    def __init__(self, oracles: Oracles, limits: Limits, lagrangian: Any, pattern: Any) -> None:
        self.oracles, self.lagrangian, self.pattern = oracles, lagrangian, pattern
        self.limits, self.rows, self.d = limits, lagrangian.rows, oracles.variables.size
        self.least_value = oracles.lower_bound()
        g: Any = oracles.g
        self.ridge = np.full(self.d, 2 * g.weights[1])
        self.lower = np.append(np.full(self.d, g.bounds[0]), limits.lower[self.rows])
        self.upper = np.append(np.full(self.d, g.bounds[1]), limits.upper[self.rows])
        self.size, self.is_fixed = len(self.lower), self.lower == self.upper
        self.is_variable = np.arange(self.size) < self.d
        # Each finite end of a range is an inequality: signs·(w[places] − ends) ≥ 0.
        ends = np.stack([self.lower, self.upper])
        sides, self.places = np.nonzero(np.isfinite(ends) & ~self.is_fixed)
        self.signs, self.ends = 1.0 - 2 * sides, ends[sides, self.places]
        self.is_one_sided = ~np.isfinite(ends[1 - sides, self.places])
        #: The work of the present step, by the fields of `Counts`.
        self.work: Counter[str] = Counter()

    def evaluate(self, w: Vector) -> Point:
        """Without a tape, since the derivatives have a forward pass of their own."""
        check_deadline()
        self.work["c_evals"] += 1
        return self.oracles.evaluate(w[: self.d])._replace(tape=())

    def model(self, point: Point, multipliers: Vector) -> Model:
        pattern, weights = self.pattern, np.array(self.oracles.h.gradient(point.c))
        weights[self.rows] += multipliers
        self.work.update(c_evals=1, jvps=len(pattern.seeds), vjps=pattern.vjps)
        products = self.lagrangian.products(pattern, point, weights)
        if not np.isfinite(products.hessian).all():  # as that of x^1.5 at 0, where J is finite
            products = products._replace(hessian=np.nan_to_num(products.hessian, True, 0, 0, 0))
        entries = pattern.entries(products)
        entries[pattern.diagonal[: self.d]] += self.ridge
        return Model(products.pulled_back.ravel()[: self.d] + self.ridge * point.x, entries)

    def values(self, point: Point) -> Vector:
        """The w whose slacks equal k."""
        return np.concatenate([point.x, point.c[self.rows]])

    def violations(self, point: Point) -> Vector:
        k = point.c[self.rows]
        return np.maximum(np.maximum(self.lower[self.d :] - k, k - self.upper[self.d :]), 0)

    def height(self, point: Point) -> float:
        """Of f above its lower bound, or |f| if none is known."""
        return abs(float(point.objective) - (self.least_value or 0))

    def gaps(self, w: Vector) -> Vector:
        """The distance to the limit of each inequality."""
        return self.signs * (w[self.places] - self.ends)

    def changes_of_gaps(self, step: Vector) -> Vector:
        return self.signs * step[self.places]

    def summed(self, of_inequalities: Vector) -> Vector:
        """For each entry of w, the sum over its inequalities."""
        return np.bincount(self.places, of_inequalities, self.size).astype(float, copy=False)

    def diagonal(self, model: Model) -> Vector:
        """That of |W|."""
        return abs(model.entries[self.pattern.diagonal[: self.d]])

    def slope(self, model: Model, multipliers: Vector) -> Vector:
        """The gradient of the Lagrangian by x."""
        padded = np.concatenate([np.zeros(self.d), multipliers])
        return model.gradient + self.pattern.times(model.entries, padded)[: self.d]

    def weighted_squares(self, model: Model, weights: Vector) -> Vector:
        """For each row of A, Σ Aᵢⱼ²·weightsⱼ."""
        padded = np.concatenate([weights, np.zeros(len(self.rows))])
        return self.pattern.times(model.entries**2, padded)[self.d :]

    def sizes(self, point: Point, model: Model, scales: Scales | None = None) -> Vector:
        """For each entry of w, the size of its terms, which its rounding errors follow.

        With `scales` no size is 0, so that they can serve for tolerances.
        """
        of_variables = abs(point.x) + (1e-6 * scales.lengths[: self.d] if scales else 0)
        of_rows = np.sqrt(self.weighted_squares(model, of_variables**2)) + abs(point.c[self.rows])
        return np.concatenate([of_variables, of_rows])
