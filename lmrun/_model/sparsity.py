"""The pattern of a model's Jacobian: given or detected, and verified by a product."""

from typing import Any

import numpy as np
from jax import Array
from scipy.sparse import csr_array, issparse

from .._jaxpr.sparsity.detection import detect_pattern
from .._sparse.sparsity import Sparsity, has_sparse_square, wrong_rows
from ..errors import InputError
from ..pytrees import Layout
from .jacobian import Jacobian

#: The error, beside the terms of a row, within which the pattern must reproduce a random product.
TOLERANCE, TOLERANCE_INEXACT = 1e-8, 1e-3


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

    random = np.random.default_rng(1)
    v = x * random.uniform(0.5, 1, x.size) * random.choice([-1, 1], x.size)
    tolerance = TOLERANCE_INEXACT if jacobian.is_inexact else TOLERANCE
    wrong = wrong_rows(sparsity.jacobian(jvp), v, jvp(v), tolerance)
    return None if wrong.size else sparsity, wrong


def _product(jacobian: Jacobian, x: Array, u: Array) -> Array:
    _, tape = jacobian.linearize(x)
    return jacobian.jvp(x, tape, u)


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
