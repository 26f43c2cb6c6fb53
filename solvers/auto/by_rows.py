"""Whether a problem gets steps from the rows of its Jacobian, and whether it starts on samples."""

from typing import Any

import numpy as np
from jax import Array

from lmrun import InputError, checks
from lmrun.floats import float_type
from lmrun.oracles import ExampleSum, Oracles, has_diagonal_hessian
from lmrun.solver import Solver

from ..sampling import Sampler
from .direct.dense import CHEAP_VARIABLES
from .direct.gram import Gram
from .direct.policy import GramSteps
from .method import Method, has_boundaries
from .outer_loop import OuterLoop
from .sampled.start import SampledStart
from .sampled.steps import sampled_steps
from .tuning import SampledTuning, SelectionTuning, Tuning

#: A solve holds its largest matrices about this many times.
_COPIES = 4


def gram_method(
    oracles: Oracles,
    x0: Array,
    examples: ExampleSum | None,
    tuning: Tuning,
    is_forced: bool = False,
) -> Method | None:
    """One that is asked for by name need not pay."""
    d, n, h = oracles.variables.size, oracles.outputs.size, oracles.h
    if not (is_forced or _pays(oracles, x0, examples, tuning.selection)):
        return None
    is_diagonal, in_residual_space = has_diagonal_hessian(h, n), n < d or not examples
    if h.is_piecewise or not (is_diagonal or (examples and examples.splits(h))):
        if is_forced:
            raise InputError("subproblem=gram needs a smooth loss with a term for each example.")
        return None
    size = _COPIES * _bytes(n if in_residual_space else d, d)
    checks.require_memory("subproblem=gram", size, on_device=True)
    solver = Gram(examples, in_residual_space, is_diagonal, has_boundaries(oracles.g))
    return GramSteps(solver, tuning.gram)


def _bytes(size: int, d: int) -> int:
    return 8 * size * (size + d)


def _pays(
    oracles: Oracles, x0: Array, examples: ExampleSum | None, limits: SelectionTuning
) -> bool:
    d, n = oracles.variables.size, oracles.outputs.size
    if examples:
        size = min(n, d)
        fits = _bytes(size, d) <= limits.gram_memory_share * checks.device_memory()
        if not fits or size > limits.gram_max_size:
            return False
        is_classifier = oracles.h.averaged_examples > 0
        suits_cg = is_classifier or size * examples.widest > limits.gram_max_products
        return size <= limits.gram_cheap_size or not suits_cg or oracles.looks_linear(x0)
    is_wide = n < d and n <= limits.gram_max_residuals and n * d <= limits.dense_max_entries
    # Each change of an active set would cost a new matrix, and float32 is too coarse for one.
    return is_wide and not has_boundaries(oracles.g) and float_type() == np.float64


def with_sampled_start(
    exact: OuterLoop, oracles: Oracles, examples: ExampleSum, tuning: SampledTuning, seed: Any
) -> Solver[Any]:
    """With few variables a step on all the data costs little more than the pass that judges it."""
    d, n = oracles.variables.size, oracles.outputs.size
    residuals = max(tuning.residuals_per_variable * d, tuning.least_residuals)
    if not tuning.affords_gram(residuals, d):
        residuals = tuning.least_residuals
    is_worthwhile = d > CHEAP_VARIABLES and n >= tuning.least_batches * residuals
    if not (is_worthwhile and examples.is_chunked and examples.splits(oracles.h)):
        return exact
    sampler = Sampler.of(examples, round(residuals * examples.count / n), seed)
    sampled = sampled_steps(sampler, tuning, exact.first_rho, tuning.growth, exact.lower_bound)
    return SampledStart(sampled, exact)
