"""The arguments that the library's entry points have in common."""

from typing import Any

import jax
import numpy as np

from . import checks
from ._jaxpr.context import refuse_fork
from ._model.variables import refuse_lists_beside_unsorted_keys
from ._support.catalog import default_solver
from .errors import InputError
from .losses import Squares
from .problem import Problem, as_loss, as_regularizer, is_constraint
from .pytrees import has_tracers
from .regularizers import Box, Regularizer
from .solver import Configurable
from .stop import Stop

#: A safety net only: every solver ends by itself at the limit of precision.
DEFAULT_STOP = Stop(iterations=100_000)
_SQUARES = Squares()


def checked_call(problem: Any, solver: Any, stop: Any) -> tuple[Configurable, Stop]:
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be an lmrun.Problem, not {problem!r:.60}.")
    if not isinstance(stop, Stop | None):
        raise InputError(f"stop must be an lmrun.Stop, not {stop!r:.60}.")
    refuse_fork()
    refuse_lists_beside_unsorted_keys(problem)
    choice = solver if isinstance(solver, Configurable) else default_solver(solver)
    return choice, stop or DEFAULT_STOP


def terms_of(x0: Any, bounds: Any, loss: Any, regularizer: Any, f_scale: float) -> tuple[Any, Any]:
    """h and g from the arguments of `least_squares`."""
    has_names = any(isinstance(term, str) for term in jax.tree.leaves(loss, _is_term))
    if checks.positive("f_scale", f_scale) != 1 and not (loss is None or has_names):
        raise InputError("f_scale goes with a loss that is given by name, such as loss='huber'.")
    _refuse_pairs(bounds, x0)
    g = regularizer if bounds is None else _within(bounds, regularizer)
    return _SQUARES if loss is None else as_loss(loss, f_scale), g


def _is_term(node: Any) -> bool:
    return not isinstance(node, dict | tuple | list)


def _lower_and_upper(bounds: Any) -> tuple[Any, Any]:
    if isinstance(bounds, dict):
        pairs = {key: _lower_and_upper(pair) for key, pair in bounds.items()}
        return {k: p[0] for k, p in pairs.items()}, {k: p[1] for k, p in pairs.items()}
    for part in bounds if isinstance(bounds, tuple | list) else [bounds]:
        if is_constraint(part):
            raise InputError(
                f"bounds limits each variable by itself, and a {type(part).__name__} does not. "
                "That belongs in constraints=."
            )
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # scipy.optimize.Bounds
        lower, upper = (b[0] if np.shape(b) == (1,) else b for b in (bounds.lb, bounds.ub))
        return lower, upper
    if not isinstance(bounds, tuple | list | np.ndarray | jax.Array) or len(bounds) != 2:
        raise InputError(
            f"bounds must be a pair (lower, upper), not {bounds!r:.60}. For a list with a pair for "
            "each variable, as minimize takes it, pass tuple(zip(*pairs))."
        )
    return bounds[0], bounds[1]


def _refuse_pairs(bounds: Any, x0: Any) -> None:
    """Two variables' (lower, upper) has the shape of minimize's pair for each variable."""
    if not isinstance(bounds, tuple | list | np.ndarray) or has_tracers(bounds):
        return
    try:
        (a, b), (c, d) = bounds
        meant, as_pairs = (_limits(*limits) for limits in (([a, b], [c, d]), ([a, c], [b, d])))
    except (TypeError, ValueError):
        return
    if sum(map(np.size, jax.tree.leaves(x0))) != 2 or np.array_equal(meant, as_pairs):
        return
    start = None if has_tracers(x0) else np.hstack(jax.tree.leaves(x0)).ravel()

    def holds_start(limits: np.ndarray) -> bool:
        return start is None or bool(np.all((limits[0] <= start) & (start <= limits[1])))

    # minimize's users write a pair as a tuple, and those of least_squares a side as a list.
    is_like_pairs = type(bounds) is not tuple or type(bounds[0]) is tuple
    has_sign = type(bounds) is list and type(bounds[0]) is tuple
    has_sign |= any(limit is None for limit in (a, b, c, d)) or (meant[0] == meant[1]).any()
    is_odd = (meant[0] > meant[1]).any() or (meant[0] == meant[1]).all()
    is_odd |= holds_start(as_pairs) and not holds_start(meant)
    if (as_pairs[0] < as_pairs[1]).all() and (is_odd or (is_like_pairs and has_sign)):
        first, second = ("Bounds({}, {})".format(*both.tolist()) for both in (meant, as_pairs))
        raise InputError(
            f"bounds has two readings. For (lower, upper), pass scipy.optimize.{first}. "
            f"For a pair for each variable, pass {second}."
        )


def _limits(lower: list[Any], upper: list[Any]) -> np.ndarray:
    ends = (lower, -np.inf), (upper, np.inf)
    return np.array([[float(end if v is None else v) for v in row] for row, end in ends])


def _within(bounds: Any, regularizer: Any) -> Regularizer:
    box, g = Box(*_lower_and_upper(bounds)), as_regularizer(regularizer)
    return box if g is None else g.with_bounds(box.lower, box.upper)
