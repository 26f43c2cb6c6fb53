"""What a solver sees of a problem: the paper's oracles, on flat float64 vectors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._jaxpr.execution import on_demand
from ._jaxpr.tracing import Tape
from ._model.constraints import has_constraints
from ._model.curvature import noise_like as noise_like
from ._model.curvature import sampled_diagonal as sampled_diagonal
from ._model.curvature import weighted
from ._model.curvature import weighted_noise as weighted_noise
from ._model.jacobian import AutodiffJacobian, Jacobian, on_unit_vectors
from ._model.operators import CgOperators as CgOperators
from ._model.operators import Operator as Operator
from ._model.probing import has_diagonal_hessian as has_diagonal_hessian
from ._model.probing import near as near
from ._model.remote_outliers import Anchor
from ._model.sums import Batch as Batch
from ._model.sums import ExampleSum as ExampleSum
from ._model.sums import with_same_curvature as with_same_curvature
from .losses import Loss
from .problem import Problem
from .pytrees import Layout, Node, has_tracers, host_only, numpy_for, once_if, static
from .regularizers import Regularizer

if TYPE_CHECKING:
    from ._sparse.normal_equations import Analysis
    from ._sparse.sparsity import Sparsity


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


class Probe(NamedTuple):
    image: Any  # Jv
    gauss_newton: Any  # JᵀHJv, with a robust loss's majorant for H


@dataclass(frozen=True)
class Oracles(Node):
    """A problem as a solver sees it. The methods' costs, which solvers count, are stated with them.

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
    #: What the methods of a user's own loss or regularizer compute, so that code follows them.
    signature: Any = static(default=())
    #: `problem.args` in the user's own classes, for the check at the end of a solve.
    given_args: tuple[Any, ...] = host_only()
    #: What the host has worked out for these very data. It is None where the compiled code may run
    #: on other data or outlive the oracles: in a batch of fits, and in `lmrun.functional`.
    findings: dict[Any, Any] | None = host_only()
    #: Only the result of `anchored` has one.
    anchor: Anchor | None = None

    def evaluate(self, x: Array) -> Point:
        """F(x) and the linearisation at x: one evaluation of c."""
        c, tape = self.jacobian.linearize(x)
        c = self.anchor.nearby(self.jacobian, x, c) if self.anchor else c
        return Point(x, c, self.g.value(x) + self.h.value(c), tape)

    def anchored(self, point: Point, is_tight: bool = False) -> tuple[Self, Point]:
        """The problem near this point, and the point, without the bulk of any remote outlier."""
        if not self.h.has_linear_tails:
            return self, point
        anchor = Anchor.at(self.jacobian, self.h, point.x, point.c, point.tape, is_tight)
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
        return self.jacobian.jvp(point.x, point.tape, u)

    def vjp(self, point: Point, v: Array) -> Array:
        """∇c(x)ᵀv: one VJP."""
        return self.jacobian.vjp(point.x, point.tape, v)

    def columns(self, point: Point, indices: Array) -> Array:
        """These columns of ∇c(x), as the rows of an array: one JVP each."""
        # Where the first product forms the matrix, all must be in one batch to share that.
        held = () if self.jacobian.forms_matrix else (point.c, *point.tape)
        return on_unit_vectors(partial(self.jvp, point), point.x.size, indices, held)

    def rows(self, point: Point, indices: Array) -> Array:
        """These rows of ∇c(x): one VJP each."""
        held = () if self.jacobian.forms_matrix else (point.x, *point.tape)
        return on_unit_vectors(partial(self.vjp, point), point.c.size, indices, held)

    def gradient(self, point: Point) -> Array:
        """The gradient of the smooth part h(c(x)): one VJP."""
        return self.vjp(point, self.h.gradient(point.c))

    def stationarity(self, x: Array, gradient: Array) -> Array:
        """The paper's ω(x) for a separable g, else the norm of the gradient mapping."""
        residual = self.g.residual(x, gradient)
        if residual.dtype == np.float64:
            return jnp.linalg.norm(residual)
        largest = jnp.abs(residual).max()  # in float32 the squares of ordinary numbers can vanish
        return largest * jnp.linalg.norm(residual / jnp.where(largest > 0, largest, 1))

    # The rest is for `Solver.configure`, and not for compiled code.

    def lower_bound(self) -> Any:
        """g* + h*, or None unless both are known."""
        if self.g.infimum is None or self.h.infimum is None:
            return None
        parts = self.g.infimum, self.h.infimum
        return sum(parts if has_tracers(parts) else map(float, parts))

    @property
    def has_preconditioner(self) -> bool:
        return bool(self.problem.preconditioner)

    def cg_operators(self, float32: bool, with_hook: bool) -> CgOperators:
        """Jacobian products in float32 and the problem's preconditioner, as far as asked for."""
        float32 &= self.jacobian.is_retraceable
        return CgOperators.of(self.problem, self.variables, self.outputs, float32, with_hook)

    def examples(self) -> ExampleSum | None:
        """c example by example, if it is made of `Examples` and JAX has both its products."""
        jacobian = getattr(self.jacobian, "exact", self.jacobian)  # from before any repair
        if self.problem is None or type(jacobian) is not AutodiffJacobian:
            return None
        findings = {} if self.findings is None else self.findings
        if "examples" not in findings:
            findings["examples"] = ExampleSum.of(self.problem, self.variables)
        return findings["examples"]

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

    def cost_per_column(self) -> float:
        """About how many operations a column of J adds, if the columns are computed in batches."""
        return 1 if self.jacobian.forms_matrix else max(self.jacobian.c.summary.cost, 1)

    def largest_product(self) -> int:
        """About how many numbers the largest array holds that depends on a product's vector."""
        return max(self.variables.size, self.outputs.size, *self.jacobian.product_sizes)

    def probe(self, x: Any, v: Any) -> Probe:
        """Jv and JᵀHJv as NumPy arrays, at the feasible point that is nearest to x."""
        found = _probe(self, x, numpy_for(v).asarray(v, float))
        self.raise_failure()
        return found

    def looks_linear(self, x: Any) -> bool:
        """Whether c has the same JVP at two random points, of which one is near x."""
        random = np.random.default_rng(0)
        v = random.normal(size=x.size)
        here, there = (self.probe(near(point, random), v).image for point in (x, x + v))
        return np.allclose(here, there, rtol=1e-12, atol=0)

    def jvp_at(self, x: Any) -> Callable[[Any], np.ndarray]:
        """v ↦ Jv, as `probe` computes it."""
        return lambda v: self.probe(x, v).image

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

    def keep(self, finding: Any) -> None:
        """Keep an object alive for as long as these oracles are."""
        assert self.findings is not None
        self.findings[id(finding)] = finding

    def with_envelope(self, multipliers: Any, penalties: Any) -> Self:
        """The smooth problem of one round of the augmented Lagrangian."""
        return self.replace(h=self.h.moreau_envelope(multipliers, penalties))

    def with_data(self, data: Sequence[Any]) -> Self:
        """With other arrays of the same shapes in place of those that c reads."""
        c = self.jacobian.c.replace(data=tuple(data))
        return self.replace(jacobian=self.jacobian.replace(c=c))

    def raise_failure(self) -> None:
        """Raise the exception, if any, that a black-box model raised inside compiled code."""
        self.jacobian.raise_failure()


@on_demand
def _probe(oracles: Oracles, x: Array, v: Array) -> Probe:
    """At the feasible point that is nearest to x. One program serves all who ask."""
    point = oracles.evaluate(oracles.g.prox(x, 0.0))
    image = oracles.jvp(point, v)
    return Probe(image, oracles.vjp(point, weighted(oracles.h, point.c, image)))
