"""The library's entry points."""

from collections.abc import Callable
from functools import partial
from inspect import signature
from typing import Any

from ._call import checked_call, terms_of
from ._driver.prepare import device_for
from ._driver.solving import Callback, solve_checked, watched
from ._jaxpr.context import host_settings
from ._model.explanations import explaining_callback_errors
from .errors import InputError, unknown
from .plan import Plan
from .problem import Problem
from .result import Result
from .solver import Configurable
from .stop import Stop

#: The options that say how a problem is solved, and not what it is.
_OF_THE_RUN = "solver", "stop", "callback", "verbose"


def solve(
    problem: Problem,
    solver: str | Configurable = "auto",
    stop: Stop | None = None,
    callback: Callback | None = None,
    *,
    verbose: bool = False,
) -> Result:
    """Minimise g(x) + h(c(x)) in float64.

    Args:
        problem: The functions, the start and the data, as an `lmrun.Problem`.
        solver: A name from `lmrun list`, or an instance from `lmrun.solvers`.
        stop: Targets and budgets. By default the run goes on until it has converged.
        callback: A function that gets a `Progress` after each accepted iteration. It ends the run
            by returning True or by raising `StopIteration`.
        verbose: Show the progress on stderr, as the command line does.

    Returns:
        A `Result`. A run that fails raises nothing: look at `result.success`.

    Raises:
        InputError: For bad input. The message names the cause.
    """
    solver, stop = checked_call(problem, solver, stop)
    with host_settings(device_for(problem)), explaining_callback_errors():
        return watched(partial(solve_checked, problem, solver, stop), callback, verbose)


def least_squares(
    residual: Any,
    x0: Any,
    args: tuple[Any, ...] = (),
    bounds: Any = None,
    loss: Any = None,
    regularizer: Any = None,
    solver: str | Configurable = "auto",
    stop: Stop | None = None,
    callback: Callback | None = None,
    preconditioner: Callable[..., Any] | None = None,
    *,
    sigma: Any = None,
    constraints: Any = (),
    multipliers: Any = None,
    jac: str | Callable[..., Any] | None = None,
    fixed: Any = None,
    manifold: Any = None,
    f_scale: float = 1.0,
    sparsity: Any = None,
    verbose: bool = False,
) -> Result:
    """Minimise regularizer(x) + Σ |rᵢ|², where r = residual(x, *args), within `bounds`.

    Args:
        residual: A function written with `jax.numpy`; with `jac`, any Python function. It may be
            an `lmrun.Examples`, or a dict or a tuple with a function for each branch of r.
        x0: A list, an array or any pytree. `result.x` has its shape.
        args: Further arguments of `residual`, such as the data.
        bounds: `(lower, upper)`, each None, a number, or of the shape of x0. For an x0 with keys
            each may name only some, and so may a dict of pairs, `{key: (lower, upper)}`. A key
            may be any name that a summary prints, such as "peak.width" or "x[0]".
        loss: Takes the place of the sum of squares: one of SciPy's names ("linear", "soft_l1",
            "huber", "cauchy", "arctan"), a loss from `lmrun.losses`, or a smooth JAX function
            of r. A dict or a tuple has one for each branch of r.
        regularizer: See `lmrun.regularizers`. A dict or a tuple has one for each branch of x.
        sigma: The standard deviation of each residual: a number, or in the shape of r, with inf for
            one that is left out. Or the residuals' covariance matrix. The loss acts on r/sigma. The
            statistics of a result take these as relative, unless they get `absolute=True`.
        constraints: An `lmrun.Constraint`, SciPy's `LinearConstraint` on the flattened x, its
            `NonlinearConstraint` with a JAX function of x, one of SLSQP's dicts, or a list of them.
        multipliers: For a warm start, an array for each constraint, such as `result.multipliers`.
        solver, stop, callback, verbose: As for `solve`.
        preconditioner: For large problems; see `lmrun.preconditioners`.
        jac: For a `residual` that JAX cannot trace: "2-point", "3-point", "cs", or a function
            `jac(x, *args)` that returns the Jacobian, as in SciPy.
        fixed: The variables that stay at their start: a key of x0 or a name as in a summary, a list
            of these, a list of indices into the flattened x0, or booleans in the shape of x0.
        manifold: For rotations or unit vectors, one of `lmrun.manifolds`. A dict or a tuple has one
            for each branch of x. jaxlie's groups and jax.scipy's `Rotation` in x0 need none.
        f_scale: For a loss given by name, the size of a residual at which outliers begin.
        sparsity: The pattern of the Jacobian, as for `lmrun.Problem`.

    Returns:
        A `Result`. A run that fails raises nothing: look at `result.success`.

    Raises:
        InputError: For bad input. The message names the cause.
    """
    terms = {"bounds": bounds, "loss": loss, "regularizer": regularizer, "f_scale": f_scale}
    model = {"sigma": sigma, "constraints": constraints, "jac": jac, "fixed": fixed}
    structure = {"manifold": manifold, "sparsity": sparsity, "preconditioner": preconditioner}
    problem = _problem(residual, x0, args, multipliers=multipliers, **terms, **model, **structure)
    return solve(problem, solver, stop, callback, verbose=verbose)


def prepare(residual: Any, x0: Any = None, args: tuple[Any, ...] = (), **options: Any) -> Plan:
    """Trace and analyse a problem once, so that `plan.solve(x0, args)` is as quick as can be.

    As `jax.jit` does, the plan fixes the function and all that it closes over.

    Args:
        residual, x0, args: As for `least_squares`. Or `residual` is a whole `Problem`.
        options: Those of `least_squares`. With a `Problem`, those of `solve`.

    Raises:
        InputError: For bad input. The message names the cause.
    """
    problem, of_the_run = problem_and_options(residual, x0, args, options)
    return Plan(problem, **of_the_run)


def problem_and_options(
    residual: Any, x0: Any, args: tuple[Any, ...], options: dict[str, Any]
) -> tuple[Problem, dict[str, Any]]:
    """From the arguments of `least_squares` or of `solve`, the problem and how to solve it."""
    entry: Any = solve if isinstance(residual, Problem) else least_squares
    known = [name for name in signature(entry).parameters if name not in ("problem", "residual")]
    if others := [name for name in options if name not in known]:
        raise unknown("option", others[0], known)
    of_the_run = {name: options.pop(name) for name in _OF_THE_RUN if name in options}
    if entry is least_squares:
        return _problem(residual, x0, args, **options), of_the_run
    if x0 is not None or args:
        raise InputError("a Problem has its own x0 and args. A plan takes others in plan.solve.")
    return residual, of_the_run


def _problem(
    residual: Any,
    x0: Any,
    args: tuple[Any, ...],
    bounds: Any = None,
    loss: Any = None,
    regularizer: Any = None,
    f_scale: float = 1.0,
    **fields: Any,
) -> Problem:
    h, g = terms_of(x0, bounds, loss, regularizer, f_scale)
    return Problem(c=residual, x0=x0, args=args, h=h, g=g, **fields)
