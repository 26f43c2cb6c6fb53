"""A model that JAX cannot trace, with `jac=`.

The direct methods and the review call it as any Python function. A compiled solver calls it back.
The Jacobian is formed at the first product that a point needs, so a rejected trial costs one call.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import copy_context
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
from .._support.deadline import OutOfTime, check_deadline
from ..errors import InputError
from ..problem import Problem
from ..pytrees import Layout, host_only
from .constraints import Stacked, residual_layout
from .finite_differences import Differences
from .jacobian import Jacobian
from .noise import noise_of
from .on_host import seeds_of
from .outputs import checked_output
from .probing import near

#: Compiled code holds a model's number as data, so that it serves every model of the same shape.
_models: WeakValueDictionary[int, "Model"] = WeakValueDictionary()
_numbers = count()
#: Of a dense Jacobian: two are kept, while the columns of a third are computed and joined.
_COPIES = 4


class Model:
    """The user's function and Jacobian on flat NumPy vectors, with the latest results kept."""

    def __init__(
        self, problem: Problem, variables: Layout, x0: np.ndarray, bounds: tuple[Any, Any]
    ) -> None:
        self.problem, self.variables, self.number = problem, variables, next(_numbers)
        self.bounds, self.result = bounds, self.call(x0)
        refuse_tracers(self.result)
        self.outputs = Layout.of(self.result)
        self._failure: BaseException | None = None
        self._context = copy_context()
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
        check_deadline()
        return self._evaluate(x)

    def c(self, x: np.ndarray) -> np.ndarray:
        if not np.isfinite(x).all():
            return np.full(self.outputs.size, np.nan)
        return _remembered(self._values, x, self._evaluate, 4)

    def linearize(self, x: np.ndarray) -> tuple[np.ndarray, Tape]:
        return self.c(x), ()

    def jvp(self, x: np.ndarray, tape: Tape, u: np.ndarray) -> np.ndarray:
        return self.times(x, u, is_transposed=False)

    def vjp(self, x: np.ndarray, tape: Tape, v: np.ndarray) -> np.ndarray:
        return self.times(x, v, is_transposed=True)

    def columns(self, x: np.ndarray, tape: Tape, colours: np.ndarray | None) -> np.ndarray:
        seeds = np.eye(x.size) if colours is None else seeds_of(colours)
        return np.ascontiguousarray(self.times(x, seeds, is_transposed=False))

    def rows(self, x: np.ndarray, tape: Tape) -> np.ndarray:
        return self.times(x, np.eye(self.outputs.size), is_transposed=True)

    def times(self, x: np.ndarray, vectors: np.ndarray, is_transposed: bool) -> np.ndarray:
        """J or Jᵀ times a vector, or times each row. Past the deadline the result is NaN."""
        if np.isfinite(vectors).all():
            with suppress(OutOfTime):  # so that even the start of a run gets its row in the trace
                matrix = self.matrix(x)
                return np.asarray((matrix.T if is_transposed else matrix) @ vectors.T, float).T
        size = self.variables.size if is_transposed else self.outputs.size
        return np.full((*vectors.shape[:-1], size), np.nan)

    def forget(self) -> None:
        self._values.clear()

    def matrix(self, x: np.ndarray) -> Any:
        return _remembered(self._matrices, x, self._differentiate, 2)

    def _differentiate(self, x: np.ndarray) -> Any:
        if self.differences and self.sparsity:
            return self.differences.sparse_jacobian(x, self.c(x), self.sparsity)
        if self.differences:
            return self.differences.jacobian(x, self.c(x))
        given = self.problem.jac(self.variables.unravel(x.copy()), *self.problem.args)  # type: ignore[misc,operator]
        residuals, c = residual_layout(self.outputs), self.problem.c
        matrix = _as_matrix(given, self.variables, residuals)
        if noise := noise_of(self.problem.args):
            matrix = noise.whitened_rows(matrix, residuals)
        if not isinstance(c, Stacked):
            return matrix
        return c.with_rows(matrix, x, self.problem.args, self.variables, self.bounds)

    @contextmanager
    def calling_back(self) -> Iterator[None]:
        """An exception cannot pass through compiled code, so it waits until that has returned."""
        self._failure, self._context = None, copy_context()  # which has the deadline
        yield
        if self._failure is not None:
            raise self._failure

    def answer(self, work: Callable[[], Any], shape: tuple[int, ...]) -> np.ndarray:
        """For a callback, on one of XLA's threads."""
        with self._lock:
            try:
                if self._failure is None:
                    return self._context.run(np.errstate(all="ignore")(work)).reshape(shape)
            except BaseException as error:
                self._failure = error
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
    model = _models[int(number)]
    return model.answer(lambda: model.c(np.asarray(x)), (model.outputs.size,))


def _product(number: Any, x: Any, vectors: Any, transposed: Any) -> np.ndarray:
    """Under `vmap` every argument has leading axes, along which only `vectors` varies."""
    model, vectors = _models[np.asarray(number).item(0)], np.asarray(vectors)
    point, is_transposed = np.asarray(x).ravel(), np.asarray(transposed).item(0)
    size = model.variables.size if is_transposed else model.outputs.size
    rows = vectors.reshape(-1, vectors.shape[-1])
    return model.answer(
        lambda: model.times(point, rows, is_transposed), (*vectors.shape[:-1], size)
    )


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

    def _for_host(self) -> Model:
        return self.model

    def calling_back(self) -> Any:
        return self.model.calling_back()

    def given_sparse(self, x: Any) -> Any:
        matrix = self.model.matrix(x) if callable(self.model.problem.jac) else None
        return matrix if hasattr(matrix, "indptr") else None

    def at_base(self, base: Any, args: Any) -> Jacobian:
        old, x = self.model, args[0].chart.coordinates(base)
        return self.of(Model(replace(old.problem, args=args), old.variables, x, old.bounds))

    def keep_data(self) -> None:
        self.model.problem = replace(self.model.problem, args=copied(self.model.problem.args))

    def forget(self) -> None:
        self.model.forget()

    def jvp(self, x: Array, tape: Tape, u: Array) -> Array:
        return self._times(x, u, False, self.c.outputs.size)

    def vjp(self, x: Array, tape: Tape, v: Array) -> Array:
        return self._times(x, v, True, x.size)

    def _times(self, x: Array, vector: Array, transposed: bool, size: int) -> Array:
        result = jax.ShapeDtypeStruct((size,), float)
        arguments = self.number, x, vector, transposed
        return jax.pure_callback(_product, result, *arguments, vmap_method="expand_dims")
