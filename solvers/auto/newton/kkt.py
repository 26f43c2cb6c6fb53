"""The Newton equations, for a step of w = (x, s) and a change of the multipliers λ.

With the curvatures Σ that the limits add to w, the slacks drop out, and leave the KKT system

    [ W + Σx     Aᵀ   ] [ dx ]
    [   A      −1/Σs  ] [ dλ ].

Its inertia shows whether the model has a minimum along the constraints. An infinite curvature holds
an entry of w still, and a slack without any curvature leaves its row out.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from lmrun.pytrees import Vector
from lmrun.solver import check_deadline

from .program import Model, Program

#: What is added to the diagonal of the scaled matrix. It lets a library do without pivoting, and
#: takes care of dependent rows. Refinement removes its effect.
_REGULARISATION = 1e-10
#: Refinement ends at this share of the right side, or when a step leaves more than the second.
_ACCURATE, _CONTRACTION = 1e-10, 0.1
#: Where refinement leaves more than this share, the rows are nearly dependent, and need pivoting.
_INACCURATE, _PIVOTED_REGULARISATION = 1e-9, 1e-22
#: A scaled solution that is this much longer than its right side comes from rows in conflict.
_CONFLICT = 1e12
#: A relative residual of this size also shows rows in conflict.
_UNSOLVED = 1e-4


class Direction(NamedTuple):
    step: Vector
    #: The change of λ.
    change: Vector
    #: After the step, the gradient of the model's Lagrangian by w. It is 0 unless w is held there.
    slope: Vector
    #: The model's curvature along the step.
    curvature: float


class Kkt:
    """A factorisation. It holds until the next one is made."""

    def __init__(
        self,
        program: Program,
        model: Model,
        curvatures: Vector,
        stiffness: Vector,
        shift: float,
        softness: float = 0.0,
        regularisation: float = _REGULARISATION,
    ) -> None:
        """Raises `LinAlgError` if the inertia is wrong.

        W gets `shift` times the stiffness. A row gives way like a spring, `softness` times as much
        as its stiffness says. The `regularisation` is that of the scaled rows.
        """
        check_deadline()
        program.work["inner_iterations"] += 1
        self.program, self.model, self.shift = program, model, shift
        self.curvatures = curvatures = curvatures + shift * stiffness * program.is_variable
        self.is_held, pattern, d = np.isinf(curvatures), program.pattern, program.d
        self._compliance = softness / stiffness[d:]
        added = np.concatenate([curvatures[:d], -1 / curvatures[d:] - self._compliance])

        of_variables = 1 / (program.diagonal(model) + abs(added[:d]) + stiffness[:d])
        of_rows = program.weighted_squares(model, of_variables) - added[d:]
        squares = np.concatenate([of_variables, 1 / np.where(of_rows > 0, of_rows, np.inf)])
        self._units, is_in = np.sqrt(squares), squares > 0
        self._added, signs = np.where(is_in, added, 0), np.where(program.is_variable, 1.0, -1.0)
        self._scaled = model.entries * self._units[pattern.rows] * self._units[pattern.columns]
        self._scaled[pattern.diagonal] += self._added * squares + signs * ~is_in
        self._solve = pattern.cholesky.factorise(self._upper_triangle(regularisation))
        self._has_tried_pivoting = self.is_pivoted = False
        #: The relative residual beyond which a solution needs pivoting. A caller may change it.
        self.accuracy = _INACCURATE

    def direction(
        self, multipliers: Vector, pull: Vector, residual: Vector, moves: Vector | None = None
    ) -> Direction:
        """`pull` adds to the gradient by w, `residual` is k − s, and a held w takes `moves`."""
        d, curvatures = self.program.d, self.curvatures
        moves = np.zeros(self.program.size) if moves is None else moves
        known = self._times(np.concatenate([moves[:d], multipliers]))
        of_variables = self.model.gradient + pull[:d] + known[:d]
        of_slacks, of_rows = pull[d:] - multipliers, residual + known[d:] - moves[d:]
        giving = np.where(curvatures[d:] > 0, of_slacks / curvatures[d:], 0)
        solution, error = self._solution(-np.concatenate([of_variables, of_rows + giving]))
        image, change = self._times(solution), solution[d:]
        slack_steps = of_rows + image[d:] - self._compliance * change
        step = moves + np.concatenate([solution[:d], ~self.is_held[d:] * slack_steps])
        slope = np.concatenate([of_variables + image[:d], of_slacks - change])
        curvature = solution[:d] @ image[:d] - change @ image[d:]
        curvature += np.where(self.is_held, 0, curvatures) @ step**2
        curvature += _REGULARISATION * np.nansum((solution[:d] / self._units[:d]) ** 2)
        # Rows in conflict get a compromise, whose huge multipliers would spoil the next W.
        return Direction(step, change * (not error > _UNSOLVED), slope, curvature)

    def _times(self, vector: Vector) -> Vector:
        return self.program.pattern.times(self.model.entries, vector)

    def _upper_triangle(self, of_rows: float) -> Vector:
        entries, pattern = self._scaled.copy(), self.program.pattern
        entries[pattern.diagonal] += np.where(self.program.is_variable, _REGULARISATION, -of_rows)
        return entries[pattern.upper]

    def _solution(self, right: Vector) -> tuple[Vector, float]:
        """Also returns the relative residual."""
        if self.accuracy == 0 and (found := self._by_pivoting(right, np.inf)):
            return found
        solution, error = self._refined(right, self._solve)
        return (error > self.accuracy and self._by_pivoting(right, error)) or (solution, error)

    def _by_pivoting(self, right: Vector, error_without: float) -> tuple[Vector, float] | None:
        """This is tried once. If it helps, later solutions use the same factorisation."""
        if self._has_tried_pivoting:
            return None
        self._has_tried_pivoting, units = True, self._units
        with suppress(LinAlgError):
            upper = self._upper_triangle(_PIVOTED_REGULARISATION)
            solve = self.program.pattern.cholesky.with_pivoting(upper)
            solution, error = self._refined(right, solve)
            length = abs(solution / units)[units > 0].max()
            if error < error_without and length < _CONFLICT * abs(units * right).max():
                self._solve, self.is_pivoted = solve, True
                return solution, error
        return None

    def _refined(self, right: Vector, solve: Callable[[Vector], Vector]) -> tuple[Vector, float]:
        """By generalised conjugate residuals. Also returns the relative residual."""
        units, residual = self._units, self._units * right
        first = left = residual @ residual
        solution = np.zeros(len(right))
        earlier: list[tuple[Vector, Vector]] = []
        while left > _ACCURATE**2 * first:
            step = units * solve(residual)
            image = units * (self._times(step) + self._added * step)
            for other_step, other_image in earlier:
                overlap = image @ other_image / (other_image @ other_image)
                step, image = step - overlap * other_step, image - overlap * other_image
            length = residual @ image / (image @ image) if earlier else 1
            if earlier and not length * (residual @ image) > (1 - _CONTRACTION**2) * left:
                break
            solution, residual = solution + length * step, residual - length * image
            left, earlier = residual @ residual, [*earlier, (step, image)]
        return solution, np.sqrt(left / first)


def factorised(
    program: Program,
    model: Model,
    curvatures: Vector,
    stiffness: Vector,
    shifts: Iterable[float],
    softness: float = 0.0,
) -> Kkt | None:
    """With the first of these shifts that gives the right inertia."""
    for shift in shifts:
        with suppress(LinAlgError):
            return Kkt(program, model, curvatures, stiffness, shift, softness)
    return None
