"""Whether a problem too large for the dense method can still get steps from a factorisation."""

import numpy as np
from jax import Array

from lmrun import InputError, checks
from lmrun.oracles import Oracles, has_diagonal_hessian

from .direct.large_matrix import ByBlocks, LargeMatrix
from .direct.policy import DirectSteps
from .direct.working_set import Effort
from .method import Method, has_boundaries
from .tuning import SelectionTuning, SparseTuning, Tuning

#: A step holds the products that give J about this many times.
_COPIES = 4
#: With a stored J: a guard against cycling, and the linear solves on one working set.
_SOLVES_PER_VARIABLE, _SOLVES_ON_A_BLOCK = 3, 20


def direct_method(oracles: Oracles, x0: Array, asked: str, tuning: Tuning) -> Method | None:
    """The sparse method or the working set. One that is asked for by name need not pay."""
    if obstacle := _obstacle(oracles, asked):
        if asked == "auto":
            return None
        raise InputError(f"subproblem={asked} {obstacle}.")
    if asked != "working_set" and (method := _sparse(oracles, x0, tuning, asked == "sparse")):
        return method
    if asked == "sparse":
        raise InputError(
            "subproblem=sparse does not apply: JᵀJ is not sparse, or c has an operation whose "
            "pattern cannot be told. If you know the pattern, give it as sparsity."
        )
    if asked == "working_set" or _suits_working_set(oracles, x0, tuning.selection):
        return _working_set(oracles, tuning.sparse)
    return None


def _obstacle(oracles: Oracles, asked: str) -> str | None:
    if oracles.findings is None:
        return "works on the host, and so not in lmrun.functional"
    takes_blocks = oracles.has_blocks and asked != "working_set"
    if not (takes_blocks or has_diagonal_hessian(oracles.h, oracles.outputs.size)):
        return "needs a loss that is a sum with one term for each value of c"
    return None


def _sparse(oracles: Oracles, x0: Array, tuning: Tuning, is_forced: bool) -> Method | None:
    selection = tuning.selection
    most_colours = x0.size if is_forced else selection.sparse_max_colours
    if (analysis := oracles.normal_equations(x0, most_colours)) is None:
        return None
    sparsity, factors = analysis.sparsity, analysis.factors
    products = (factors.row_colours if factors else sparsity.colours).max() + 1
    length = factors.after.shape[1] if factors else oracles.outputs.size
    size = analysis.bytes + 8 * _COPIES * float(products) * length
    affordable = selection.sparse_operations_per_entry * sparsity.pattern.nnz
    pays = analysis.operations <= max(affordable, selection.sparse_cheap_operations)
    if is_forced:
        checks.require_memory("subproblem=sparse", size)
    elif not (pays and size <= selection.sparse_memory_share * checks.total_memory()):
        return None
    title = f"a sparse factorisation ({products} products for J" + " by blocks" * bool(factors)
    title += f", Schur complement of size {x0.size - analysis.eliminated:,}" * bool(
        analysis.eliminated
    )
    title += ")" + " and a working set" * has_boundaries(oracles.g)
    limits = Effort(tuning.sparse.factorisations, 1, tuning.sparse.working_set_gain)
    linear_solver = (ByBlocks if factors else LargeMatrix)(
        sparsity.colours, limits, title, analysis
    )
    return DirectSteps(linear_solver, tuning.sparse)


def _suits_working_set(oracles: Oracles, x0: Array, selection: SelectionTuning) -> bool:
    """Few variables are likely to be free at the minimum, and J is worth storing."""
    g, n, d = oracles.g, oracles.outputs.size, x0.size
    fits = n * d <= selection.stored_max_entries and not oracles.jacobian.forms_matrix
    is_cheap = min(n, d) * oracles.jacobian.cost_per_column <= selection.stored_max_operations
    if not (fits and is_cheap and has_boundaries(g)) or oracles.has_blocks:
        return False
    if oracles.has_constraints and n > d:  # one dense constraint is easy for CG, however stiff
        return False
    is_linear = oracles.looks_linear(x0)  # so that J is formed only once
    return is_linear and not (n > d and _is_easy_for_cg(oracles, x0, selection))


def _is_easy_for_cg(oracles: Oracles, x0: Array, selection: SelectionTuning) -> bool:
    from scipy.sparse.linalg import LinearOperator, cg

    right = np.random.default_rng(0).normal(size=x0.size)
    matrix = LinearOperator(right.shape * 2, oracles.gauss_newton_at(x0), dtype=float)
    with np.errstate(all="ignore"):
        limits = {"rtol": selection.easy_cg_reduction, "maxiter": selection.easy_cg_iterations}
        _, failure = cg(matrix, right, **limits)
    return not failure


def _working_set(oracles: Oracles, tuning: SparseTuning) -> Method:
    from .direct.stored import Stored  # which loads the sparse solvers

    n, d = oracles.outputs.size, oracles.variables.size
    checks.require_memory("subproblem=working_set", 8 * (_COPIES + 2) * n * d)
    limits = Effort(
        solves=_SOLVES_ON_A_BLOCK + _SOLVES_PER_VARIABLE * d,
        solves_on_a_block=_SOLVES_ON_A_BLOCK,
        negligible_gain=tuning.working_set_gain,
        intake=tuning.working_set_intake,
        intake_share=tuning.working_set_growth,
        first_members=min(n, d) / 2,
    )
    title, by_rows = "a stored Jacobian and a working set", n < d
    colours = None if by_rows else np.arange(d)
    return DirectSteps(LargeMatrix(colours, limits, title, Stored(by_rows)), tuning)
