"""Validation of parameters. A rule takes a name and a value and returns the value in its one type.

One type matters: `rho_min=1` and `rho_min=0.1` must not compile twice.
"""

import inspect
import math
import sys
from collections.abc import Callable
from numbers import Real
from typing import Any

from .errors import InputError, unknown

Rule = Callable[[str, Any], Any]

#: About how many vectors of the size of x a run holds at its peak, for memory estimates.
VECTORS_HELD = 24
_ANY_MACHINE = 1e7  # bytes


def validate(owner: object, **rules: Rule) -> None:
    """Check and normalise the named fields of a frozen dataclass."""
    for name, rule in rules.items():
        object.__setattr__(owner, name, rule(name, getattr(owner, name)))


def number(expected: str, holds: Callable[[float], bool], kind: type = float) -> Rule:
    """A rule for a finite number for which `holds` is true. `expected` describes it for errors."""

    def rule(name: str, value: Any) -> Any:
        if _is_tracer(value) and value.shape == ():  # under `lmrun.functional`, and unknown
            return value.astype(kind)
        scalar = value.item() if getattr(value, "shape", None) == () else value
        is_number = isinstance(scalar, Real) and not isinstance(scalar, bool)
        if not (is_number and abs(scalar) < 1e308 and holds(scalar)):
            raise InputError(f"{name} must be {expected}, not {value!r}.")
        return kind(scalar)

    return rule


def _is_tracer(value: Any) -> bool:
    return "jax" in sys.modules and isinstance(value, sys.modules["jax"].core.Tracer)


def integer(minimum: int, maximum: int = 2**63 - 1) -> Rule:
    """A rule for an integer from `minimum` to `maximum`."""
    span = f"of at least {minimum}" if maximum == 2**63 - 1 else f"from {minimum} to {maximum}"
    return number(f"an integer {span}", lambda v: v == int(v) and minimum <= v <= maximum, int)


def optional(rule: Rule) -> Rule:
    """A rule that also allows None."""
    return lambda name, value: None if value is None else rule(name, value)


def one_of(*choices: str) -> Rule:
    """A rule for one of these words."""

    def rule(name: str, value: Any) -> Any:
        if value not in choices:
            raise unknown(name, value, choices)
        return value

    return rule


def several(rule: Rule) -> Rule:
    """A list whose entries obey `rule`; a lone value counts as a list of one."""
    return lambda name, value: tuple(
        rule(name, entry) for entry in (value if isinstance(value, list | tuple) else [value])
    )


def boolean(name: str, value: Any) -> bool:
    """The rule for true or false."""
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {value!r}.")
    return value


def text(name: str, value: Any) -> str:
    """The rule for text that is not empty. A number counts as its digits."""
    if isinstance(value, bool | list | tuple | dict) or value is None or value == "":
        raise InputError(f"{name} must be text, not {value!r}.")
    return str(value)


finite = number("a finite number", math.isfinite)
positive = number("a positive number", lambda v: v > 0)
nonnegative = number("a number of at least 0", lambda v: v >= 0)
above_one = number("a number above 1", lambda v: v > 1)
fraction = number("a number strictly between 0 and 1", lambda v: 0 < v < 1)
up_to_one = number("a number above 0 and at most 1", lambda v: 0 < v <= 1)


def total_memory() -> int:
    """The bytes that this process may use: the machine's, or a container's or a scheduler's."""
    from ._support.memory import usable_bytes

    return usable_bytes()


def device_memory() -> int:
    """The bytes that compiled code may use: an accelerator's, or else those of the process."""
    from ._support.device import accelerator_bytes

    return accelerator_bytes() or total_memory()


def require_memory(what: str, size: float, on_device: bool = False) -> None:
    """Refuse, before anything is allocated, `size` bytes that this process cannot get."""
    if size < _ANY_MACHINE:
        return
    if size > (total := device_memory() if on_device else total_memory()):
        place = " on its device" * (total != total_memory())
        raise InputError(
            f"{what} needs about {size / 1e9:,.1f} GB of memory; "
            f"this process may use {total / 1e9:,.1f} GB{place}."
        )


def signature_error(function: Callable[..., Any], arguments: int) -> str | None:
    """Why `function` cannot be called with so many arguments, if that is known."""
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # not every callable has one
        return None
    try:
        signature.bind(*range(arguments))
    except TypeError as error:
        return str(error)
    return None
