"""The arguments that the library's entry points have in common."""

from typing import Any

import jax
import numpy as np

from . import checks
from ._jaxpr.context import refuse_fork
from ._support.catalog import default_solver
from .errors import InputError
from .losses import Squares
from .problem import Problem, as_loss, as_regularizer, is_constraint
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
    choice = solver if isinstance(solver, Configurable) else default_solver(solver)
    return choice, stop or DEFAULT_STOP


def terms_of(bounds: Any, loss: Any, regularizer: Any, f_scale: float) -> tuple[Any, Any]:
    """h and g from the arguments of `least_squares`."""
    has_names = any(isinstance(term, str) for term in jax.tree.leaves(loss, _is_term))
    if checks.positive("f_scale", f_scale) != 1 and not (loss is None or has_names):
        raise InputError("f_scale goes with a loss that is given by name, such as loss='huber'.")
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
        return np.squeeze(bounds.lb), np.squeeze(bounds.ub)
    if not isinstance(bounds, tuple | list | np.ndarray | jax.Array) or len(bounds) != 2:
        raise InputError(f"bounds must be a pair (lower, upper), not {bounds!r:.60}.")
    return bounds[0], bounds[1]


def _within(bounds: Any, regularizer: Any) -> Regularizer:
    box, g = Box(*_lower_and_upper(bounds)), as_regularizer(regularizer)
    return box if g is None else g.with_bounds(box.lower, box.upper)
