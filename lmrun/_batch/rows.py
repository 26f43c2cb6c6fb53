"""x0 and `args` of many fits, taken apart by `in_axes` as `jax.vmap` would."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from .._model.constraints import limits_of, with_limits
from .._model.variables import flatten_start
from .._support.argument_trees import Arguments, leaves_of, map_arguments
from ..errors import InputError
from ..problem import Problem
from ..pytrees.layout import is_number_list

#: The fits in a sample that are evenly spaced, and how much data is read at a time for the others.
_SPREAD, _NUMBERS_AT_ONCE = 8, 1_000_000


@dataclass(frozen=True)
class Slot:
    """Stands in `args` or in a term where each fit has its own row of this one of the arrays."""

    index: int


def filled(args: Sequence[Any], rows: Any) -> Arguments:
    return map_arguments(lambda leaf: rows[leaf.index] if isinstance(leaf, Slot) else leaf, args)


def with_row(problem: Problem, row: Any) -> Problem:
    """With one fit's own loss, regularizer and limits."""
    h, g, limits = filled([problem.h, problem.g, limits_of(problem)], row)
    return replace(with_limits(problem, limits), h=h, g=g)


class Rows:
    """The mapped arrays are views of the user's, with the fits along their first axis."""

    def __init__(self, x0: Any, args: Sequence[Any], in_axes: Any) -> None:
        self.arrays: list[np.ndarray] = []
        self._names: list[str] = []
        start_axes, *axes = _axes_of(in_axes, len(args))
        self.args = tuple(
            self._marked(f"args[{k}]", arg, axes[k], in_axes is None) for k, arg in enumerate(args)
        )
        self._x0 = self._marked("x0", x0, start_axes, False)
        self._count = self._common_length() if self.arrays else None

    @property
    def count(self) -> int:
        if self._count is None:
            raise InputError(
                "nothing differs between the fits. Pass an array with a row for each fit in args, "
                "or starts with in_axes=(0, None, …)."
            )
        return self._count

    def may_have(self, array: Any) -> bool:
        """Whether it is as long as an array with a row for each fit must be."""
        return np.ndim(array) > 0 and len(array) > 0 and self._count in (None, len(array))

    def add(self, name: str, array: np.ndarray) -> Slot:
        """Another array with a row for each fit."""
        self.arrays.append(array)
        self._names.append(name)
        self._count = self._common_length()
        return Slot(len(self.arrays) - 1)

    def arrays_in(self, *trees: Any) -> dict[int, np.ndarray]:
        """By their slots."""
        return {a.index: self.arrays[a.index] for a in leaves_of(trees) if isinstance(a, Slot)}

    def _marked(self, name: str, value: Any, axes: Any, by_default: bool) -> Any:
        """`value` with a `Slot` for each array that is mapped."""

        def mark(axis: int, leaf: Any) -> Any:
            array = leaf if isinstance(leaf, np.ndarray) else _as_array(leaf)
            if by_default and not np.ndim(array):  # a number or a setting
                return leaf
            if not -np.ndim(array) <= axis < np.ndim(array):
                raise InputError(f"{name} has shape {np.shape(array)}, and so no axis {axis}.")
            self.arrays.append(np.moveaxis(array, axis, 0))
            self._names.append(name)
            return Slot(len(self.arrays) - 1)

        def below(axis: Any, part: Any) -> Any:
            if not (axis is None or (isinstance(axis, int | np.integer) and axis is not True)):
                raise InputError(f"in_axes must hold integers and None, not {axis!r:.60}.")
            if axis is None:
                return part
            return map_arguments(lambda leaf: mark(int(axis), leaf), [part], _is_list_of_numbers)[0]

        try:
            return jax.tree.map(below, axes, value, is_leaf=lambda axis: axis is None)
        except InputError:
            raise
        except ValueError:
            raise InputError(
                f"in_axes has {axes!r:.60} for {name}, which does not fit it."
            ) from None

    def _common_length(self) -> int:
        lengths = dict.fromkeys(zip(self._names, map(len, self.arrays), strict=True))
        if len({length for _, length in lengths}) > 1:
            listed = ", ".join(f"{name} has {length:,}" for name, length in lengths)
            raise InputError(
                f"the number of fits is unclear: {listed}. For what all fits share, put None into "
                "in_axes, which has an entry for x0 and one for each of args."
            )
        if not len(self.arrays[0]):
            raise InputError(f"there are no fits: {self._names[0]} has no rows.")
        return len(self.arrays[0])

    @property
    def shares_start(self) -> bool:
        return "x0" not in self._names

    def start(self, index: int) -> Any:
        return filled([self._x0], [array[index] for array in self.arrays])[0]

    def arguments(self, index: int) -> Arguments:
        return filled(self.args, [array[index] for array in self.arrays])

    def terms(self, problem: Problem, index: int) -> Problem:
        return with_row(problem, [array[index] for array in self.arrays])

    def sample(self, is_eligible: np.ndarray, objectives: np.ndarray) -> list[int]:
        """Fits from all over the data, the worst, and for each array one with each kind of row."""
        eligible = np.flatnonzero(is_eligible)
        if not eligible.size:
            return []
        chosen = set(eligible[np.linspace(0, eligible.size - 1, _SPREAD).astype(int)].tolist())
        chosen.add(int(eligible[objectives[eligible].argmax()]))
        for array in self.arrays_in(self.args).values():
            first_of_kind: dict[int, int] = {}
            rows_at_once = max(1, _NUMBERS_AT_ONCE // max(array[0].size, 1))
            for part in np.split(eligible, range(rows_at_once, eligible.size, rows_at_once)):
                kinds, places = np.unique(_kinds(array[part]), return_index=True)
                first_of_kind = dict(zip(kinds, part[places].tolist(), strict=True)) | first_of_kind
            chosen |= set(first_of_kind.values())
        return sorted(chosen)

    def flat_starts(self, span: slice) -> np.ndarray:
        """One row for each fit in `span`."""
        count = span.stop - span.start
        if self.shares_start:
            return np.tile(flatten_start(self._x0).vector, (count, 1))
        if isinstance(self._x0, Slot):
            return np.asarray(self.arrays[self._x0.index][span], float).reshape(count, -1)
        return np.array([flatten_start(self.start(k)).vector for k in range(span.start, span.stop)])


def _kinds(rows: np.ndarray) -> np.ndarray:
    """A number for each row, from what a function may treat in a way of its own."""
    rows = np.asarray(rows).real.reshape(len(rows), -1)
    rises, falls = rows[:, 1:] > rows[:, :-1], rows[:, 1:] < rows[:, :-1]
    traits = rises, falls, rows < 0, rows == 0, rows > 1, ~np.isfinite(rows)
    return np.packbits([trait.any(axis=1) for trait in traits], axis=0)[0]


def _axes_of(in_axes: Any, arguments: int) -> Sequence[Any]:
    if in_axes is None:
        return [None] + [0] * arguments
    if not isinstance(in_axes, tuple | list):
        return [in_axes] * (1 + arguments)
    if len(in_axes) != 1 + arguments:
        raise InputError(
            f"in_axes needs {1 + arguments} entries, one for x0 and one for each of args, "
            f"and has {len(in_axes)}."
        )
    return in_axes


def _is_list_of_numbers(value: Any) -> bool:
    return isinstance(value, list) and is_number_list(value)


def _as_array(leaf: Any) -> Any:
    if not (isinstance(leaf, list | range) or hasattr(leaf, "__array__")):
        return np.empty(())
    if isinstance(leaf, jax.Array) and not isinstance(leaf.dtype, np.dtype):
        raise InputError(
            "random keys cannot be mapped. Pass jax.random.key_data(keys), or the draws."
        )
    try:
        return np.asarray(leaf)
    except ValueError:
        raise InputError(
            "all fits need data of one shape. Pad shorter rows with NaN, and give the padding an "
            "infinite sigma."
        ) from None
