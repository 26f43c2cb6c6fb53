"""The arrays of the loss, the regularizer, the limits and `sigma` that have a row for each fit.

An array whose shape suits a single fit is shared by all. Any other one has its fits along its
first axis, if that makes it suit.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from .._driver.prepare import Prepared, numpy_copy, prepare, with_terms_of
from .._driver.rounds import configure
from .._driver.setup import Setup
from .._model.constraints import limits_of, residual_layout, with_limits
from .._model.noise import as_covariance, entries_of, with_sigma_in_c, with_sigma_in_h
from .._model.variables import flatten_start
from ..errors import InputError
from ..losses import Loss, Squares
from ..oracles import Oracles
from ..problem import Problem
from ..pytrees import Layout, as_float_tree, is_tracer
from ..regularizers import Regularizer
from ..solver import Configurable, Solver
from .rows import Rows, filled, with_row


def with_own_terms(problem: Problem, rows: Rows) -> Problem:
    """Move those arrays to `rows`, and leave slots in h and g. `sigma` becomes a part of c."""
    variables, start = flatten_start(rows.start(0))
    args, limits = rows.arguments(0), limits_of(problem)

    @cache
    def all_outputs() -> Layout:
        x0 = variables.unravel(np.nan_to_num(start))
        bare = replace(problem, x0=x0, args=args, h=Squares(), g=None, sigma=None, fixed=None)
        return prepare(with_limits(bare, [(None, None)] * len(limits))).oracles.outputs

    def outputs() -> Layout:
        return residual_layout(all_outputs())

    def bind_limits(limits: Any) -> None:
        layouts = all_outputs().children()["constraints"].leaves()
        for layout, pair in zip(layouts, limits, strict=True):
            for limit in pair:
                layout.spread("a limit", limit)

    def with_slots(name: str, term: Any, layout: Callable[[], Layout]) -> Any:
        if not any(map(rows.may_have, jax.tree.leaves(term))):
            return term
        shape = layout()
        return _moved(name, term, _with_rows(term, lambda term: term.bind(shape), rows), rows)

    g = with_slots("bounds or the regularizer", problem.g, lambda: variables)
    _require_room(g, rows, variables)
    h = with_slots("the loss", with_sigma_in_h(problem).h, outputs)
    if any(map(rows.may_have, jax.tree.leaves(limits))):
        all_outputs()  # whose errors must not pass for limits of a wrong shape
        limits = _moved("a constraint's limit", limits, _with_rows(limits, bind_limits, rows), rows)
        problem = with_limits(problem, limits)
    problem = replace(problem, h=h, g=g)
    return problem if problem.sigma is None else _with_sigma(problem, rows, entries_of(outputs()))


def _with_sigma(problem: Problem, rows: Rows, entries: Layout) -> Problem:
    sigma = as_float_tree("sigma", problem.sigma)
    places = _rows_of_sigma(sigma, entries, rows)
    has_rows = bool(places) and isinstance(sigma, np.ndarray)
    problem = with_sigma_in_c(replace(problem, args=rows.args, sigma=sigma), has_rows)
    noise = problem.args[-1]
    if has_rows:  # so has all that follows from it
        places = set(range(len(jax.tree.leaves(noise))))
    rows.args += (_moved("sigma", noise, places, rows),)
    if fault := problem.c.faults[rows.arguments(0)[-1].is_matrix(entries)]:
        raise InputError(fault)
    return problem


def _moved(name: str, term: Any, places: set[int], rows: Rows) -> Any:
    leaves = jax.tree.leaves(term)
    return _with_leaves(term, {place: rows.add(name, leaves[place]) for place in sorted(places)})


def _with_leaves(tree: Any, new: dict[int, Any]) -> Any:
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, [new.get(*pair) for pair in enumerate(leaves)])


def _require_room(g: Any, rows: Rows, variables: Layout) -> None:
    """Compiled code would report bounds that cross as a start that is not finite."""
    arrays = rows.arrays_in(g)

    def is_empty(row: dict[int, Any]) -> Any:
        lower, upper = filled([g], row)[0].bind(variables).enclosing_box()
        return jnp.any(lower > upper)

    if arrays and (are_empty := np.asarray(jax.vmap(is_empty)(arrays))).any():
        index = are_empty.argmax()
        try:
            filled([g], {k: array[index] for k, array in arrays.items()})[0].bind(variables)
        except InputError as error:
            raise InputError(f"fit {index}: {error}") from None


def _rows_of_sigma(sigma: Any, entries: Layout, rows: Rows) -> set[int]:
    """With as many fits as residuals, only a positive definite matrix is a covariance."""
    shape, square = getattr(sigma, "shape", ()), (entries.size,) * 2
    if shape == square and rows.may_have(sigma) and as_covariance(sigma)[0] is None:
        return {0} if np.all(sigma > 0) else set()
    if square in (shape, shape[1:]):
        return set() if shape == square else {0}
    return _with_rows(sigma, lambda sigma: entries.spread("sigma", sigma), rows)


def _with_rows(term: Any, bind: Callable[[Any], Any], rows: Rows) -> set[int]:
    """The fewest leaves of `term` that must lose their first axis for `bind` to take it."""
    leaves = jax.tree.leaves(term)
    candidates = [place for place, leaf in enumerate(leaves) if rows.may_have(leaf)]

    def suits(places: set[int]) -> bool:
        def call(arrays: dict[int, Any]) -> None:
            bind(_with_leaves(term, arrays))

        try:  # on shapes alone, so that a wrong value does not pass for a wrong shape
            jax.eval_shape(
                call, {k: leaves[k][0] if k in places else leaves[k] for k in candidates}
            )
        except Exception:
            return False
        return True

    places = set(candidates)
    if suits(set()) or not suits(places):
        return set()
    for place in candidates:
        places = fewer if suits(fewer := places - {place}) else places
    return places


class OwnTerms(NamedTuple):
    """The solver, h and g as compiled code takes them. A solver has a bound on F from the terms."""

    first: tuple[Solver[Any], Loss, Regularizer]
    #: By their place among the leaves of that, the arrays that differ between the fits.
    rows: dict[int, np.ndarray]

    @classmethod
    def of(
        cls, problem: Problem, rows: Rows, oracles: Oracles, x0: np.ndarray, choice: Configurable
    ) -> Self:
        """`problem` has the slots, and `oracles` are those of the first fit."""
        if not (arrays := rows.arrays_in(problem.h, problem.g, limits_of(problem))):
            solver = Setup.for_prepared(Prepared(oracles, x0, ()), choice).solver
            return cls((solver, oracles.h, oracles.g), {})
        traced = []

        def varying_leaves(row: dict[int, Any]) -> dict[int, Any]:
            own = with_terms_of(replace(with_row(problem, row), args=rows.args), oracles, x0)
            traced.append(terms := (configure(choice, own, x0), own.h, own.g))
            return {k: leaf for k, leaf in enumerate(jax.tree.leaves(terms)) if is_tracer(leaf)}

        varying = jax.device_get(jax.vmap(varying_leaves)(arrays))
        terms = cls(traced[0], varying)
        first = terms.put(terms.first, [array[0] for array in terms.rows.values()])
        return terms._replace(first=numpy_copy(first))

    def put(self, terms: Any, row: Sequence[Any]) -> Any:
        """With one fit's row of each array."""
        return _with_leaves(terms, dict(zip(self.rows, row, strict=True)))
