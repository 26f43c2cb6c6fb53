"""Variables on manifolds, as flat coordinates in a chart about a base point.

A *point* is the user's flattened x. The solvers see *coordinates*: a tangent step from the base for
each element of a manifold, and every other variable as it is. The base is data of the model, so it
moves without a new compilation: when a step has outgrown the chart, and at the end of a run.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import prod
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from .._jaxpr.interpreter import run_once
from ..errors import InputError
from ..manifolds import Manifold, manifold_of_class
from ..pytrees import Layout, Node, has_tracers, numpy_for, static

#: The coordinates of the base. The solvers take a variable's size as the measure of its rounding
#: error and of a large step, and for an angle both are of this order.
ORIGIN = 3.0
#: A start is normalised if none of its entries changes by more than this.
_SLIGHTLY_OFF = 0.1


class Part(NamedTuple):
    """One array of x."""

    manifold: Manifold | None
    #: The shapes of one element and of the array of all steps.
    element: tuple[int, ...]
    tangent_shape: tuple[int, ...]
    in_point: slice
    in_coordinates: slice

    def elements(self, points: Any) -> Any:
        return points[..., self.in_point].reshape(-1, *self.element)

    def steps(self, x: Any) -> Any:
        return x[self.in_coordinates].reshape(-1, self.tangent_shape[-1]) - ORIGIN


@dataclass(frozen=True)
class Chart:
    ambient: Layout
    #: For each array of x.
    manifolds: tuple[Manifold | None, ...]

    @classmethod
    def of(cls, ambient: Layout, given: Any) -> Self | None:
        """From the argument `manifold`, and the classes in x0. None if there is no manifold."""
        own = [
            m
            for k, m in enumerate(_recognised(ambient.structure))
            if k not in dict(ambient.carried)
        ]
        pairs = zip(own, _assigned(given, ambient), strict=True)
        manifolds = tuple(recognised or assigned for recognised, assigned in pairs)
        return cls(ambient, manifolds) if any(manifolds) else None

    @cached_property
    def parts(self) -> list[Part]:
        parts, point, coordinate = [], 0, 0
        for manifold, shape, name in zip(
            self.manifolds, self.ambient.shapes, self.ambient.names, strict=True
        ):
            element, tangent = shape[:0], shape
            if manifold:
                if (sizes := manifold.sizes(shape)) is None:
                    kind = type(manifold).__name__
                    raise InputError(f"{name} has the shape {shape}, which holds no {kind}.")
                element, tangent = sizes[0], (*shape[: len(shape) - len(sizes[0])], sizes[1])
            spans = (
                slice(point, point := point + prod(shape)),
                slice(coordinate, coordinate := coordinate + prod(tangent)),
            )
            parts.append(Part(manifold, element, tangent, *spans))
        return parts

    @cached_property
    def tangent(self) -> Layout:
        """The layout of the coordinates. A plain array stands for each class of another library."""
        structure = self.ambient.structure
        numbered = structure.unflatten(range(structure.num_leaves))
        bare = jax.tree.map(
            lambda node: 0, numbered, is_leaf=lambda n: bool(manifold_of_class(type(n)))
        )
        shapes = tuple(part.tangent_shape for part in self.parts)
        tangents = tuple(k for k, manifold in enumerate(self.manifolds) if manifold)
        return replace(
            self.ambient, structure=jax.tree.structure(bare), shapes=shapes, tangents=tangents
        )

    @cached_property
    def is_curved(self) -> np.ndarray:
        """The entries of a point that belong to a manifold."""
        return np.repeat([*map(bool, self.manifolds)], [*map(prod, self.ambient.shapes)])

    @cached_property
    def origin(self) -> np.ndarray:
        """`ORIGIN` at each coordinate of a tangent, and else 0."""
        return self.coordinates(np.zeros(self.ambient.size))

    @cached_property
    def sources(self) -> np.ndarray:
        """For each coordinate, the first entry of its element in a point."""
        spans = [
            (p.in_point, prod(p.element), p.tangent_shape[-1] if p.manifold else 1)
            for p in self.parts
        ]
        return np.concatenate([np.arange(s.start, s.stop, size).repeat(n) for s, size, n in spans])

    def coordinates(self, point: Any) -> Any:
        """Those of a point in the chart about itself."""
        return numpy_for(point).where(self.is_curved[self.sources], ORIGIN, point[self.sources])

    def arrays(self, base: Any, x: Any) -> list[Any]:
        """Those of the point with the coordinates x."""
        return [
            p.manifold.moved(p.elements(base), p.steps(x)) if p.manifold else x[p.in_coordinates]
            for p in self.parts
        ]

    def point(self, base: Any, x: Any) -> Any:
        arrays = partial(self.arrays, base, x)
        found = arrays() if has_tracers((base, x)) else run_once(arrays)
        return numpy_for(found).concatenate([array.ravel() for array in found])

    def is_outgrown(self, x: Any) -> Any:
        """Whether some step is so long that the chart may be singular there."""
        found: Any = False
        for manifold, part in self._curved():
            squares = (manifold.angles(part.steps(x)) ** 2).sum(axis=1)
            found |= (squares > manifold.reach**2).any()
        return found

    def within_reach(self, bounds: np.ndarray) -> np.ndarray:
        """Lower and upper bounds on the coordinates, with each angle limited to half a turn."""
        bounds = bounds.copy()
        for manifold, part in self._curved():
            places = np.arange(len(self.sources))[part.in_coordinates]
            angles = manifold.angles(places.reshape(-1, part.tangent_shape[-1])).ravel()
            half_turn = ORIGIN - manifold.half_turn, ORIGIN + manifold.half_turn
            bounds[:, angles] = np.clip(bounds[:, angles], *half_turn)
        return bounds

    def _curved(self) -> Iterator[tuple[Manifold, Part]]:
        return ((part.manifold, part) for part in self.parts if part.manifold)

    def mapped(self, method: str, points: Any) -> Any:
        """A point, or a row for each, with this method of its manifold applied to every element."""
        arrays = [
            getattr(p.manifold, method)(p.elements(points))
            if p.manifold
            else points[..., p.in_point]
            for p in self.parts
        ]
        rows = [array.reshape(*points.shape[:-1], -1) for array in arrays]
        return numpy_for(points).concatenate(rows, axis=-1)

    @np.errstate(all="ignore")
    def normalised(self, points: Any, name: str = "x0") -> Any:
        """Starts, moved onto their manifolds. One that is far off is refused, or traced is NaN."""
        nearest = self.mapped("nearest", points)
        is_near = abs(nearest - points) <= _SLIGHTLY_OFF
        if has_tracers(points):
            return jax.numpy.where(is_near, nearest, np.nan)
        is_off = ~is_near & np.isfinite(points).all(axis=-1, keepdims=True)
        if is_off.any():
            *row, index = np.argwhere(is_off)[0].tolist()
            place = f"{name}{self.ambient.locate(index)}" + "".join(f" of row {k}" for k in row)
            raise InputError(
                f"{place} belongs to an element that is far from its manifold. A quaternion and a "
                "unit vector need the length 1, and a rotation matrix orthonormal columns and the "
                "determinant 1."
            )
        return nearest

    def held(self, held: np.ndarray) -> np.ndarray:
        """From a mask over a point to one over the coordinates."""
        for _, part in self._curved():
            entries = held[part.in_point].reshape(-1, prod(part.element))
            if (is_partial := entries & ~entries.all(axis=1, keepdims=True)).any():
                self.refuse(
                    "fixed holds only a part of an element:",
                    part.in_point.start + is_partial.argmax(),
                )
        return held[self.sources]

    def for_pickle(self) -> Self:
        """Without the user's retractions, which may be lambdas. The shapes are kept."""
        parts = [p._replace(manifold=p.manifold and p.manifold.for_pickle()) for p in self.parts]
        chart = type(self)(self.ambient, tuple(part.manifold for part in parts))
        vars(chart)["parts"] = parts
        return chart

    def refuse(self, fault: str, index: Any) -> None:
        raise InputError(f"{fault} x{self.ambient.locate(int(index))} lies on a manifold.")


def _recognised(structure: Any) -> list[Manifold | None]:
    """For each leaf."""
    node = structure.node_data()
    if node is None or (manifold := manifold_of_class(node[0])):
        return [node and manifold] * structure.num_leaves
    return [found for child in structure.children() for found in _recognised(child)]


def _assigned(given: Any, layout: Layout) -> list[Manifold | None]:
    """For each array."""
    if isinstance(given, Manifold | None):
        return [given] * len(layout.shapes)
    if not isinstance(given, dict | tuple | list):
        raise InputError(
            f"manifold must be one such as lmrun.manifolds.Quaternion(), or a dict with one for "
            f"some keys of x0, not {given!r:.60}."
        )
    return [m for pair in layout.branches("manifold", given, None) for m in _assigned(*pair)]


@dataclass(frozen=True)
class Base(Node):
    """The base point, as one of a problem's `args`."""

    point: Any
    chart: Chart = static(repr=False)


def base_of(args: Any) -> Base | None:
    return next((arg for arg in args if isinstance(arg, Base)), None)


def with_base(args: Any, point: Any) -> tuple[Any, ...]:
    return tuple(arg.replace(point=point) if isinstance(arg, Base) else arg for arg in args)
