"""How lmrun calls XLA. Its options apply to one program, so the process is left as it is."""

from functools import cache
from typing import Any

import jax

# Both choose how one fused operation becomes machine code, which can change its last digit. Neither
# touches the memory that operations share. They save compile time, and slow some code by a tenth.
#
# Do not add xla_cpu_copy_insertion_use_region_analysis. It halves the time of a `scan`, but it lets
# nested loops overwrite a value that is still needed.
_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
}
#: For code that runs a few times only. The final check has it in place of the options above.
UNOPTIMISED: dict[str, Any] = {"xla_backend_optimization_level": 0}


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
