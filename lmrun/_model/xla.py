"""How lmrun calls XLA. Its options apply to one program, so the process is left as it is."""

from collections.abc import Callable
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
#: For a program with such a kernel, which could not call XLA's library of matrix products.
KERNEL_OPTIONS = {"xla_cpu_experimental_ynn_fusion_type": ""}
#: On larger arrays that library and XLA's threads are worth more than the kernel.
_LARGEST_IN_KERNEL = 10_000


def compiler_options(**more: Any) -> dict[str, Any]:
    """Those of lmrun's options, and of `more`, that this version of XLA knows."""
    if jax.default_backend() != "cpu":
        return {}
    return {name: value for name, value in (_OPTIONS | more).items() if _is_known(name, value)}


def compile_lowered(lowered: Any, **more: Any) -> Any:
    """With `compiler_options(**more)`."""
    if jax.default_backend() == "cpu":
        try:  # asking for each option first would cost a compilation
            return lowered.compile(_OPTIONS | more)
        except jax.errors.JaxRuntimeError as error:
            if "option" not in str(error):
                raise
    return lowered.compile(compiler_options(**more))


@cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda x: x).lower(0).compile({name: value})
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
    on a small problem takes ten times as long. `function` must pass `fits_one_kernel`, and be
    compiled with `KERNEL_OPTIONS`. If XLA refuses all the same, the caller must do without.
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
