"""The tuning numbers of `auto`, each with its reason. `Auto(tuning=…)` takes other values.

The *gain ratio* is the decrease of F over the decrease that the model predicted. The *gap* is
F − g* − h*, and *progress* is the square root of the share of it that the last step closed.

The numbers are for float64. One that depends on the precision is read through `tolerance`.
"""

from dataclasses import dataclass

from lmrun.pytrees import Node

#: The usual thresholds of a trust region (Nocedal and Wright, Algorithm 4.1).
POOR_GAIN_RATIO, GOOD_GAIN_RATIO = 0.25, 0.75
#: A step that closes less than this share of the gap is slow.
SLOW_DECREASE = 0.2
#: A decrease below this share of F is too close to rounding for a correction or a line search.
SIGNIFICANT_DECREASE = 1e-10


class _Numbers(Node):
    """A Python number is compiled in. An array is traced, so that all its values share the code."""

    _STATIC_TYPES = (bool, int, float)


@dataclass(frozen=True)
class SelectionTuning(_Numbers):
    """Which method a problem with d variables and n residuals gets."""

    #: Whether constraints get an interior-point method where that pays, or always the rounds.
    takes_newton_steps: bool = True
    #: The dense method needs d JVPs, nd numbers and about nd² operations.
    dense_max_variables: int = 500
    dense_max_entries: float = 5e7
    dense_max_operations: float = 1e9
    #: With no more variables, and operations for all of J, the dense method is over before CG with
    #: the problem's preconditioner could be compiled.
    hook_min_variables: int = 100
    hook_min_operations: float = 5e7
    #: The largest Gram matrix for a sum over examples, whose factorisation takes about a second.
    gram_max_size: int = 6000
    #: Up to this size it always pays. Beyond, a network that classifies is faster with CG's rough
    #: steps, whereas a linear model needs so few steps that exact ones pay.
    gram_cheap_size: int = 500
    #: Its size times the residuals of one example is about its arithmetic, in products with J.
    #: Beyond this, any network is faster with CG.
    gram_max_products: float = 2e4
    #: The share of the machine's memory that J may take for steps in the space of the residuals.
    gram_memory_share: float = 0.1
    #: For any other c each row of J takes a VJP, as each column does for the dense method.
    gram_max_residuals: int = 500
    #: Up to this size the dense method is fast, and the search for a band would not repay its cost.
    banded_min_variables: int = 100
    #: A half-bandwidth b costs 2b + 1 pairs of products, here as much as several CG solves.
    max_bandwidth: int = 12
    #: A sparse factorisation pays if it costs no more than about a thousand CG iterations, which is
    #: this many operations for each entry of J.
    sparse_operations_per_entry: float = 5e4
    #: This many operations take a twentieth of a second, and always pay.
    sparse_cheap_operations: float = 1e9
    #: The products that give J may also cost as much as a thousand CG iterations.
    sparse_max_colours: int = 1000
    #: The share of the machine's memory that the factor and those products may take.
    sparse_memory_share: float = 0.5
    #: The largest dense J that is stored for a working set, and the most work to form it.
    stored_max_entries: float = 5e7
    stored_max_operations: float = 4e9
    #: CG is faster on a tall J for which so many of its iterations cut a residual by this factor.
    easy_cg_iterations: int = 15
    easy_cg_reduction: float = 1e-2
    #: float32 halves the memory traffic of a product, which matters from this many numbers on.
    float32_min_numbers: int = 100_000
    #: Secant pairs that update CG's preconditioner (Morales and Nocedal, 2000).
    secant_pairs: int = 10
    #: A pair costs four passes over x in each CG iteration. Pairs are used where a product touches
    #: this many numbers for each variable,
    secant_min_numbers_per_variable: int = 20
    #: or where x is so short that it stays in the processor's cache.
    secant_short_vectors: int = 20_000


@dataclass(frozen=True)
class OuterTuning(_Numbers):
    """The damping and the acceptance of trials, for every method."""

    #: The paper's (1 − θ)/2 for θ = ½.
    sufficient_decrease: float = 0.25
    #: Factors on ρ after a rejection, and after a poor gain ratio.
    rho_growth_rejected: float = 4.0
    rho_growth_poor: float = 2.0
    #: A gain ratio this close to 1 shows that c is linear, and a linear problem needs no damping.
    linear_tolerance: float = 1e-9
    rho_shrink_linear: float = 1e-4
    #: μ stays in this range, in which its square neither overflows nor vanishes.
    mu_min: float = 1e-32
    mu_max: float = 1e40
    #: For an envelope μ falls only while its term exceeds this share of the predicted decrease.
    negligible_damping: float = 1e-4
    #: A round starts with the damping at which the last one ended, but with at least this much.
    mu_min_next_round: float = 1e-12
    #: Progress counts as at least the root of this, so that a robust loss's weights never vanish.
    min_relative_decrease: float = 1e-12
    #: A banded or sparse B cannot resolve a curvature under this share of its diagonal.
    normal_equations_resolution: float = 1e-13

    # Refinement: the steps whose predicted decrease is below the rounding error of F

    #: The factor of safety on the estimate of that error.
    rounding_margin: float = 16
    #: A step that lowers F by this share is no refinement, whatever was predicted.
    evident_decrease: float = 1e-3
    #: The first refinement lowers μ to this, in case it was the damping that kept the step short.
    mu_undamped: float = 1e-16
    #: F cannot vouch for a refinement, so it must be short: ‖Du‖² at most this share of ‖Dx‖².
    short_step: float = 1e-8
    #: The gain ratio, measured by gradients, that accepts it.
    refinement_gain_ratio: float = 0.1
    max_failed_refinements: int = 4
    #: An adaptive integrator makes F noisy far above rounding. A trial counts as a failed
    #: refinement if that noise exceeds this share of its predicted decrease.
    noise_share: float = 0.5
    #: The noise is measured on a step along which Ju changes by less than this share.
    straight_step: float = 0.1
    #: For a black box it is measured on a short step under at least this much damping.
    creeping_mu: float = 1.0
    #: A point is stationary if no single variable can lower F by so many rounding errors, plus this
    #: share of the gap.
    stationary_rounding_errors: float = 64
    stationary_share_of_gap: float = 1e-12


@dataclass(frozen=True, kw_only=True)
class MethodTuning(_Numbers):
    """What every method has."""

    #: Trials that are worth making once F is too coarse to judge them. A costly method gets few.
    max_refinements: int
    #: With less, fits from poor starts end in other minima more often.
    first_rho: float = 0.1
    #: The factor on ρ after a good gain ratio.
    rho_shrink: float = 0.25
    #: A step is *overdamped* if it is slow although its gain ratio is this close to 1, so that only
    #: the damping is in its way. ρ then falls by a larger factor.
    overdamped_tolerance: float = 0.0
    rho_shrink_overdamped: float = 0.03
    #: μ follows the gap only below this share of the first gap.
    decay_onset: float = 1.0
    #: A robust loss has no curvature at outliers, so that Newton's step overshoots. While progress
    #: is fast the model takes the weights of iteratively reweighted least squares instead.
    reweights_robust_losses: bool = True


@dataclass(frozen=True, kw_only=True)
class DirectTuning(MethodTuning):
    """Steps from a factorisation. The defaults are those of the banded method."""

    max_refinements: int = 30
    #: D² is the running maximum of diag(B), as in Moré (1978). It decays by this at each new B.
    scaling_memory: float = 1.0
    #: The factor by which the memory of a variable's size decays in each step.
    magnitude_memory: float = 0.5
    #: A step that misses this share of its predicted decrease gets a second-order correction, as in
    #: geodesic acceleration (Transtrum and Sethna, 2012) but without second derivatives.
    correction_shortfall: float = 0.25
    #: It is repeated with the same factorisation while that helps, up to so many times in all.
    corrections: int = 1
    #: A correction whose squared length exceeds this share of the step's is not trusted.
    max_correction: float = 0.25
    #: A run contracts while each predicted decrease is under this share of the one before it.
    contraction: float = 0.1
    #: For an envelope: whether a step ends at the best point on its line, and whether the model
    #: includes an estimate of the curvature of c.
    searches_envelopes: bool = True
    estimates_bending: bool = True


@dataclass(frozen=True, kw_only=True)
class DenseTuning(DirectTuning):
    max_refinements: int = 60
    #: In a fit, curvatures fall by many orders from a poor start.
    scaling_memory: float = 0.5
    #: Jacobi scaling lets a parameter of little influence, such as the rate of an exponential, run
    #: off to where it has none. So a relative change of any variable is damped like that of the
    #: most influential one. This cap, a multiple of its own curvature, lets a variable pass 0.
    max_relative_damping: float = 1e3
    #: Likewise, a change by a variable's own recent size is damped like this share of the gap.
    magnitude_damping: float = 1.0
    #: A bound is often a plateau: a peak of height 0 has no place, and a very fast rate no effect.
    #: So, as in an interior method, a step leaves this share of each distance to a bound,
    kept_distance: float = 0.5
    #: until the progress is under this, or the gain ratio this close to 1.
    landing_progress: float = 0.03
    landing_tolerance: float = 1e-4
    #: That rule takes the place of the damping by magnitude where a variable's bounds are at most
    #: this many times its size apart. The size of a logarithm or of a position means nothing.
    box_width: float = 100.0
    #: A start within bounds on all sides is often a mere guess, and needs shorter first steps.
    first_rho_in_a_box: float = 1.0
    #: These scalings fail on a network, whose weights have one unit. Under Jacobi's, a weight
    #: behind a flat activation leaps to where it has no influence, and the others keep weights from
    #: passing 0. So with more variables than this, D is uniform if x₀ looks like such weights:
    one_unit_min_variables: int = 50
    #: its mean is under this share of its root mean square,
    one_unit_max_mean: float = 0.5
    #: and uniform scaling would not overstate ‖Dx₀‖² by this factor.
    mixed_units_ratio: float = 100.0
    #: A Jacobian costs d products and a BFGS update none. So B is kept while the run contracts and
    #: the gain ratio is this close to 1.
    reuse_tolerance: float = 0.25
    #: With large residuals the curvature of c matters, which B lacks and BFGS updates learn (see
    #: Fletcher and Xu's hybrid method, 1987). The sign is so little progress under so much damping.
    large_residual_progress: float = 0.03
    large_residual_mu: float = 1e-3
    #: An update is skipped if the step shows less than this share of the curvature that B has.
    min_secant_curvature: float = 0.1
    #: The estimate for an envelope is a whole matrix, whose cost rivals that of B. So a larger
    #: problem gets only a diagonal, unless it has constraints.
    dense_bending_max_variables: int = 100


@dataclass(frozen=True, kw_only=True)
class GramTuning(DenseTuning):
    """For steps from a Gram matrix. They share the dense method's scalings, and keep no old B."""

    max_refinements: int = 8
    #: A correction costs little beside a Gram matrix, and a network's valleys are long and curved.
    corrections: int = 4
    correction_shortfall: float = 0.5
    #: With the usual factor every other trial is rejected.
    rho_shrink: float = 0.5


@dataclass(frozen=True, kw_only=True)
class SparseTuning(DirectTuning):
    """For the sparse method, and for a working set on a stored Jacobian."""

    max_refinements: int = 8
    #: These two are the defaults of Ceres. A large sparse problem is ill-conditioned, so that more
    #: damping holds its smooth modes back.
    first_rho: float = 1e-4
    rho_shrink: float = 1 / 3
    #: The smooth modes of a differential equation or a pose graph move only once it has fallen.
    overdamped_tolerance: float = 0.01
    #: The first steps of a bundle adjustment close most of the gap, and the damping that would be
    #: left lets points jump into worse minima.
    decay_onset: float = 1e-3
    #: A running maximum would hold back a point that recedes from its cameras.
    scaling_memory: float = 0.0
    #: A subproblem ends when a new working set adds less than this share to the predicted decrease.
    working_set_gain: float = 0.1
    #: The changes of the working set in one subproblem with a sparse J, each of which is costly.
    factorisations: int = 10
    #: With a stored J, a working set grows by so many variables, or by this share if that is more.
    working_set_intake: int = 32
    working_set_growth: float = 0.5


@dataclass(frozen=True, kw_only=True)
class CgTuning(MethodTuning):
    max_refinements: int = 6
    #: Less damping makes CG's system harder to solve, so here ρ falls more slowly.
    rho_shrink: float = 0.5
    #: Damping also improves the condition of CG's system. A good preconditioner does that already.
    first_rho_with_hook: float = 1e-2
    #: The first limit on the CG iterations of a subproblem, and the highest.
    iterations: float = 3.0
    max_iterations: int = 10_000
    #: An accurate solution of a poor model is wasted. So the limit changes by this factor.
    limit_factor: float = 1.5
    #: It grows when the gain ratio is this close to 1.
    growth_tolerance: float = 0.1
    #: Each outer step adds a secant pair, so with those it takes a better model to prefer CG steps.
    growth_tolerance_with_secants: float = 0.02
    #: It shrinks under this gain ratio.
    poor_gain_ratio: float = 0.5
    #: With secant pairs a single iteration is an L-BFGS step, which knows the curvature of c.
    quasi_newton_fallback: bool = True
    #: The least limit during refinement, where a truncated step would pass for convergence.
    iterations_refining: float = 50
    #: CG ends when rᵀM⁻¹r has fallen by this factor.
    residual_reduction: float = 1e-8
    #: A second iteration that adds under this share of the gain shows the first to be the solution.
    negligible_gain: float = 1e-2
    #: So many iterations mean a condition number at which float32 products are too inaccurate.
    float32_max_iterations: int = 100
    #: Below this gain ratio the curvature has changed, and the secant pairs are dropped.
    secant_reset_gain_ratio: float = 0.25

    #: Random samples for an estimate of diag(B). Each costs a VJP.
    diagonal_samples: int = 6
    #: CG starts with Jacobi scaling if uniform scaling would overstate ‖Dx₀‖² by this factor.
    mixed_units_ratio: float = 10.0
    #: It moves towards Jacobi scaling when the gain ratio is this close to 1,
    accurate_model_tolerance: float = 0.01
    #: and yet a step is slow, or takes more CG iterations than this.
    many_iterations: int = 10
    #: The factor by which the weight of uniform scaling returns after a poor gain ratio.
    uniform_weight_growth: float = 10

    #: The line search tries powers of √2 between these multiples of the step.
    min_step_length: float = 1e-4
    max_step_length: float = 3.9
    #: A second evaluation must promise this share of what the first gained, or left of the gap.
    retry_gain: float = 0.2


@dataclass(frozen=True, kw_only=True)
class ApgTuning(MethodTuning):
    """Algorithm 2, for a g that is not separable."""

    max_refinements: int = 3
    #: Whether the momentum is dropped when it leads uphill.
    adaptive_restarts: bool = True
    #: A prox by a decomposition errs by many last digits. A subproblem ends within this many.
    prox_rounding_errors: float = 32
    #: A guard: with an inexact prox, the termination test may never pass.
    max_steps: int = 2000
    #: Steps between termination tests where a test costs a VJP.
    check_every: int = 5


@dataclass(frozen=True, kw_only=True)
class SampledTuning(_Numbers):
    """Steps on samples, with which `auto` starts on many examples, and which `stochastic` takes."""

    #: A mini-batch has this many residuals for each variable, so that its B preconditions well,
    residuals_per_variable: float = 2.0
    #: and at least this many.
    least_residuals: int = 1024
    #: `auto` samples if there are at least so many mini-batches.
    least_batches: float = 8
    #: The most entries of a mini-batch's J, and the most operations for its Gram matrix.
    gram_max_entries: float = 5e7
    gram_max_operations: float = 1e11
    #: A step overfits if a second sample confirms less than this share of its decrease.
    least_confirmed_share: float = 0.5
    #: `auto`'s sample then grows by this factor.
    growth: float = 2.0
    #: An iteration takes the work of this many passes over the data, beside the one that judges it.
    passes: float = 4.0

    first_mu: float = 0.1
    mu_shrink: float = 0.25
    mu_growth: float = 4.0
    #: Chance fails half of all short steps, so this must not make up for `mu_shrink`.
    mu_growth_unconfirmed: float = 2.0
    mu_min: float = 1e-14
    #: Beyond this a step is too short to matter, and the run has stalled.
    mu_max: float = 1e12
    #: As for `DirectTuning` and `CgTuning`. The model of a sample is not worth an exact solution.
    corrections: int = 4
    correction_shortfall: float = 0.25
    cg_iterations: int = 20
    residual_reduction: float = 1e-3
    #: diag(B) is estimated from so many VJPs at the start, and then by a running mean.
    first_diagonal_samples: int = 8
    diagonal_memory: float = 0.8

    def affords_gram(self, n: float, d: int) -> bool:
        return n * d <= self.gram_max_entries and min(n, d) * n * d <= self.gram_max_operations


@dataclass(frozen=True, kw_only=True)
class NewtonTuning(_Numbers):
    """The interior-point method. Its barrier parameter μ is that of each inequality."""

    #: The first sum of all μ, as a share of a large change of F, and the least factor on μ.
    first_barrier: float = 0.1
    barrier_shrink: float = 0.2
    #: μ falls once the error of F is this multiple of that sum.
    centred: float = 1.0
    #: The relative residual of the Newton equations that will do for a step with a line search.
    searched_accuracy: float = 1e-6
    #: Steps on an active set are tried at these errors of F, and at each hundredth in between. They
    #: are shares of F's distance to its lower bound, plus `least_stake` of a large change.
    first_tolerance: float = 1e-5
    last_tolerance: float = 1e-14
    least_stake: float = 1e-6
    #: Such a step must shrink the change of F by this factor, except for so many setbacks.
    contraction: float = 0.7
    setbacks: float = 1
    #: How often a step may change its active set, after interior steps and at a warm start.
    exchanges: float = 2
    warm_exchanges: float = 12
    #: The first multiple of the natural stiffness on W, after a restart or without second
    #: derivatives. It falls fourfold with each step that the line search does not shorten.
    first_damping: float = 1.0
    #: A Newton step that is cut to under this share raises the damping, as where W is singular.
    poor_share: float = 0.05
    #: If the limits cut a quadratic program's first step to this length, its duals grow by this
    #: factor. Mehrotra's steps lower a large μ quickly, but crawl from a small one.
    blocked_length: float = 0.5
    wide_start: float = 1e5
    #: The steps start afresh after so many of less than this length in a row, or so many in all.
    max_short_steps: float = 8
    short_length: float = 1e-2
    max_steps: float = 500
    #: The number of restarts before the rounds take over.
    restarts: float = 3


@dataclass(frozen=True)
class Tuning(Node):
    selection: SelectionTuning = SelectionTuning()
    outer: OuterTuning = OuterTuning()
    dense: DenseTuning = DenseTuning()
    banded: DirectTuning = DirectTuning()
    sparse: SparseTuning = SparseTuning()
    cg: CgTuning = CgTuning()
    apg: ApgTuning = ApgTuning()
    gram: GramTuning = GramTuning()
    sampled: SampledTuning = SampledTuning()
    newton: NewtonTuning = NewtonTuning()
