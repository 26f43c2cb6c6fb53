"""Factorising positive definite matrices of one pattern. The work is done by the library rslab."""

import numpy as np
import rslab
from scipy.sparse import csr_array

from .shifts import Solve


class Cholesky:
    """The analysis of an upper triangle's pattern: an ordering, and what a factor will cost."""

    def __init__(self, pattern: csr_array) -> None:
        self._analysis = rslab.analyze(pattern.T.astype(float), path="ldlt", ordering="amf")
        estimate = self._analysis.estimate_memory()
        self.operations, self.bytes = estimate["factor_flops"], estimate["transient_peak_bytes"]

    def factorise(self, values: np.ndarray) -> Solve:
        try:
            factor = self._analysis.factor(values)
        except RuntimeError:
            raise np.linalg.LinAlgError("singular") from None
        if any(factor.inertia[1:]):
            raise np.linalg.LinAlgError("not positive definite")
        return factor.solve
