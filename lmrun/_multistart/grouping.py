"""Which runs have ended at the same minimum."""

from collections.abc import Callable

import numpy as np

#: Two points are the same within this share of each variable's size, or of its range if less,
_SAME_POINT = 1e-4
#: and in any case within this share of its range.
_SAME_NEAR_ZERO = 1e-8
#: A probe starts this share of the way to another end, and has returned within this share of that.
_PROBE, _RETURNED = 0.02, 0.1
#: The probes for one value of F. Symmetric copies of a minimum can be many.
_MAX_PROBES = 3


def grouped(
    points: np.ndarray,
    objectives: np.ndarray,
    ranges: np.ndarray,
    are_tied: Callable[[float, float], bool],
    end_from: Callable[[np.ndarray], np.ndarray | None],
) -> list[list[int]]:
    """The indices of the ends at each minimum. Those are sorted by F, and so are the groups.

    Ends with the same F are either separate minima, such as two peaks that have changed places, or
    lie in one flat valley. A probe tells which: a run from beside an isolated minimum returns.
    """
    units = np.where(ranges > 0, ranges, 1)

    def is_isolated(x: np.ndarray, other: np.ndarray) -> bool:
        end = end_from(x + (move := _PROBE * (other - x)))
        norm = np.linalg.norm
        return end is None or bool(norm((end - x) / units) <= _RETURNED * norm(move / units))

    groups: list[list[int]] = []
    first_of_level, probes, is_flat = 0, 0, False
    for index in np.argsort(objectives, kind="stable").tolist():
        x, known = points[index], points[[group[0] for group in groups]]
        allowed = _SAME_POINT * np.minimum(abs(x), units) + _SAME_NEAR_ZERO * units
        if (is_same := (abs(known - x) <= allowed).all(axis=1)).any():
            groups[is_same.argmax()].append(index)
            continue
        if not (groups and are_tied(objectives[groups[first_of_level][0]], objectives[index])):
            first_of_level, probes, is_flat = len(groups), 0, False
        elif not is_flat and probes < _MAX_PROBES:
            level = known[first_of_level:]
            nearest = level[np.linalg.norm((level - x) / units, axis=1).argmin()]
            probes, is_flat = probes + 1, not is_isolated(x, nearest)
        if is_flat:
            earlier = [end for group in groups[first_of_level:] for end in group]
            groups[first_of_level:] = [[*earlier, index]]
        else:
            groups.append([index])
    return groups
