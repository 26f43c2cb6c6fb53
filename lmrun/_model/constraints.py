"""Constraints as further values of c, whose term in h keeps them within their bounds."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..errors import InputError
from ..losses import Loss, Smooth
from ..losses.branches import ByBranch
from ..losses.kinked import Within
from ..problem import Problem
from ..pytrees import Layout, as_float_tree, numpy_for
from .conversion import check_signature
from .finite_differences import Differences
from .noise import with_sigma_in_c, with_sigma_in_h
from .outputs import checked_output
from .variables import flatten_start


class Outputs(NamedTuple):
    """What c returns once the constraints have joined it."""

    residuals: Any
    constraints: list[Any]


def with_all_in_c(problem: Problem) -> Problem:
    """The same problem, with neither `sigma` nor `constraints` left."""
    problem = with_sigma_in_c(with_sigma_in_h(problem))
    if not problem.constraints:
        return problem
    check_signature("c (the residual)", problem.c, 1, len(problem.args))
    variables, _ = flatten_start(problem.x0)
    named = {f"constraints[{i}]": given for i, given in enumerate(problem.constraints)}
    c = Stacked(problem.c, [_function(*pair, variables) for pair in named.items()])
    loss = problem.h if isinstance(problem.h, Loss) else Smooth(problem.h)
    return replace(
        problem,
        c=c,
        h=ByBranch((loss, ByBranch(tuple(_bounds(*pair) for pair in named.items())))),
        constraints=(),
        jvp=problem.jvp and c.with_jvp(problem.jvp),
        vjp=problem.vjp and c.with_vjp(problem.vjp),
        sparsity=None if problem.sparsity is None else c.pattern(problem.sparsity, variables),
        preconditioner=None,  # which knows nothing of the penalties
    )


def has_constraints(outputs: Layout) -> bool:
    node = outputs.structure.node_data()
    return bool(node) and node[0] is Outputs


def residual_layout(outputs: Layout) -> Layout:
    return outputs.children()["residuals"] if has_constraints(outputs) else outputs


def by_constraint(outputs: Layout, vectors: Any) -> list[Any]:
    """The entries of each constraint, from vectors of the size of c that lie on the last axis."""
    if not has_constraints(outputs):
        return []
    start, parts = residual_layout(outputs).size, []
    for own in outputs.children()["constraints"].leaves():
        entries = vectors[..., start : (start := start + own.size)]
        parts.append(entries.reshape(*vectors.shape[:-1], *own.shapes[0]))
    return parts


@dataclass(frozen=True, eq=False)
class Stacked:
    c: Callable[..., Any]
    constraints: list[Any]

    def __call__(self, x: Any, *args: Any) -> Outputs:
        return Outputs(self.c(x, *args), self.values(x))

    def values(self, x: Any) -> list[Any]:
        return [function(x) for function in self.constraints]

    def _on_vectors(self, variables: Layout) -> Callable[[Any], Any]:
        return lambda x: jnp.concatenate(list(map(jnp.ravel, self.values(variables.unravel(x)))))

    def with_jvp(self, jvp: Callable[..., Any]) -> Callable[..., Any]:
        return lambda x, u, *args: Outputs(jvp(x, u, *args), jax.jvp(self.values, (x,), (u,))[1])

    def with_vjp(self, vjp: Callable[..., Any]) -> Callable[..., Any]:
        def both(x: Any, v: Outputs, *args: Any) -> Any:
            (own,) = jax.vjp(self.values, x)[1](v.constraints)
            return jax.tree.map(jnp.add, own, vjp(x, v.residuals, *args))

        return both

    def with_rows(self, jacobian: Any, x: np.ndarray, variables: Layout, bounds: Any) -> Any:
        """The Jacobian that a user's `jac` has returned, with the constraints' below it."""
        import scipy.sparse

        rows = [constraint.rows(x, variables, bounds) for constraint in self.constraints]
        if scipy.sparse.issparse(jacobian):
            return scipy.sparse.vstack([jacobian, *map(scipy.sparse.csr_array, rows)], format="csr")
        return np.vstack([part @ np.eye(x.size) for part in (jacobian, *rows)])

    def pattern(self, given: Any, variables: Layout) -> Any:
        """The user's pattern of the residuals, with that of the constraints below it."""
        import scipy.sparse

        from .._jaxpr.sparsity.detection import detect_pattern
        from .sparsity import given_pattern

        values, d = self._on_vectors(variables), variables.size
        count = jax.eval_shape(values, np.empty(d)).size
        own = detect_pattern(lambda _, x, u: jax.jvp(values, (x,), (u,))[1], (), count, d)
        parts = given_pattern(given, (np.shape(given)[0], d)), own
        return scipy.sparse.vstack([np.ones((count, d)) if p is None else p for p in parts])


@dataclass(frozen=True, eq=False)
class _Nonlinear:
    name: str
    function: Callable[[Any], Any]
    jac: Any

    def __call__(self, x: Any) -> Any:
        returned = self.function(x)
        numpy = numpy_for(returned)
        parts = jax.tree.leaves(checked_output(self.name, returned, numpy, may_be_empty=True))
        if len(parts) == 1:
            return numpy.atleast_1d(*parts)
        return numpy.concatenate([part.ravel() for part in parts])

    def rows(self, x: np.ndarray, variables: Layout, bounds: Any) -> Any:
        """Its Jacobian, for a model with its own `jac`, whose constraints may be NumPy code too."""

        def flat(x: Any) -> Any:
            return self(variables.unravel(x.copy())).ravel()

        if callable(self.jac):
            given = self.jac(variables.unravel(x.copy()))
            return given if hasattr(given, "tocoo") else np.reshape(given, (-1, x.size))
        with jax.enable_x64(True):  # this may be a thread of XLA's
            with suppress(Exception):
                return np.asarray(jax.jacrev(flat)(x))
            return Differences(flat, "3-point", bounds, np.finfo(float).eps).jacobian(x, flat(x))


@dataclass(frozen=True, eq=False)
class _Linear:
    variables: Layout
    #: The matrix, or the stored entries of a sparse one, with their places.
    entries: Any
    places: tuple[np.ndarray, np.ndarray] | None = None
    count: int = 0

    def __call__(self, x: Any) -> Any:
        arrays = self.variables.arrays(x)
        numpy = numpy_for(arrays)
        flat = numpy.concatenate([numpy.ravel(array) for array in arrays])
        if self.places is None:
            return self.entries @ flat
        rows, columns = self.places
        terms = self.entries * flat[columns]
        if numpy is jnp:
            return jax.ops.segment_sum(terms, rows, self.count)
        np.add.at(sums := np.zeros(self.count, terms.dtype), rows, terms)
        return sums

    def rows(self, x: np.ndarray, variables: Layout, bounds: Any) -> Any:
        from scipy.sparse import csr_array

        shape = self.count, x.size
        return csr_array((self.entries, self.places), shape) if self.places else self.entries


def _function(name: str, constraint: Any, variables: Layout) -> Callable[[Any], Any]:
    is_kept = getattr(constraint, "keep_feasible", False)
    if np.any(is_kept) and np.any(is_kept & np.not_equal(constraint.lb, constraint.ub)):
        raise InputError(
            f"{name} has keep_feasible on an inequality, but the iterates can keep only to bounds. "
            "Leave it out, or make the limited quantity a variable with bounds."
        )
    if not hasattr(constraint, "A"):
        if not callable(constraint.fun):
            raise InputError(f"{name}.fun must be a function, not {constraint.fun!r:.60}.")
        check_signature(f"{name}.fun", constraint.fun, 1, 0)
        return _Nonlinear(name, constraint.fun, getattr(constraint, "jac", None))
    matrix = constraint.A
    if np.ndim(matrix) != 2 or matrix.shape[1] != variables.size:
        raise InputError(
            f"{name}.A has the shape {np.shape(matrix)}, and needs a column for each of the "
            f"{variables.size} variables."
        )
    if not hasattr(matrix, "tocoo"):
        return _Linear(variables, as_float_tree(f"{name}.A", matrix))
    stored = matrix.tocoo()
    entries = as_float_tree(f"{name}.A", stored.data)
    return _Linear(variables, entries, (stored.row, stored.col), matrix.shape[0])


def _bounds(name: str, constraint: Any) -> Within:
    lower = as_float_tree(f"{name}.lb", -np.inf if constraint.lb is None else constraint.lb)
    upper = as_float_tree(f"{name}.ub", np.inf if constraint.ub is None else constraint.ub)
    return Within(lower, upper, name)
