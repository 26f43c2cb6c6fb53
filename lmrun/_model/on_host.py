"""The model as the host calls it: a few compiled functions that take and return NumPy's arrays.

Each function is compiled when it is first called. These classes have the methods of a `Jacobian`.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jaxpr.execution import CompiledMethods
from .._support.deadline import check_deadline
from ..pytrees import ravel

#: With up to this many variables, compiling further functions costs more than J at every trial.
_FEW_COLUMNS = 16
#: The same with up to this many, if all of J takes at most so many operations.
_MAX_COLUMNS, _CHEAP_MATRIX = 100, 5e7
_MAX_ENTRIES = 2e6
#: The products of one call may cost this many operations, some tenths of a second,
_PIECE_COST = 2e8
#: and hold this many numbers in one array.
_PIECE_NUMBERS = 4_000_000


def compiled_model(jacobian: Any) -> "WithMatrix | WithTape":
    n, d = jacobian.shape
    is_cheap = d <= _MAX_COLUMNS and d * jacobian.c.summary.cost <= _CHEAP_MATRIX
    is_small = (d <= _FEW_COLUMNS or is_cheap) and n * d <= _MAX_ENTRIES
    if jacobian.forms_matrix or (is_small and jacobian.has_exact_jvp):
        return WithMatrix(jacobian)
    return WithTape(jacobian)


class WithMatrix:
    """One compiled function gives c and all of J. The tape is Jᵀ, and NumPy takes the products."""

    def __init__(self, jacobian: Any) -> None:
        self._call = CompiledMethods(jacobian)

    def c(self, x: np.ndarray) -> np.ndarray:
        return self.linearize(x)[0]

    def linearize(self, x: np.ndarray) -> tuple[np.ndarray, Any]:
        stacked = np.asarray(self._call(_value_and_matrix, x))
        return stacked[0], (stacked[1:],)

    def jvp(self, x: np.ndarray, tape: Any, u: np.ndarray) -> np.ndarray:
        return u @ tape[0]

    def vjp(self, x: np.ndarray, tape: Any, v: np.ndarray) -> np.ndarray:
        return tape[0] @ v

    def columns(self, x: np.ndarray, tape: Any, colours: np.ndarray | None) -> np.ndarray:
        return tape[0] if colours is None else seeds_of(colours) @ tape[0]

    def rows(self, x: np.ndarray, tape: Any) -> np.ndarray:
        return tape[0].T


class WithTape:
    """The forward pass and each kind of product are compiled apart. The device keeps the tape."""

    def __init__(self, jacobian: Any) -> None:
        self._call, self._shape = CompiledMethods(jacobian), jacobian.shape
        largest = max(*jacobian.shape, *jacobian.product_sizes)
        affordable = min(_PIECE_COST / jacobian.cost_per_column, _PIECE_NUMBERS / largest)
        self._longest_piece = max(1, int(affordable))

    def c(self, x: np.ndarray) -> np.ndarray:
        return self.linearize(x)[0]

    def linearize(self, x: np.ndarray) -> tuple[np.ndarray, Any]:
        c, tape = self._call(_linearize, x)
        return np.asarray(c), tape

    def jvp(self, x: np.ndarray, tape: Any, u: np.ndarray) -> np.ndarray:
        return np.asarray(self._call(_jvp, x, tape, np.asarray(u, x.dtype)))

    def vjp(self, x: np.ndarray, tape: Any, v: np.ndarray) -> np.ndarray:
        return np.asarray(self._call(_vjp, x, tape, np.asarray(v, x.dtype)))

    def columns(self, x: np.ndarray, tape: Any, colours: np.ndarray | None) -> np.ndarray:
        n, d = self._shape
        return self._in_pieces(_columns, x, tape, np.arange(d) if colours is None else colours, n)

    def rows(self, x: np.ndarray, tape: Any) -> np.ndarray:
        n, d = self._shape
        return self._in_pieces(_rows, x, tape, np.arange(n), d)

    def stage_products(self, x: np.ndarray, tape: Any, rows: Any, columns: Any) -> list[np.ndarray]:
        """The VJPs of the stage after the gathers, and the JVPs of the stage before them."""
        return [np.array(part) for part in self._call(_stage_products, x, tape, rows, columns)]

    def _in_pieces(self, products: Any, x: Any, tape: Any, colours: Any, length: int) -> np.ndarray:
        """The pieces have one size, so that one program serves all. The last two may overlap."""
        count = int(colours.max()) + 1
        pieces = -(-count // self._longest_piece)  # rounded up
        size, result = -(-count // pieces), np.empty((count, length))
        for first in np.minimum(size * np.arange(pieces), count - size):
            check_deadline()
            wanted = np.arange(first, first + size)
            result[first : first + size] = self._call(products, x, tape, colours, wanted)
        return result


def seeds_of(colours: np.ndarray) -> np.ndarray:
    """For each colour, the sum of its unit vectors."""
    return (colours == np.arange(colours.max() + 1)[:, None]).astype(float)


def _value_and_matrix(jacobian: Any, x: Array) -> Array:
    """As one array, since each transfer to the host costs as much as a small model."""
    c, columns = jacobian.value_and_columns(x)
    return jnp.concatenate([c[None], columns])


def _linearize(jacobian: Any, x: Array) -> Any:
    return jacobian.linearize(x)


def _jvp(jacobian: Any, x: Array, tape: Any, u: Array) -> Array:
    return jacobian.jvp(x, tape, u)


def _vjp(jacobian: Any, x: Array, tape: Any, v: Array) -> Array:
    return jacobian.vjp(x, tape, v)


def _columns(jacobian: Any, x: Array, tape: Any, colours: Array, wanted: Array) -> Array:
    return jacobian.products(jacobian.jvp, x, tape, colours, wanted)


def _rows(jacobian: Any, x: Array, tape: Any, colours: Array, wanted: Array) -> Array:
    return jacobian.products(jacobian.vjp, x, tape, colours, wanted)


def _stage_products(jacobian: Any, x: Array, tape: Any, rows: Array, columns: Array) -> list[Array]:
    stages = jacobian.stages(x, tape)
    pull_back = jax.linear_transpose(stages.after, stages.gathered_shapes)
    backward = jax.lax.map(lambda v: ravel(pull_back(v)), rows)
    forward = jax.vmap(lambda u: ravel(stages.before(u)))(columns)
    # Only the gradient decides where a run ends, and the driver repairs that one.
    return [jnp.where(jnp.isfinite(part), part, 0) for part in (backward, forward)]
