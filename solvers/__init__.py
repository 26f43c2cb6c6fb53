"""The solvers, one file a method."""

from .proposed import Proposed

__all__ = ["Proposed"]
