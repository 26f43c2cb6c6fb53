"""pandas objects that JAX accepts.

A function written for a DataFrame uses its labels, and its rules: `std` divides by n − 1, `mean`
skips NaN, and a difference of two columns is aligned by index. JAX takes NumPy arrays only. A
`Labelled` array is both: JAX reads its numbers, and all else is answered by the pandas object.
"""

from typing import Any

import jax
import numpy as np

from .._support.argument_trees import is_pandas

#: What JAX and NumPy read of an array, and what must therefore describe the numbers.
_ARRAY_ATTRIBUTES = frozenset({"dtype", "flags", "nbytes", "ndim", "shape", "size", "view"})


def labelled(value: Any) -> Any:
    """A stand-in for a pandas object. Any other value is returned as it is."""
    if not is_pandas(value):
        return value
    if hasattr(value, "to_numpy") and hasattr(value, "shape"):
        array = np.array(value.to_numpy(), order="C").view(Labelled)
        array.original = value
        return array
    return _Accessor(value) if hasattr(value, "__getitem__") or _is_namespace(value) else value


def _is_namespace(value: Any) -> bool:
    """Such as `column.dt`, as opposed to a scalar such as a time stamp."""
    return type(value).__name__.endswith(("Properties", "Accessor"))


def _original(value: Any) -> Any:
    if isinstance(value, Labelled):
        return np.asarray(value) if value.original is None else value.original
    if type(value) in (tuple, list):
        return type(value)(map(_original, value))
    return value.target if isinstance(value, _Accessor) else value


def _attribute(target: Any, name: str) -> Any:
    value = getattr(target, name)
    return _Accessor(value) if callable(value) and not is_pandas(value) else labelled(value)


class _Accessor:
    """A method, an indexer or a grouping of a pandas object, whose results are labelled too."""

    def __init__(self, target: Any) -> None:
        self.target = target

    def __getattr__(self, name: str) -> Any:
        return _attribute(self.target, name)

    def __getitem__(self, key: Any) -> Any:
        return labelled(self.target[_original(key)])

    def __iter__(self) -> Any:
        return map(_labelled_parts, self.target)

    def __call__(self, *args: Any, **options: Any) -> Any:
        options = {name: _original(value) for name, value in options.items()}
        return _labelled_parts(self.target(*_original(args), **options))


def _labelled_parts(value: Any) -> Any:
    return tuple(map(labelled, value)) if type(value) is tuple else labelled(value)


class Labelled(np.ndarray):
    """The numbers of `original`. An array that NumPy derives from it has none, and is plain."""

    original: Any = None

    def __getattribute__(self, name: str) -> Any:
        is_own = name.startswith("_") or name == "original" or name in _ARRAY_ATTRIBUTES
        if not is_own and hasattr(self.original, name):
            return _attribute(self.original, name)
        return super().__getattribute__(name)

    def __getitem__(self, key: Any) -> Any:
        if self.original is not None:
            try:
                return labelled(self.original[_original(key)])
            except Exception:
                if isinstance(key, str):
                    raise
        return np.asarray(self)[key]  # such as `t[:, None]`, which pandas refuses

    def __setitem__(self, key: Any, value: Any) -> None:
        raise TypeError("a pandas object in args cannot be changed; use `assign` or a variable.")

    def __iter__(self) -> Any:
        return iter(_original(self))

    def __contains__(self, key: Any) -> bool:
        return key in _original(self)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        options = {name: _original(value) for name, value in options.items()}
        return _labelled_parts(function(*_original(args), **options))

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(value, jax.Array) for value in inputs):
            inputs = tuple(np.asarray(v) if isinstance(v, Labelled) else v for v in inputs)
        options.pop("out", None)  # `a += b` gives a new object
        return _labelled_parts(getattr(ufunc, method)(*_original(inputs), **options))


def _operator(name: str) -> Any:
    def apply(self: Labelled, other: Any) -> Any:
        if isinstance(other, jax.Array):
            return NotImplemented  # JAX then reads the numbers
        return labelled(getattr(_original(self), name)(_original(other)))

    return apply


# NumPy's own operators would give way to a scalar of pandas, such as a time stamp.
for _name in ("add", "radd", "sub", "rsub", "truediv", "eq", "ne", "lt", "le", "gt", "ge"):
    setattr(Labelled, f"__{_name}__", _operator(f"__{_name}__"))
