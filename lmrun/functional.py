"""Solves as pure functions, for `jit`, `vmap`, `scan`, `shard_map` and differentiation.

They compute in JAX's own precision, which is float32 unless `jax_enable_x64` is on. They have no
clock, trace or warnings, and they raise no error for a value that is unknown while JAX traces.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._call import checked_call, terms_of
from ._driver.conclusion import certified
from ._driver.endings import status_of
from ._driver.loop import run_to_end
from ._driver.prepare import prepare_traced
from ._driver.results import multipliers_of, reported
from ._driver.rounds import configure
from ._driver.setup import own_code_of
from ._driver.stopping import Goals, Outcome, Rule, is_success
from ._fit.verification import agrees_when_traced
from ._implicit import Terms, as_minimiser, through_rounds
from ._jaxpr.callbacks import with_wide_callbacks
from ._jaxpr.context import standard_arithmetic
from ._jaxpr.execution import cached_jit
from ._jaxpr.varying_axes import hidden, revealed
from ._model.constraints import with_all_in_c
from ._model.devices import varying_axes, with_variation_hidden
from ._model.explanations import explaining_callback_errors
from ._model.variables import held_variables
from ._support.cache import Kind
from .errors import InputError
from .oracles import Oracles
from .problem import Problem
from .pytrees import Layout, has_tracers
from .solver import Configurable, Solver
from .stop import Status, Stop

#: `STATUSES[code]` is the `Status` for which a number in `Solution.status` stands.
STATUSES = tuple(Status)
_CODES = np.array([STATUSES.index(status_of(rule)) for rule in Rule], np.int32)
_MESSAGES = {
    Status.NON_FINITE: "F or its derivative is not finite, or F has failed the final check. A pure "
    "solve cannot replace a derivative by differences. Look for NaN in the data, and for a norm, a "
    "root or a logarithm at 0. Rotation.from_rotvec has such a norm: start it at 1e-6, not at 0, "
    "or fit the Rotation itself.",
    Status.STALLED: "No step lowers the objective, but the point could not be shown to be a "
    "minimum. Try a less symmetric start, or jax_enable_x64. lmrun.least_squares says more.",
}


class Solution(NamedTuple):
    """The outcome of a solve, as a pytree of arrays.

    Attributes:
        x: The best point found, in the shape of x0. It can be differentiated.
        objective: F(x), which can be differentiated too.
        stationarity: ω(x) for a separable g, else the norm of the gradient mapping.
        iterations: Accepted outer iterations.
        status: Why the solve ended, as an index into `lmrun.functional.STATUSES`.
        success: The solve converged, or reached the objective that was asked for.
        violation: The largest distance of a constraint from its bounds, or 0 without constraints.
        multipliers: An array for each constraint, as in `Result`. They can be differentiated.
    """

    x: Any
    objective: Array
    stationarity: Array
    iterations: Array
    status: Array
    success: Array
    violation: Array
    multipliers: list[Array]

    @property
    def route(self) -> str:
        """How the solver was run, as in `Result`."""
        return "functional"

    @property
    def message(self) -> str:
        """The status of one solve in words, with advice where there is any. It cannot be traced."""
        status = STATUSES[int(self.status)]
        return _MESSAGES.get(status, f"The solve has ended as {status}.")


@standard_arithmetic()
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
        A `Solution`. Its derivatives are NaN where `solution.success` is false.

    Raises:
        InputError: For bad input that can be seen without the values of traced arrays.
    """
    choice, stop = checked_call(problem, solver, stop)
    if stop.seconds is not None:
        raise InputError("a pure solve has no clock, so stop.seconds must be None. Set iterations.")
    if problem.jac is not None:
        raise InputError("a pure solve needs a c that JAX can trace, and so takes no jac.")
    given, problem = problem, with_all_in_c(problem)
    axes = varying_axes(problem, Goals.of(stop))
    oracles, x0 = prepare_traced(with_variation_hidden(problem, axes))
    configured, goals = configure(choice, oracles, x0), hidden(Goals.of(stop), axes)
    inputs = lax.stop_gradient((configured, oracles, x0, goals))
    outcome = _minimise(*inputs, key=own_code_of(configured, oracles, x0))
    best, dual = outcome.best, outcome.dual
    if oracles.chart:  # a fixed element keeps the derivative of its start
        is_held = held_variables(given.fixed, oracles.ambient)
        oracles = oracles.at_base(jnp.where(is_held, oracles.base, outcome.base))
    agrees = agrees_when_traced(oracles, best.x, best.objective, outcome.first_objective, dual)
    status, success = _status(outcome.rule, agrees)
    if not has_tracers(outcome.rule) and outcome.rule == Rule.NON_FINITE_DERIVATIVE:
        warnings.warn(_MESSAGES[Status.NON_FINITE], RuntimeWarning, stacklevel=2)

    terms = Terms(oracles.jacobian.c, oracles.h, oracles.g)
    if dual:
        x, objective, multipliers = through_rounds(axes, terms, best.x, dual, success)
        dual = dual._replace(multipliers=multipliers)
    else:
        x, objective = as_minimiser(axes, terms, best.x, success)
    outcome = outcome._replace(best=best._replace(objective=objective), dual=dual)

    numbers, of_constraints = reported(outcome), multipliers_of(oracles.outputs, outcome)
    numbers["violation"] = jnp.asarray(numbers["violation"], objective.dtype)
    x = _like_start(oracles.point(x), oracles.ambient, given.x0)
    solution = Solution(x=x, status=status, success=success, multipliers=of_constraints, **numbers)
    return revealed(solution, axes)


def least_squares(
    residual: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    bounds: Any = None,
    loss: Any = None,
    regularizer: Any = None,
    solver: str | Configurable = "auto",
    stop: Stop | None = None,
    *,
    sigma: Any = None,
    constraints: Any = (),
    multipliers: Any = None,
    preconditioner: Callable[..., Any] | None = None,
    fixed: Any = None,
    manifold: Any = None,
    f_scale: float = 1.0,
) -> Solution:
    """Minimise regularizer(x) + Σ |rᵢ|², where r = residual(x, *args), within `bounds`.

    Args:
        residual, x0, args, bounds, loss, regularizer, sigma, constraints, preconditioner, f_scale:
            As for `lmrun.least_squares`. Their arrays may be traced.
        multipliers: For a warm start, those of an earlier `Solution`.
        fixed, manifold: As for `lmrun.least_squares`. They cannot be traced.
        solver, stop: As for `solve`.

    Returns:
        A `Solution`. Its derivatives are NaN where `solution.success` is false.

    Raises:
        InputError: For bad input that can be seen without the values of traced arrays.
    """
    h, g = terms_of(x0, bounds, loss, regularizer, f_scale)
    terms = {"h": h, "g": g, "sigma": sigma, "constraints": constraints, "fixed": fixed}
    hints = {"multipliers": multipliers, "preconditioner": preconditioner}
    problem = Problem(c=residual, x0=x0, args=args, manifold=manifold, **terms, **hints)
    return solve(problem, solver, stop)


@partial(cached_jit, kind=Kind.SOLVER)
def _minimise(solver: Solver[Any], oracles: Oracles, x0: Array, goals: Goals) -> Outcome:
    def run() -> Outcome:
        outcome = run_to_end(solver, oracles, x0, goals)
        return certified(oracles.at_base(outcome.base), x0, outcome)

    has_callbacks = oracles.jacobian.c.summary.has_callbacks
    return with_wide_callbacks(run)() if has_callbacks else run()


@jax.jit
def _status(rule: Array, agrees: Array) -> tuple[Array, Array]:
    """The code of the status, and whether that is a success."""
    code, mismatch = jnp.asarray(_CODES)[rule], np.int32(STATUSES.index(Status.NON_FINITE))
    return jnp.where(is_success(rule) & ~agrees, mismatch, code), is_success(rule) & agrees


def _like_start(x: Array, variables: Layout, x0: Any) -> Any:
    """A start in float32 comes back in float32, as the carry of a `scan` must."""
    types = {leaf.dtype for leaf in jax.tree.leaves(x0) if isinstance(leaf, jax.Array)}
    return variables.unravel(x.astype(np.float32) if types == {np.dtype(np.float32)} else x)
