"""A user's tree of arrays as one flat vector, and the way back."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._support.cache import Same
from ..errors import InputError, unknown
from .control import has_tracers, is_tracer, numpy_for
from .names import array_name, places_of

T = TypeVar("T")


def is_number_list(value: Any) -> bool:
    return (
        isinstance(value, list | tuple)
        and not hasattr(value, "_fields")
        and len(value) > 0
        and all(_is_number(entry) or is_number_list(entry) for entry in value)
    )


def _is_number(value: Any) -> bool:
    return np.isscalar(value) or (is_tracer(value) and not value.shape)


def as_float_tree(name: str, tree: Any) -> Any:
    """A user's tree with float64 arrays for leaves. A list of numbers is one array."""

    def convert(leaf: Any) -> Any:
        if type(leaf) in (float, int):
            return np.array(leaf, float)
        if has_tracers(leaf):
            return jnp.asarray(leaf, float)
        if np.ma.is_masked(leaf):
            raise InputError(f"{name} has masked entries. Give them values, with `.filled(value)`.")
        try:
            return np.asarray(leaf).astype(np.float64, casting="same_kind", copy=False)
        except (TypeError, ValueError) as error:
            hint = " Give a complex one as two real ones." * ("complex" in str(error))
            raise InputError(f"{name} must hold real numbers, not {leaf!r:.60}.{hint}") from None

    return jax.tree.map(convert, tree, is_leaf=is_number_list)


@dataclass(frozen=True)
class Layout:
    """How a tree of arrays lies in one real vector. A complex entry takes two places in a row."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    is_complex: tuple[bool, ...]
    #: The leaves that are no part of the vector, such as a network's functions, by their places.
    carried: tuple[tuple[int, Same], ...] = ()
    #: The places of the arrays that hold steps in the tangent space of a manifold.
    tangents: tuple[int, ...] = ()

    @classmethod
    def of(cls, tree: Any) -> Self:
        """A leaf that is wrapped in `Same` is carried."""
        leaves, structure = jax.tree.flatten(tree)
        arrays = [leaf for leaf in leaves if not isinstance(leaf, Same)]
        return cls(
            structure,
            tuple(np.shape(leaf) for leaf in arrays),
            tuple(map(np.iscomplexobj, arrays)),
            tuple((place, leaf) for place, leaf in enumerate(leaves) if isinstance(leaf, Same)),
        )

    @cached_property
    def real_shapes(self) -> list[tuple[int, ...]]:
        return [s + (2,) * both for s, both in zip(self.shapes, self.is_complex, strict=True)]

    @cached_property
    def size(self) -> int:
        return sum(map(math.prod, self.real_shapes))

    def arrays(self, tree: Any) -> list[Any]:
        """The leaves of `tree` without the carried ones, which may also have been left out."""
        leaves = jax.tree.leaves(tree)
        return self._uncarried(leaves) if len(leaves) == self.structure.num_leaves else leaves

    def _uncarried(self, leaves: list[T]) -> list[T]:
        places = dict(self.carried)
        return [leaf for place, leaf in enumerate(leaves) if place not in places]

    def tree(self, arrays: Any) -> Any:
        """The inverse of `arrays`."""
        leaves = list(arrays)
        for place, same in self.carried:
            leaves.insert(place, same.value)
        return self.structure.unflatten(leaves)

    def ravel(self, tree: Any, numpy: Any = jnp) -> Any:
        """The inverse of `unravel`, in float64."""
        parts = [
            numpy.stack([leaf.real, leaf.imag], axis=-1) if both else leaf
            for leaf, both in zip(self.arrays(tree), self.is_complex, strict=True)
        ]
        return numpy.concatenate([numpy.ravel(part) for part in parts]).astype(float)

    def unravel(self, vector: Any) -> Any:
        if self.structure.num_nodes == 1 and self.is_complex == (False,):
            return self.tree([vector.reshape(self.shapes[0])])
        shapes = self.real_shapes
        ends = accumulate(map(math.prod, shapes))
        parts = (
            vector[end - math.prod(shape) : end].reshape(shape)
            for end, shape in zip(ends, shapes, strict=True)
        )
        return self.tree(
            part[..., 0] + 1j * part[..., 1] if both else part
            for part, both in zip(parts, self.is_complex, strict=True)
        )

    def unravel_rows(self, rows: np.ndarray) -> Any:
        """For real vectors that are the rows of an array. Each leaf gets that first axis."""
        parts = np.split(rows, list(accumulate(map(math.prod, self.shapes)))[:-1], axis=1)
        pairs = zip(parts, self.shapes, strict=True)
        return self.tree(part.reshape(len(rows), *shape) for part, shape in pairs)

    def spread(self, name: str, values: Any, missing: float | None = None) -> Any:
        """`values` as a scalar or a vector: it is a number, or a tree that broadcasts to ours.

        If `missing` is given, a dict may leave out keys, which then get that value, and its keys
        may be any names that `places` knows.
        """
        if isinstance(values, dict) and missing is not None:
            keys = _keys(self.structure) if self.structure.children() else []
            if inner := [key for key in values if isinstance(key, str) and key not in keys]:
                return self._spread_by_name(name, values, inner, missing)
        if values is None or getattr(values, "shape", None) == ():
            return values
        if getattr(values, "shape", None) == (self.size,):
            return values
        try:
            parts = self.cut(name, values, missing)
            numpy = numpy_for(parts)
            return numpy.concatenate(
                [
                    numpy.broadcast_to(part, shape).repeat(1 + both)
                    for part, shape, both in zip(parts, self.shapes, self.is_complex, strict=True)
                ]
            )
        except InputError:
            raise
        except (TypeError, ValueError):
            raise self._misfit(name, values) from None

    def _spread_by_name(self, name: str, values: Any, inner: list[str], missing: float) -> Any:
        """The `inner` keys name parts of branches. That of the smallest part has the last word."""
        outer = {key: value for key, value in values.items() if key not in inner}
        numpy, sources = numpy_for(values), np.arange(self.size)
        parts = [
            numpy.broadcast_to(self.spread(name, outer or np.array(missing), missing), self.size)
        ]
        named = {key: self.places(key, name) for key in inner}
        for key, places in sorted(named.items(), key=lambda pair: -pair[1].size):
            sources[places.ravel()] = sum(map(len, parts)) + np.arange(places.size)
            try:
                parts.append(numpy.broadcast_to(values[key], places.shape).astype(float).ravel())
            except (TypeError, ValueError):
                raise InputError(f"{name} does not fit {key}, of shape {places.shape}.") from None
        return numpy.concatenate(parts)[sources]

    def cut(self, name: str, values: Any, missing: float | None = None) -> list[Any]:
        """The part of `values` for each of our arrays."""
        try:
            return self._uncarried(_cut(name, values, self.structure, missing))
        except InputError:
            raise
        except (TypeError, ValueError):
            raise self._misfit(name, values) from None

    def _misfit(self, name: str, values: Any) -> InputError:
        shapes = jax.tree.map(np.shape, values)
        return InputError(
            f"{name} has shape {shapes}, which does not fit {self.tree(self.shapes)}."
        )

    def leaves(self) -> list["Layout"]:
        """One for each array."""
        return [Layout.of(array) for array in self._blanks()]

    def children(self) -> dict[Any, "Layout"]:
        """One for each branch, by its key, name or index. A lone array has none."""
        leaves: list[Any] = self._blanks()
        for place, same in self.carried:
            leaves.insert(place, same)
        tree = self.structure.unflatten(leaves)
        branches = jax.tree.leaves_with_path(tree, is_leaf=lambda inner: inner is not tree)
        return {key_name(path[0]): Layout.of(branch) for path, branch in branches if path}

    def _blanks(self) -> list[Any]:
        pairs = zip(self.shapes, self.is_complex, strict=True)
        return [jax.ShapeDtypeStruct(s, np.complex64 if both else np.float32) for s, both in pairs]

    def branches(self, name: str, terms: Any, default: Any) -> list[tuple[Any, "Layout"]]:
        """Each branch with its term, from a tuple, or from a dict that may leave some out."""
        children = self.children()
        if not children:
            raise InputError(f"{name} has a term for each branch, but there is only one array.")
        if not isinstance(terms, dict):
            if len(terms) != len(children):
                raise InputError(f"{name} has {len(terms)} terms for {len(children)} branches.")
            terms = dict(zip(children, terms, strict=True))
        for key in (key for key in terms if key not in children):
            raise unknown(f"key in {name}:", key, map(str, children))
        return [(terms.get(key, default), branch) for key, branch in children.items()]

    def name(self, chosen: Any) -> str:
        """The first few entries of x that the mask `chosen` selects, for a message."""
        indices = np.flatnonzero(chosen)
        more = f" and {len(indices) - 5} more" if len(indices) > 5 else ""
        return ", ".join(f"x{self.locate(index)}" for index in indices[:5]) + more

    @cached_property
    def paths(self) -> list[Any]:
        """The key path of each array. The only array of a node needs no index, as in jaxlie."""
        tree = self.structure.unflatten(range(self.structure.num_leaves))
        paths = [path for path, _ in jax.tree.leaves_with_path(tree)]
        first, second = map(jax.tree_util.FlattenedIndexKey, (0, 1))
        with_more = {path[:k] for path in paths for k, key in enumerate(path) if key == second}
        short = [p[:-1] if p[-1:] == (first,) and p[:-1] not in with_more else p for p in paths]
        return self._uncarried(short)

    @cached_property
    def names(self) -> list[str]:
        return [
            array_name(path) + ".tangent" * (k in self.tangents)
            for k, path in enumerate(self.paths)
        ]

    def places(self, name: str, where: str) -> np.ndarray:
        """Where the entries with this name lie in the vector. `where` is for an error."""
        arrays = self.arrays(self.unravel(np.arange(self.size)))
        named = [*zip(map(array_name, self.paths), arrays, strict=True)]
        named += [(self.names[k], arrays[k]) for k in self.tangents if self.names[k] in name]
        if self.carried or self.structure.num_leaves < len(self.structure.children()):
            named += [(str(k), np.zeros(0, int)) for k, c in self.children().items() if not c.size]
        return places_of(name, named, where)

    def labels(self, indices: Iterable[int]) -> list[str]:
        """The name of each of these entries of a real vector."""
        starts, labels = np.cumsum([0, *map(math.prod, self.shapes)]), []
        for index in indices:
            array = starts.searchsorted(index, "right") - 1
            position = np.unravel_index(index - starts[array], self.shapes[array])
            labels.append(self.names[array] + str([*map(int, position)] or ""))
        return labels

    def locate(self, index: int) -> str:
        """The subscripts, such as `['w'][0, 2]`, of an entry of the vector."""
        arrays = zip(self.paths, self.shapes, self.is_complex, strict=True)
        for place, (path, shape, both) in enumerate(arrays):
            if index < math.prod(shape) * (1 + both):
                position = [int(i) for i in np.unravel_index(index // (1 + both), shape)]
                part = (".imag" if index % 2 else ".real") * both
                name = jax.tree_util.keystr(path) + ".tangent" * (place in self.tangents)
                return name + (str(position) if shape else "") + part
            index -= math.prod(shape) * (1 + both)
        raise IndexError(index)


def _cut(name: str, values: Any, structure: Any, missing: float | None) -> list[Any]:
    """One part of `values` for each leaf of `structure`. A number serves a whole branch."""
    children = structure.children()
    if not children or isinstance(values, float) or getattr(values, "shape", None) == ():
        return [values] * structure.num_leaves
    if isinstance(values, dict) and missing is not None:
        keys = _keys(structure)
        for key in (key for key in values if key not in keys):
            raise unknown(f"key in {name}:", key, map(str, keys))
        values = [values.get(key, np.array(missing)) for key in keys]
    elif not isinstance(
        values, np.ndarray | jax.Array
    ):  # an array was a list of numbers, one a branch
        node = values
        level: Any
        values, level = jax.tree.flatten(node, is_leaf=lambda inner: inner is not node)
        if level.node_data()[1] != structure.node_data()[1]:
            raise ValueError("the keys differ")
    pairs = zip(values, children, strict=True)
    return [part for pair in pairs for part in _cut(name, *pair, missing)]


def _keys(structure: Any) -> list[Any]:
    """The keys, attribute names or indices of a tree's branches."""
    node = structure.unflatten(range(structure.num_leaves))
    branches = jax.tree.leaves_with_path(node, is_leaf=lambda inner: inner is not node)
    return [key_name(path[0]) for path, _ in branches]


def key_name(key: Any) -> Any:
    return next(getattr(key, field) for field in ("key", "name", "idx") if hasattr(key, field))
