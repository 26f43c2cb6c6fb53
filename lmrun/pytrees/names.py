"""The names by which users know the entries of x, such as `amp`, `peak.width[1]` and `x[0]`."""

import re
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ..errors import InputError, unknown

_SUBSCRIPT = re.compile(r"\[\s*(-?\d+\s*(?:,\s*-?\d+\s*)*)\]")


def array_name(path: Sequence[Any]) -> str:
    """From its key path. An array that stands in no dict or record starts with `x`."""
    parts = [
        f".{key.key}"
        if isinstance(getattr(key, "key", None), str)
        else jax.tree_util.keystr((key,))
        for key in path
    ]
    name = "".join(parts)
    return name[1:] if name.startswith(".") else f"x{name}"


def places_of(name: str, arrays: Sequence[tuple[str, np.ndarray]], where: str) -> np.ndarray:
    """Of an array, a branch, an entry or a row. `arrays` has each name with the entries' places."""
    for own, places in arrays:
        if name == own:
            return places
    if branch := [p.ravel() for own, p in arrays if own.startswith((f"{name}.", f"{name}["))]:
        return np.concatenate(branch)
    for own, places in arrays:
        if name.startswith(own) and (match := _SUBSCRIPT.fullmatch(name.removeprefix(own))):
            try:
                return np.asarray(places[tuple(map(int, match[1].split(",")))])
            except IndexError:
                raise InputError(
                    f"{where} names {name}, and {own} has the shape {places.shape}."
                ) from None
    if [own for own, _ in arrays] == ["x"]:
        raise InputError(f"{where} names {name!r}, but x0 has no names. Its entries are x[0], ….")
    raise unknown(f"key in {where}:", name, (own for own, _ in arrays))
