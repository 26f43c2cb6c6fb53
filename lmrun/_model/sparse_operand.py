"""SciPy's sparse matrices in `args`, as operands of JAX's arrays."""

import operator
from typing import Any

import jax
import jax.numpy as jnp


def sparse_operand(value: Any) -> Any:
    """A stand-in for a sparse matrix. Any other value is returned as it is."""
    is_sparse = type(value).__module__.startswith("scipy.sparse") and hasattr(value, "tocoo")
    return SparseOperand(value) if is_sparse else value


class SparseOperand:
    """Its products with JAX's arrays are JAX code. The matrix itself answers all else."""

    __array_ufunc__ = None  # so that NumPy leaves `y @ A` to this class

    def __init__(self, matrix: Any) -> None:
        self._matrix = matrix

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if not callable(value := getattr(self._matrix, name)):
            return sparse_operand(value)
        return lambda *args, **options: sparse_operand(value(*map(_original, args), **options))

    def __matmul__(self, other: Any) -> Any:
        if not isinstance(other, jax.Array):
            return sparse_operand(self._matrix @ _original(other))
        if other.ndim > 2 or other.shape[:1] != self._matrix.shape[1:]:
            raise ValueError(f"shapes {self._matrix.shape} and {other.shape} do not fit for @")
        entries = self._matrix.tocoo()
        terms = jnp.asarray(entries.data).reshape(-1, *[1] * (other.ndim - 1)) * other[entries.col]
        return jax.ops.segment_sum(terms, entries.row, entries.shape[0])

    dot = __matmul__

    def __rmatmul__(self, other: Any) -> Any:
        return (self.T @ other.T).T

    def __mul__(self, other: Any) -> Any:
        """For the older classes of SciPy, `*` is the matrix product."""
        if isinstance(other, jax.Array) and other.ndim and hasattr(self._matrix, "getrow"):
            return self @ other
        return sparse_operand(self._matrix * _original(other))


def _original(value: Any) -> Any:
    return value._matrix if isinstance(value, SparseOperand) else value


def _delegated(function: Any) -> Any:
    return lambda *operands: sparse_operand(function(*map(_original, operands)))


for _name in ("add", "sub", "truediv", "neg", "getitem"):
    setattr(SparseOperand, f"__{_name}__", _delegated(getattr(operator, _name)))
SparseOperand.__rmul__ = _delegated(lambda matrix, other: other * matrix)  # type: ignore[attr-defined]
