"""JAX's primitives in NumPy, for the interpreter.

A rule takes the parameters of an operation and returns a function of its operands. It changes no
operand, and returns the type that JAX would. An operation without a rule is left to XLA.
"""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

Function = Callable[..., Any]
Axes = Sequence[int]

#: The parameters that say where or how exactly an accelerator computes, and not what.
_IGNORED = {"accuracy", "out_sharding", "precision", "sharding", "weak_type", "use_magma"}
_SAME_NAME = "abs cbrt ceil cos cosh exp exp2 expm1 floor log log1p sign sin sinh sqrt square tan"
_SAME_NAME += " tanh acos acosh asin asinh atan atan2 atanh real imag"
#: On the cut of a complex function, NumPy and XLA may take different sides.
_WITH_BRANCH_CUTS = set("acos acosh asin asinh atan atanh log log1p pow rsqrt sqrt".split())
_OPERATORS = "add sub mul neg eq ne lt le gt ge xor"
_PLAIN_TYPES = frozenset(map(np.dtype, "? i1 i2 i4 i8 u1 u2 u4 u8 f4 f8 c8 c16".split()))

#: The elementwise primitives, which have no parameters.
ELEMENTWISE: dict[str, Function] = {
    **{name: getattr(np, name) for name in _SAME_NAME.split()},
    **{name: getattr(operator, name) for name in _OPERATORS.split()},
    "add_any": operator.add,
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "div": operator.truediv,
    "rem": np.fmod,
    "max": np.maximum,
    "min": np.minimum,
    "is_finite": np.isfinite,
    "pow": lambda x, y: np.power(x, y, dtype=x.dtype),
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "clamp": lambda lower, x, upper: np.minimum(np.maximum(x, lower), upper),
    "copy": lambda x: x,
    "stage": lambda x: x,
    "stop_gradient": lambda x: x,
}


def numpy_function(eqn: Any) -> Function | None:
    """What computes the operation `eqn`, or None if NumPy might not compute the same."""
    name = eqn.primitive.name
    types = [getattr(v.aval, "dtype", None) for v in (*eqn.invars, *eqn.outvars)]
    if not all(t in _PLAIN_TYPES for t in types) or _differs(name, types[0], types[-1]):
        return None
    if name.startswith("reduce_") and not eqn.invars[0].aval.size:  # NumPy has no neutral maximum
        return None
    parameters = {k: v for k, v in eqn.params.items() if v is not None and k not in _IGNORED}
    if name in ELEMENTWISE:
        return None if parameters else ELEMENTWISE[name]
    try:
        return _RULES[name](**parameters)
    except (KeyError, TypeError):  # an unknown primitive, or a parameter that a later JAX has added
        return None


def _differs(name: str, first: Any, result: Any) -> bool:
    """XLA rounds an integer quotient towards 0, and NumPy warns if it drops an imaginary part."""
    if name == "convert_element_type":
        return first.kind + result.kind in ("cf", "ci", "cu")
    if first.kind == "c" and name in _WITH_BRANCH_CUTS:
        return True
    if name == "dot_general":
        return first != result
    return name in ("div", "rem", "pow") and first.kind in "iu"


def _convert(new_dtype: Any) -> Function:
    if new_dtype.kind not in "iu":
        return lambda x: x.astype(new_dtype)
    least, most = np.array([np.iinfo(new_dtype).min, np.iinfo(new_dtype).max], new_dtype)

    def saturated(x: Any) -> Any:
        """As in XLA, a float beyond the range becomes its end, and NaN becomes 0."""
        if x.dtype.kind != "f":
            return x.astype(new_dtype)
        x = np.where(np.isnan(x), 0, x).astype(float)
        return np.where(x >= most, most, np.where(x <= least, least, x.astype(new_dtype)))[()]

    return saturated


def _select(which: Any, *cases: Any) -> Any:
    if not which.ndim:
        return cases[min(max(int(which), 0), len(cases) - 1)]
    if which.dtype == bool:
        return np.where(which, cases[-1], cases[0])
    chosen = np.clip(which, 0, len(cases) - 1)  # `np.choose` takes 64 cases at most
    return np.take_along_axis(np.stack(cases), chosen[None], 0)[0]


def _broadcast(shape: Axes, broadcast_dimensions: Axes) -> Function:
    new_axes = tuple(slice(None) if a in broadcast_dimensions else None for a in range(len(shape)))

    def broadcast(x: Any) -> Any:
        result = np.empty(shape, x.dtype)
        result[...] = x[new_axes]
        return result

    return broadcast


def _reshape(new_sizes: Axes, dimensions: Axes | None = None) -> Function:
    if dimensions is None:
        return lambda x: x.reshape(new_sizes)
    return lambda x: x.transpose(dimensions).reshape(new_sizes)


def _slice(start_indices: Axes, limit_indices: Axes, strides: Axes | None = None) -> Function:
    steps = strides or [1] * len(start_indices)
    return operator.itemgetter(tuple(map(slice, start_indices, limit_indices, steps)))


def _window(shape: Axes, starts: Sequence[Any], sizes: Axes) -> tuple[slice, ...]:
    """A window that would stick out of the array is moved back inside."""
    inside = [
        min(max(int(s), 0), n - size) for s, n, size in zip(starts, shape, sizes, strict=True)
    ]
    return tuple(slice(start, start + size) for start, size in zip(inside, sizes, strict=True))


def _update_slice(x: Any, update: Any, *starts: Any) -> Any:
    result = np.array(x)
    result[_window(x.shape, starts, update.shape)] = update
    return result


def _pad(padding_config: Sequence[tuple[int, int, int]]) -> Function:
    def pad(x: Any, value: Any) -> Any:
        shape, inside, kept = [], [], []
        for size, (before, after, between) in zip(x.shape, padding_config, strict=True):
            length, start = size + max(size - 1, 0) * between, max(before, 0)
            shape.append(start + length + max(after, 0))
            inside.append(slice(start, start + length, between + 1))
            kept.append(slice(max(-before, 0), shape[-1] + min(after, 0)))  # negative ones cut
        result = np.full(shape, value)
        result[tuple(inside)] = x
        return result[tuple(kept)]

    return pad


def _iota(dtype: Any, shape: Axes, dimension: int) -> Function:
    return partial(_broadcast(shape, [dimension]), np.arange(shape[dimension], dtype=dtype))


def _reduction(ufunc: np.ufunc) -> Callable[..., Function]:
    return lambda axes: lambda x: ufunc.reduce(x, tuple(axes), x.dtype)


def _place_of(function: Function) -> Callable[..., Function]:
    return lambda axes, index_dtype: lambda x: function(x, *axes).astype(index_dtype)


def _dot(dimension_numbers: Any, preferred_element_type: Any = None) -> Function:
    (left_summed, right_summed), (left_batch, right_batch) = dimension_numbers

    def as_matrices(x: Any, batch: Axes, summed: Axes) -> tuple[Any, tuple[int, ...]]:
        """`x` with one axis each for the batch, the free axes and the summed ones."""
        free = [axis for axis in range(x.ndim) if axis not in (*batch, *summed)]
        sizes = [math.prod(x.shape[axis] for axis in axes) for axes in (batch, free, summed)]
        return x.transpose(*batch, *free, *summed).reshape(sizes), tuple(x.shape[a] for a in free)

    def dot(x: Any, y: Any) -> Any:
        if x.ndim <= 2 and y.ndim <= 2 and dimension_numbers == (((x.ndim - 1,), (0,)), ((), ())):
            return x @ y
        left, rows = as_matrices(x, left_batch, left_summed)
        right, columns = as_matrices(y, right_batch, right_summed)
        return (left @ right.mT).reshape([*(x.shape[a] for a in left_batch), *rows, *columns])

    return lambda x, y: dot(np.asarray(x), np.asarray(y))


def _qr(full_matrices: bool, pivoting: bool) -> Function | None:
    return (
        None if pivoting else partial(np.linalg.qr, mode="complete" if full_matrices else "reduced")
    )


_RULES: dict[str, Callable[..., Function | None]] = {
    "argmax": _place_of(np.argmax),
    "argmin": _place_of(np.argmin),
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda dimension: lambda *parts: np.concatenate(parts, dimension),
    "convert_element_type": _convert,
    "device_put": lambda **placement: lambda *arrays: arrays,
    "dot_general": _dot,
    "dynamic_slice": lambda slice_sizes: lambda x, *at: x[_window(x.shape, at, slice_sizes)],
    "dynamic_update_slice": lambda: _update_slice,
    "integer_pow": lambda y: lambda x: x**y,
    "iota": _iota,
    "pad": _pad,
    "qr": _qr,
    "reduce_and": _reduction(np.bitwise_and),
    "reduce_max": _reduction(np.maximum),
    "reduce_min": _reduction(np.minimum),
    "reduce_or": _reduction(np.bitwise_or),
    "reduce_prod": _reduction(np.multiply),
    "reduce_sum": _reduction(np.add),
    "reshape": _reshape,
    "rev": lambda dimensions: lambda x: np.flip(x, dimensions),
    "select_n": lambda: _select,
    "slice": _slice,
    "split": lambda sizes, axis: lambda x: np.split(x, np.cumsum(sizes[:-1], dtype=int), axis),
    "squeeze": lambda dimensions: lambda x: x.squeeze(tuple(dimensions)),
    "stack": lambda axis: lambda *parts: np.stack(parts, axis),
    "transpose": lambda permutation: lambda x: x.transpose(permutation),
    "unstack": lambda axis: lambda x: list(np.moveaxis(x, axis, 0)),
}
