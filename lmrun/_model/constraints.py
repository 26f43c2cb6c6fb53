"""Constraints as further values of c, whose term in h keeps them within their bounds."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import reduce
from math import prod
from operator import and_
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..errors import OUTSIDE_AT_THE_START, InputError, NonFiniteStart
from ..losses import Loss, Smooth
from ..losses.branches import ByBranch
from ..losses.kinked import Within
from ..problem import Problem
from ..pytrees import Layout, as_float_tree, has_tracers, known_leaves, numpy_for
from .conversion import check_signature
from .finite_differences import Differences
from .in_chart import chart_of, in_chart
from .noise import noise_of, with_sigma_in_c, with_sigma_in_h
from .outputs import checked_output
from .variables import flatten_start


class Outputs(NamedTuple):
    """What c returns once the constraints have joined it."""

    residuals: Any
    constraints: list[Any]


def with_all_in_c(problem: Problem) -> Problem:
    """The same problem, with no `manifold`, `sigma` or `constraints` left."""
    if chart := chart_of(problem, problem.x0):
        check_signature("c (the residual)", problem.c, 1, len(problem.args))
        problem = in_chart(problem, chart, _functions(problem, chart.ambient))
    problem = with_sigma_in_c(with_sigma_in_h(problem))
    if not problem.constraints:
        return problem
    check_signature("c (the residual)", problem.c, 1, len(problem.args))
    variables, _ = flatten_start(problem.x0)
    limits = [_limits(f"constraints[{k}]", given) for k, given in enumerate(problem.constraints)]
    kept = {k: h for k, h in enumerate(limits) if h.is_kept is not None}
    c = Stacked(problem.c, _functions(problem, variables), kept)
    if c.kept and isinstance(problem.jac, str):
        raise InputError(
            f'jac="{problem.jac}" may step to either side of a constraint, so keep_feasible needs '
            "a JAX model, or a function for jac."
        )
    loss = problem.h if isinstance(problem.h, Loss) else Smooth(problem.h)
    return replace(
        problem,
        c=c,
        h=ByBranch((loss, ByBranch(tuple(limits)))),
        constraints=(),
        jvp=problem.jvp and c.with_jvp(problem.jvp),
        vjp=problem.vjp and c.with_vjp(problem.vjp),
        sparsity=None if problem.sparsity is None else c.pattern(problem, variables),
        preconditioner=None,  # which knows nothing of the penalties
    )


def has_constraints(outputs: Layout) -> bool:
    node = outputs.structure.node_data()
    return bool(node) and node[0] is Outputs


def keeps_feasible(problem: Problem | None) -> bool:
    """Whether c is NaN outside some constraints, which only an interior-point method can bear."""
    return bool(problem and isinstance(problem.c, Stacked) and problem.c.kept)


def residual_layout(outputs: Layout) -> Layout:
    return outputs.children()["residuals"] if has_constraints(outputs) else outputs


def by_constraint(outputs: Layout, vectors: Any) -> list[Any]:
    """The entries of each constraint, from vectors of the size of c that lie on the last axis."""
    if not has_constraints(outputs):
        return []
    shapes = outputs.shapes[outputs.structure.children()[0].num_leaves :]
    start, parts = outputs.size - sum(map(prod, shapes)), []
    for shape in shapes:
        entries = vectors[..., start : (start := start + prod(shape))]
        parts.append(entries.reshape(*vectors.shape[:-1], *shape))
    return parts


def multipliers_for_all_of_c(outputs: Layout, given: Any) -> Any:
    """The inverse of `by_constraint`, for a warm start. None if none are given."""
    if given is None:
        return None
    sizes = [part.size for part in by_constraint(outputs, np.empty(outputs.size))]
    if not isinstance(given, list | tuple) or len(given) != len(sizes):
        raise InputError(
            f"multipliers must be a list with an array for each of the {len(sizes)} constraints, "
            f"as result.multipliers is, not {given!r:.60}."
        )
    parts = [as_float_tree(f"multipliers[{k}]", part) for k, part in enumerate(given)]
    for k, (part, size) in enumerate(zip(parts, sizes, strict=True)):
        if np.size(part) != size:
            raise InputError(f"multipliers[{k}] has {np.size(part)} values, and needs {size}.")
        if not all(np.isfinite(leaf).all() for leaf in known_leaves(part)):
            raise InputError(f"multipliers[{k}] must be finite.")
    numpy = numpy_for(parts)
    return numpy.concatenate([numpy.zeros(outputs.size - sum(sizes)), *map(numpy.ravel, parts)])


def limits_of(problem: Problem) -> list[tuple[Any, Any]]:
    """The lower and the upper limits of each constraint."""

    def as_array(limit: Any) -> Any:
        return as_float_tree("a limit", limit) if isinstance(limit, list | tuple) else limit

    return [(as_array(part.lb), as_array(part.ub)) for part in problem.constraints]


def with_limits(problem: Problem, limits: list[tuple[Any, Any]]) -> Problem:
    pairs = zip(problem.constraints, limits, strict=True)
    changed = [SimpleNamespace(**vars(old) | {"lb": lb, "ub": ub}) for old, (lb, ub) in pairs]
    return replace(problem, constraints=changed)


@dataclass(eq=False)
class Stacked:
    c: Callable[..., Any]
    constraints: list[Any]
    #: By their places, the limits of those with `keep_feasible`. Outside them c is not called.
    kept: dict[int, Within]
    #: What c last returned on the host.
    _latest: Any = field(default=None, init=False)

    def __call__(self, x: Any, *args: Any) -> Outputs:
        if not self.kept:
            return Outputs(self.c(x, *args), self.values(x, args))
        values = self.values(x, args)
        is_inside = reduce(and_, [h.keeps(values[k]) for k, h in self.kept.items()])
        return Outputs(self._if_inside(is_inside, x, args), values)

    def _if_inside(self, is_inside: Any, x: Any, args: Any) -> Any:
        """The residuals, or NaN."""

        def residuals() -> Any:
            return checked_output("c (the residual)", self.c(x, *args), numpy)

        def not_numbers(like: Any) -> Any:
            return jax.tree.map(lambda a: numpy.full(a.shape, np.nan, a.dtype), like)

        if (numpy := jnp if has_tracers(is_inside) else np) is jnp:
            return lax.cond(is_inside, residuals, lambda: not_numbers(jax.eval_shape(residuals)))
        if is_inside:
            self._latest = residuals()
        elif self._latest is None:
            raise NonFiniteStart(OUTSIDE_AT_THE_START)
        return self._latest if is_inside else not_numbers(self._latest)

    def values(self, x: Any, args: Any) -> list[Any]:
        return [function(x, *_own(args)) for function in self.constraints]

    def with_jvp(self, jvp: Callable[..., Any]) -> Callable[..., Any]:
        def both(x: Any, u: Any, *args: Any) -> Outputs:
            return Outputs(jvp(x, u, *args), jax.jvp(lambda x: self.values(x, args), (x,), (u,))[1])

        return both

    def with_vjp(self, vjp: Callable[..., Any]) -> Callable[..., Any]:
        def both(x: Any, v: Outputs, *args: Any) -> Any:
            (own,) = jax.vjp(lambda x: self.values(x, args), x)[1](v.constraints)
            return jax.tree.map(jnp.add, own, vjp(x, v.residuals, *args))

        return both

    def with_rows(
        self, jacobian: Any, x: np.ndarray, args: Any, variables: Layout, bounds: Any
    ) -> Any:
        """The Jacobian that a user's `jac` has returned, with the constraints' below it."""
        import scipy.sparse

        rows = [part.rows(x, _own(args), variables, bounds) for part in self.constraints]
        if scipy.sparse.issparse(jacobian):
            return scipy.sparse.vstack([jacobian, *map(scipy.sparse.csr_array, rows)], format="csr")
        return np.vstack([part @ np.eye(x.size) for part in (jacobian, *rows)])

    def pattern(self, problem: Problem, variables: Layout) -> Any:
        """The user's pattern of the residuals, with that of the constraints below it."""
        import scipy.sparse

        from .._jaxpr.sparsity.detection import detect_pattern
        from .sparsity import given_pattern

        def values(x: Any) -> Any:
            parts = self.values(variables.unravel(x), problem.args)
            return jnp.concatenate(list(map(jnp.ravel, parts)))

        given, d = problem.sparsity, variables.size
        count = jax.eval_shape(values, np.empty(d)).size
        own = detect_pattern(lambda _, x, u: jax.jvp(values, (x,), (u,))[1], (), count, d)
        own = np.ones((count, d)) if own is None else own
        return scipy.sparse.vstack([given_pattern(given, (np.shape(given)[0], d)), own])


@dataclass(frozen=True, eq=False)
class _Nonlinear:
    name: str
    function: Callable[..., Any]
    jac: Any
    reads_args: bool

    def __call__(self, x: Any, *args: Any) -> Any:
        returned = self.function(x, *args) if self.reads_args else self.function(x)
        numpy = numpy_for(returned)
        parts = jax.tree.leaves(checked_output(self.name, returned, numpy, may_be_empty=True))
        if len(parts) == 1:
            return numpy.atleast_1d(*parts)
        return numpy.concatenate([part.ravel() for part in parts])

    def rows(self, x: np.ndarray, args: Any, variables: Layout, bounds: Any) -> Any:
        """Its Jacobian, for a model with its own `jac`, whose constraints may be NumPy code too."""

        def flat(x: Any) -> Any:
            return self(variables.unravel(x.copy()), *args).ravel()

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

    def __call__(self, x: Any, *args: Any) -> Any:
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

    def rows(self, x: np.ndarray, args: Any, variables: Layout, bounds: Any) -> Any:
        from scipy.sparse import csr_array

        shape = self.count, x.size
        return csr_array((self.entries, self.places), shape) if self.places else self.entries


def _own(args: Any) -> Any:
    """The user's `args`, without the noise that `sigma` has added."""
    return args[:-1] if noise_of(args) else args


def _functions(problem: Problem, variables: Layout) -> list[Callable[..., Any]]:
    given, args = enumerate(problem.constraints), _own(problem.args)
    return [_function(f"constraints[{k}]", constraint, variables, args) for k, constraint in given]


def _function(name: str, constraint: Any, variables: Layout, args: Any) -> Callable[..., Any]:
    if not hasattr(constraint, "A"):
        reads_args = hasattr(constraint, "function")
        attribute = "function" if reads_args else "fun"
        if not callable(function := getattr(constraint, attribute)):
            raise InputError(f"{name}.{attribute} must be a function, not {function!r:.60}.")
        check_signature(f"{name}.{attribute}", function, 1, reads_args * len(args))
        return _Nonlinear(name, function, getattr(constraint, "jac", None), reads_args)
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


def _limits(name: str, constraint: Any) -> Within:
    lower = as_float_tree(f"{name}.lb", -np.inf if constraint.lb is None else constraint.lb)
    upper = as_float_tree(f"{name}.ub", np.inf if constraint.ub is None else constraint.ub)
    is_kept = np.asarray(getattr(constraint, "keep_feasible", False), bool)
    if is_kept.any() and not has_tracers((lower, upper)):
        is_kept = is_kept & (lower < upper)  # as in SciPy, it means nothing for an equality
    is_linear = hasattr(constraint, "A")
    return Within(lower, upper, name, is_linear, 1.0 * is_kept if is_kept.any() else None)
