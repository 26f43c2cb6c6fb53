"""The pattern of a model's Jacobian: given or detected, and verified by a product."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import csr_array, issparse

from .._jaxpr.sparsity.detection import detect_pattern
from .._sparse.patterns import starts_of, with_mixed_rows
from .._sparse.sparsity import Sparsity, has_sparse_square, wrong_rows
from .._support.shortcuts import falling_back, is_plain
from ..errors import InputError
from ..pytrees import Layout, ravel
from .jacobian import AutodiffJacobian, Jacobian
from .on_host import WithTape

if TYPE_CHECKING:
    from .._sparse.chain_rule import Factors

#: The error, beside the terms of a row, within which the pattern must reproduce a random product.
TOLERANCE, TOLERANCE_INEXACT = 1e-8, 1e-3
#: Blocks can pay only if the columns take more operations than this for each entry of J,
_COSTLY_ENTRY = 75
#: and if each of their VJPs, which is slower than a JVP among others, saves this many.
_JVPS_SAVED = 4


def find_sparsity(
    jacobian: Jacobian, pattern: csr_array | None, x: np.ndarray, jvp: Any, most_colours: int
) -> tuple[Sparsity | None, np.ndarray]:
    """None unless JᵀJ is sparse, and the rows in which the pattern fails. `jvp` is that at x."""
    none = None, np.zeros(0, int)
    if pattern is None and not jacobian.forms_matrix:
        pattern = detect_pattern(_product, jacobian, jacobian.c.outputs.size, x.size)
    if pattern is None or not (pattern.nnz and has_sparse_square(pattern)):
        return none
    if (sparsity := Sparsity.of(pattern)).colours.max() >= most_colours:
        return none

    wrong = rows_outside_pattern(jacobian, sparsity, x, jvp)
    return None if wrong.size else sparsity, wrong


def rows_outside_pattern(jacobian: Jacobian, sparsity: Sparsity, x: np.ndarray, jvp: Any) -> Any:
    """The rows in which J at x has an entry that the pattern lacks, as a random product shows."""
    random = np.random.default_rng(1)
    v = x * random.uniform(0.5, 1, x.size) * random.choice([-1, 1], x.size)
    tolerance = TOLERANCE_INEXACT if jacobian.is_inexact else TOLERANCE
    return wrong_rows(sparsity.jacobian(jvp), v, jvp(v), tolerance)


def _product(jacobian: Jacobian, x: Array, u: Array) -> Array:
    _, tape = jacobian.linearize(x)
    return jacobian.jvp(x, tape, u)


def find_factors(jacobian: Jacobian, sparsity: Sparsity, blocks: Any) -> "Factors | None":
    """J by blocks, if that is quicker. `blocks` has one label for the rows that H mixes."""
    colours = int(sparsity.colours.max()) + 1
    is_costly = colours * jacobian.c.summary.cost > _COSTLY_ENTRY * sparsity.pattern.nnz
    has_tape = type(jacobian) is AutodiffJacobian and type(jacobian.on_host) is WithTape
    if is_plain() or not (is_costly and has_tape):
        return None
    from .._sparse.chain_rule import Factors  # which loads its kernel

    with falling_back("the Jacobian by blocks"):
        if patterns := _patterns_of_stages(jacobian):
            after, gather, before = patterns
            after = after if blocks is None else with_mixed_rows(after, blocks)
            return Factors.of(after, gather, before, most_products=colours // _JVPS_SAVED)
    return None


def _patterns_of_stages(jacobian: Jacobian) -> list[csr_array] | None:
    """From the last to the first. One walk finds them all, as the blocks of a larger pattern."""
    *_, x = jacobian.c.program.argument_shapes
    layouts: list[Layout] = []

    def outline(jacobian: Jacobian, x: Array) -> None:
        stages = jacobian.stages(x, jacobian.linearize(x)[1])
        if stages.has_gathers:
            inputs = [stages.gathered_shapes, stages.operand_shapes, x]
            jax.linear_transpose(stages.after, inputs[0])(jacobian.c(x))  # which must be possible
            layouts.extend(map(Layout.of, inputs))

    jax.eval_shape(outline, jacobian, x)
    if not layouts or any(any(layout.is_complex) for layout in layouts):
        return None
    columns = starts_of(np.array([layout.size for layout in layouts]))
    rows = starts_of(np.array([jacobian.c.outputs.size, *np.diff(columns)[:2]]))

    def side_by_side(jacobian: Jacobian, point: Array, tangents: Array) -> Array:
        point = point[: x.size]  # the walk makes it as long as the tangents
        stages = jacobian.stages(point, jacobian.linearize(point)[1])
        parts = map(Layout.unravel, layouts, jnp.split(tangents, columns[1:-1]))
        functions: Any = stages.after, stages.gather, stages.before
        return ravel([function(part) for function, part in zip(functions, parts, strict=True)])

    whole = detect_pattern(side_by_side, jacobian, int(rows[-1]), int(columns[-1]))
    if whole is None:
        return None
    return [whole[rows[k] : rows[k + 1], columns[k] : columns[k + 1]] for k in range(3)]


def given_pattern(sparsity: Any, shape: tuple[int, int]) -> csr_array:
    """An entry that a sparse array stores counts even if it is 0, as it may be at one point."""
    if not issparse(sparsity):
        try:
            sparsity = np.asarray(sparsity, float) != 0
        except (TypeError, ValueError):
            raise InputError(
                f"sparsity must be a sparse array of SciPy or an array, not {sparsity!r:.60}."
            ) from None
    if sparsity.shape != shape:
        raise InputError(
            f"sparsity has the shape {sparsity.shape}. It must have {shape}: "
            "a row for each residual and a column for each variable."
        )
    pattern = csr_array(sparsity, copy=True)
    pattern.sum_duplicates()
    return csr_array((np.ones(pattern.nnz, bool), pattern.indices, pattern.indptr), shape)


def refuse_rows(wrong: np.ndarray, outputs: Layout) -> None:
    if wrong.size:
        raise InputError(
            f"sparsity lacks entries in {wrong.size:,} of its rows. The first is row {wrong[0]}: "
            f"c(x){outputs.locate(wrong[0])} depends on a variable that it does not name."
        )
