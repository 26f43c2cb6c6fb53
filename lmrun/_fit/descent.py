"""The search for a step by which the Gauss–Newton model of F would still gain something.

Conjugate gradients solve Bu = −slope for B = JᵀHJ, until the gain is significant or the residual is
lost in the gradient's own rounding. B is only ever applied as Jᵀ(H(Ju)), which keeps the directions
that forming it would lose. A factorisation serves as the preconditioner, so its errors cost
iterations and cannot hide a direction. All of this runs traced and on the host.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jaxpr.execution import compiled
from .._model.curvature import sampled_diagonal, weighted, weighted_noise
from .._model.probing import has_diagonal_hessian
from .._sparse.blocks import HOLDING
from ..floats import epsilon, extreme
from ..losses import Loss
from ..oracles import ExampleSum, Operator, Oracles, with_same_curvature
from ..pytrees import has_tracers, numpy_for, while_loop
from .hessian import large_moves
from .local_model import Derivatives, LocalModel, derivatives_at, is_small
from .stationarity import short_step

#: Limits on the iterations: with a factorisation, before looking for one, and without one. The last
#: grows to twice the products that the run has made.
_WITH_A_FACTOR, _FIRST_TRY, _LAST_TRY = 1000, 200, 2000
#: Where nothing cheaper has settled the question, J is formed up to this many variables.
_MAX_DENSE_VARIABLES = 2000
#: A sparse factorisation may take this many products with J, and this many operations.
_MAX_COLOURS, _MAX_OPERATIONS = 1000, 1e12
#: The rounding errors of a sum of few terms vary widely, so they count as those of this many.
#: Not in float32, where ordinary data have true singular values of a few last digits.
_LEAST_NOISE_TERMS = 400


class Slope(NamedTuple):
    """F at one point, to the first order."""

    x: Any
    c: Any
    objective: Any
    #: The distance to the lower bound, or |F| if none is known.
    gap: Any
    #: That of h(c(x)).
    gradient: Any
    #: The shortest subgradient of F, or for a g that is not separable the gradient mapping.
    vector: Any
    #: The variables that no bound and no kink of g holds.
    free: Any
    #: The curvature of g.
    ridge: Any


class System(NamedTuple):
    """B and the curvature of g, on the free variables."""

    times: Operator
    diagonal: Any
    #: Gives the preconditioner for a mask of free variables. That takes a residual, and optionally
    #: a share of the diagonal to add to the matrix.
    preconditioner: Callable[[Any], Callable[..., Any]]
    iterations: Any
    is_factorised: bool = True


class Search(NamedTuple):
    step: Any
    #: The decrease of the model by that step.
    gain: Any
    residual: Any
    direction: Any
    alignment: Any  # of the residual with its preconditioned self
    iterations: Any
    #: The step is the model's minimiser, as far as rounding lets anyone tell.
    is_settled: Any

    @classmethod
    def at(cls, slope: Slope) -> Self:
        zero = 0 * slope.vector
        return cls(zero, 0.0, -slope.vector, zero, 1.0, 0, False)


def search(slope: Slope, system: System, accuracy: Any, enough: Any) -> Search:
    """Iterate until the gain is `enough`. `accuracy` is the relative error of a product with J."""
    numpy, diagonal = numpy_for(slope), system.diagonal
    precondition = system.preconditioner(slope.free)
    noise = accuracy * numpy.sqrt(2 * slope.gap)
    floor = numpy.maximum(noise, epsilon() * _length(slope.vector, diagonal))

    def step(last: Search) -> Search:
        preconditioned = slope.free * precondition(last.residual)
        alignment = last.residual @ preconditioned
        direction = preconditioned + alignment / last.alignment * last.direction
        image = slope.free * system.times(direction)
        least = (epsilon() / 10 * _length(diagonal * direction, diagonal)) ** 2
        length = alignment / numpy.maximum(direction @ image, least)
        residual, gain = last.residual - length * image, last.gain + length * alignment / 2
        is_settled = _length(residual, diagonal) <= floor
        found = last.step + length * direction, gain, residual, direction, alignment
        return Search(*found, last.iterations + 1, is_settled)

    def is_open(last: Search) -> Any:
        return ~last.is_settled & (last.gain < enough) & (last.iterations < system.iterations)

    start = Search.at(slope)._replace(is_settled=_length(slope.vector, diagonal) <= floor)
    return while_loop(is_open, step, start)


def _length(gradient: Any, diagonal: Any) -> Any:
    """In units in which each variable has the curvature 1."""
    numpy = numpy_for(gradient)
    return numpy.linalg.norm(gradient / numpy.sqrt(diagonal))


def _gradient_mapping(oracles: Oracles, x: Array, objective: Array, gradient: Array) -> Array:
    step = short_step(x, objective, numpy_for(x).linalg.norm(gradient))
    moved = x - step * gradient
    return gradient + (moved - oracles.g.prox(moved, step)) / step


def slope_at(oracles: Oracles, x: Any, model: Derivatives | None) -> Slope:
    if model is None:
        point = oracles.evaluate(x)
        c, objective, gradient = point.c, point.objective, oracles.gradient(point)
        vector = oracles.g.residual(x, gradient)
    else:
        c, objective, vector = model.c, model.objective, model.residual
        gradient = model.slopes @ model.jacobian
    g: Any = oracles.g
    bound = oracles.lower_bound()
    gap = abs(objective if bound is None else objective - bound)
    if not g.is_separable:
        mapping = _gradient_mapping(oracles, x, objective, gradient)
        return Slope(x, c, objective, gap, gradient, mapping, np.ones(x.size, bool), 0)
    free, (_, l2) = g.is_smooth_at(x) | (vector != 0), g.weights
    return Slope(x, c, objective, gap, gradient, vector, free, 2 * l2)


def random_slope(oracles: Oracles, slope: Slope, model: Derivatives | None) -> Slope:
    """That of residuals which are noise of variance 1, and so lie along every direction of J."""
    if model is None or model.weights is None:
        vector = oracles.vjp(oracles.evaluate(slope.x), weighted_noise(oracles.h, slope.c, 0))
    else:
        noise = np.random.default_rng(0).normal(size=slope.c.size).astype(slope.x.dtype)
        vector = (abs(model.weights) ** 0.5 * noise) @ model.jacobian
    # The gap sets the level at which a search ends, which must lie above the rounding errors.
    least_terms = _LEAST_NOISE_TERMS if slope.x.dtype == np.float64 else 0
    gap = max(slope.c.size, 4 * slope.x.size, least_terms) / 2
    return slope._replace(vector=slope.free * vector, gap=gap)


def model_if_small(oracles: Oracles, x: Any) -> Derivatives | None:
    if not is_small(oracles):
        return None
    return derivatives_at(oracles, x) if has_tracers(x) else LocalModel.at(oracles, x)


def systems(
    oracles: Oracles, slope: Slope, model: Derivatives | None, products: Any
) -> Iterator[System]:
    """The same B with one preconditioner after another, from the cheapest. Traced code has one."""
    if model is not None:
        yield _dense(slope, model)
        return
    numpy, x = numpy_for(slope), slope.x
    if not has_tracers(slope) and (system := _by_examples(oracles, slope)):
        yield system
        return
    if oracles.is_known_to_be_sparse and (system := _sparse(oracles, slope)):
        yield system
        return
    sampled = sampled_diagonal(oracles.h, x, slope.c, partial(oracles.vjp, oracles.evaluate(x)))
    diagonal = _positive(slope, sampled + slope.ridge)
    limit = numpy.maximum(_LAST_TRY, 2 * products)
    times = _by_products(oracles, slope)
    jacobi = System(times, diagonal, lambda free: lambda r, share=0: r / diagonal, limit, False)
    if not has_tracers(slope):
        yield jacobi._replace(iterations=_FIRST_TRY)
        if not oracles.is_chunked and (system := _sparse(oracles, slope)):
            yield system
            return
        if is_small(oracles, _MAX_DENSE_VARIABLES):
            yield _dense(slope, LocalModel.at(oracles, x))
            return
    yield jacobi


def _positive(slope: Slope, diagonal: Any) -> Any:
    """With less curvature than this, a variable could lower F by more than the gap."""
    numpy = numpy_for(slope)
    diagonal = numpy.maximum(diagonal, slope.vector**2 / (2 * slope.gap + extreme(1e-300)))
    of_idle = slope.gap / large_moves(slope.x, slope.gap, diagonal) ** 2
    return numpy.where(diagonal > 0, diagonal, numpy.where(of_idle > 0, of_idle, 1))


def _by_products(oracles: Oracles, slope: Slope) -> Operator:
    times = oracles.gauss_newton_at(slope.x)
    return lambda v: times(v) + slope.ridge * v


def _dense(slope: Slope, model: Derivatives) -> System:
    jacobian = model.jacobian
    curved = model.curved if model.weights is None else model.weights[:, None] * jacobian
    return _with_gram(
        slope, jacobian.T @ curved, lambda v: (curved @ v) @ jacobian + slope.ridge * v
    )


def _by_examples(oracles: Oracles, slope: Slope) -> System | None:
    """Where J is too large to hold, B is summed over chunks of its rows."""
    if slope.x.size > _MAX_DENSE_VARIABLES or not oracles.is_chunked:
        return None
    examples: Any = oracles.examples()
    is_diagonal = has_diagonal_hessian(oracles.h, slope.c)
    if not (is_diagonal or examples.splits(oracles.h)):
        return None
    hessian = oracles.h.gauss_newton_curvature(slope.c, 1.0)
    h = with_same_curvature(hessian, slope.c) if is_diagonal else oracles.h
    return _with_gram(slope, _summed_gram(examples, h, slope.x), _by_products(oracles, slope))


@compiled
def _summed_gram(examples: ExampleSum, h: Loss, x: Array) -> Array:
    return examples.with_chunks(jnp.zeros((x.size, x.size)), h, x, 0, sum(examples.chunks))


def _with_gram(slope: Slope, gram: Any, times: Operator) -> System:
    numpy = numpy_for(slope)
    matrix = gram + numpy.eye(slope.x.size) * slope.ridge
    diagonal = _positive(slope, numpy.diag(matrix))

    def preconditioner(free: Any) -> Any:
        units = free / numpy.sqrt(diagonal)
        values, vectors = numpy.linalg.eigh(numpy.nan_to_num(units[:, None] * matrix * units))
        values = numpy.maximum(values, 4 * epsilon() * numpy.maximum(values[-1], 1))
        return lambda r, share=0: units * (vectors @ ((units * r) @ vectors / (values + share)))

    return System(times, diagonal, preconditioner, min(_WITH_A_FACTOR, 20 * slope.x.size))


def _sparse(oracles: Oracles, slope: Slope) -> System | None:
    if not (oracles.has_blocks or has_diagonal_hessian(oracles.h, slope.c)):
        return None
    analysis = oracles.normal_equations(slope.x, _MAX_COLOURS)
    if analysis is None or analysis.operations > _MAX_OPERATIONS or not analysis.fits_in_memory:
        return None
    products = analysis.sparsity.products(oracles.jvp_at(slope.x))
    weights = np.maximum(weighted(oracles.h, slope.c, np.ones_like(slope.c)), 0)
    matrix = analysis.matrix(products, weights, slope.x)
    diagonal = _positive(slope, matrix.diagonal + slope.ridge)

    def preconditioner(free: Any) -> Any:
        shift = np.where(free, diagonal - matrix.diagonal, HOLDING * diagonal)
        return lambda r, share=0: matrix.solve(shift + share * diagonal, r)

    return System(_by_products(oracles, slope), diagonal, preconditioner, _WITH_A_FACTOR)
