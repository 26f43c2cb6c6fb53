"""What the methods with damping μ = ρ√(F − g* − h*) share."""

from lmrun.floats import epsilon
from lmrun.iterate import Iterate
from lmrun.pytrees import first_of
from lmrun.solver import Scalar, Verdict


def against_bound(iterate: Iterate, lower_bound: Scalar) -> Iterate:
    """With a verdict if F has met its lower bound, or has shown it to be wrong."""
    if lower_bound is None:
        return iterate
    gap = iterate.point.objective - lower_bound
    rounding = 8 * epsilon() * abs(lower_bound)
    rules = [(gap < -rounding, Verdict.BELOW_BOUND), (gap <= 0, Verdict.OPTIMAL)]
    return iterate._replace(verdict=first_of(rules, iterate.verdict))
