"""A list of arrays in the `args` of many fits: the parts of each fit, or one data set for each?

As for `jax.vmap`, it is a pytree whose every array has a row for each fit. That is right for a
function that takes the list apart, and a misreading for one that takes it for its data.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp

from .._model.variables import flatten_start
from ..errors import InputError
from ..pytrees.layout import is_number_list
from .rows import Rows


class _Parts:
    """A sequence that can be taken apart, and that notes any other use."""

    def __init__(self, parts: Sequence[Any]) -> None:
        self.parts, self.is_misused = parts, False

    def __len__(self) -> int:
        return len(self.parts)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.parts)

    def __getitem__(self, key: Any) -> Any:
        return self.parts[key] if isinstance(key, int | slice) else self.__array__()

    def __array__(self, *arguments: Any, **options: Any) -> Any:
        self.is_misused = True
        raise TypeError("a list of arrays is used as one array")

    __jax_array__ = __rsub__ = __sub__ = __rtruediv__ = __neg__ = __array__


def refuse_lists_of_data_sets(
    residual: Callable[..., Any], args: Sequence[Any], rows: Rows
) -> None:
    """For a call without `in_axes`."""
    for place, arg in enumerate(args):
        if type(arg) not in (list, tuple) or is_number_list(arg) or not arg:
            continue
        if not all(hasattr(part, "shape") or isinstance(part, dict | tuple) for part in arg):
            continue
        if _is_used_as_data(residual, rows, place):
            raise InputError(
                f"args[{place}] is a {type(arg).__name__} of {len(arg)} data sets, and the fits "
                "would run across them. Stack them into arrays with a row for each fit, as "
                "numpy.stack does; or give in_axes, if each of them has such rows already."
            )
        if type(arg) is list:
            warnings.warn(
                f"args[{place}] is a list, and each of its arrays is read as having a row for each "
                "fit. If each is one fit's data, stack them. Pass a tuple or in_axes to confirm.",
                RuntimeWarning,
                stacklevel=3,
            )


def _is_used_as_data(residual: Callable[..., Any], rows: Rows, place: int) -> bool:
    args, (variables, x0) = list(rows.arguments(0)), flatten_start(rows.start(0))
    args[place] = parts = _Parts(args[place])
    with suppress(Exception):
        jax.eval_shape(lambda: residual(variables.unravel(jnp.asarray(x0)), *args))
    return parts.is_misused
