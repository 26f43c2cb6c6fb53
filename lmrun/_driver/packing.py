"""Many small arrays as one, since each argument of compiled code costs as much as a small step."""

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np

Packed = tuple[Any, list[Any]]


class Packing:
    """The float64 arrays of a list lie in one vector. The others stay as they are."""

    def __init__(self, like: Sequence[Any]) -> None:
        self.shapes = {at: a.shape for at, a in enumerate(like) if a.dtype == np.float64}
        self.others = [at for at in range(len(like)) if at not in self.shapes]

    def pack(self, arrays: Sequence[Any]) -> Packed:
        """Copies, which later changes of `arrays` do not reach."""
        others = [arrays[at] for at in self.others]
        vector = np.concatenate([arrays[at] for at in self.shapes], axis=None)
        return vector, [a.copy() if isinstance(a, np.ndarray) else a for a in others]

    def unpack(self, packed: Packed) -> list[Any]:
        vector, others = packed
        arrays = dict(zip(self.others, others, strict=True))
        ends = accumulate(map(math.prod, self.shapes.values()))
        for (at, shape), end in zip(self.shapes.items(), ends, strict=True):
            arrays[at] = vector[end - math.prod(shape) : end].reshape(shape)
        return [arrays[at] for at in sorted(arrays)]
