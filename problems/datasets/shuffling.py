"""NumPy's shuffle of a long range, in a third of its time. Importing this loads Numba.

Each swap waits for memory. With the draws out of the way, the processor waits for many at once.
"""

import numpy as np

from lmrun._support.numba_kernels import kernel

_DRAWS = 2**16


def shuffled_range(count: int, random: np.random.Generator) -> np.ndarray:
    """The same as `random.permutation(count)`, for a count below 2³²."""
    partners, last = np.empty(count, np.uint32), count - 1
    while last > 0:
        draws = random.integers(2**32, size=_DRAWS, dtype=np.uint32)
        last = _choose_partners(draws, partners, last, 2 ** last.bit_length() - 1)
    order = np.arange(count, dtype=np.uint32)
    _swap(order, partners)
    return order


@kernel
def _choose_partners(draws: np.ndarray, partners: np.ndarray, last: int, mask: int) -> int:
    """From `last` down, give each place one at or below it, by rejection. Return the next place."""
    for draw in draws:
        if last == 0:
            break
        if last <= mask >> 1:
            mask >>= 1
        partners[last] = partner = draw & mask
        last -= partner <= last
    return last


@kernel
def _swap(order: np.ndarray, partners: np.ndarray) -> None:
    for place in range(len(order) - 1, 0, -1):
        partner = partners[place]
        order[place], order[partner] = order[partner], order[place]
