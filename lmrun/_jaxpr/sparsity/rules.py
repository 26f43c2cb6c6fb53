"""How each of JAX's operations passes on what its operands read.

A value is one of three things. A NumPy array is *known*, since it follows from the data alone.
`VARYING` stands for one that changes with x. A `Tangent` is linear in the direction u of a JVP.
A rule may name variables that an entry does not read, but it must leave none out.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ..interpreter import by_xla
from ..numpy_rules import ELEMENTWISE, numpy_function
from .index_sets import EMPTY, IndexSets
from .windows import OUTSIDE, Windows

VARYING = object()
#: A convolution with more taps than this is no stencil.
_MAX_TAPS = 400


class Tangent(NamedTuple):
    #: For each entry, the number of the set of variables that it reads.
    sets: np.ndarray


def is_known(value: Any) -> bool:
    return value is not VARYING and not isinstance(value, Tangent)


def sets_of(value: Any, shape: Sequence[int] = ()) -> np.ndarray:
    return value.sets if isinstance(value, Tangent) else np.broadcast_to(np.int32(EMPTY), shape)


def evaluate(eqn: Any, operands: list[Any]) -> Any:
    """An operation on known values. A gather, which is the usual one, needs no compiler."""
    if eqn.primitive.name == "gather":
        places = Windows.of(eqn).places(operands[1])
        if (places != OUTSIDE).all():
            return np.ravel(operands[0])[places]
    return (numpy_function(eqn) or by_xla(eqn))(*operands)


def propagate(store: IndexSets, eqn: Any, operands: list[Any]) -> list[np.ndarray]:
    """The sets of each result of an operation that has a tangent among its operands."""
    store.require_room(max(v.aval.size for v in eqn.outvars))
    name = eqn.primitive.name
    rule = _RULES.get(name, _elementwise if name in ELEMENTWISE else _opaque)
    results = rule(store, eqn, *operands)
    results = results if isinstance(results, list) else [results] * len(eqn.outvars)
    return [np.broadcast_to(r, v.aval.shape) for r, v in zip(results, eqn.outvars, strict=True)]


def _all_sets(eqn: Any, operands: Sequence[Any]) -> list[np.ndarray]:
    return [sets_of(value, v.aval.shape) for value, v in zip(operands, eqn.invars, strict=False)]


def _opaque(store: IndexSets, eqn: Any, *operands: Any) -> np.ndarray:
    """Every result may read all that any operand reads."""
    return reduce(store.union, (store.along(s, range(s.ndim)) for s in map(sets_of, operands)))


def _elementwise(store: IndexSets, eqn: Any, *operands: Any) -> np.ndarray:
    return reduce(store.union, [value.sets for value in operands if isinstance(value, Tangent)])


def _product(store: IndexSets, eqn: Any, *operands: Any) -> np.ndarray:
    sets = _elementwise(store, eqn, *operands)
    for factor in filter(is_known, operands):
        sets = sets if np.all(factor) else np.where(factor == 0, np.int32(EMPTY), sets)
    return sets


def _select(store: IndexSets, eqn: Any, which: Any, *cases: Any) -> np.ndarray:
    if not is_known(which):
        return _elementwise(store, eqn, *cases)
    return np.choose(np.asarray(which, int), [*map(sets_of, cases)], mode="clip")


def _moved(store: IndexSets, eqn: Any, *operands: Any) -> Any:
    """An operation that only rearranges entries does the same to their sets."""
    if (move := numpy_function(eqn)) is None:
        return _opaque(store, eqn, *operands)
    return move(*_all_sets(eqn, operands))


def _dynamic_slice(store: IndexSets, eqn: Any, operand: Any, *starts: Any) -> Any:
    sets, known = sets_of(operand), [s if is_known(s) else 0 for s in starts]
    moving = [axis for axis, start in enumerate(starts) if not is_known(start)]
    return _on_sets(eqn)(store.mixed(sets, moving) if moving else sets, *known)


def _dynamic_update(store: IndexSets, eqn: Any, operand: Any, update: Any, *starts: Any) -> Any:
    old, new = _all_sets(eqn, (operand, update))
    if not (moving := [axis for axis, start in enumerate(starts) if not is_known(start)]):
        return _on_sets(eqn)(old, new, *starts)
    placed = _on_sets(eqn)(np.zeros_like(old), new, *(s if is_known(s) else 0 for s in starts))
    return store.union(old, store.mixed(placed, moving))


def _on_sets(eqn: Any) -> Callable[..., Any]:
    function = numpy_function(eqn)
    assert function
    return function


def _places(eqn: Any, indices: Any) -> tuple[np.ndarray, Sequence[int]]:
    """Also the axes along which the windows may lie anywhere, as their indices change with x."""
    windows = Windows.of(eqn)
    if is_known(indices):
        return windows.places(indices), ()
    return windows.places(np.zeros(eqn.invars[1].aval.shape, int)), windows.indexed_axes


def _gather(store: IndexSets, eqn: Any, operand: Any, indices: Any) -> np.ndarray:
    places, moving = _places(eqn, indices)
    sets = store.mixed(operand.sets, moving) if moving else operand.sets
    return np.where(places == OUTSIDE, np.int32(EMPTY), sets.ravel()[places])


def _scatter(store: IndexSets, eqn: Any, operand: Any, indices: Any, updates: Any) -> np.ndarray:
    old, _, new = _all_sets(eqn, (operand, indices, updates))
    places, moving = _places(eqn, indices)
    new, places = new[places != OUTSIDE], places[places != OUTSIDE]
    counts = np.bincount(places, minlength=old.size)
    added = store.of_runs(new[np.argsort(places, kind="stable")], counts).reshape(old.shape)
    if moving:
        return store.union(old, store.mixed(added, moving))
    if eqn.primitive.name == "scatter":
        return np.where(counts.reshape(old.shape) > 0, added, old)
    return store.union(old, added)


def _dot(store: IndexSets, eqn: Any, *operands: Any) -> np.ndarray:
    """As a batch of matrix products. Zeros in a known matrix cut the ties."""
    summed, batch = eqn.params["dimension_numbers"]

    def as_matrices(side: int, array: Any) -> np.ndarray:
        """With one axis each for the batch, the free axes and the summed ones."""
        shape = eqn.invars[side].aval.shape
        free = [axis for axis in range(len(shape)) if axis not in (*batch[side], *summed[side])]
        groups = batch[side], free, summed[side]
        sizes = [np.prod([shape[axis] for axis in axes], dtype=int) for axes in groups]
        return np.transpose(array, [*batch[side], *free, *summed[side]]).reshape(sizes)

    def through(side: int) -> np.ndarray:
        """The sets by batch, by the free entry of the other side, and by that of this side."""
        other, sets = operands[1 - side], sets_of(operands[side], eqn.invars[side].aval.shape)
        sets = as_matrices(side, sets)
        if not is_known(other) or np.all(other):
            store.require_room(sets.size)
            return store.along(sets, [2])[:, None, :]
        store.require_room(np.count_nonzero(other) * sets.shape[1])
        is_nonzero = as_matrices(1 - side, other != 0)
        member, _, term = np.nonzero(is_nonzero)
        lengths = np.tile(is_nonzero.sum(axis=2).ravel(), sets.shape[1])
        united = store.of_runs(sets.transpose(1, 0, 2)[:, member, term].ravel(), lengths)
        return united.reshape(sets.shape[1], *is_nonzero.shape[:2]).transpose(1, 2, 0)

    left, right = (through(s) if isinstance(operands[s], Tangent) else None for s in (0, 1))
    parts = [part for part in (left if left is None else left.mT, right) if part is not None]
    rows, columns = (as_matrices(side, _all_sets(eqn, operands)[side]).shape for side in (0, 1))
    sets = np.broadcast_to(reduce(store.union, parts), (rows[0], rows[1], columns[1]))
    return sets.reshape(eqn.outvars[0].aval.shape)


def _convolution(store: IndexSets, eqn: Any, image: Any, stencil: Any) -> np.ndarray:
    """With a stencil of a single 1, a convolution only moves entries. So each tap is one move."""
    like, features = eqn.invars[1].aval, eqn.params["dimension_numbers"].rhs_spec[0]
    has_taps = stencil != 0 if is_known(stencil) else np.ones(like.shape, bool)
    taps = np.argwhere(has_taps.any(axis=features, keepdims=True))
    if len(taps) > _MAX_TAPS or like.dtype != np.float64:
        return _opaque(store, eqn, image, stencil)
    result, convolve = _opaque(store, eqn, stencil), by_xla(eqn)
    for tap in taps if isinstance(image, Tangent) else ():
        single = np.zeros(like.shape)
        single[(*tap[:features], slice(None), *tap[features + 1 :])] = 1
        moved = convolve(image.sets.astype(float), single * has_taps)
        result = store.union(result, np.rint(moved).astype(np.int32))
    return result


def _mixing(axes: Callable[[Any], Sequence[int]]) -> Callable[..., np.ndarray]:
    """A rule for an operation that works along some axes, on each slice by itself."""

    def rule(store: IndexSets, eqn: Any, *operands: Any) -> np.ndarray:
        mixed = [axis % eqn.outvars[0].aval.ndim for axis in axes(eqn.params)]
        tangents = (value.sets for value in operands if isinstance(value, Tangent))
        return np.expand_dims(reduce(store.union, (store.along(s, mixed) for s in tangents)), mixed)

    return rule


def _unchanged(store: IndexSets, eqn: Any, *operands: Any) -> Any:
    return _all_sets(eqn, operands)


def _sum(store: IndexSets, eqn: Any, *operands: Any) -> Any:
    return store.along(operands[0].sets, eqn.params["axes"])


def _tile(store: IndexSets, eqn: Any, *operands: Any) -> Any:
    return np.tile(operands[0].sets, eqn.params["reps"])


_MOVES = "broadcast_in_dim concatenate pad reshape rev slice split squeeze stack transpose unstack"
_RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(_MOVES.split(), _moved),
    **dict.fromkeys(("complex", "conj", "convert_element_type", "reduce_precision"), _elementwise),
    **dict.fromkeys(("scatter", "scatter-add", "scatter-sub"), _scatter),
    **dict.fromkeys(("device_put", "optimization_barrier"), _unchanged),
    "conv_general_dilated": _convolution,
    "cumsum": _mixing(lambda p: [p["axis"]]),
    "dot_general": _dot,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "fft": _mixing(lambda p: range(-len(p["fft_lengths"]), 0)),
    "gather": _gather,
    "mul": _product,
    "reduce_sum": _sum,
    "select_n": _select,
    "tile": _tile,
    "triangular_solve": _mixing(lambda p: [-2, -1]),
    "tridiagonal_solve": _mixing(lambda p: [-2, -1]),
}
