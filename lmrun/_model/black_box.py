"""A model that JAX cannot trace, with `jac=`: compiled code calls it on the host.

The host forms the Jacobian at the first product that a point needs, so a rejected trial costs one
call of the model.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import count
from typing import Any
from weakref import WeakValueDictionary

import jax
import numpy as np
from jax import Array

from .. import checks
from .._jaxpr.context import refuse_tracers
from .._jaxpr.programs import Closure
from .._jaxpr.tracing import Tape, trace
from .._support.argument_trees import copied
from ..errors import InputError
from ..problem import Problem
from ..pytrees import Layout, host_only
from .constraints import Stacked, residual_layout
from .finite_differences import Differences
from .jacobian import Jacobian
from .noise import noise_of
from .outputs import checked_output
from .probing import near

#: Compiled code holds a model's number as data, so that it serves every model of the same shape.
_models: WeakValueDictionary[int, "Model"] = WeakValueDictionary()
_numbers = count()
#: Of a dense Jacobian: two are kept, while the columns of a third are computed and joined.
_COPIES = 4


class _OutOfTime(Exception):
    """The deadline has passed in the middle of a Jacobian."""


class Model:
    """The user's function and Jacobian on flat NumPy vectors, with the latest results kept."""

    def __init__(
        self, problem: Problem, variables: Layout, x0: np.ndarray, bounds: tuple[Any, Any]
    ) -> None:
        self.problem, self.variables, self.number = problem, variables, next(_numbers)
        self.bounds, self.result = bounds, self.call(x0)
        refuse_tracers(self.result)
        self.outputs = Layout.of(self.result)
        self.failure: BaseException | None = None
        self.is_late: Callable[[], bool] | None = None
        self.missed_deadline = False
        self._lock = threading.Lock()  # XLA may run two callbacks at once
        self._values = {x0.tobytes(): self.outputs.ravel(self.result, np)}
        self._matrices: dict[bytes, Any] = {}
        self.differences, self.sparsity = None, None
        if isinstance(problem.jac, str):
            if problem.jac == "cs" and any(self.outputs.is_complex):
                raise InputError('jac="cs" needs real residuals. Use jac="3-point".')
            rounding = max(_rounding(leaf) for leaf in jax.tree.leaves(self.result))
            self.differences = Differences(self._evaluate_in_time, problem.jac, bounds, rounding)
            if problem.sparsity is not None:
                self.sparsity = self._checked_sparsity(x0)
            else:
                what = f'jac="{problem.jac}" without a pattern in sparsity='
                checks.require_memory(what, _COPIES * 8 * self.outputs.size * x0.size)
        _models[self.number] = self

    def _checked_sparsity(self, x0: np.ndarray) -> Any:
        """The differences rest on the pattern, so it is checked by one more, in all variables."""
        from .._sparse.sparsity import Sparsity, wrong_rows
        from .sparsity import (
            TOLERANCE_INEXACT,
            given_pattern,  # these load SciPy
            refuse_rows,
        )

        assert self.differences
        random, shape = np.random.default_rng(0), (self.outputs.size, x0.size)
        sparsity = Sparsity.of(given_pattern(self.problem.sparsity, shape))
        x = np.clip(near(x0, random), *self.differences.bounds)
        sizes, value = np.maximum(np.abs(x), 1), self._evaluate(x)
        image, v = self.differences.along(x, value, sizes * random.uniform(0.5, 1, x.size))
        matrix = self.differences.sparse_jacobian(x, value, sparsity)
        noise = 100 * self.differences.accuracy * (np.abs(value) + abs(matrix) @ sizes)
        refuse_rows(wrong_rows(matrix, v, image, TOLERANCE_INEXACT, noise), self.outputs)
        return sparsity

    def call(self, x: np.ndarray) -> Any:
        returned = self.problem.c(self.variables.unravel(x.copy()), *self.problem.args)
        return checked_output("c (the residual)", returned, np)

    def _evaluate(self, x: np.ndarray) -> np.ndarray:
        result = self.call(x)
        if (shapes := Layout.of(result).shapes) != self.outputs.shapes:
            raise InputError(f"c returned the shape {self.outputs.shapes} at x0, and now {shapes}.")
        if not np.iscomplexobj(x):
            return self.outputs.ravel(result, np)
        if not any(map(np.iscomplexobj, jax.tree.leaves(result))):
            raise InputError('jac="cs" needs a c that keeps x complex. Use jac="3-point".')
        return np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(result)])

    def _evaluate_in_time(self, x: np.ndarray) -> np.ndarray:
        if self.is_late and self.is_late():
            raise _OutOfTime
        return self._evaluate(x)

    def value(self, x: np.ndarray) -> np.ndarray:
        return _remembered(self._values, x, self._evaluate, 4)

    def forget(self) -> None:
        self._values.clear()

    def matrix(self, x: np.ndarray) -> Any:
        return _remembered(self._matrices, x, self._differentiate, 2)

    def _differentiate(self, x: np.ndarray) -> Any:
        if self.differences and self.sparsity:
            return self.differences.sparse_jacobian(x, self.value(x), self.sparsity)
        if self.differences:
            return self.differences.jacobian(x, self.value(x))
        given = self.problem.jac(self.variables.unravel(x.copy()), *self.problem.args)  # type: ignore[misc,operator]
        residuals, c = residual_layout(self.outputs), self.problem.c
        matrix = _as_matrix(given, self.variables, residuals)
        if noise := noise_of(self.problem.args):
            matrix = noise.whitened_rows(matrix, residuals)
        is_stacked = isinstance(c, Stacked)
        return c.with_rows(matrix, x, self.variables, self.bounds) if is_stacked else matrix

    def answer(self, work: Callable[[], Any], shape: tuple[int, ...]) -> np.ndarray:
        """An exception cannot pass through compiled code, so it waits in `failure`."""
        with self._lock, np.errstate(all="ignore"):  # a trial may leave the model's domain
            try:
                if self.failure is None:
                    return np.asarray(work(), float).reshape(shape)
            except _OutOfTime:
                self.missed_deadline = True
            except BaseException as error:
                self.failure = error
        return np.full(shape, np.nan)


def _rounding(array: np.ndarray) -> float:
    return float(np.finfo(array.dtype if array.dtype.kind in "fc" else float).eps)


def _remembered(memory: dict[bytes, Any], x: np.ndarray, compute: Any, size: int) -> Any:
    key = x.tobytes()
    memory[key] = memory.pop(key) if key in memory else compute(x)
    if len(memory) > size:
        del memory[next(iter(memory))]
    return memory[key]


def _as_matrix(given: Any, variables: Layout, outputs: Layout) -> Any:
    """What `jac` returned, as something that multiplies flat vectors."""
    import scipy.sparse
    from scipy.sparse.linalg import LinearOperator

    if isinstance(given, dict):  # columns under the keys of x, as `jax.jacfwd` gives them
        rows = outputs.size // (2 if any(outputs.is_complex) else 1)
        given = np.hstack([np.reshape(part, (rows, -1)) for part in jax.tree.leaves(given)])
    if scipy.sparse.issparse(given):
        given = scipy.sparse.csr_array(given, copy=True)
    elif not isinstance(given, LinearOperator):
        given = np.array(given)  # a copy: the function may use its buffer again
        if all(outputs.is_complex) and given.size * 2 == outputs.size * variables.size:
            rows = given.reshape(-1, variables.size)
            given = np.stack([rows.real, rows.imag], axis=1).reshape(-1, variables.size)
        elif given.shape == outputs.shapes[0] + variables.shapes[0] or given.ndim < 2:
            given = given.reshape(-1, variables.size) if given.size % variables.size == 0 else given
    if given.shape != (expected := (outputs.size, variables.size)):
        raise InputError(
            f"jac returned the shape {given.shape}. It must return {expected}: "
            "a row for each residual and a column for each variable."
        )
    return given


def _value(number: Any, x: Any) -> np.ndarray:
    model, x = _models[int(number)], np.asarray(x)

    def work() -> np.ndarray:
        return model.value(x) if np.isfinite(x).all() else np.full(model.outputs.size, np.nan)

    return model.answer(work, (model.outputs.size,))


def _product(number: Any, x: Any, vectors: Any, transposed: Any) -> np.ndarray:
    """Under `vmap` every argument has leading axes, along which only `vectors` varies."""
    model, vectors = _models[np.asarray(number).item(0)], np.asarray(vectors)
    point, is_transposed = np.asarray(x).ravel(), np.asarray(transposed).item(0)
    size = model.variables.size if is_transposed else model.outputs.size

    def work() -> np.ndarray:
        columns = vectors.reshape(-1, vectors.shape[-1]).T
        if not np.isfinite(columns).all():
            return np.full((columns.shape[1], size), np.nan)
        matrix = model.matrix(point)
        return ((matrix.T if is_transposed else matrix) @ columns).T

    return model.answer(work, (*vectors.shape[:-1], size))


@dataclass(frozen=True)
class BlackBoxJacobian(Jacobian):
    c: Closure
    number: Any
    source: str
    accuracy: Any = Jacobian.accuracy
    model: Model = host_only()

    forms_matrix = is_black_box = True

    @classmethod
    def of(cls, model: Model) -> "BlackBoxJacobian":
        def c(x: Array, number: Array) -> Array:
            result = jax.ShapeDtypeStruct((model.outputs.size,), float)
            return jax.pure_callback(_value, result, number[0], x, vmap_method="sequential")

        number, differences = np.array([model.number]), model.differences
        traced = trace(c, np.empty(model.variables.size), args=(number,))
        if differences is None:
            return cls(traced, number, "the given Jacobian", model=model)
        source = f"a Jacobian by {differences.scheme} differences"
        return cls(traced, number, source, differences.accuracy, model)

    def describe(self) -> str:
        return self.source

    @contextmanager
    def deadline(self, is_late: Callable[[], bool]) -> Iterator[Callable[[], bool]]:
        model = self.model
        model.is_late, model.missed_deadline = is_late, False
        try:
            yield lambda: model.missed_deadline
        finally:
            model.is_late = None

    def given_sparse(self, x: Any) -> Any:
        matrix = self.model.matrix(x) if callable(self.model.problem.jac) else None
        return matrix if hasattr(matrix, "indptr") else None

    def keep_data(self) -> None:
        self.model.problem = replace(self.model.problem, args=copied(self.model.problem.args))

    def forget(self) -> None:
        self.model.forget()

    def raise_failure(self) -> None:
        if self.model and (failure := self.model.failure) is not None:
            self.model.failure = None
            raise failure

    def jvp(self, x: Array, tape: Tape, u: Array) -> Array:
        return self._times(x, u, False, self.c.outputs.size)

    def vjp(self, x: Array, tape: Tape, v: Array) -> Array:
        return self._times(x, v, True, x.size)

    def _times(self, x: Array, vector: Array, transposed: bool, size: int) -> Array:
        result = jax.ShapeDtypeStruct((size,), float)
        arguments = self.number, x, vector, transposed
        return jax.pure_callback(_product, result, *arguments, vmap_method="expand_dims")
