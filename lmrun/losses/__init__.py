"""Losses: the h in g(x) + h(c(x)).

All but `Cauchy` and `Arctan` are convex, which the paper's guarantees need. Those with kinks are
minimised in rounds of an augmented Lagrangian.
"""

from .base import Loss
from .kinked import Absolute, Maximum, Norms, Proximal, Quantile
from .robust import Arctan, Cauchy, Huber, PseudoHuber, named_loss
from .smooth import Logistic, Poisson, Smooth, SoftmaxCrossEntropy, Squares

__all__ = [
    "Absolute",
    "Arctan",
    "Cauchy",
    "Huber",
    "Logistic",
    "Loss",
    "Maximum",
    "Norms",
    "Poisson",
    "Proximal",
    "PseudoHuber",
    "Quantile",
    "Smooth",
    "SoftmaxCrossEntropy",
    "Squares",
    "named_loss",
]
