"""The Gauss–Newton model of F at the point that a run returns. It runs traced and on the host.

Its matrix B = JᵀHJ is only ever applied as Jᵀ(H(Ju)), which keeps the directions that forming B
would lose. A factorisation serves as a preconditioner, so its errors cost iterations and cannot
hide a direction.
"""

from collections.abc import Callable, Iterator
from copy import copy
from functools import partial
from itertools import tee
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jaxpr.execution import compiled
from .._model.curvature import sampled_diagonal, weighted_noise
from .._model.probing import has_diagonal_hessian
from .._sparse.blocks import HOLDING
from ..floats import epsilon, extreme
from ..losses import Loss
from ..oracles import ExampleSum, Operator, Oracles, with_same_curvature
from ..pytrees import Vector, is_tracer, numpy_for
from ..solver import Scalar
from .derivatives import Derivatives, is_small
from .hessian import large_moves
from .stationarity import short_step

#: Limits on CG's iterations: with a factorisation, before looking for one, and without one. The
#: last grows to twice the products that the run has made.
_WITH_A_FACTOR, _FIRST_TRY, _LAST_TRY = 1000, 200, 2000
#: Where nothing cheaper has settled the question, B is formed up to this many variables.
_MAX_DENSE_VARIABLES = 2000
#: A sparse factorisation may take this many products with J, and this many operations.
_MAX_COLOURS, _MAX_OPERATIONS = 1000, 1e12
#: The slopes of an envelope are of full size at every residual, and so are their rounding errors.
_ENVELOPE_ERRORS = 16

#: (residual, share=0) ↦ about (B + share·diag(B))⁻¹ times the residual.
Preconditioner = Callable[..., Vector]


class Slope(NamedTuple):
    """F at one point, to the first order."""

    x: Vector
    #: The gradient of h(c(x)).
    gradient: Vector
    #: The shortest subgradient of F, or for a g that is not separable the gradient mapping.
    subgradient: Vector
    #: The variables that no bound and no kink of g holds.
    free: Vector

    @classmethod
    def at(cls, g: Any, x: Vector, gradient: Vector, objective: Scalar) -> Self:
        if g.is_separable:
            subgradient = g.residual(x, gradient)
            return cls(x, gradient, subgradient, g.is_smooth_at(x) | (subgradient != 0))
        step = short_step(x, objective, numpy_for(x).linalg.norm(gradient))
        moved = x - step * gradient
        pull = moved - g.prox(moved, step)
        # A prox that should leave the point as it is may still change its last digits.
        mapping = gradient + pull * (abs(pull) > 4 * epsilon() * abs(moved)).any() / step
        return cls(x, gradient, mapping, np.ones(x.size, bool))


class Normal(NamedTuple):
    """B plus the curvature of g, with a preconditioner for the `free` variables."""

    times: Operator
    diagonal: Vector
    free: Vector
    precondition: Preconditioner
    #: Makes the preconditioner for other free variables. Jacobi's needs no factorisation.
    factorise: Callable[[Vector], Preconditioner] | None
    max_iterations: Scalar

    def on(self, free: Vector) -> Self:
        precondition = self.factorise(free) if self.factorise else self.precondition
        return self._replace(free=free, precondition=precondition)


class GaussNewtonModel:
    def __init__(
        self, oracles: Oracles, x: Vector, first_objective: Scalar, products: Scalar = 0
    ) -> None:
        """The run has started at `first_objective`, and has made so many `products` with J."""
        self.oracles, self.x, self.numpy = oracles, x, numpy_for(x)
        self.first_objective, self._products = first_objective, products
        self.point = point = oracles.evaluate(x)
        self.objective, bound = point.objective, oracles.lower_bound()
        #: The distance to the lower bound, or |F| if none is known.
        self.gap = abs(self.objective if bound is None else self.objective - bound)
        self.dense = dense = Derivatives.at(oracles, point) if is_small(oracles) else None
        gradient = dense.slopes @ dense.jacobian if dense else oracles.gradient(point)
        g: Any = oracles.g
        self.slope = Slope.at(g, x, gradient, self.objective)
        #: The curvature of g.
        self.ridge = 2 * g.weights[1] if g.is_separable else 0
        #: The relative error of a product with J.
        self.accuracy = oracles.accuracy * (_ENVELOPE_ERRORS if oracles.h.is_piecewise else 1)
        (self._normals,) = tee(self._from_the_cheapest(), 1)

    def normals(self) -> Iterator[Normal]:
        """The same B with one preconditioner after another, each of which is made only once."""
        return copy(self._normals)

    def random_slope(self) -> Vector:
        """The gradient for residuals of random noise, which lie along every direction of J."""
        c, dense = self.point.c, self.dense
        if dense is None or dense.weights is None:
            return self.oracles.vjp(self.point, weighted_noise(self.oracles.h, c, 0))
        noise = np.random.default_rng(0).normal(size=c.size).astype(self.x.dtype)
        return (abs(dense.weights) ** 0.5 * noise) @ dense.jacobian

    def _from_the_cheapest(self) -> Iterator[Normal]:
        """Traced code gets a single one."""
        oracles = self.oracles
        if self.dense:
            yield self._dense(self.dense)
        elif is_tracer(self.x):
            yield self._jacobi()
        elif normal := self._by_examples() or (oracles.is_known_to_be_sparse and self._sparse()):
            yield normal
        else:
            yield (jacobi := self._jacobi())._replace(max_iterations=_FIRST_TRY)
            if not oracles.is_chunked and (normal := self._sparse()):
                yield normal
            elif is_small(oracles, _MAX_DENSE_VARIABLES):
                yield self._dense(Derivatives.at(oracles, self.point))
            else:
                yield jacobi

    def _by_products(self) -> Operator:
        times = self.oracles.gauss_newton(self.point)
        return lambda v: times(v) + self.ridge * v

    def _jacobi(self) -> Normal:
        vjp = partial(self.oracles.vjp, self.point)
        sampled = sampled_diagonal(self.oracles.h, self.x, self.point.c, vjp)
        diagonal = self._positive(sampled + self.ridge)

        def precondition(residual: Vector, share: Scalar = 0) -> Vector:
            return residual / diagonal

        limit = self.numpy.maximum(_LAST_TRY, 2 * self._products)
        return Normal(self._by_products(), diagonal, self.slope.free, precondition, None, limit)

    def _dense(self, derivatives: Derivatives) -> Normal:
        jacobian, curved = derivatives.jacobian, derivatives.curved
        return self._with_gram(
            derivatives.gauss_newton, lambda v: (curved @ v) @ jacobian + self.ridge * v
        )

    def _by_examples(self) -> Normal | None:
        """Where J is too large to hold, B is summed over chunks of its rows."""
        oracles, c = self.oracles, self.point.c
        if self.x.size > _MAX_DENSE_VARIABLES or not oracles.is_chunked:
            return None
        examples: Any = oracles.examples()
        h = oracles.h
        if has_diagonal_hessian(h, c):
            h = with_same_curvature(h.gauss_newton_curvature(c, 1.0), c)
        elif not examples.splits(h):
            return None
        return self._with_gram(_summed_gram(examples, h, self.x), self._by_products())

    def _with_gram(self, gram: Vector, times: Operator) -> Normal:
        numpy, size = self.numpy, self.x.size
        matrix = gram + numpy.eye(size) * self.ridge
        diagonal = self._positive(matrix.diagonal())

        def factorise(free: Vector) -> Preconditioner:
            units = free / numpy.sqrt(diagonal)
            scaled = units[:, None] * matrix * units
            values, vectors = numpy.linalg.eigh(numpy.where(numpy.isfinite(scaled), scaled, 0))
            values = numpy.maximum(values, 4 * epsilon() * numpy.maximum(values[-1], 1))
            return lambda r, share=0: units * (vectors @ ((units * r) @ vectors / (values + share)))

        free, limit = self.slope.free, min(_WITH_A_FACTOR, 20 * size)
        return Normal(times, diagonal, free, factorise(free), factorise, limit)

    def _sparse(self) -> Normal | None:
        oracles, c = self.oracles, self.point.c
        if not (oracles.has_blocks or has_diagonal_hessian(oracles.h, c)):
            return None
        analysis = oracles.normal_equations(self.x, _MAX_COLOURS)
        if analysis is None or analysis.operations > _MAX_OPERATIONS or not analysis.fits_in_memory:
            return None
        products = analysis.sparsity.products(partial(oracles.jvp, self.point))
        weights = oracles.h.gauss_newton_curvature(c, 1.0).times(np.ones_like(c))
        matrix = analysis.matrix(products, np.maximum(weights, 0), self.x)
        diagonal = self._positive(matrix.diagonal + self.ridge)

        def factorise(free: Vector) -> Preconditioner:
            shift = np.where(free, diagonal - matrix.diagonal, HOLDING * diagonal)
            return lambda r, share=0: matrix.solve(shift + share * diagonal, r)

        free, times = self.slope.free, self._by_products()
        return Normal(times, diagonal, free, factorise(free), factorise, _WITH_A_FACTOR)

    def _positive(self, diagonal: Vector) -> Vector:
        """With less curvature than this, a variable could lower F by more than the gap."""
        numpy, gap = self.numpy, self.gap
        diagonal = numpy.maximum(diagonal, self.slope.subgradient**2 / (2 * gap + extreme(1e-300)))
        of_idle = gap / large_moves(self.x, gap, diagonal) ** 2
        return numpy.where(diagonal > 0, diagonal, numpy.where(of_idle > 0, of_idle, 1))


@compiled
def _summed_gram(examples: ExampleSum, h: Loss, x: Array) -> Array:
    return examples.with_chunks(jnp.zeros((x.size, x.size)), h, x, 0, sum(examples.chunks))
