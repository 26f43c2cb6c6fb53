"""What tracing gave for the same functions before, with the data of the present `args`."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from .._support.recent import Recent
from .arguments import data_of
from .snapshots import snapshot
from .tracing import Traced, on_default_device

T = TypeVar("T")

_traced: Recent[Any] = Recent(32)


class Key(NamedTuple):
    """`again` takes the snapshot anew, to show that tracing itself has changed nothing."""

    value: Hashable | None
    again: Callable[[], Hashable | None]


def recall_key(functions: Any, args: Sequence[Any], *context: Hashable) -> Key:
    """`context` is all else that the trace depends on."""

    def take() -> Hashable | None:
        taken = snapshot(functions, args)
        return taken and (taken, context)

    return Key(take(), take)


def recalled(key: Key, args: Sequence[Any], trace: Callable[[], T]) -> T:
    """`trace()`, which returns a tree whose `Traced` functions were traced with these `args`."""
    if (known := _traced.get(key.value)) is not None:
        data = data_of(args)
        return _map_functions(lambda f: f.replace(data=data_for(f, data)), known)
    tree = trace()
    functions = [node for node in jax.tree.leaves(tree, _is_function) if _is_function(node)]
    takes_any_data = all(f.program.sources is not None for f in functions)
    if key.value is not None and takes_any_data and key.again() == key.value:
        _traced.keep(key.value, _map_functions(_without_arguments, tree))
    return tree


def data_for(function: Traced, data: Sequence[Any]) -> tuple[Any, ...]:
    """The data of `function`, with that which came from `args` replaced from `data`."""
    program = function.program
    return tuple(
        old if source is None else _cast(data[source], variable.aval.dtype)
        for old, source, variable in zip(
            function.data, program.sources or (), program.reads, strict=False
        )
    )


def _cast(value: Any, dtype: Any) -> Any:
    if isinstance(value, jax.Array):
        return on_default_device(value if value.dtype == dtype else value.astype(dtype))
    return np.asarray(value, dtype)


def _without_arguments(function: Traced) -> Traced:
    """It must not keep the user's data alive, nor follow changes of a closed-over array."""
    pairs = zip(function.data, function.program.sources or (), strict=True)
    kept = (_copied(array) if source is None else None for array, source in pairs)
    return function.replace(data=tuple(kept))


def _copied(array: Any) -> Any:
    return np.array(array) if isinstance(array, np.ndarray) else array


def _is_function(node: Any) -> bool:
    return isinstance(node, Traced)


def _map_functions(change: Callable[[Traced], Traced], tree: Any) -> Any:
    return jax.tree.map(lambda n: change(n) if _is_function(n) else n, tree, is_leaf=_is_function)
