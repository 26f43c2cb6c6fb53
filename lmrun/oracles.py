"""What a solver sees of a problem: the paper's oracles, on flat float64 vectors."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._jaxpr.tracing import Tape
from ._model.chart import Chart, base_of, with_base
from ._model.constraints import has_constraints
from ._model.curvature import noise_like as noise_like
from ._model.curvature import sampled_diagonal as sampled_diagonal
from ._model.curvature import weighted_noise as weighted_noise
from ._model.jacobian import AutodiffJacobian, Jacobian
from ._model.on_host import seeds_of as seeds_of
from ._model.operators import CgOperators as CgOperators
from ._model.operators import Operator as Operator
from ._model.probing import has_diagonal_hessian as has_diagonal_hessian
from ._model.probing import near as near
from ._model.remote_outliers import Anchor
from ._model.sums import Batch as Batch
from ._model.sums import ExampleSum as ExampleSum
from ._model.sums import with_same_curvature as with_same_curvature
from .floats import epsilon
from .losses import Loss
from .problem import Problem
from .pytrees import Layout, Node, Vector, has_tracers, host_only, numpy_for, once_if, static
from .regularizers import Regularizer

if TYPE_CHECKING:
    from ._model.lagrangian import Lagrangian
    from ._sparse.normal_equations import Analysis
    from ._sparse.sparsity import Sparsity

T = TypeVar("T")


class Point(NamedTuple):
    """A point at which c has been evaluated, and is ready for Jacobian products.

    Attributes:
        x: The point.
        c: c(x).
        objective: F(x).
        tape: What the forward pass left for the products at x.
    """

    x: Array
    c: Array
    objective: Array
    tape: Tape


@dataclass(frozen=True)
class Oracles(Node):
    """A problem as a solver sees it. The methods' costs, which solvers count, are stated with them.

    The methods can be traced. Given NumPy's arrays, they call the compiled model and return such.

    Attributes:
        h: The loss, with `value(c)` and `gradient(c)`. Its calls are cheap, and not counted.
        g: The regularizer, with `value(x)` and `prox(x, step)`.
        variables: How x0 lies in the flat vector; `variables.size` is the number of variables.
        outputs: The same for the values of c.
    """

    jacobian: Jacobian
    h: Loss
    g: Regularizer
    variables: Layout = static()
    outputs: Layout = static()
    #: For tracing the problem's hooks. Compiled code does not see it.
    problem: Problem = host_only()
    #: `problem.args` in the user's own classes, for the check at the end of a solve.
    given_args: tuple[Any, ...] = host_only()
    #: What the host has worked out for these very data. It is None where the compiled code may run
    #: on other data or outlive the oracles: in a batch of fits, and in `lmrun.functional`.
    findings: dict[Any, Any] | None = host_only()
    #: Where the data lie, as `host_settings` takes it.
    device: Any = host_only()
    #: Only the result of `anchored` has one.
    anchor: Anchor | None = None
    #: The user's multipliers for a warm start, as a vector of the size of c.
    multipliers: Vector | None = None
    #: With variables on manifolds, x holds the coordinates in this chart.
    chart: Chart | None = static(default=None)

    def _model_for(self, x: Any) -> Any:
        return self.jacobian.on_host if type(x) is np.ndarray else self.jacobian

    def evaluate(self, x: Vector) -> Point:
        """F(x) and the linearisation at x: one evaluation of c."""
        model = self._model_for(x)
        c, tape = model.linearize(x)
        c = self.anchor.nearby(model, x, c) if self.anchor else c
        return Point(x, c, self.g.value(x) + self.h.value(c), tape)

    def anchored(self, point: Point, is_tight: bool = False) -> tuple[Self, Point]:
        """The problem near this point, and the point, without the bulk of any remote outlier."""
        if not self.h.has_linear_tails:
            return self, point
        model = self._model_for(point.x)
        anchor = Anchor.at(model, self.h, point.x, point.c, point.tape, is_tight)
        near = self.replace(anchor=anchor)
        return near, near._with_values(point, anchor.drawn_in)

    def unanchored(self, point: Point) -> Point:
        """A point of the anchored problem, with the true c and F."""
        return self._with_values(point, self.anchor.restored(point.c)) if self.anchor else point

    def _with_values(self, point: Point, c: Array) -> Point:
        assert self.anchor

        def objective() -> Array:
            return self.g.value(point.x) + self.h.value(c)

        is_changed = self.anchor.is_remote.any()
        return point._replace(c=c, objective=once_if(is_changed, objective, point.objective))

    def jvp(self, point: Point, u: Array) -> Array:
        """∇c(x)u: one JVP."""
        return self._model_for(point.x).jvp(point.x, point.tape, u)

    def vjp(self, point: Point, v: Array) -> Array:
        """∇c(x)ᵀv: one VJP."""
        return self._model_for(point.x).vjp(point.x, point.tape, v)

    def columns(self, point: Point, colours: np.ndarray | None = None) -> Array:
        """The columns of ∇c(x) as rows, or their sums by the variables' colours: one JVP each."""
        return self._model_for(point.x).columns(point.x, point.tape, colours)

    def rows(self, point: Point) -> Array:
        """The rows of ∇c(x): one VJP each."""
        return self._model_for(point.x).rows(point.x, point.tape)

    def gradient(self, point: Point) -> Array:
        """The gradient of the smooth part h(c(x)): one VJP."""
        return self.vjp(point, self.h.gradient(point.c))

    def gauss_newton(self, point: Point) -> Operator:
        """v ↦ JᵀHJv, with a robust loss's majorant for H: one JVP and one VJP each time."""
        hessian = self.h.gauss_newton_curvature(point.c, 1.0)
        return lambda v: self.vjp(point, hessian.times(self.jvp(point, v)))

    def stationarity(self, x: Array, gradient: Array) -> Array:
        """The paper's ω(x) for a separable g, else the norm of the gradient mapping."""
        residual = self.g.residual(x, gradient)
        if residual.dtype == np.float64:
            return numpy_for(residual).sqrt(residual @ residual)
        largest = jnp.abs(residual).max()  # in float32 the squares of ordinary numbers can vanish
        return largest * jnp.linalg.norm(residual / jnp.where(largest > 0, largest, 1))

    # These are for the driver. Without a chart, a point and its coordinates x are the same.

    @property
    def ambient(self) -> Layout:
        """How x0 lies in a point."""
        return self.chart.ambient if self.chart else self.variables

    @property
    def base(self) -> Any:
        if self.chart is None:
            return None
        return base_of(self.problem.args).point if self.problem else self.jacobian.c.data[-1]  # type: ignore[union-attr]

    def point(self, x: Any) -> Any:
        return self.chart.point(self.base, x) if self.chart else x

    def has_outgrown_chart(self, x: Any) -> Any:
        return self.chart.is_outgrown(x) if self.chart else np.False_

    def at_base(self, base: Any) -> Self:
        if base is None:
            return self
        if self.problem is None:
            return self.replace(jacobian=self.jacobian.at_base(base, None))
        problem = replace(self.problem, args=with_base(self.problem.args, base))
        jacobian, given = (
            self.jacobian.at_base(base, problem.args),
            with_base(self.given_args, base),
        )
        return self.replace(jacobian=jacobian, problem=problem, given_args=given)

    def placed(self, point: Any) -> tuple[Self, Any]:
        """The oracles in the chart about this point, and its coordinates there."""
        return (self.at_base(point), self.chart.coordinates(point)) if self.chart else (self, point)

    # The rest is for `Solver.configure`, and not for compiled code.

    def lower_bound(self) -> Any:
        """g* + h*, or None unless both are known."""
        if self.g.infimum is None or self.h.infimum is None:
            return None
        parts = self.g.infimum, self.h.infimum
        return sum(parts if has_tracers(parts) else map(float, parts))

    @property
    def accuracy(self) -> float:
        """The relative error of a product with J."""
        return max(float(self.jacobian.accuracy), epsilon())

    @property
    def has_preconditioner(self) -> bool:
        return bool(self.problem.preconditioner)

    def cg_operators(self, float32: bool, with_hook: bool) -> CgOperators:
        """Jacobian products in float32 and the problem's preconditioner, as far as asked for."""
        float32 &= self.jacobian.is_retraceable
        arguments = self.problem, self.variables, self.outputs, float32, with_hook
        return self.remembered(("CG", float32, with_hook), lambda: CgOperators.of(*arguments))

    def examples(self) -> ExampleSum | None:
        """c example by example, if it is made of `Examples` and JAX has both its products."""
        jacobian = getattr(self.jacobian, "exact", self.jacobian)  # from before any repair
        if self.problem is None or type(jacobian) is not AutodiffJacobian:
            return None
        return self.remembered("examples", lambda: ExampleSum.of(self.problem, self.variables))

    def remembered(self, key: Hashable, find: Callable[[], T]) -> T:
        """`find()`, which a plan does only once for the same data."""
        findings = {} if self.findings is None else self.findings
        if key not in findings:
            findings[key] = find()
        return findings[key]

    @property
    def is_chunked(self) -> bool:
        return (examples := self.examples()) is not None and examples.is_chunked

    def data_size(self) -> int:
        """The numbers in the problem's data."""
        return sum(map(np.size, jax.tree.leaves(self.jacobian)))

    def footprint(self) -> int:
        """The numbers that a product reads and writes: x, c, the tape and the problem's data."""
        point = self.variables.size + self.outputs.size + 1 + self.jacobian.tape_size
        return point + self.data_size()

    def feasible_point(self, x: Any) -> Point:
        """The feasible point that is nearest to x."""
        return self.evaluate(self.g.prox(x if has_tracers(x) else np.asarray(x), 0.0))

    def jvp_at(self, x: Any) -> Operator:
        """v ↦ Jv, at the feasible point that is nearest to x."""
        return partial(self.jvp, self.feasible_point(x))

    def gauss_newton_at(self, x: Any) -> Operator:
        """`gauss_newton` at that point."""
        return self.gauss_newton(self.feasible_point(x))

    def looks_linear(self, x: Any) -> bool:
        """Whether c has the same JVP at two random points, of which one is near x."""
        random = np.random.default_rng(0)
        v = random.normal(size=x.size)
        here, there = (self.jvp_at(near(point, random))(v) for point in (x, x + v))
        return np.allclose(here, there, rtol=1e-12, atol=0)

    def sparsity(self, x: Any, most_colours: int) -> "Sparsity | None":
        """The pattern of J with its colours, verified near x. None unless JᵀJ is sparse."""
        if self.findings is None:
            return None
        from ._model.sparsity import find_sparsity, given_pattern, refuse_rows  # these load SciPy

        x, pattern = np.asarray(x), self.problem.sparsity
        if self.has_sparse_jac(x):  # whose pattern holds at this very point
            matrix = self.jacobian.given_sparse(x)
            pattern = given_pattern(matrix, matrix.shape)
        elif "sparsity" in self.findings:
            return self.findings["sparsity"]
        else:
            x = near(x, np.random.default_rng(0))
        found, wrong = find_sparsity(self.jacobian, pattern, x, self.jvp_at(x), most_colours)
        if self.problem.sparsity is not None:
            refuse_rows(wrong, self.outputs)
        self.findings["sparsity"] = found
        return found

    def with_analysis_of(self, other: Self, x: np.ndarray) -> Self:
        """For the same program with other data. The analysis is kept if its pattern still holds."""
        findings: Any = other.findings
        if not {"kkt", "analysis"} & findings.keys():
            return self
        pairs = zip(self.jacobian.c.data, other.jacobian.c.data, strict=True)
        if not all(np.array_equal(a, b) for a, b in pairs if getattr(a.dtype, "kind", "") != "f"):
            return self
        if "kkt" in findings:  # which is verified where it is used
            return self.replace(findings={"kkt": findings["kkt"]})
        found = {key: findings.get(key) for key in ("sparsity", "analysis")}
        if not all(found.values()):
            return self
        from ._model.sparsity import rows_outside_pattern

        x = near(x, np.random.default_rng(0))
        wrong = rows_outside_pattern(self.jacobian, found["sparsity"], x, self.jvp_at(x))
        return self if wrong.size else self.replace(findings=found)

    def has_sparse_jac(self, x: Any) -> bool:
        """Whether the user's `jac` returns a sparse array, whose pattern may change with x."""
        may_have = callable(self.problem.jac) and self.problem.sparsity is None
        return may_have and self.jacobian.given_sparse(np.asarray(x)) is not None

    def normal_equations(self, x: Any, most_colours: int) -> "Analysis | None":
        """What factorises JᵀHJ for a block-diagonal H. None unless that is sparse."""
        if self.findings is None:
            return None
        if "analysis" not in self.findings and (sparsity := self.sparsity(x, most_colours)):
            from ._model.sparsity import find_factors
            from ._sparse.normal_equations import Analysis  # which loads Numba

            given = self.jacobian.given_sparse if self.has_sparse_jac(x) else None
            blocks = self.h.hessian_blocks(self.outputs.size) if self.has_blocks else None
            sparsity = sparsity if blocks is None else sparsity.widened(blocks)
            if sparsity and not (given and self.has_blocks):
                factors = find_factors(self.jacobian, sparsity, blocks)
                self.findings["analysis"] = Analysis(sparsity, given, factors)
        return self.findings.get("analysis")

    def lagrangian(self, rows: np.ndarray) -> "Lagrangian":
        """The second derivatives, and these rows of J."""
        from ._model.lagrangian import Lagrangian  # which loads the sparse solvers

        return Lagrangian(self.jacobian, self.h, rows)

    @property
    def has_constraints(self) -> bool:
        return has_constraints(self.outputs)

    @property
    def has_blocks(self) -> bool:
        """The Hessian of h is block-diagonal, and not diagonal."""
        return not self.h.elementwise and self.h.hessian_blocks(self.outputs.size) is not None

    @property
    def is_known_to_be_sparse(self) -> bool:
        """Whether `normal_equations` has been found already."""
        return "analysis" in (self.findings or ())

    def with_envelope(self, multipliers: Any, penalties: Any) -> Self:
        """The smooth problem of one round of the augmented Lagrangian."""
        return self.replace(h=self.h.moreau_envelope(multipliers, penalties))

    def with_data(self, data: Sequence[Any]) -> Self:
        """With other arrays of the same shapes in place of those that c reads."""
        c = self.jacobian.c.replace(data=tuple(data))
        return self.replace(jacobian=self.jacobian.replace(c=c))
