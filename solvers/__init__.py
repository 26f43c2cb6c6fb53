"""The solvers, one file a method."""

from .abo import TrustRegion
from .adam import Adam
from .auto import Auto
from .dp import ProxLinear
from .gd import GradientDescent
from .lbfgs import Lbfgs
from .pg import ProximalGradient
from .proposed import Proposed
from .stochastic import Stochastic

__all__ = [
    "Adam",
    "Auto",
    "GradientDescent",
    "Lbfgs",
    "Proposed",
    "ProxLinear",
    "ProximalGradient",
    "Stochastic",
    "TrustRegion",
]
