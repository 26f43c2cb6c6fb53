"""A sparse J from a VJP for each residual of a term. `_sparse/chain_rule.py` joins the parts."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from lmrun.iterate import Iterate
from lmrun.losses.base import Curvature
from lmrun.oracles import Oracles
from lmrun.pytrees import ravel, static

from .on_host import OnHost, Pending, Weights
from .working_set import Search


class Products(NamedTuple):
    """Of the stage after the gathers, and of that before them."""

    backward: Any
    forward: Any


@dataclass(frozen=True)
class ByBlocks(OnHost):
    """It has `colours` and a shape for each of the two `Products`."""

    shapes: tuple[tuple[int, int], ...] = static()

    @classmethod
    def instead_of(cls, by_columns: OnHost, factors: Any) -> Self:
        colours = Products(factors.row_colours, factors.column_colours)
        lengths = zip(colours, factors.gather.shape, strict=True)
        shapes = tuple((int(own.max()) + 1, length) for own, length in lengths)
        fields: dict[str, Any] = vars(by_columns) | {"colours": colours, "shapes": shapes}
        return cls(**fields)

    def init(self, oracles: Oracles, x: Array) -> tuple[Weights, Pending]:
        products = Products(*map(jnp.zeros, self.shapes))
        return Weights(x, jnp.zeros(oracles.outputs.size)), Pending(products, Search.at(x))

    def _with_more_products(
        self, oracles: Oracles, iterate: Iterate, hessian: Curvature, pending: Any, budget: Array
    ) -> tuple[Iterate, Pending, Array]:
        stages = oracles.jacobian.stages(iterate.point.x, iterate.point.tape)
        pull_back = jax.linear_transpose(stages.after, stages.gathered_shapes)
        rows, columns = (
            (colours == jnp.arange(count)[:, None]).astype(float)
            for colours, (count, _) in zip(self.colours, self.shapes, strict=True)
        )
        rows = jax.vmap(hessian.root)(rows) if oracles.has_blocks else rows
        backward = jax.lax.map(lambda v: ravel(pull_back(v)), rows)
        forward = jax.vmap(lambda u: ravel(stages.before(u)))(columns)
        # Only the gradient decides where a run ends, and the driver repairs that one.
        products = Products(*(jnp.where(jnp.isfinite(p), p, 0) for p in (backward, forward)))
        counted = iterate.spent(vjps=len(rows), jvps=len(columns))
        return counted, pending._replace(products=products), jnp.minimum(budget, 1)
