"""A pattern with its colours, which products have shown to give the whole Jacobian."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ...errors import InputError
from ..probing import near
from .detection import detect_pattern

if TYPE_CHECKING:
    from ...oracles import Oracles

#: JᵀJ is sparse only if no row of J is long. This limits the length of the row that a typical
#: entry lies in, and with it the work of forming JᵀJ.
MAX_ROW_LENGTH = 300
#: The error, beside the terms of a row, within which the pattern must reproduce a random product.
_TOLERANCE, _TOLERANCE_INEXACT = 1e-8, 1e-3


class Sparsity(NamedTuple):
    pattern: csr_array
    #: For each variable. Those of one colour share no residual.
    colours: np.ndarray

    def jacobian_at(self, oracles: "Oracles", x: np.ndarray) -> csr_array:
        """J, from one product for each colour."""
        seeds = (self.colours == colour for colour in range(self.colours.max() + 1))
        products = np.array([oracles.probe(x, seed).image for seed in seeds])
        indices, starts = self.pattern.indices, self.pattern.indptr
        rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        entries = products[self.colours[indices], rows]
        return csr_array((entries, indices, starts), self.pattern.shape)


def find_sparsity(oracles: "Oracles", x0: np.ndarray, most_colours: int) -> Sparsity | None:
    """None unless JᵀJ is sparse. A wrong pattern of the user's is an error."""
    given = oracles.problem.sparsity
    pattern = detect_pattern(oracles.jacobian, x0.size) if given is None else given
    if pattern is None or not pattern.nnz:
        return None
    lengths = np.diff(pattern.indptr).astype(float)
    if lengths @ lengths > MAX_ROW_LENGTH * pattern.nnz:
        return None
    from ...sparse.colouring import colour_columns

    sparsity = Sparsity(pattern, colour_columns(pattern))
    if sparsity.colours.max() >= most_colours:
        return None
    if not (wrong := _wrong_rows(sparsity, oracles, x0)).size:
        return sparsity
    if given is not None:
        raise InputError(
            f"sparsity lacks entries: c(x){oracles.outputs.locate(wrong[0])} depends on a variable "
            f"that row {wrong[0]} does not name. That is so in {wrong.size:,} of its rows."
        )
    return None


def _wrong_rows(sparsity: Sparsity, oracles: "Oracles", x0: np.ndarray) -> np.ndarray:
    random, jacobian = np.random.default_rng(0), oracles.jacobian
    x = near(x0, random)
    v = x * random.uniform(-1, 1, x.size)
    matrix, image = sparsity.jacobian_at(oracles, x), oracles.probe(x, v).image
    if jacobian.is_black_box:
        image = jacobian.model.slope(x, v)  # type: ignore[attr-defined]
    with np.errstate(all="ignore"):  # a row that is not finite shows nothing
        sizes = abs(matrix) @ np.abs(x)
        tolerance = _TOLERANCE_INEXACT if jacobian.is_inexact else _TOLERANCE
        allowed = tolerance * (sizes + 1e-4 * np.nanmedian(sizes))
        return np.flatnonzero(np.abs(matrix @ v - image) > allowed)
