"""The description of a problem, as users and plug-ins write it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from . import checks
from .errors import InputError
from .losses import Loss, Squares, named_loss
from .regularizers import Regularizer

#: SciPy's names for the ways to take differences.
SCHEMES = "2-point", "3-point", "cs"


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    """Minimise F(x) = g(x) + h(c(x, *args)), starting from x0.

    Attributes:
        c: A smooth JAX function; with `jac`, any smooth Python function.
        x0: A list, an array or any pytree.
        h: A `Loss`, or a smooth convex JAX function. The default is the sum of squares.
        g: A `Regularizer`. The default is zero.
        args: Extra arguments of `c` and of the hooks, such as data.
        jac: For a c that JAX cannot trace: "2-point", "3-point", "cs", or a function
            `jac(x, *args)` that returns the Jacobian. c and `jac` then get NumPy arrays.
        fixed: The variables that stay at their start: a key of x0, a list of keys, a list of
            indices into the flattened x0, or booleans in the shape of x0.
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
    """

    c: Callable[..., Any]
    x0: Any
    h: Loss | Callable[[Any], Any] = field(default_factory=Squares)
    g: Regularizer | None = None
    args: tuple[Any, ...] = ()
    jac: str | Callable[..., Any] | None = None
    fixed: Any = None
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

    def __post_init__(self) -> None:
        if not callable(self.c):
            raise InputError(f"c (the residual) must be a function, not {self.c!r:.60}.")
        if isinstance(self.h, str):
            object.__setattr__(self, "h", named_loss(self.h))
        if isinstance(self.h, type) or not (isinstance(self.h, Loss) or callable(self.h)):
            raise InputError(
                f"h (the loss) must be a function or a loss such as lmrun.losses.Squares(), "
                f"not {self.h!r:.60}."
            )
        if not isinstance(self.g, Regularizer | None):
            raise InputError(
                f"g (the regularizer) must be None or a regularizer such as "
                f"lmrun.regularizers.L1(0.1), not {self.g!r:.60}."
            )
        if not isinstance(self.args, tuple | list):
            raise InputError("args must be a tuple: write args=(data,) for a single argument.")
        if (self.jvp is None) != (self.vjp is None):
            raise InputError("jvp and vjp must be given together.")
        if self.jac is not None and self.jvp is not None:
            raise InputError("jac takes the place of jvp and vjp: give one or the other.")
        if not (self.jac is None or callable(self.jac)):
            checks.one_of(*SCHEMES)("jac", f"{self.jac!s:.60}")
