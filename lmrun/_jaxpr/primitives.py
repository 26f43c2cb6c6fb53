"""What lmrun knows about JAX's primitives, by their names.

A primitive that stands in no list is taken for plain arithmetic which only XLA can run. It needs an
entry only to be fast: here, in `numpy_rules.py` or in `sparsity/rules.py`.
"""

from .numpy_rules import ELEMENTWISE

#: These only call a jaxpr, which the named parameter holds.
CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "remat2": "jaxpr",
    "checkpoint": "jaxpr",
}
#: These have parameters that only differentiation reads. Those that affect the value are named.
WITH_RULES = {
    "custom_jvp_call": ("call_jaxpr",),
    "custom_vjp_call": ("call_jaxpr",),
    "remat2": ("jaxpr", "prevent_cse", "differentiated"),
    "checkpoint": ("jaxpr", "prevent_cse", "differentiated"),
}
#: JAX traces the functions of these once, and then finds them again by their identity.
WITH_BODIES = set("checkpoint cond custom_linear_solve reduce remat2 scan while".split())
#: These call LAPACK.
FACTORISATIONS = set(
    "cholesky eig eigh geqp3 geqrf hessenberg householder_product lu ormqr qr schur svd "
    "triangular_solve tridiagonal tridiagonal_solve".split()
)
#: These only move numbers, from so many of their operands, or from all. Any others hold indices.
MOVES = {"dynamic_slice": 1, "dynamic_update_slice": 2} | dict.fromkeys(
    "broadcast_in_dim concatenate copy pad reshape rev slice split squeeze stack transpose "
    "unstack".split()
)
#: What XLA can put into one kernel. It cannot put a scatter, a sort or a call of a library there.
IN_ONE_KERNEL = {*ELEMENTWISE, *CALLS, *MOVES} | set(
    "argmax argmin cond convert_element_type cumsum device_put dot_general erf erf_inv erfc gather "
    "integer_pow iota reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum scan "
    "select_n while".split()
)


def is_callback(name: str) -> bool:
    return "callback" in name
