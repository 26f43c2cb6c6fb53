"""Small programs on a CPU, where XLA's runtime costs more than their arithmetic."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr

from .._support.device import is_on_cpu
from .._support.shortcuts import is_plain
from .jaxprs import apply, as_operation, rewritten, with_rule
from .primitives import IN_ONE_KERNEL
from .small_products import product_as_sum
from .summary import Summary, summarise

#: The request for a kernel is no stable interface. Raise this once the tests pass on a later JAX.
_LAST_TRIED_JAX = 0, 12
#: For a program with such a kernel, which can use neither XLA's matrix library nor its threads.
#: Folding would move a constant into the kernel, and leave its operand unread.
KERNEL_OPTIONS = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,constant_folding",
}
#: On larger arrays that library and XLA's threads are worth more than the kernel.
_LARGEST_IN_KERNEL = 10_000
#: A program whose arrays outside its loops are no larger than this loses little by those options.
_LARGEST_BESIDE_KERNEL = 2_000_000
#: The solver's own short loops are not worth them.
_MIN_TURNS = 17


def fits_one_kernel(program: Summary) -> bool:
    is_supported = is_on_cpu() and jax.__version_info__[:2] <= _LAST_TRIED_JAX
    is_known = program.primitives is not None and program.primitives <= IN_ONE_KERNEL
    return is_supported and is_known and program.largest <= _LARGEST_IN_KERNEL and not is_plain()


def as_one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Ask XLA for a single piece of machine code, as it makes by itself for a tiny loop.

    Otherwise each fused operation and each branch is a task for its runtime, and a solver's step
    on a small problem takes ten times as long. `function` must pass `fits_one_kernel`, and be
    compiled with `KERNEL_OPTIONS`. If XLA refuses all the same, the caller must do without.
    """
    from jax.experimental.xla_metadata import set_xla_metadata

    def kernel(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, arguments))

        def with_every_operand_read(*arrays: Any) -> tuple[Any, list[Any]]:
            given = iter(arrays)
            operands = [next(given) if a.size else jnp.zeros(a.shape, a.dtype) for a in leaves]
            # From JAX 0.12 on, XLA silently makes no kernel if any matrix product is not tiny.
            results = with_rule(function, product_as_sum)(*jax.tree.unflatten(structure, operands))
            # XLA aborts the process if a kernel has an operand that nothing in it reads.
            return results, [a[(0,) * a.ndim] for a in arrays]

        outputs = jax.jit(with_every_operand_read)(*(a for a in leaves if a.size))
        marked = set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")
        results, _ = jax.lax.optimization_barrier(marked)  # or JAX would drop the unused reads
        return results

    return kernel


def with_loops_as_kernels(jaxpr: Jaxpr) -> Jaxpr:
    """Make a kernel of each long `scan` over small arrays, such as a model's time steps.

    It is the same object if it has none, or if other arrays in it need XLA's threads.
    """
    changed = rewritten(jaxpr, _loop_as_kernel)
    is_worthwhile = changed is not jaxpr and summarise(jaxpr).largest <= _LARGEST_BESIDE_KERNEL
    return changed if is_worthwhile else jaxpr


def _loop_as_kernel(eqn: Any) -> Any:
    is_long = eqn.primitive.name == "scan" and eqn.params["length"] >= _MIN_TURNS
    if not (is_long and eqn.outvars and fits_one_kernel(summarise(eqn.params["jaxpr"]))):
        return None
    return as_operation(as_one_kernel(lambda *operands: apply(eqn, *operands)), eqn)
