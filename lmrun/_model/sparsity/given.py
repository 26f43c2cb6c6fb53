"""The pattern that a user gives as `sparsity`."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array, issparse

from ...errors import InputError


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
