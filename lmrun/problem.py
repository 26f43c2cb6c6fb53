"""The description of a problem, as users and plug-ins write it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from . import checks
from ._examples.functions import as_function
from .errors import InputError
from .losses import Loss, Smooth, Squares, named_loss
from .losses.branches import ByBranch as LossByBranch
from .regularizers import Regularizer, Separable
from .regularizers.branches import ByBranch as RegularizerByBranch

#: SciPy's names for the ways to take differences.
SCHEMES = "2-point", "3-point", "cs"


@dataclass(frozen=True, eq=False)
class Constraint:
    """The constraint lower ≤ function(x, *args) ≤ upper, which gets the `args` of the problem.

    Attributes:
        function: A smooth JAX function that returns a number or an array.
        lower, upper: Numbers, or arrays in the shape of its values. Equal limits make an equality.
            In a batch they may have a first axis more, with a row for each fit.
        keep_feasible: The model is never called where this inequality is violated.
    """

    function: Callable[..., Any]
    lower: Any = -math.inf
    upper: Any = math.inf
    keep_feasible: Any = False

    # SciPy's names
    lb = property(lambda self: self.lower)
    ub = property(lambda self: self.upper)


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    """Minimise F(x) = g(x) + h(c(x, *args)), within the constraints, starting from x0.

    Attributes:
        c: A smooth JAX function, such as an `Examples`; with `jac`, any smooth Python function.
            A dict or a tuple of functions gives one branch of c(x) each.
        x0: A list, an array or any pytree.
        h: A `Loss`, or a smooth convex JAX function. A dict or a tuple has one for each branch of
            c(x). The default is the sum of squares, also for a branch that is left out.
        g: A `Regularizer`, or a dict or a tuple with one for each branch of x. The default is zero.
        constraints: A `Constraint`, SciPy's `LinearConstraint` on the flattened x, its
            `NonlinearConstraint` with a JAX function of x, one of SLSQP's dicts, or a list of them.
        multipliers: For a warm start, an array for each constraint, such as `result.multipliers`.
        sigma: The standard deviation of each value of c: a number, or in the shape of c(x), with
            inf for one that is left out. Or their covariance matrix. h then acts on c/sigma.
        args: Extra arguments of `c` and of the hooks, such as data.
        jac: For a c that JAX cannot trace: "2-point", "3-point", "cs", or a function
            `jac(x, *args)` that returns the Jacobian. c and `jac` then get NumPy arrays.
        fixed: The variables that stay at their start: a key of x0 or a name as in a summary, a list
            of these, a list of indices into the flattened x0, or booleans in the shape of x0.
        manifold: One of `lmrun.manifolds`, or a dict or a tuple with one for each branch of x.
        sparsity: The entries of the Jacobian that can be nonzero, as a sparse array of SciPy or an
            array, with a row for each value of c. Only a c that `auto` cannot see through needs it.
        jvp: `jvp(x, u, *args)` returns ∇c(x)u, in place of automatic differentiation.
        vjp: `vjp(x, v, *args)` returns ∇c(x)ᵀv. It goes together with `jvp`.
        preconditioner: For `auto`; see `lmrun.preconditioners`.
        metrics: `metrics(x)` returns named numbers that describe a solution.
        track: `track(x)` returns named numbers that become columns of the trace.
        arrays: `arrays(x)` returns the named arrays that a run saves.
        plot: `plot(x, figure)` draws a solution on a Matplotlib figure.
        export: `export(x)` returns the solution as text in other formats, by suffix, such as
            `{".g2o": text}`. A run saves that as `solution.g2o`.
        provenance: Where the data came from, for the record of a run.
        minimum: The least F, if it is known. A plot of the gap measures from it.
        warnings: Sentences about the data, which a result repeats among its own.
    """

    c: Any
    x0: Any
    h: Any = field(default_factory=Squares)
    g: Any = None
    constraints: Any = ()
    multipliers: Any = None
    sigma: Any = None
    args: tuple[Any, ...] = ()
    jac: str | Callable[..., Any] | None = None
    fixed: Any = None
    manifold: Any = None
    sparsity: Any = None
    jvp: Callable[..., Any] | None = None
    vjp: Callable[..., Any] | None = None
    preconditioner: Callable[..., Callable[[Any], Any]] | None = None
    metrics: Callable[[Any], Mapping[str, float]] | None = None
    track: Callable[[Any], Mapping[str, float]] | None = None
    arrays: Callable[[Any], Mapping[str, Any]] | None = None
    plot: Callable[[Any, Any], None] | None = None
    export: Callable[[Any], Mapping[str, str]] | None = None
    provenance: Mapping[str, str] = field(default_factory=dict)
    minimum: float | None = None
    warnings: Sequence[str] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "c", as_function(self.c))
        object.__setattr__(self, "h", as_loss(self.h))
        object.__setattr__(self, "g", as_regularizer(self.g))
        object.__setattr__(self, "constraints", _as_constraints(self.constraints))
        checks.validate(self, minimum=checks.optional(checks.finite))
        if not isinstance(self.warnings, tuple | list):
            raise InputError(f"warnings must be a list of sentences, not {self.warnings!r:.60}.")
        if not isinstance(self.args, tuple | list):
            raise InputError("args must be a tuple: write args=(data,) for a single argument.")
        if (self.jvp is None) != (self.vjp is None):
            raise InputError("jvp and vjp must be given together.")
        if self.jac is not None and self.jvp is not None:
            raise InputError("jac takes the place of jvp and vjp: give one or the other.")
        if not (self.jac is None or callable(self.jac)):
            checks.one_of(*SCHEMES)("jac", f"{self.jac!s:.60}")


def as_loss(h: Any, f_scale: float = 1.0) -> Any:
    """A `Loss`, or a function as it is. `f_scale` is for those that are given by name."""

    def of_branch(term: Any) -> Loss:
        loss = Squares() if term is None else as_loss(term, f_scale)
        return loss if isinstance(loss, Loss) else Smooth(loss)

    if isinstance(h, str):
        return named_loss(h, f_scale)
    if isinstance(h, dict | tuple | list):
        return LossByBranch(_mapped(of_branch, h))
    if isinstance(h, type) or not (isinstance(h, Loss) or callable(h)):
        raise InputError(
            f"h (the loss) must be a function or a loss such as lmrun.losses.Squares(), "
            f"not {h!r:.60}."
        )
    return h


def as_regularizer(g: Any) -> Regularizer | None:
    if isinstance(g, dict | tuple | list):
        return RegularizerByBranch(_mapped(lambda term: as_regularizer(term) or Separable(), g))
    if not isinstance(g, Regularizer | None):
        raise InputError(
            f"g (the regularizer) must be None or a regularizer such as "
            f"lmrun.regularizers.L1(0.1), not {g!r:.60}."
        )
    return g


def _mapped(convert: Callable[[Any], Any], terms: Any) -> Any:
    if isinstance(terms, dict):
        return {key: convert(term) for key, term in terms.items()}
    return tuple(map(convert, terms))


def is_constraint(value: Any) -> bool:
    return hasattr(value, "lb") and any(hasattr(value, name) for name in ("A", "fun", "function"))


def _as_constraints(given: Any) -> tuple[Any, ...]:
    listed = () if given is None else given if isinstance(given, tuple | list) else (given,)
    listed = [_from_dict(c) if isinstance(c, dict) else c for c in listed]
    for constraint in listed:
        if not is_constraint(constraint):
            raise InputError(
                "constraints must be a list of lmrun.Constraint, scipy.optimize.LinearConstraint "
                f"and NonlinearConstraint, not {constraint!r:.60}."
                + " Limits on single variables belong in bounds."
                * hasattr(constraint, "lb")
            )
    return tuple(listed)


def _from_dict(constraint: dict[str, Any]) -> Any:
    """The form that SciPy's SLSQP takes, in which an inequality is fun(x) ≥ 0."""
    from scipy.optimize import NonlinearConstraint

    kind, args = str(constraint.get("type")).lower(), constraint.get("args", ())
    if kind not in ("eq", "ineq") or not callable(fun := constraint.get("fun")):
        raise InputError('a dict in constraints needs a "type", "eq" or "ineq", and a "fun".')
    jac = constraint.get("jac")
    given = {"jac": lambda x: jac(x, *args)} if callable(jac) else {}
    return NonlinearConstraint(lambda x: fun(x, *args), 0, 0 if kind == "eq" else math.inf, **given)
