"""`sigma` as a part of c, which then returns residuals that are independent and have variance 1."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..errors import InputError
from ..losses import Loss
from ..problem import Problem
from ..pytrees import Layout, as_float_tree, has_tracers, is_tracer, known_leaves, numpy_for
from .conversion import check_signature
from .outputs import checked_output

#: The asymmetry that rounding may leave in a matrix of correlations.
_ASYMMETRY = 1e-6


class Correlated(NamedTuple):
    deviations: Any
    #: L⁻¹, for the matrix of correlations LLᵀ.
    inverse_root: Any


class Noise(NamedTuple):
    """Both readings of `sigma`. Only the shape of the residuals shows which is meant."""

    given: Any
    correlated: Correlated | None

    def is_matrix(self, entries: Layout) -> bool:
        is_square = getattr(self.given, "shape", None) == (entries.size,) * 2
        return is_square and entries.shapes != (self.given.shape,)

    def parts(self, entries: Layout) -> tuple[Any, Any]:
        """The deviation of each residual, and L⁻¹ or None."""
        if self.correlated and self.is_matrix(entries):
            return self.correlated
        deviations = entries.spread("sigma", self.given)
        return numpy_for(deviations).broadcast_to(deviations, (entries.size,)), None

    def whitened(self, residuals: Any, is_transposed: bool = False) -> Any:
        """This is linear. A residual with an infinite deviation becomes 0, whatever it was."""
        numpy, entries = numpy_for((residuals, self)), entries_of(Layout.of(residuals))
        flat = numpy.concatenate([numpy.ravel(leaf) for leaf in jax.tree.leaves(residuals)])
        deviations, inverse_root = self.parts(entries)
        if is_transposed and inverse_root is not None:
            flat, inverse_root = flat @ inverse_root, None
        is_left_out = numpy.isinf(deviations)
        flat = numpy.where(is_left_out, 0, flat) / numpy.where(is_left_out, 1, deviations)
        return entries.unravel(flat if inverse_root is None else inverse_root @ flat)

    def restored(self, whitened: Any) -> Any:
        """The residuals as they were, on the host. Those that are left out get NaN."""
        entries = entries_of(Layout.of(whitened))
        flat = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(whitened)])
        deviations, inverse_root = self.parts(entries)
        flat = flat if inverse_root is None else np.linalg.solve(inverse_root, flat)
        return entries.unravel(flat * np.where(np.isinf(deviations), np.nan, deviations))

    def whitened_rows(self, jacobian: Any, outputs: Layout) -> Any:
        """For what a user's `jac` has returned."""
        from scipy.sparse import csr_array, diags_array, eye_array, kron
        from scipy.sparse.linalg import LinearOperator, aslinearoperator

        deviations, inverse_root = self.parts(entries_of(outputs))
        matrix: Any = diags_array(1 / deviations).tocsr()
        matrix.eliminate_zeros()  # so that a row that is left out is never read
        matrix = matrix if inverse_root is None else csr_array(inverse_root) @ matrix
        matrix = kron(matrix, eye_array(2), "csr") if any(outputs.is_complex) else matrix
        return (
            aslinearoperator(matrix) if isinstance(jacobian, LinearOperator) else matrix
        ) @ jacobian

    def count_left_out(self, outputs: Layout) -> int:
        deviations, _ = self.parts(entries_of(outputs))
        return int(np.isinf(deviations).sum()) * (1 + any(outputs.is_complex))


def entries_of(outputs: Layout) -> Layout:
    """A complex residual has one deviation, for each of its two parts."""
    return replace(outputs, is_complex=(False,) * len(outputs.shapes))


@dataclass(frozen=True, eq=False)
class Whitened:
    """The `Noise` is its last argument, so that new deviations need no new program."""

    c: Callable[..., Any]
    #: What is wrong with `sigma` as deviations, and as a matrix.
    faults: tuple[str, str]

    def __call__(self, x: Any, *args: Any) -> Any:
        returned, noise = self.c(x, *args[:-1]), args[-1]
        residuals = checked_output("c (the residual)", returned, numpy_for((returned, noise)))
        if fault := self.faults[noise.is_matrix(entries_of(Layout.of(residuals)))]:
            raise InputError(fault)
        return noise.whitened(residuals)


@dataclass(frozen=True)
class _LeavingOut(Loss):
    """A loss with data of its own, which must drop those of the values that `sigma` leaves out."""

    loss: Loss
    sigma: Any

    def bind(self, outputs: Layout) -> Loss:
        deviations = outputs.spread("sigma", self.sigma)
        is_left_out = numpy_for(deviations).broadcast_to(deviations == np.inf, (outputs.size,))
        return self.loss.bind(outputs).without(is_left_out)

    def value(self, y: Any) -> Any:
        return self.bind(Layout.of(y)).value(y)


def with_sigma_in_h(problem: Problem) -> Problem:
    if problem.sigma is None or not getattr(problem.h, "reads_left_out", False):
        return problem
    return replace(problem, h=_LeavingOut(problem.h, as_float_tree("sigma", problem.sigma)))


def with_sigma_in_c(problem: Problem, has_rows: bool = False) -> Problem:
    """The same problem, with no `sigma` left. With `has_rows` that has a first axis of fits."""
    if problem.sigma is None:
        return problem
    check_signature("c (the residual)", problem.c, 1, len(problem.args))
    given = as_float_tree("sigma", problem.sigma)
    given = jax.tree.map(lambda a: a if is_tracer(a) else np.array(a), given)  # a result keeps it
    correlated, fault = as_covariance(given, has_rows)
    jac, jvp, vjp, sparsity = problem.jac, problem.jvp, problem.vjp, problem.sparsity
    if callable(jac):
        check_signature("jac", jac, 1, len(problem.args))
    if correlated and np.shape(sparsity)[:1] == given.shape[-1:]:  # the rows are mixed
        sparsity = None

    def whitened_jvp(x: Any, u: Any, *args: Any) -> Any:
        return args[-1].whitened(checked_output("jvp", jvp(x, u, *args[:-1]), jnp))  # type: ignore[misc]

    return replace(
        problem,
        c=Whitened(problem.c, (_fault_of_deviations(given), fault)),
        args=(*problem.args, Noise(given, correlated)),
        sigma=None,
        jac=(lambda x, *args: jac(x, *args[:-1])) if callable(jac) else jac,
        jvp=jvp and whitened_jvp,
        vjp=vjp and (lambda x, v, *args: vjp(x, args[-1].whitened(v, True), *args[:-1])),
        sparsity=sparsity,
        preconditioner=None,  # which knows nothing of the deviations
    )


def noise_of(args: Sequence[Any]) -> Noise | None:
    """From the `args` of a problem that has been through `with_sigma_in_c`."""
    return next((arg for arg in args[-1:] if isinstance(arg, Noise)), None)


def _fault_of_deviations(given: Any) -> str:
    for leaf in known_leaves(given):
        if not (leaf > 0).all():
            place = np.argwhere(~(leaf > 0))[0].tolist()
            return (
                f"sigma{place or ''} is {leaf[tuple(place)]:g}. A deviation must be positive, or "
                "inf to leave its residual out."
            )
    return ""


@np.errstate(all="ignore")
def as_covariance(given: Any, has_rows: bool = False) -> tuple[Correlated | None, str]:
    """Or else what is wrong with it. An infinite variance leaves its row and column out."""
    shape: Any = getattr(given, "shape", ())
    if len(shape) != 2 + has_rows or shape[-1] != shape[-2]:
        return None, ""
    numpy, identity = numpy_for(given), np.eye(shape[-1])
    variances = numpy.diagonal(given, axis1=-2, axis2=-1)
    is_left_out = variances == np.inf
    deviations = numpy.sqrt(numpy.where(is_left_out, 1, variances))
    scaled = given / (deviations[..., :, None] * deviations[..., None, :])
    scaled = numpy.where(is_left_out[..., :, None] | is_left_out[..., None, :], identity, scaled)
    fault = "sigma has the shape of a covariance matrix, and is not {}."
    if not has_tracers(given):
        if not np.all(variances > 0):
            return None, fault.format("positive definite")
        if not np.all(np.abs(scaled - scaled.mT) <= _ASYMMETRY):
            return None, fault.format("symmetric" if np.isfinite(scaled).all() else "finite")
    try:
        root = numpy.linalg.cholesky(scaled)
    except np.linalg.LinAlgError:
        return None, fault.format("positive definite")
    pivots = numpy.diagonal(root, axis1=-2, axis2=-1) ** 2
    if not has_tracers(given) and pivots.min() < 4 * shape[-1] * np.finfo(float).eps:
        return None, fault.format("positive definite")  # it has passed by rounding alone
    deviations = numpy.where(is_left_out, np.inf, deviations)
    return Correlated(deviations, numpy.tril(numpy.linalg.inv(root))), ""
