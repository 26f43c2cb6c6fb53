"""How lmrun calls XLA. Its options apply to one program, so the process is left as it is."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import jax

from .._support.interrupts import deferred_interrupt
from .callbacks import with_wide_callbacks

# Both choose how one fused operation becomes machine code, which can change its last digit. Neither
# touches the memory that operations share. They save compile time, and slow some code by a tenth.
#
# Do not add xla_cpu_copy_insertion_use_region_analysis. It halves the time of a `scan`, but it lets
# nested loops overwrite a value that is still needed.
_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
}


def compiled_on_demand(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit` for a function of the oracles, with the options and callbacks that solvers have."""

    @cache
    def jitted() -> Any:  # not at import, since finding the options starts the back end
        return jax.jit(with_wide_callbacks(function), compiler_options=compiler_options())

    @wraps(function)
    def call(*arguments: Any) -> Any:
        with deferred_interrupt():
            return jax.block_until_ready(jitted()(*arguments))

    return call


@cache
def compiler_options() -> dict[str, str | bool]:
    """Those that this version of XLA knows."""
    if jax.default_backend() != "cpu":
        return {}
    return {name: value for name, value in _OPTIONS.items() if _is_known(name, value)}


def _is_known(name: str, value: bool) -> bool:
    try:
        jax.jit(lambda x: x).lower(0).compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
