"""The review of one fit of a batch: traced for the common case, and on the host for any other."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._driver import endings
from .._driver.conclusion import certified, conclude, envelope, smooth_problem
from .._driver.stopping import Outcome, Rule, is_success
from .._fit.regularity import regularity
from .._fit.review import FEW_VARIABLES
from ..oracles import Oracles
from ..stop import Ending, Stop


class Reviewed(NamedTuple):
    """What traced code can tell of a fit that has ended."""

    outcome: Outcome
    #: The host's review would find nothing.
    is_regular: Any
    #: At such a point, the covariance's triangle for `absolute` False and True, if it is known.
    covariances: Any

    @property
    def is_beyond_doubt(self) -> Any:
        """The host would leave the ending as it is, and so need not be asked."""
        rule = self.outcome.rule
        is_by_request = (rule == Rule.TARGET) | (rule == Rule.ITERATION_LIMIT)
        return is_by_request | (is_success(rule) & self.is_regular)


def reviewed(oracles: Oracles, x0: Array, outcome: Outcome) -> Reviewed:
    x, dual = outcome.best.x, outcome.dual
    unknown = jnp.full((2, 1), jnp.nan)
    if not oracles.g.is_separable:  # which has no warnings
        return Reviewed(certified(oracles, x0, outcome), jnp.array(True), unknown)
    if x.size > FEW_VARIABLES:
        return Reviewed(outcome, jnp.array(False), unknown)
    smooth, stiff = smooth_problem(oracles, outcome), envelope(oracles, dual, is_stiff=True)
    is_regular, covariances = regularity(smooth, stiff, x)
    return Reviewed(outcome, is_regular, unknown if dual else covariances)


def ending_on_host(oracles: Oracles, x0: Any, outcome: Outcome, stop: Stop) -> Ending | None:
    """None if a single solve might get further, and must try."""
    if not (is_success(outcome.rule) or outcome.rule == Rule.STALLED):
        return None
    with np.errstate(all="ignore"):
        conclusion = conclude(oracles, x0, outcome, stop)
    is_confirmed = conclusion.ending == endings.ending_of(outcome.rule, stop)
    is_settled = is_confirmed and is_success(outcome.rule)
    stands = conclusion.is_final and (is_settled or conclusion.ending == endings.OPEN_VALLEY)
    return conclusion.ending if stands else None
