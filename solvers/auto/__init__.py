"""`auto`, lmrun's own Levenberg–Marquardt method.

`selection` chooses a method for the subproblem, and `outer_loop` runs it. The methods are in
`direct/`, `cg/` and `proximal`. `constants` holds every tuning number, with its reason.
"""

from .selection import Auto

__all__ = ["Auto"]
