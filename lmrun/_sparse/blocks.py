"""The part of a matrix B that belongs to some of the variables."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

#: A variable with this factor on its curvature does not move, and B's pattern stays the same.
HOLDING = 1e40


class Block(NamedTuple):
    #: v ↦ Bv.
    times: Callable[[np.ndarray], np.ndarray]
    #: (shift, free, v) ↦ (B + diag(shift))⁻¹v on the free variables, and 0 on the others.
    solve: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
