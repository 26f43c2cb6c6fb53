"""How long work on the host learns that its run is out of time, or has been interrupted."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Self


class OutOfTime(BaseException):
    """Ends a step, whose run keeps its last state. No `except Exception` catches this error."""


class Deadline:
    """Within this context, `check_deadline` raises `OutOfTime` once `is_late()`."""

    def __init__(self, is_late: Callable[[], bool]) -> None:
        self.is_late, self.was_missed = is_late, False

    def __enter__(self) -> Self:
        self._token = _deadline.set(self)
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> bool:
        _deadline.reset(self._token)
        return kind is OutOfTime and self.was_missed


_deadline: ContextVar[Deadline | None] = ContextVar("lmrun_deadline", default=None)


def check_deadline() -> None:
    """For a loop on the host that may take long."""
    if (deadline := _deadline.get()) and (deadline.was_missed or deadline.is_late()):
        deadline.was_missed = True
        raise OutOfTime
