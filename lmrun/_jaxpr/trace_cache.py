"""What tracing gave for the same functions before, with the data of the present `args`."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from .._support.argument_trees import data_of
from .._support.cache import CACHE, Kind
from .guards import guard_of
from .programs import Closure, on_default_device

T = TypeVar("T")


class TraceKey:
    """All that a trace depends on, apart from the values of the data in `args`."""

    def __init__(self, functions: Any, args: Sequence[Any], *context: Hashable) -> None:
        """`context` is whatever else the trace depends on."""
        self._guarded, self._context = (functions, args), context
        self.value = self._taken()

    def _taken(self) -> Hashable | None:
        guard = guard_of(*self._guarded)
        return guard and (guard, self._context)

    def still_holds(self) -> bool:
        """Whether there is a guard, and tracing itself has changed nothing that it covers."""
        return self.value is not None and self._taken() == self.value


def cached_trace(key: TraceKey, args: Sequence[Any], trace: Callable[[], T]) -> T:
    """`trace()`, which returns a tree whose closures were traced with these `args`."""
    if (known := CACHE.get(Kind.TRACE, key.value)) is not None:
        data = data_of(args)
        return _map_functions(lambda f: f.replace(data=data_for(f, data)), known)
    tree = trace()
    functions = [node for node in jax.tree.leaves(tree, _is_function) if _is_function(node)]
    takes_any_data = all(f.program.sources is not None for f in functions)
    if takes_any_data and key.still_holds():
        CACHE.put(Kind.TRACE, key.value, _map_functions(_without_arguments, tree))
    return tree


def data_for(function: Closure, data: Sequence[Any]) -> tuple[Any, ...]:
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


def _without_arguments(function: Closure) -> Closure:
    """It must not keep the user's data alive, nor follow changes of a closed-over array."""
    pairs = zip(function.data, function.program.sources or (), strict=True)
    kept = (_copied(array) if source is None else None for array, source in pairs)
    return function.replace(data=tuple(kept))


def _copied(array: Any) -> Any:
    return np.array(array) if isinstance(array, np.ndarray) else array


def _is_function(node: Any) -> bool:
    return isinstance(node, Closure)


def _map_functions(change: Callable[[Closure], Closure], tree: Any) -> Any:
    return jax.tree.map(lambda n: change(n) if _is_function(n) else n, tree, is_leaf=_is_function)
