"""Options for XLA's CPU compiler. They apply to one program, so the process is left as it is."""

from functools import cache

import jax

_OPTIONS = {
    # Without it XLA copies arrays within loops, which doubles the time of a `scan`.
    "xla_cpu_copy_insertion_use_region_analysis": True,
    # These two save a third of the compile time. They slow some code by up to a tenth.
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
}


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
