"""How lmrun calls XLA. Its options apply to one program, so the process is left as it is."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr

from .fingerprint import fingerprint
from .interpreter import CALLS
from .numpy_rules import ELEMENTWISE

# Both choose how one fused operation becomes machine code, which can change its last digit. Neither
# touches the memory that operations share. They save compile time, and slow some code by a tenth.
#
# Do not add xla_cpu_copy_insertion_use_region_analysis. It halves the time of a `scan`, but it lets
# nested loops overwrite a value that is still needed.
_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
}


#: What XLA can put into one kernel. It cannot put a scatter, a sort or a call of a library there.
_IN_ONE_KERNEL = {*ELEMENTWISE, *CALLS} | set(
    "argmax argmin broadcast_in_dim concatenate cond convert_element_type cumsum device_put "
    "dot_general dynamic_slice dynamic_update_slice erf erf_inv erfc gather integer_pow iota pad "
    "reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum reshape rev scan select_n "
    "slice split squeeze stack transpose unstack while".split()
)
#: XLA hands operations on larger arrays to its libraries and threads, which a kernel cannot call.
_LARGEST_IN_KERNEL = 10_000


@cache
def compiler_options() -> dict[str, str | bool]:
    """Those that this version of XLA knows."""
    if jax.default_backend() != "cpu":
        return {}
    if _are_known(_OPTIONS):
        return dict(_OPTIONS)
    return {name: value for name, value in _OPTIONS.items() if _are_known({name: value})}


def compile_lowered(lowered: Any, **more: Any) -> Any:
    """With lmrun's options, and with `more` if XLA knows them too."""
    if jax.default_backend() == "cpu":
        with suppress(jax.errors.JaxRuntimeError):  # asking first would cost a compilation
            return lowered.compile(_OPTIONS | more)
    return lowered.compile(compiler_options())


def _are_known(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda x: x).lower(0).compile(options)
    except jax.errors.JaxRuntimeError:
        return False
    return True


def fits_one_kernel(jaxpr: Jaxpr) -> bool:
    summary = fingerprint(jaxpr, [*jaxpr.constvars, *jaxpr.invars])
    is_small = summary.largest <= _LARGEST_IN_KERNEL
    return is_small and summary.primitives <= _IN_ONE_KERNEL and jax.default_backend() == "cpu"


def as_one_kernel(function: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """Ask XLA for a single piece of machine code, as it makes by itself for a tiny loop.

    Otherwise each fused operation and each branch is a task for its runtime, and a solver's step
    on a small problem takes ten times as long. `function` must pass `fits_one_kernel`.
    """

    def kernel(*arguments: Any) -> jax.Array:
        result = jax.jit(lambda *xs: function(*xs))(*arguments)
        return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")

    return kernel


def on_calling_thread(function: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """For a call of microseconds, whose result has a first entry that is never negative.

    JAX hands compiled code to another thread, and waking that and being woken can take several
    times as long as a small solve. It makes an exception only for code that may call back into
    Python, so this adds a callback that is never reached.
    """

    def call(*arguments: Any) -> jax.Array:
        result = function(*arguments)
        flag = result[0] < 0
        unreached = jax.lax.cond(flag, lambda: jax.pure_callback(bool, flag, flag), lambda: flag)
        return jax.lax.select(unreached, -result, result)

    return call
