"""Fields of a dataclass whose values may be computed when they are first read."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

T = TypeVar("T")


class _Later(NamedTuple):
    compute: Callable[[], Any]


def later(compute: Callable[[], T]) -> T:
    """Stands for `compute()` in a field that is `lazy`."""
    return cast(T, _Later(compute))


class _Lazy:
    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        if instance is None:
            raise AttributeError(self.name)  # so that the field has no default
        if isinstance(value := vars(instance)[self.name], _Later):
            value = vars(instance)[self.name] = value.compute()
        return value

    def __set__(self, instance: Any, value: Any) -> None:
        vars(instance)[self.name] = value


def lazy() -> Any:
    """Declare a field that accepts `later(…)` in place of its value."""
    return _Lazy()
