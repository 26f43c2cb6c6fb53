"""The paper's method without acceleration, which the figure `theory` compares it with."""

from dataclasses import dataclass

from lmrun.iterate import Iterate
from lmrun.oracles import Oracles
from lmrun.solver import Counts, Scalar

from .proposed import Proposed
from .subproblem.apg import Apg, ApgState


class _ProximalGradient(Apg):
    """Algorithm 2 with y = x̄ in every step. The backtracking and the termination test remain."""

    def _trial(self, state: ApgState, counts: Counts) -> tuple[ApgState, Counts]:
        return super()._trial(state.at_rest(), counts)


@dataclass(frozen=True)
class Unaccelerated(Proposed):
    """Algorithm 1 with plain proximal gradient for its subproblems."""

    def describe(self) -> str:
        return "Algorithm 1 with proximal gradient"

    def _algorithm_2(self, oracles: Oracles, iterate: Iterate, mu: Scalar) -> Apg:
        return _ProximalGradient(**vars(super()._algorithm_2(oracles, iterate, mu)))
