"""How the sparse method and the working set depart from the policy for direct steps."""

import jax.numpy as jnp
from jax import Array

from lmrun.solver import Scalar

from .. import constants
from ..method import Feedback
from .policy import DirectSteps


class SparseSteps(DirectSteps):
    forms_normal_equations = True

    @property
    def max_refinements(self) -> int:
        return constants.REFINEMENTS_ON_HOST

    @property
    def first_rho(self) -> float:
        return constants.FIRST_RHO_SPARSE

    def damping_decay(self, share: Array) -> Scalar:
        return jnp.sqrt(jnp.minimum(share / constants.SPARSE_DECAY_ONSET, 1))

    def rho_shrink(self, feedback: Feedback) -> Scalar:
        is_accurate = jnp.abs(feedback.gain_ratio - 1) < constants.OVERDAMPED_TOLERANCE
        is_overdamped = is_accurate & (feedback.progress**2 < constants.SLOW_DECREASE)
        return jnp.where(
            is_overdamped, constants.RHO_SHRINK_OVERDAMPED, constants.RHO_SHRINK_SPARSE
        )

    def _scaling_memory(self) -> Scalar:
        return constants.SCALING_MEMORY_SPARSE
