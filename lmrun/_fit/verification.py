"""The final check: F at the returned point, by a path that shares nothing with the solver.

The user's own function is called on plain arrays, as they would call it, so NumPy does what it
would do for them. Only what runs JAX's operations in it depends on the route: see `Engine`.
"""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import partial
from operator import is_
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer
from jax.extend.core import Literal, subjaxprs

from .._model import arguments
from .._model.callbacks import with_wide_callbacks
from .._model.executables import Recorded, on_demand
from .._model.interpreter import apply, interpreted
from .._model.layout import Layout
from .._model.outputs import checked_output
from .._model.stale_traces import bypassing_caches
from .._model.tracing import Traced, own_copy, trace, trace_concrete
from .._model.xla import UNOPTIMISED
from .._support.shortcuts import is_plain
from ..floats import tolerance
from ..oracles import Oracles

#: Run one operation at a time, a c that makes larger arrays than this might not fit in memory.
_LARGEST_ARRAY = 20_000_000
#: A difference in F up to this share is rounding for certain, and so is one of values this small.
_RELATIVE, _NEGLIGIBLE = 1e-9, 1e-24
#: To find how much rounding can change F, every operation gets an error of this many last digits.
_ERROR_UNITS = 256
#: The interpreter runs a `scan` of so many operations, or a program of this cost, once in the time
#: that XLA takes to compile it.
_LONGEST_SCAN, _INTERPRETED_COST = 30_000, 400_000


class Engine(Enum):
    """What runs JAX's operations in the user's function."""

    EAGER = auto()  # JAX itself, one at a time; it compiles each kind of operation once
    INTERPRETER = auto()
    COMPILED = auto()  # as one program, for which x is a tracer


def engine_for_many_solves(oracles: Oracles) -> Engine:
    """An eager call is the quickest, unless it compiles the body of a loop anew each time."""
    program = oracles.jacobian.c.program.fingerprint
    if not program.has_bodies or (program.is_comparable and _keeps_its_bodies(oracles)):
        return Engine.EAGER
    return Engine.INTERPRETER if program.cost <= _INTERPRETED_COST else Engine.COMPILED


def _keeps_its_bodies(oracles: Oracles) -> bool:
    """Whether JAX finds them in its caches on a second call, as it does under the user's `jit`."""
    problem, x = oracles.problem, jax.ShapeDtypeStruct((oracles.variables.size,), float)

    def call(x: Array, *args: Any) -> Any:
        return problem.c(oracles.variables.unravel(x), *args)

    first, second = (trace_concrete(call, [x], None, problem.args).program for _ in range(2))
    return all(map(is_, subjaxprs(first.jaxpr), subjaxprs(second.jaxpr)))


class Verification(NamedTuple):
    agrees: bool
    objective: float
    c: np.ndarray
    warnings: list[str]


@dataclass(frozen=True)
class Verifier:
    """For one loss, one regularizer and one program, with any data."""

    engine: Engine
    #: F from c and x.
    total: Callable[[np.ndarray, np.ndarray], float]
    #: The solver was interpreted too, so XLA has to confirm the interpreter's arithmetic.
    asks_xla: bool = False

    @classmethod
    def of_one_solve(cls, oracles: Oracles, was_interpreted: bool) -> Self:
        return replace(cls.of(oracles, Engine.INTERPRETER), asks_xla=was_interpreted)

    @classmethod
    def of(cls, oracles: Oracles, engine: Engine) -> Self:
        def total(terms: list[Any], c: Array, x: Array) -> Array:
            h, g = jax.tree.unflatten(structure, terms)
            return h.value(c) + g.value(x)

        terms, structure = jax.tree.flatten((oracles.h, oracles.g))  # once, since it is slow
        like = (
            jax.ShapeDtypeStruct((a.size,), float) for a in (oracles.outputs, oracles.variables)
        )
        recorded = Recorded(total, terms, *like)
        evaluate = recorded.compiled() if is_plain() else recorded.interpreted()
        return cls(Engine.EAGER if is_plain() else engine, lambda *at: float(evaluate(terms, *at)))

    def verify(self, oracles: Oracles, x: np.ndarray, claimed: float, first: float) -> Verification:
        """Compare the solver's F(x), `claimed`, with a direct evaluation. `first` is F(x₀)."""
        warnings: list[str] = []
        c = _flat(direct_call(oracles, x, warnings, self.engine))
        if c.size != oracles.outputs.size:
            return Verification(False, np.nan, np.full(oracles.outputs.size, np.nan), warnings)
        if _reads_masked_values(oracles, x, c, self.engine):
            warnings.append(
                "c reads the masked entries of an array in args. Converting a masked array, as "
                "jnp.array does, drops its mask."
            )
        objective = self.total(c, x)
        if self.asks_xla:
            second = self.total(np.asarray(_unoptimised_call(oracles.jacobian.c, x)), x)
            is_nearer = abs(second - claimed) <= abs(objective - claimed)
            objective = objective if is_nearer else second
        difference = abs(objective - claimed)
        allowed = _certain_rounding(oracles, claimed, first, np)
        if difference > allowed:
            allowed += _rounding_error(oracles, x, c, lambda c: self.total(c, x))
        return Verification(bool(difference <= allowed), objective, c, warnings)


def agrees_when_traced(oracles: Oracles, x: Array, claimed: Array, first: Array) -> Array:
    """The same for a pure solve, in which the function gets `args` as they were given."""
    problem = oracles.problem

    def call(x: Array, *args: Any) -> Array:
        returned = checked_output("c", problem.c(oracles.variables.unravel(x), *args), jnp)
        return Layout.of(returned).ravel(returned)

    try:
        like = jax.ShapeDtypeStruct(x.shape, x.dtype)
        afresh = trace_concrete(call, [like], problem.c, oracles.given_args)
    except Exception:  # it needs JAX's arrays, which the solve has given it
        return jnp.array(True)
    if afresh.outputs.size != oracles.outputs.size:
        return jnp.array(False)
    afresh, x, oracles = jax.lax.stop_gradient((afresh, x, oracles))
    has_bodies = afresh.program.fingerprint.has_bodies
    return _is_close(
        oracles, (_compiled_call(afresh, x) if has_bodies else afresh(x)), x, claimed, first
    )


@jax.jit
def _is_close(oracles: Oracles, c: Array, x: Array, claimed: Array, first: Array) -> Array:
    """Only what NumPy has computed from the data is rounded otherwise than in the solver."""
    function, inputs = jax.tree.map(lambda a: _with_errors(a, 1, 1), (oracles.jacobian.c, x))
    error = jnp.nan_to_num(function(inputs) - oracles.jacobian.c(x), posinf=0, neginf=0)
    rounding = jnp.abs(oracles.h.gradient(c)) @ jnp.abs(error)
    rounding += jnp.abs(error @ oracles.h.curvature(c, error))
    allowed = _certain_rounding(oracles, claimed, first, jnp)
    return jnp.abs(oracles.h.value(c) + oracles.g.value(x) - claimed) <= allowed + rounding


def _certain_rounding(oracles: Oracles, claimed: Any, first: Any, numpy: Any) -> Any:
    """The difference in F that is rounding whatever the function does."""
    negligible = tolerance(_NEGLIGIBLE) * numpy.minimum(abs(first), 1)
    return tolerance(_RELATIVE) * abs(claimed) + negligible + _ERROR_UNITS * oracles.h.resolution


def _flat(returned: Any) -> np.ndarray:
    return Layout.of(returned).ravel(returned, np)


def _reads_masked_values(oracles: Oracles, x: np.ndarray, c: np.ndarray, engine: Engine) -> bool:
    if not any(map(np.ma.is_masked, arguments.leaves_of(oracles.given_args))):
        return False
    other = arguments.with_other_masked_values(oracles.given_args)
    changed = oracles.replace(given_args=other, problem=replace(oracles.problem, args=other))
    return not np.allclose(_flat(direct_call(changed, x, [], engine)), c, 1e-9, 0, equal_nan=True)


def direct_call(oracles: Oracles, x: np.ndarray, warnings: list[str], engine: Engine) -> Any:
    """c(x), from the plainest arguments that the function accepts. A callback in it may raise."""
    problem, unravel = oracles.problem, oracles.variables.unravel

    def call(x: Any, args: Any, numpy: Any = np) -> Any:
        with np.errstate(all="ignore"):
            return checked_output("c (the residual)", problem.c(unravel(x), *args), numpy)

    def call_on(as_array: Any, x: np.ndarray, args: Any) -> Any:
        return call(as_array(x), arguments.copied(args))

    if oracles.jacobian.is_black_box:
        return call(x.copy(), problem.args)
    program = oracles.jacobian.c.program.fingerprint
    may_be_stale = program.has_bodies and not program.is_comparable
    with bypassing_caches() if may_be_stale else nullcontext():
        # A callback may need threads in double precision, which only a compiled call arranges.
        is_too_large = program.largest > _LARGEST_ARRAY
        if not (engine == Engine.COMPILED or program.has_callbacks or is_too_large):
            read_only = np.broadcast_to(x, x.shape)  # `x *= 2` then fails, and is left to JAX
            given = oracles.given_args
            for as_array, args in (
                (np.asarray, given),
                (jnp.asarray, given),
                (np.asarray, problem.args),
            ):
                try:
                    return _run(partial(call_on, as_array, read_only, args), engine)
                except Exception as error:
                    _note_index_error(error, warnings)
        in_jax = partial(call, numpy=jnp)
        try:
            traced = trace_concrete(lambda x, *a: in_jax(x, a), [x], None, oracles.given_args)
        except Exception:
            traced = trace(lambda x, *a: in_jax(x, a), x, args=problem.args)
    return jax.device_get(_compiled_call(jax.tree.map(own_copy, traced), x))


_compiled_call = jax.jit(with_wide_callbacks(Traced.__call__, may_raise=True))
_unoptimised_call = jax.jit(with_wide_callbacks(Traced.__call__), compiler_options=UNOPTIMISED)


def _note_index_error(error: Exception, warnings: list[str]) -> None:
    if isinstance(error, IndexError) and "out of bounds" in str(error) and not warnings:
        warnings.append(
            f"NumPy refuses an index in c: {error}. JAX takes the nearest entry instead, so check "
            "that indices start at 0."
        )


def _run(function: Callable[[], Any], engine: Engine) -> Any:
    if engine == Engine.EAGER:
        return function()
    on_host: list[Any] = []

    def traced_part() -> list[Any]:
        leaves, structure = jax.tree.flatten(function())
        on_host[:] = structure, [None if isinstance(a, Tracer) else a for a in leaves]
        return [leaf for leaf in leaves if isinstance(leaf, Tracer)]

    closed = Recorded(traced_part).closed
    outputs = jax.tree.structure([0] * len(closed.out_avals))
    values = iter(interpreted(closed, outputs, _LONGEST_SCAN)())
    return on_host[0].unflatten(next(values) if leaf is None else leaf for leaf in on_host[1])


def _rounding_error(oracles: Oracles, x: Any, c: Any, objective_at: Callable[[Any], Any]) -> Any:
    """How far F moves when all of c's operations are made less exact, at random.

    No fixed tolerance would do: a residual is a small difference of large terms, of which only the
    program knows, and a part of it may be in float32 or amplify errors.
    """
    (exact, *others), objective = _disturbed(oracles.jacobian.c, x), objective_at(c)
    errors = [np.where(np.isfinite(other - exact), other - exact, 0) for other in others]
    changes = [abs(objective_at(c + error) - objective) for error in errors]
    return 4 * max((change for change in changes if np.isfinite(change)), default=0.0)


@on_demand
def _disturbed(c: Traced, x: Array) -> Array:
    def evaluate(seed: Array) -> Array:
        given = zip(c.program.reads, [*c.data, x], strict=True)
        return _run_disturbed(c.program.jaxpr, dict(given), seed)[0]

    return jax.lax.map(evaluate, jnp.arange(4.0))


def _with_errors(array: Array, seed: Any, place: float) -> Array:
    if not jnp.issubdtype(array.dtype, jnp.inexact):
        return array
    phases = seed * (place + 2.4 * jnp.arange(array.size).reshape(array.shape))
    error = _ERROR_UNITS * float(jnp.finfo(array.dtype).eps) * jnp.sin(phases)
    return array * (1 + error).astype(array.dtype)


def _run_disturbed(jaxpr: Any, values: dict[Any, Any], seed: Array) -> list[Any]:
    """Evaluate `jaxpr` with an error on every operand. The seed 0 leaves them exact."""

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    def disturbed(atom: Any, place: float) -> Any:
        kind = atom.aval.dtype
        if not jnp.issubdtype(kind, jnp.inexact):
            return read(atom)
        return _with_errors(jnp.asarray(read(atom), kind), seed, place)

    for index, eqn in enumerate(jaxpr.eqns):
        if eqn.primitive.name == "jit":
            inner = eqn.params["jaxpr"]
            variables = [*inner.jaxpr.constvars, *inner.jaxpr.invars]
            given = zip(variables, [*inner.consts, *map(read, eqn.invars)], strict=True)
            results = _run_disturbed(inner.jaxpr, dict(given), seed)
        else:
            operands = [disturbed(v, 1 + index + 0.7 * at) for at, v in enumerate(eqn.invars)]
            results = apply(eqn, *operands)
            results = results if eqn.primitive.multiple_results else [results]
        values |= zip(eqn.outvars, results, strict=True)
    return [disturbed(atom, 0.5) for atom in jaxpr.outvars]
