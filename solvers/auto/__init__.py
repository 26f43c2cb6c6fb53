"""`auto`, lmrun's own Levenberg–Marquardt method.

`selection` chooses a method for the subproblem, and `outer_loop` runs it. The methods are in
`direct/`, `cg/` and `proximal`. `tuning` holds every tuning number, with its reason.
"""

from .selection import Auto
from .tuning import Tuning

__all__ = ["Auto", "Tuning"]
