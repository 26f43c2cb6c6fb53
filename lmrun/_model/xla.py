"""How lmrun calls XLA. Its options apply to one program, so the process is left as it is."""

from typing import Any

import jax

from .._support.shortcuts import is_plain

#: For code that runs a few times only.
UNOPTIMISED: dict[str, Any] = {"xla_backend_optimization_level": 0}


def compiler_options() -> dict[str, Any]:
    """XLA's older code generator compiles a solver in half the time. Later JAX no longer has it.

    It can change the last digit of a fused operation. Do not add
    xla_cpu_copy_insertion_use_region_analysis: that halves the time of a `scan`, but it lets nested
    loops overwrite a value that is still needed.
    """
    has_choice = jax.__version_info__ < (0, 11) and jax.default_backend() == "cpu"
    return {"xla_cpu_use_fusion_emitters": False} if has_choice and not is_plain() else {}
