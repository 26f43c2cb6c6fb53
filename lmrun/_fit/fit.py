"""The point that a run returns, with what it takes to answer later questions about it."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._jaxpr.context import host_settings
from .._model.chart import Base, base_of
from .._model.constraints import residual_layout
from .._model.noise import Noise
from .._model.variables import held_variables
from ..errors import InputError
from ..oracles import Oracles
from ..pytrees import Layout
from ..solver import Dual
from .covariance import Covariance, estimate_covariance
from .derivatives import values_at
from .information import residual_loss

#: Up to these sizes the covariance is computed unasked: for a summary, and before pickling.
_MAX_VARIABLES, _MAX_ENTRIES = 1000, 5e7
#: The residuals may change by this share between two calls, and by its square of the model's size.
_SAME_VALUES = 1e-5
DATA_CHANGED = (
    "the data that the function reads have changed since the fit. Pass them in args, of which a "
    "result keeps a copy, or ask for errors and intervals before you change them."
)


@dataclass(eq=False)
class Fit:
    """Compiled code cannot be pickled, so a pickle holds the answers in place of the oracles."""

    oracles: Oracles | None
    variables: Layout
    outputs: Layout
    x: np.ndarray
    held: np.ndarray
    known_c: np.ndarray | None
    dual: Dual | None = None
    noise: Noise | None = None
    is_sum_of_squares: bool = False
    #: By the argument `absolute`: the covariance, or why there is none.
    covariances: dict[bool, Covariance | str] = field(default_factory=dict)
    #: With variables on manifolds, the point, at which x is the origin of the chart.
    base: Base | None = None

    @classmethod
    def of(
        cls,
        oracles: Oracles,
        x: np.ndarray,
        c: np.ndarray | None,
        dual: Dual | None,
        noise: Any = None,
    ) -> "Fit":
        oracles.jacobian.keep_data()
        held = held_variables(oracles.problem.fixed, oracles.variables)
        is_squares = residual_loss(oracles).is_sum_of_squares
        layouts, base = (oracles.variables, oracles.outputs), base_of(oracles.problem.args)
        return cls(oracles, *layouts, x, held, c, dual, noise, is_squares, base=base)

    @property
    def point(self) -> np.ndarray:
        """The user's flattened x."""
        return self.base.point if self.base else self.x

    @property
    def origin(self) -> Any:
        """What a coordinate has beyond the value of its variable, or of its step on a manifold."""
        return self.base.chart.origin if self.base else 0

    @property
    def is_small(self) -> bool:
        return self.x.size <= _MAX_VARIABLES and self.x.size * self.outputs.size <= _MAX_ENTRIES

    @property
    def left_out(self) -> int:
        """The residuals whose sigma is infinite."""
        return self.noise.count_left_out(residual_layout(self.outputs)) if self.noise else 0

    def c(self) -> np.ndarray:
        if self.known_c is None:
            assert self.oracles is not None
            with host_settings(self.oracles.device), np.errstate(all="ignore"):
                self.known_c = values_at(self.oracles, self.x).c
        return self.known_c

    def has_other_data(self) -> bool:
        """Whether a model that runs on the host, and so reads its data anew, has changed."""
        assert self.oracles is not None
        if self.known_c is None or not self.oracles.jacobian.c.summary.has_callbacks:
            return False
        with host_settings(self.oracles.device), np.errstate(all="ignore"):
            self.oracles.jacobian.forget()
            change = values_at(self.oracles, self.x).c - self.known_c
            terms = self.oracles.jvp_at(self.x)(self.x)
        allowed = _SAME_VALUES * (np.abs(self.known_c).max() + _SAME_VALUES * np.abs(terms).max())
        return np.abs(change).max() > allowed or not np.isfinite(change).all()

    def covariance(
        self, absolute: bool, is_whole: bool = True, rows: np.ndarray | None = None
    ) -> Covariance | str:
        """Of the variables, or of the functions with the gradients `rows`, or why there is none.

        Without `is_whole` the variances are enough.
        """
        known, needs_whole = self.covariances.get(absolute), is_whole or rows is not None
        if known is None or (needs_whole and not (isinstance(known, str) or known.is_whole)):
            if self.oracles is None:
                return (
                    "the covariance of a fit this large is not computed when it is pickled. "
                    "Call covariance() first, and the pickle keeps it."
                )
            if self.has_other_data():
                return DATA_CHANGED
            try:
                with host_settings(self.oracles.device), np.errstate(all="ignore"):
                    known, is_mapped = estimate_covariance(
                        self.oracles, self.x, self.dual, absolute, is_whole, rows, self.left_out
                    )
            except InputError as error:
                if needs_whole and not self.is_small:  # the variances may fit where this does not
                    return str(error)
                known, is_mapped = str(error), False
            if is_mapped:
                return known
            self.covariances[absolute] = known
        return known if rows is None or isinstance(known, str) else known.mapped(rows, is_whole)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Fit":
        return replace(self, covariances=dict(self.covariances))  # nothing in it is ever changed

    def __getstate__(self) -> dict[str, Any]:
        self.c()
        for absolute in (False, True) if self.is_small else ():
            self.covariance(absolute)
        base = self.base and self.base.replace(chart=self.base.chart.for_pickle())
        return vars(self) | {"oracles": None, "base": base}
