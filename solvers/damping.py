"""What the methods with damping μ = ρ√(F − g* − h*) share."""

import jax.numpy as jnp

from lmrun.iterate import Iterate
from lmrun.solver import EPSILON, Scalar, Verdict


def against_bound(iterate: Iterate, lower_bound: Scalar) -> Iterate:
    """With a verdict if F has met its lower bound, or has shown it to be wrong."""
    gap = iterate.point.objective - lower_bound
    rounding = 8 * EPSILON * jnp.abs(lower_bound)
    verdicts = [Verdict.BELOW_BOUND, Verdict.OPTIMAL]
    return iterate._replace(
        verdict=jnp.select([gap < -rounding, gap <= 0], verdicts, iterate.verdict)
    )
