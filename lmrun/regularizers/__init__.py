"""Convex regularizers and constraints: the g in g(x) + h(c(x))."""

from .base import Custom, Face, Regularizer
from .coupled import Ball, GroupLasso, NuclearNorm, Simplex
from .separable import L1, Box, ElasticNet, NonNegative, Ridge, Separable

__all__ = [
    "L1",
    "Ball",
    "Box",
    "Custom",
    "ElasticNet",
    "Face",
    "GroupLasso",
    "NonNegative",
    "NuclearNorm",
    "Regularizer",
    "Ridge",
    "Separable",
    "Simplex",
]
