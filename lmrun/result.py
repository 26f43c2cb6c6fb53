"""What a run returns."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from os import PathLike
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from . import checks
from ._fit.covariance import Covariance, Scale
from ._fit.fit import Fit
from ._fit.propagation import linearised
from ._fit.summary import correlation_lines, element_lines, parameter_lines
from ._model.constraints import residual_layout
from ._model.in_chart import OfCoordinates
from ._model.variables import chosen_variables
from ._support.lazy import lazy
from .errors import InputError
from .stop import Status

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The outcome of a run. It can be pickled and copied, without the user's function.

    Attributes:
        x: The best point found, in the shape of x0, as float64 NumPy arrays.
        objective: F(x).
        stationarity: ω(x) for a separable g, else the norm of the gradient mapping.
        status: Why the run ended.
        message: The same in words, with advice where there is any.
        method: The method that ran.
        iterations: Accepted outer iterations.
        seconds: The solver's own time.
        compile_seconds: The time for tracing and compiling, which `seconds` leaves out.
        counts: Inner iterations and oracle calls.
        trace: One row for each iterate, rejected trial and sample inside a subproblem.
        warnings: Sentences about the input and the solution, such as a parameter without influence.
        route: How the steps were run: "host" for NumPy, "compiled", or "plain" without short cuts.
        violation: The largest distance of a constraint from its bounds, or 0 without constraints.
        multipliers: An array for each constraint: positive at its upper bound and negative at its
            lower one. F falls by that much for each unit by which the bound rises.
    """

    x: Any
    objective: float
    stationarity: float
    status: Status
    message: str
    method: str
    iterations: int
    seconds: float
    compile_seconds: float
    counts: dict[str, int]
    trace: "pd.DataFrame" = lazy()
    warnings: list[str] = lazy()
    _fit: Fit = lazy()
    route: str = "compiled"
    violation: float = 0.0
    multipliers: list[np.ndarray] = field(default_factory=list)

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in list(vars(self))}

    @property
    def success(self) -> bool:
        """The run converged, or reached the objective that was asked for."""
        return self.status in (Status.CONVERGED, Status.TARGET_REACHED)

    @property
    def residuals(self) -> Any:
        """c(x), in the shape that the function returns, before `sigma` and the loss.

        One that an infinite `sigma` leaves out is NaN.
        """
        outputs = residual_layout(self._fit.outputs)
        tree = outputs.unravel(self._fit.c()[: outputs.size].copy())
        tree = self._fit.noise.restored(tree) if self._fit.noise else tree
        is_number_list = type(tree) in (list, tuple) and all(
            getattr(entry, "shape", None) == () for entry in tree
        )
        return np.array(tree) if is_number_list else tree

    def covariance(self, absolute: bool = False, *, of: Any = None, labels: bool = False) -> Any:
        """The covariance of the flattened x. docs/reference/statistics.md has the formulas.

        For a sum of squares it is s²(JᵀWJ)⁻¹, with s² = F / (n − rank), along the directions
        that the active constraints leave free. A variable on a bound gets NaN, and one that the
        data do not determine an infinite variance. Both raise a `RuntimeWarning` and are added to
        `warnings`. A variable in `fixed` gets 0. On a manifold, the variables are the entries of a
        tangent step from the solution.

        Args:
            absolute: Estimate no scale of the errors from the residuals. `sigma` then holds the
                true deviations, weights are exact inverse variances, and a loss of one's own is a
                negative log-likelihood.
            of: Some of the variables, named as for `fixed`. Their block has the order in which
                they are named, and a large sparse problem gets it without the whole matrix.
            labels: Return a DataFrame, with the names that `summary` prints.
        """
        places, rows = self._chosen(of)
        matrix = self._covariance(absolute, True, rows).matrix
        if not labels:
            return matrix
        import pandas as pd

        names = self._fit.variables.labels(places)
        return pd.DataFrame(matrix, names, names)

    def _chosen(self, of: Any) -> tuple[np.ndarray, np.ndarray | None]:
        """The places of these variables, and unless they are all, those rows of the identity."""
        size = self._fit.x.size
        if of is None:
            return np.arange(size), None
        places = chosen_variables("of", of, self._fit.variables)
        checks.require_memory("the covariance", 32 * places.size * size)
        return places, (places[:, None] == np.arange(size)).astype(float)

    def _covariance(self, absolute: bool, is_whole: bool, rows: Any = None) -> Covariance:
        found = self._required_covariance(absolute, is_whole, rows)
        self._warn(found.remarks + self._doubts(), depth=4)
        return found

    def _required_covariance(self, absolute: bool, is_whole: bool, rows: Any) -> Covariance:
        found = self._fit.covariance(bool(absolute), is_whole, rows)
        if isinstance(found, str):
            raise InputError(found)
        return found

    def _warn(self, remarks: list[str], depth: int) -> None:
        for remark in remarks:
            warnings.warn(remark, RuntimeWarning, stacklevel=depth)
            if remark not in self.warnings:
                self.warnings.append(remark)

    def _doubts(self) -> list[str]:
        doubt = f"The run ended as {self.status}, and standard errors hold only at a minimum."
        return [doubt] * (self.status != Status.CONVERGED)

    def standard_errors(self, absolute: bool = False) -> Any:
        """The roots of the covariance's diagonal, in the shape of x.

        A large sparse problem gets them without the whole matrix.

        Args:
            absolute: As for `covariance`.
        """
        return self._fit.variables.unravel(np.sqrt(self._covariance(absolute, False).variances))

    def propagate(self, function: Callable[[Any], Any], absolute: bool = False) -> tuple[Any, Any]:
        """The value of a function of the parameters, and its standard error to first order.

        Args:
            function: A JAX function of x. It may return a number, an array such as a curve, or any
                pytree of them. Both results have that shape.
            absolute: As for `covariance`.
        """
        fit = self._fit
        if fit.base and callable(function):
            function = partial(OfCoordinates(function), base=fit.base)
        outputs, values, gradients = linearised(function, fit.variables, fit.x)
        variances = self._covariance(absolute, False, gradients).variances
        errors = np.sqrt(np.maximum(variances, 0))
        return tuple(jax.tree.map(lambda a: a[()], outputs.unravel(v)) for v in (values, errors))

    def intervals(
        self,
        level: float = 0.95,
        absolute: bool = False,
        *,
        of: Any = None,
        verbose: bool | None = None,
    ) -> tuple[Any, Any]:
        """The lower and the upper ends of each variable's profile interval, in the shape of x.

        At an end, the least F over the other variables has risen by as much as `level` allows.
        A side on which it never does is infinite, and one that meets a bound ends there. Both
        raise a `RuntimeWarning` and are added to `warnings`.

        Args:
            level: The probability with which an interval is to hold the truth.
            absolute: As for `covariance`.
            of: Only these variables, named as for `fixed`. The others get NaN.
            verbose: Show the progress on stderr. By default it is shown once the work takes long.
        """
        from ._profiles import profile_intervals  # which solves, and so stands above a result

        level, (places, rows) = checks.fraction("level", level), self._chosen(of)
        found = self._required_covariance(absolute, self._fit.is_small and of is None, rows)
        ends, remarks = profile_intervals(self._fit, found, places, level, verbose)
        self._warn(remarks + self._doubts(), depth=3)
        lower, upper = map(self._fit.variables.unravel, ends - self._fit.origin)
        return lower, upper

    def summary(self, absolute: bool = False) -> str:
        """The outcome with the reduced χ², each parameter with its error, and the correlations.

        Args:
            absolute: As for `covariance`.
        """
        fit, absolute = self._fit, bool(absolute)
        found: Any = "they are computed only by standard_errors() for a fit this large."
        if fit.is_small or absolute in fit.covariances:
            found = fit.covariance(absolute, is_whole=fit.is_small)
        variances, correlations = None, []
        if isinstance(found, str):
            notes = [f"No standard errors: {found}"]
        else:
            notes, variances = found.remarks + self._doubts(), found.variances
            correlations = correlation_lines(fit.variables, found.matrix) if found.is_whole else []
        sizes = f"{residual_layout(fit.outputs).size - fit.left_out:,} residuals"
        sizes += f" and {fit.left_out:,} left out" * bool(fit.left_out)
        sizes += f", {np.sum(~fit.held):,} free parameters"
        outcome = self._outcome("size", sizes)
        if fit.is_sum_of_squares and not isinstance(found, str):
            outcome.insert(5, f"  reduced χ²    {_reduced(self.objective, found.scale)}")
        blocks = [
            outcome,
            parameter_lines(fit.variables, fit.x - fit.origin, fit.held, variances),
            element_lines(fit.base.chart, fit.point) if fit.base else [],
            correlations,
            [f"warning: {warning}" for warning in dict.fromkeys([*self.warnings, *notes])],
        ]
        return "\n\n".join("\n".join(lines) for lines in blocks if lines)

    def plot(self, path: str | PathLike[str] | None = None) -> "Figure":
        """Draw the objective by iteration, and the residuals at x.

        Args:
            path: A file to save the picture to. Without it, `matplotlib.pyplot.show()` shows it.
        """
        from ._fit.picture import draw_fit

        title = f"{self.status}: $F$ = {self.objective:.6g} after {self.iterations:,} iterations"
        return draw_fit(self.trace, jax.tree.leaves(self.residuals), title, path)

    def _outcome(self, label: str, first: str) -> list[str]:
        work = ", ".join(f"{n:,} {name.replace('_', ' ')}" for name, n in self.counts.items())
        return [
            f"{self.status}: {self.message}",
            f"  {label:<13} {first}",
            f"  method        {self.method}",
            f"  route         {self.route}",
            f"  objective     {self.objective:.10g}",
            f"  stationarity  {self.stationarity:.3g}",
            *[f"  violation     {self.violation:.3g}"] * bool(self.multipliers or self.violation),
            f"  iterations    {self.iterations:,} ({work})",
            f"  seconds       {self.seconds:.3g}, and {self.compile_seconds:.2g} to compile",
        ]

    def __repr__(self) -> str:
        remarks = [f"  warning       {warning}" for warning in self.warnings]
        return "\n".join(self._outcome("x", _brief(self.x, self._fit)) + remarks)


def _reduced(chi_square: float, scale: Scale) -> str:
    count = scale.degrees_of_freedom
    value = f"{chi_square / count:.6g}" if count > 0 else "none"
    return f"{value} ({count:,} degree{'s' * (count != 1)} of freedom)"


def _brief(x: Any, fit: Fit) -> str:
    arrays = len(fit.variables.shapes)
    if fit.point.size > 12 or fit.variables.carried:
        return f"{fit.point.size:,} values" + (f" in {arrays} arrays" if arrays > 1 else "")
    if fit.base:  # the class of a rotation could not show lists
        x = fit.variables.tree(jax.tree.leaves(x))
    return str(
        jax.tree.map(lambda a: np.vectorize(lambda v: float(f"{v:.7g}"), [float])(a).tolist(), x)
    )
