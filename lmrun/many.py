"""Many independent fits of one model, in one call."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from . import checks
from ._batch.lists import refuse_lists_of_data_sets
from ._batch.rows import Rows
from ._batch.terms import with_own_terms
from ._batch.work import Work
from ._call import checked_call, terms_of
from ._driver.prepare import device_for
from ._driver.solving import counting
from ._fit.fit import Fit
from ._jaxpr.context import host_settings, refuse_staging, refuse_tracers
from ._model.conversion import check_signature
from ._model.explanations import explaining_callback_errors
from ._support.argument_trees import leaves_of
from .errors import InputError
from .problem import Problem
from .pytrees import Layout
from .solver import Configurable
from .stop import Status, Stop

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Fits:
    """The outcomes of `least_squares_many`. Every array has the fits along its first axis.

    Attributes:
        x: The best points, in the shape of one x0 with that axis added. A fit that could not begin
            has NaN.
        objective: F(x).
        stationarity: ω(x) for a separable g, else the norm of the gradient mapping.
        iterations: Accepted outer iterations.
        status: Why each fit ended, as the text of a `Status`.
        message: The same in words.
        route: "batch", or for a fit that was solved by itself its `Result.route`.
        violation, multipliers: As in `Result`.
    """

    x: Any
    objective: np.ndarray
    stationarity: np.ndarray
    iterations: np.ndarray
    status: np.ndarray
    message: np.ndarray
    _errors: "_Errors"
    route: np.ndarray
    violation: np.ndarray
    multipliers: list[np.ndarray]

    @property
    def success(self) -> np.ndarray:
        """Which fits converged, or reached the objective that was asked for."""
        return (self.status == Status.CONVERGED.value) | (
            self.status == Status.TARGET_REACHED.value
        )

    def __len__(self) -> int:
        return len(self.status)

    def standard_errors(self, absolute: bool = False) -> Any:
        """Those that a single solve gives for each fit, in the shape of `x`.

        Args:
            absolute: As for `Result.covariance`.
        """
        variances = self._errors.of_all(bool(absolute), is_whole=False)
        self._warn_about(variances)
        return self._errors.variables.unravel_rows(np.sqrt(variances))

    def covariance(self, absolute: bool = False) -> np.ndarray:
        """For each fit the matrix that a single solve gives, that of its flattened x.

        Args:
            absolute: As for `Result.covariance`.
        """
        matrices = self._errors.of_all(bool(absolute), is_whole=True)
        self._warn_about(np.diagonal(matrices, axis1=1, axis2=2))
        return matrices

    def _warn_about(self, variances: np.ndarray) -> None:
        if lacking := np.sum(self.success & ~np.isfinite(variances).all(axis=1)):
            warnings.warn(
                f"In {lacking:,} of the fits a variable lies on a bound or is not determined by "
                "the data, too few residuals lie within the scale of the loss, or that scale is "
                "unknown. Its standard error is NaN or infinite, and a single solve says more.",
                RuntimeWarning,
                stacklevel=3,
            )
        has_errors = (variances > 0).any(axis=1)
        if unfinished := np.sum(has_errors & (self.status != Status.CONVERGED.value)):
            warnings.warn(
                f"{unfinished:,} of the fits have not converged, and standard errors hold only at "
                "a minimum.",
                RuntimeWarning,
                stacklevel=3,
            )

    def to_frame(self, absolute: bool = False) -> "pd.DataFrame":
        """A row for each fit, with its parameters, their standard errors if any, and its outcome.

        Args:
            absolute: As for `Result.covariance`.
        """
        import pandas as pd

        tangent = self._errors.variables
        variables = self._errors.ambient or tangent
        x = np.hstack([a.reshape(len(self), -1) for a in variables.arrays(self.x)])
        parts = [pd.DataFrame(x, columns=variables.labels(range(variables.size)))]
        names = tangent.labels(range(tangent.size))
        with suppress(InputError):
            errors = np.sqrt(self._errors.of_all(bool(absolute), is_whole=False))
            parts.append(pd.DataFrame(errors, columns=[f"{name} error" for name in names]))
        outcome = ["objective", "stationarity", "iterations", "status", "success"]
        outcome += ["violation"] * bool(self.multipliers)
        parts.append(pd.DataFrame({name: getattr(self, name) for name in outcome}))
        return pd.concat(parts, axis=1).rename_axis("fit")

    def __repr__(self) -> str:
        counts = zip(*np.unique(self.status, return_counts=True), strict=True)
        return f"{len(self):,} fits: " + ", ".join(f"{n:,} {status}" for status, n in counts)


@dataclass(frozen=True)
class _Errors:
    """The fields are those of `Work`."""

    variables: Layout
    held: np.ndarray
    triangles: np.ndarray
    irregular: dict[int, Fit]
    refusals: dict[bool, str]
    #: The layout of x. On a manifold `variables` is that of the tangent steps.
    ambient: Layout | None = None

    def of_all(self, absolute: bool, is_whole: bool) -> np.ndarray:
        """For each fit its covariance, or else the diagonal of that."""
        if absolute in self.refusals:
            raise InputError(self.refusals[absolute])
        triangles, size, reasons = self.triangles[int(absolute)], self.held.size, []
        shape = len(triangles), *[size] * (1 + is_whole)
        checks.require_memory("the covariances", 8 * math.prod(shape))
        values = np.full(shape, np.nan)
        if triangles.size:
            rows, columns = np.triu_indices(size)
            if is_whole:
                values[:, rows, columns] = values[:, columns, rows] = triangles
            else:
                values[:] = triangles[:, rows == columns]
        values[:, self.held] = values[..., self.held] = 0
        for index, fit in self.irregular.items():
            if isinstance(found := fit.covariance(absolute, is_whole), str):
                reasons.append(found)
                values[index] = np.nan
            else:
                values[index] = found.matrix if is_whole else found.variances
        if reasons and not (np.abs(values) > 0).any():
            raise InputError(reasons[0])
        return values


def least_squares_many(
    residual: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    in_axes: Any = None,
    bounds: Any = None,
    loss: Any = None,
    regularizer: Any = None,
    solver: str | Configurable = "auto",
    stop: Stop | None = None,
    *,
    sigma: Any = None,
    constraints: Any = (),
    jac: str | Callable[..., Any] | None = None,
    fixed: Any = None,
    manifold: Any = None,
    f_scale: float = 1.0,
    verbose: bool = False,
) -> Fits:
    """Make an independent `least_squares` fit for each row of the data, or for each start.

    Args:
        residual: A function of one fit's x and its own arguments.
        x0: The start of all fits, or with `in_axes` one for each.
        args: Further arguments of `residual`.
        in_axes: As for `jax.vmap`, over `(x0, *args)`: the axis along which the fits lie, or None
            for what they share. By default they share x0, and lie along the first axis of every
            array in `args`.
        bounds, loss, regularizer, sigma: As for `least_squares`. An array in them may have a first
            axis more, with a row for each fit.
        constraints, solver, jac, fixed, manifold, f_scale: As for `least_squares`, for all fits.
        stop: Targets and a limit on iterations for each fit. Its `seconds` are for all together.
        verbose: Show the progress on stderr.

    Returns:
        `Fits`. A fit that fails raises nothing, and changes no other: look at `fits.success`.

    Raises:
        InputError: For input that is bad for every fit. The message names the cause.
    """
    h, g = terms_of(x0, bounds, loss, regularizer, f_scale)
    terms = {"h": h, "g": g, "sigma": sigma, "constraints": constraints}
    problem = Problem(
        c=residual, x0=x0, args=args, jac=jac, fixed=fixed, manifold=manifold, **terms
    )
    choice, stop = checked_call(problem, solver, stop)
    refuse_staging()
    refuse_tracers([x0, leaves_of(args), h, g, sigma])
    check_signature("c (the residual)", residual, 1, len(args))
    rows, device = Rows(x0, args, in_axes), device_for(problem)
    if in_axes is None and rows.arrays:
        refuse_lists_of_data_sets(residual, args, rows)
    with host_settings(device), explaining_callback_errors():
        problem = with_own_terms(problem, rows)
    display = counting(rows.count, "fits", bool(verbose))
    with host_settings(device), explaining_callback_errors(), display as report:
        work = Work(problem, rows, choice, stop)
        work.run(report)
    for warning in work.warnings:
        warnings.warn(warning, RuntimeWarning, stacklevel=2)
    return Fits(
        x=work.variables.unravel_rows(work.x),
        status=work.status.astype(str),
        message=work.message,
        _errors=_Errors(
            work.tangent, work.held, work.triangles, work.irregular, work.refusals, work.variables
        ),
        route=work.route.astype(str),
        multipliers=work.multipliers,
        **work.reported,
    )
