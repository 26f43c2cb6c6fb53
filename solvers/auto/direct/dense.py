"""A dense B, held as the R of a QR factorisation of the weighted Jacobian, so that B = RᵀR."""

from dataclasses import dataclass
from typing import Any

from jax import Array

from lmrun.iterate import Iterate
from lmrun.linalg import semidefinite_root, triangular_root
from lmrun.losses.base import Curvature
from lmrun.oracles import Oracles
from lmrun.pytrees import numpy_for, select, vectorised
from lmrun.solver import Scalar

from .active_set import DenseModel
from .linear_solver import Assembly, LinearSolver, Solution, Subproblem

#: With so few variables a factorisation costs little beside the JVPs, however many residuals.
CHEAP_VARIABLES = 50
#: The linear solves of a correction, which starts from the active set of the step.
_SOLVES_FOR_A_CORRECTION = 5


@dataclass(frozen=True)
class Dense(LinearSolver):
    forms_normal_equations = False

    def describe(self, g: Any) -> str:
        return "dense QR" + (" with an active set" if g.has_faces else "")

    def zero_matrix(self, oracles: Oracles, x: Array) -> Array:
        return numpy_for(x).zeros((x.size, x.size))

    def assemble(
        self, oracles: Oracles, iterate: Iterate, hessian: Curvature, last: Any
    ) -> Assembly:
        columns = oracles.columns(iterate.point)
        numpy = numpy_for(columns)
        if oracles.h.elementwise:
            weights = numpy.maximum(hessian.times(numpy.ones(oracles.outputs.size)), 0)
            root = triangular_root(numpy.sqrt(weights)[None, :] * columns)
        elif oracles.h.has_root:
            root = triangular_root(vectorised(hessian.root, columns))
        else:
            root = semidefinite_root(columns @ vectorised(hessian.times, columns).T)
        return Assembly(iterate.spent(jvps=len(columns)), root, (root**2).sum(axis=0))

    def solve(self, subproblem: Subproblem) -> tuple[Solution, Any]:
        return DenseModel(*subproblem).minimiser(), subproblem.matrix

    def solve_again(self, subproblem: Subproblem, x: Array, change: Array) -> Solution:
        model = DenseModel(*subproblem._replace(gradient=subproblem.gradient + change))
        if not subproblem.g.has_faces:
            return model.minimiser()
        end = model.run(x, _SOLVES_FOR_A_CORRECTION)
        return model.solution(end.x, end.solves)


def bfgs_update(root: Array, step: Array, change: Array, min_curvature: Scalar) -> Array:
    """R after a `step` that changed the gradient by `change`. On R the update has rank one."""
    numpy, image = numpy_for(root), root @ step
    modelled, observed = image @ image, step @ change
    row = (numpy.sqrt(modelled / observed) * change - image @ root) / modelled
    has_curvature = (modelled > 0) & (observed > min_curvature * modelled)
    return select(has_curvature & numpy.isfinite(row).all(), root + image[:, None] * row, root)
