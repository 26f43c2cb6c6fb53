"""The solvers, one file a method."""

from .abo import TrustRegion
from .auto import Auto
from .dp import ProxLinear
from .gd import GradientDescent
from .pg import ProximalGradient
from .proposed import Proposed

__all__ = ["Auto", "GradientDescent", "Proposed", "ProxLinear", "ProximalGradient", "TrustRegion"]
