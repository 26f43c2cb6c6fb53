"""What a user's function may return."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..errors import InputError
from ..pytrees import is_tracer


def checked_output(name: str, returned: Any, numpy: Any, may_be_empty: bool = False) -> Any:
    """`returned` as a tree of arrays of `numpy`, which is NumPy or `jax.numpy`."""

    def as_array(leaf: Any) -> Any:
        if np.ma.is_masked(leaf):
            raise InputError(
                f"{name} returned a masked array. Leave the masked entries out with "
                "`.compressed()`, or give them the value 0 with `.filled(0)`."
            )
        if not isinstance(leaf, jax.Array) and np.asarray(leaf).dtype.kind not in "biufc":
            raise InputError(f"{name} must return numbers, not {leaf!r:.60}.")
        if is_tracer(leaf):
            return jnp.asarray(leaf)
        return numpy.asarray(leaf if isinstance(leaf, jax.Array) else np.asarray(leaf))

    def is_vector(node: Any) -> bool:  # a list of thousands of leaves would be slow
        return numpy is np and isinstance(node, list | tuple) and all(map(np.isscalar, node))

    result = jax.tree.map(as_array, returned, is_leaf=is_vector)
    if not (may_be_empty or sum(leaf.size for leaf in jax.tree.leaves(result))):
        raise InputError(f"{name} must return at least one value.")
    return result
