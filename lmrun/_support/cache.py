"""All that the process remembers from one solve to the next."""

import threading
from collections.abc import Callable, Hashable
from enum import IntEnum, auto
from functools import wraps
from typing import Any, TypeVar

T = TypeVar("T")


class Kind(IntEnum):
    """Entries of one kind compete for its room, so small ones never push compiled solvers out."""

    SOLVER = auto()  # the code for one compiled solver and one model
    MODEL = auto()  # the code for one function of a model, a loss or a regularizer
    DERIVED_PROGRAM = auto()  # the program of a model's derivatives
    NOTE = auto()  # a fact about a function, a class or a shape
    DATA_SET = auto()
    PROBLEM = auto()  # that of a sweep's last job


CAPACITIES = {
    Kind.SOLVER: 48,
    Kind.MODEL: 768,
    Kind.DERIVED_PROGRAM: 128,
    Kind.NOTE: 2048,
    Kind.DATA_SET: 2,
    Kind.PROBLEM: 1,
}


class Cache:
    """It forgets what has not been used for longest. Threads may share it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._entries: dict[Kind, dict[Hashable, Any]] = {kind: {} for kind in Kind}

    def get(self, kind: Kind, key: Hashable) -> Any:
        """None if there is no such entry."""
        with self._lock:
            entries = self._entries[kind]
            if (value := entries.pop(key, None)) is not None:
                entries[key] = value
            return value

    def put(self, kind: Kind, key: Hashable, value: T) -> T:
        with self._lock:
            entries = self._entries[kind]
            entries[key] = value
            if len(entries) > CAPACITIES[kind]:
                del entries[next(iter(entries))]
        return value

    def get_or_make(self, kind: Kind, key: Hashable, make: Callable[[], T]) -> T:
        found = self.get(kind, key)
        return self.put(kind, key, make()) if found is None else found

    def clear(self, *kinds: Kind) -> None:
        """Forget the entries of these kinds, or else all."""
        with self._lock:
            for kind in kinds or Kind:
                self._entries[kind] = {}


CACHE = Cache()


def cached(kind: Kind) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """For a function whose result follows from its hashable arguments."""

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        @wraps(function)
        def call(*arguments: Hashable) -> T:
            return CACHE.get_or_make(kind, (function, arguments), lambda: function(*arguments))

        return call

    return decorate


def clear_cache() -> None:
    """Free the traced functions, the compiled code and the data sets that lmrun has kept.

    The next solve behaves like the first of a process. JAX's own caches stay as they are.
    """
    CACHE.clear()


class Same:
    """A key that is equal only for the very same object. It keeps that alive, and so its id."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, Same) and self.value is other.value
