"""Examples that are spread over devices and processes. XLA divides the work by itself.

The data lie on one flat mesh, and everything else is replicated on it. So each process has the
whole state, and runs the same driver.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..pytrees import is_tracer

_AXIS = "lmrun_examples"


def spread_by_rows(array: Any) -> Any:
    """An array that lies on several devices, with an equal share of its rows on each of them."""
    if not isinstance(array, jax.Array) or is_tracer(array):
        return array
    if len(array.sharding.device_set) == 1:
        return array.addressable_data(0)  # which drops a mesh of that one device
    mesh = getattr(array.sharding, "mesh", None)
    if mesh is None or len(array) % mesh.size:  # which is replicated, or cut along another axis
        return np.asarray(array)
    flat = Mesh(mesh.devices.ravel(), (_AXIS,))
    return jax.device_put(array, NamedSharding(flat, PartitionSpec(_AXIS)))


def sharding_of(leaf: Any) -> NamedSharding | None:
    """That which `spread_by_rows` has given to an array, or to its shape."""
    if (sharding := None if is_tracer(leaf) else getattr(leaf, "sharding", None)) is None:
        return None
    is_ours = isinstance(sharding, NamedSharding) and sharding.spec == PartitionSpec(_AXIS)
    return sharding if is_ours else None


def shard_count(leaf: Any) -> int:
    sharding = sharding_of(leaf)
    return sharding.mesh.size if sharding else 1


def mesh_of(tree: Any) -> Any:
    return next((s.mesh for s in map(sharding_of, jax.tree.leaves(tree)) if s), None)


def placement(arguments: tuple[Any, ...]) -> dict[str, Any]:
    """The options of `jit` for these arguments, whose results may be passed in again."""
    if (mesh := mesh_of(arguments)) is None:
        return {}
    everywhere = NamedSharding(mesh, PartitionSpec())
    inputs = jax.tree.map(lambda leaf: sharding_of(leaf) or everywhere, arguments)
    return {"in_shardings": inputs, "out_shardings": everywhere}


def agreement(tree: Any) -> Callable[[float], float]:
    """From a number to the largest that any process with a share of `tree` has in its place.

    Processes that read different times would make different calls, and so wait for ever.
    """
    mesh = mesh_of(tree)
    if mesh is None or not mesh.is_multi_process:
        return float
    spread, everywhere = (NamedSharding(mesh, PartitionSpec(*axes)) for axes in ([_AXIS], []))
    largest = jax.jit(lambda numbers: numbers.max(), out_shardings=everywhere)

    def agreed(number: float) -> float:
        own = np.array([number], float)
        return float(largest(jax.make_array_from_callback((mesh.size,), spread, lambda _: own)))

    return agreed
