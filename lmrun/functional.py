"""Solves as pure functions, for `jit`, `vmap`, `scan`, `shard_map` and differentiation.

They compute in JAX's own precision, which is float32 unless `jax_enable_x64` is on. They have no
clock, trace or review, and they raise no error for a value that is unknown while JAX traces.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._call import checked_call, terms_of
from ._driver.compiled import first_step
from ._driver.pure_loop import End, Goals, Outcome, certified, run_to_end
from ._fit.verification import agrees_when_traced
from ._implicit import Terms, as_minimiser
from ._model.callbacks import with_wide_callbacks
from ._model.devices import hidden, revealed, varying_axes, with_variation_hidden
from ._model.explanations import explaining_callback_errors
from ._model.layout import Layout
from ._model.prepare import prepare_traced
from ._model.signatures import is_users_own, signature
from ._model.transformations import standard_promotion
from .errors import InputError
from .losses import Loss
from .oracles import Oracles
from .problem import Problem
from .regularizers import Regularizer
from .solver import Configurable, Solver
from .stop import Status, Stop

#: `STATUSES[code]` is the `Status` for which a number in `Solution.status` stands.
STATUSES = tuple(Status)
_CODES = np.array([STATUSES.index(end.status) for end in End], np.int32)


class Solution(NamedTuple):
    """The outcome of a solve, as a pytree of arrays.

    Attributes:
        x: The best point found, in the shape of x0. It can be differentiated.
        objective: F(x), which can be differentiated too.
        stationarity: ω(x) for a separable g, else the norm of the gradient mapping.
        iterations: Accepted outer iterations.
        status: Why the solve ended, as an index into `lmrun.functional.STATUSES`.
        success: The solve converged, or reached the objective that was asked for.
    """

    x: Any
    objective: Array
    stationarity: Array
    iterations: Array
    status: Array
    success: Array

    @property
    def route(self) -> str:
        """How the solver was run, as in `Result`."""
        return "functional"


@standard_promotion()
@explaining_callback_errors()
def solve(
    problem: Problem, solver: str | Configurable = "auto", stop: Stop | None = None
) -> Solution:
    """Minimise g(x) + h(c(x)). Any array in the problem may be traced, and differentiated by.

    Args:
        problem: The functions, the start and the data, as an `lmrun.Problem` without `jac`.
        solver: A name from `lmrun list`, or an instance from `lmrun.solvers`.
        stop: Targets and a limit on iterations. It can have no `seconds`.

    Returns:
        A `Solution`. Its derivatives hold where `solution.success` is true.

    Raises:
        InputError: For bad input that can be seen without the values of traced arrays.
    """
    choice, stop = checked_call(problem, solver, stop)
    if stop.seconds is not None:
        raise InputError("a pure solve has no clock, so stop.seconds must be None. Set iterations.")
    if problem.jac is not None:
        raise InputError("a pure solve needs a c that JAX can trace, and so takes no jac.")
    axes = varying_axes(problem, Goals.of(stop))
    oracles, x0 = prepare_traced(with_variation_hidden(problem, axes))
    configured, goals = choice.configure(oracles, x0), hidden(Goals.of(stop), axes)
    own_code = signature(first_step, configured, oracles, x0) if is_users_own(configured) else None
    found = _minimise(own_code, *lax.stop_gradient((configured, oracles, x0, goals)))
    agrees = agrees_when_traced(oracles, found.x, found.objective, found.first_objective)

    terms = Terms(oracles.jacobian.c, oracles.h, oracles.g)
    is_finite = jnp.isfinite(found.objective) & jnp.isfinite(found.stationarity)
    is_sound = is_finite & agrees & (found.end != End.NO_MODEL)
    x, objective = as_minimiser(axes, terms, found.x, is_sound)
    shaped = _like_start(x, oracles.variables, problem.x0)
    counted = found.stationarity, found.counts.iteration
    return revealed(Solution(shaped, objective, *counted, *_status(found.end, agrees)), axes)


def least_squares(
    residual: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    bounds: Any = None,
    loss: str | Loss | Callable[[Any], Any] | None = None,
    regularizer: Regularizer | None = None,
    solver: str | Configurable = "auto",
    stop: Stop | None = None,
    *,
    preconditioner: Callable[..., Any] | None = None,
    fixed: Any = None,
    f_scale: float = 1.0,
) -> Solution:
    """Minimise regularizer(x) + Σ |rᵢ|², where r = residual(x, *args), within `bounds`.

    Args:
        residual, x0, args, bounds, loss, regularizer, preconditioner, fixed, f_scale: As for
            `lmrun.least_squares`. Their arrays and weights may be traced, except those of `fixed`.
        solver, stop: As for `solve`.

    Returns:
        A `Solution`. Its derivatives hold where `solution.success` is true.

    Raises:
        InputError: For bad input that can be seen without the values of traced arrays.
    """
    h, g = terms_of(bounds, loss, regularizer, f_scale)
    problem = Problem(
        c=residual, x0=x0, args=args, h=h, g=g, fixed=fixed, preconditioner=preconditioner
    )
    return solve(problem, solver, stop)


@jax.jit(static_argnums=0)
def _minimise(
    own_code: Any, solver: Solver[Any], oracles: Oracles, x0: Array, goals: Goals
) -> Outcome:
    """`own_code` only keeps JAX from reusing the code of a user's solver that has changed."""

    def run() -> Outcome:
        return certified(oracles, run_to_end(solver, oracles, x0, goals))

    has_callbacks = oracles.jacobian.c.program.fingerprint.has_callbacks
    return with_wide_callbacks(run)() if has_callbacks else run()


@jax.jit
def _status(end: Array, agrees: Array) -> tuple[Array, Array]:
    """The code of the status, and whether that is a success."""
    success = (end >= End.TARGET) & (end <= End.SOLVED)
    return jnp.asarray(_CODES)[jnp.where(success & ~agrees, End.MISMATCH, end)], success & agrees


def _like_start(x: Array, variables: Layout, x0: Any) -> Any:
    """A start in float32 comes back in float32, as the carry of a `scan` must."""
    types = {leaf.dtype for leaf in jax.tree.leaves(x0) if isinstance(leaf, jax.Array)}
    return variables.unravel(x.astype(np.float32) if types == {np.dtype(np.float32)} else x)
