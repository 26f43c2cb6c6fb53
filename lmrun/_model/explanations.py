"""JAX's errors about a user's function, as short messages with the remedy."""

import os
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax

from .._jaxpr.context import LEAKED_TRACER
from .._support.argument_trees import is_pandas, leaves_of
from ..errors import InputError, users_line
from .jacobian import NoDerivative
from .labelled import labelled

_JAX = f"{Path(jax.__file__).parent}{os.sep}"
_BLACK_BOX = 'pass jac="3-point": the function is then called with NumPy arrays, and never traced.'


@contextmanager
def explaining_trace_errors(args: Sequence[Any]) -> Iterator[None]:
    """An error in the user's own Python, such as a `NameError`, passes unchanged."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        if (message := _explanation(error, args)) is None:
            raise
        raise InputError(f"{message}\n{users_line(error) or ''}".rstrip()) from None


def _explanation(error: BaseException, args: Sequence[Any]) -> str | None:
    chain = [e for e in (error, error.__cause__, error.__context__) if e is not None]
    text = " ".join(map(str, chain))
    files = [Path(f.filename).parts for e in chain for f in traceback.extract_tb(e.__traceback__)]
    is_about_tracers = "Tracer" in text or any(
        isinstance(e, jax.errors.JAXTypeError | jax.errors.JAXIndexError) for e in chain
    )
    is_from_jax = traceback.extract_tb(error.__traceback__)[-1].filename.startswith(_JAX)
    if isinstance(error, NoDerivative):
        return (
            f"JAX can differentiate c in neither mode ({_first_line(chain[1])}). Give the part "
            f"that lacks a derivative a jax.custom_jvp rule, or {_BLACK_BOX}"
        )
    if any(isinstance(e, jax.errors.UnexpectedTracerError) for e in chain):
        return LEAKED_TRACER
    if "scipy.sparse" in text or any("scipy" in p and "sparse" in p for p in files):
        return (
            "JAX cannot compute with this sparse matrix of SciPy. Pass it in args, where it can "
            f"multiply x with @; or {_BLACK_BOX}"
        )
    if "masked array" in text:
        return (
            "JAX cannot compute with a masked array, and dropping the mask would change the "
            "answer. Leave the masked entries out, as in y.compressed() and t[~y.mask], or write "
            "jnp.where(y.mask, 0, model - y.filled(0))."
        )
    if _is_about_dates(text, args) and (is_from_jax or is_about_tracers):
        return (
            "JAX cannot compute with dates or durations (datetime64, timedelta64). Convert them "
            'to numbers first, as in (t - t[0]) / np.timedelta64(1, "D").'
        )
    through_pandas = any("pandas" in parts for parts in files)
    if "pandas." in text or (through_pandas and (is_about_tracers or "traced array" in text)):
        return (
            "JAX cannot compute with a pandas object that the function closes over or builds. "
            f"Pass it in args, or convert it with .to_numpy(); or {_BLACK_BOX}"
        )
    if is_about_tracers or "immutable" in text or any("scipy" in parts for parts in files):
        return (
            "JAX cannot trace the function. Use jax.numpy in place of numpy, scipy and math, "
            "jax.numpy.where in place of an `if` on x, and x.at[i].set(v) in place of x[i] = v. "
            f"Or {_BLACK_BOX}"
        )
    if is_from_jax and all(name in text for name in ("float32", "float64")):
        return (
            f"The function mixes float32 and float64 ({_first_line(error)}), and solves run in "
            "float64. Pass the arrays that it closes over in args, which converts them."
        )
    return f"JAX refuses the function: {_first_line(error)}." if is_from_jax else None


def _is_about_dates(text: str, args: Sequence[Any]) -> bool:
    if any(word in text for word in ("datetime", "timedelta", "Timestamp", "Timedelta")):
        return True
    arrays = [getattr(leaf, "original", leaf) for leaf in map(labelled, leaves_of(args))]
    tables = [a for a in arrays if is_pandas(a) and getattr(a, "ndim", 0) == 2]
    types = [getattr(a, "dtype", None) for a in arrays] + [t for a in tables for t in a.dtypes]
    return "abstract array" in text and any(getattr(t, "kind", "") in ("M", "m") for t in types)


def _first_line(error: BaseException) -> str:
    return str(error).strip().partition("\n")[0][:300].rstrip(".")


@contextmanager
def explaining_callback_errors() -> Iterator[None]:
    """XLA reports an exception in a callback as its own error, with the traceback as the text."""
    try:
        yield
    except jax.errors.UnexpectedTracerError:
        raise InputError(LEAKED_TRACER) from None
    except (jax.errors.JaxRuntimeError, ValueError) as error:  # the second on a repeated call
        is_from_xla = isinstance(error, jax.errors.JaxRuntimeError) or "CpuCallback" in str(error)
        if not (is_from_xla and "callback" in str(error).lower()):
            raise
        lines = [line for line in str(error).splitlines() if "Error: " in line]
        cause = lines[-1].rpartition("Error: ")[2][:300] if lines else _first_line(error)
        raise InputError(f"A callback in the function failed: {cause}") from None
