"""The tuning numbers of `auto`.

The *gain ratio* is the decrease of F over the decrease that the model predicted. The *gap* is
F − g* − h*, and *progress* is the square root of the share of it that the last step closed.

`benchmarks/ablation.py` switches each heuristic off by changing its constants, and
docs/auto.md has the results. So read a constant as `constants.NAME` where it is used, and expect
that it may be a tracer there. The numbers are for float64. Where one depends on the precision, it
is read through `lmrun.floats.tolerance`.
"""

# The choice of the method

#: The dense method needs d JVPs, nd numbers and about nd² operations for n residuals.
DENSE_MAX_VARIABLES = 500
DENSE_MAX_ENTRIES = 5e7
DENSE_MAX_OPERATIONS = 1e9
#: With so few variables a factorisation costs little beside the JVPs, whatever n is.
DENSE_CHEAP_VARIABLES = 50
#: Up to this size the dense method is fast, and the search for a band would not repay its cost.
BANDED_MIN_VARIABLES = 100
#: A half-bandwidth b costs 2b + 1 pairs of products, which is then as much as several CG solves.
MAX_BANDWIDTH = 12
#: A sparse factorisation pays if it costs no more than about a thousand CG iterations. That is this
#: many operations for each entry of J. The second number takes a twentieth of a second anyway.
SPARSE_OPERATIONS_PER_ENTRY, SPARSE_CHEAP_OPERATIONS = 5e4, 1e9
#: The same holds for the products that give J.
SPARSE_MAX_COLOURS = 1000
#: The share of the machine's memory that the factor and those products may take.
SPARSE_MEMORY_SHARE = 0.5
#: A dense J is stored for a working set up to this many entries, and this many operations to form.
STORED_MAX_ENTRIES, STORED_MAX_OPERATIONS = 5e7, 4e9
#: CG is faster on a tall J for which this many of its iterations cut a residual by this factor.
EASY_CG_ITERATIONS, EASY_CG_REDUCTION = 15, 1e-2
#: float32 halves the memory traffic of a product, which matters from this many numbers on.
FLOAT32_MIN_NUMBERS = 100_000

# The damping

#: The paper's (1 − θ)/2 for θ = ½.
SUFFICIENT_DECREASE = 0.25
#: The usual thresholds of a trust region (Nocedal and Wright, Algorithm 4.1).
POOR_GAIN_RATIO, GOOD_GAIN_RATIO = 0.25, 0.75
#: Factors on ρ after a rejection, after a poor gain ratio, and after a good one.
RHO_GROWTH_REJECTED = 4.0
RHO_GROWTH_POOR = 2.0
RHO_SHRINK = 0.25
#: Less damping makes CG's system harder to solve, so there ρ falls more slowly.
RHO_SHRINK_CG = 0.5
#: A gain ratio this close to 1 shows that c is linear, and a linear problem needs no damping.
LINEAR_TOLERANCE = 1e-9
RHO_SHRINK_LINEAR = 1e-4
#: The first ρ. With less, fits from poor starts end in other minima more often.
FIRST_RHO = 0.1
#: Damping also improves the condition of CG's system. A good preconditioner does that already.
FIRST_RHO_HOOK = 1e-2
#: μ stays in this range, in which its square neither overflows nor vanishes.
MU_MIN, MU_MAX = 1e-32, 1e40

# The model

#: A robust loss has no curvature at outliers, so that Newton's step overshoots. While progress is
#: fast the model takes the weights of iteratively reweighted least squares instead.
REWEIGHT_ROBUST_LOSSES = True
#: Progress counts as at least the square root of this, so that those weights never vanish.
MIN_RELATIVE_DECREASE = 1e-12

# Refinement: the steps whose predicted decrease is below the rounding error of F

#: The factor of safety on the estimate of that error.
ROUNDING_MARGIN = 16
#: A step that lowers F by this share is no refinement, whatever was predicted.
EVIDENT_DECREASE = 1e-3
#: The first such step lowers μ to this, in case it was the damping that kept the step short.
MU_UNDAMPED = 1e-16
#: F cannot vouch for such a step, so it must be short: ‖Du‖² at most this share of ‖Dx‖².
SHORT_STEP = 1e-8
#: The gain ratio, measured by gradients, that accepts it.
REFINEMENT_GAIN_RATIO = 0.1
#: Limits on these steps. The costlier a method's step is, the fewer it gets.
REFINEMENTS_DENSE = 60
REFINEMENTS_BANDED = 30
REFINEMENTS_ON_HOST = 8
REFINEMENTS_CG = 6
REFINEMENTS_PROXIMAL = 3
MAX_FAILED_REFINEMENTS = 4
#: A point is stationary if no single variable can lower F by this many rounding errors, plus this
#: share of the gap.
STATIONARY_ROUNDING_ERRORS, STATIONARY_SHARE_OF_GAP = 64, 1e-12

# Direct methods

#: D² is the running maximum of diag(B), as in Moré (1978). These are the factors by which the
#: maximum decays at each new B. In a fit, curvatures fall by many orders from a poor start.
SCALING_MEMORY = 1.0
SCALING_MEMORY_DENSE = 0.5
#: Jacobi scaling lets a parameter of little influence, such as the rate of an exponential, run off
#: to where it has none. So the dense method damps a relative change of any variable like that of
#: the most influential one. The cap, a multiple of its own curvature, lets a variable pass 0.
MAX_RELATIVE_DAMPING = 1e3
#: For the same reason, a change by a variable's own recent size is damped like this share of the
#: gap. The memory of that size decays by the second factor in each step.
MAGNITUDE_DAMPING, MAGNITUDE_MEMORY = 1.0, 0.5
#: These scalings fail on a network, whose weights have one unit. Under Jacobi's, a weight behind a
#: flat activation leaps to where it has no influence, and the other two keep weights from passing
#: 0. So with more variables than this, D is uniform if x₀ looks like such weights:
ONE_UNIT_MIN_VARIABLES = 50
#: its mean is under this share of its root mean square, and it shows no mixed units by this ratio.
ONE_UNIT_MAX_MEAN, MIXED_UNITS_RATIO_DENSE = 0.5, 100.0
#: A step that misses this share of its predicted decrease gets a second-order correction, as in
#: geodesic acceleration (Transtrum and Sethna, 2012) but without second derivatives.
CORRECTION_SHORTFALL = 0.25
#: A correction whose squared length exceeds this share of the step's is not trusted.
MAX_CORRECTION = 0.25
#: A decrease below this share of F is too close to rounding for a correction or a line search.
SIGNIFICANT_DECREASE = 1e-10
#: A Jacobian costs d products and a BFGS update none. So B is kept while each predicted decrease is
#: under the first share of the one before it, and the gain ratio is within the second of 1.
REUSE_CONTRACTION, REUSE_TOLERANCE = 0.1, 0.25
#: With large residuals the curvature of c matters, which B lacks and BFGS updates learn (compare
#: Fletcher and Xu's hybrid method, 1987). The sign is slow progress under heavy damping.
LARGE_RESIDUAL_PROGRESS, LARGE_RESIDUAL_MU = 0.03, 1e-3
#: An update is skipped if the step shows less than this share of the curvature that B has.
MIN_SECANT_CURVATURE = 0.1
#: A banded or sparse B cannot resolve a curvature under this share of its diagonal.
NORMAL_EQUATIONS_RESOLUTION = 1e-13

# Sparse and stored Jacobians

#: The first ρ, and its factor after a good gain ratio. Both are the defaults of Ceres. A large
#: sparse problem is ill-conditioned, so that more damping holds its smooth modes back.
FIRST_RHO_SPARSE, RHO_SHRINK_SPARSE = 1e-4, 1 / 3
#: μ follows the gap only below this share of the first one. The first steps of a bundle adjustment
#: close most of the gap, and the damping that would be left lets points jump into worse minima.
SPARSE_DECAY_ONSET = 1e-3
#: A gain ratio within the first number of 1 at slow progress shows that only the damping is in the
#: way.
OVERDAMPED_TOLERANCE, RHO_SHRINK_OVERDAMPED = 0.01, 0.03
#: D² is the present diag(B). A running maximum would hold back a point that recedes from its
#: cameras.
SCALING_MEMORY_SPARSE = 0.0
#: A subproblem ends when a new working set adds less than this share to the predicted decrease.
WORKING_SET_GAIN = 0.1
#: Each change of a sparse method's working set costs a factorisation. A subproblem gets this many.
SPARSE_SOLVES = 10
#: With a stored J, a working set grows by this many variables, or by this share if that is more.
WORKING_SET_INTAKE, WORKING_SET_GROWTH = 32, 0.5

# Conjugate gradients

#: The first limit on the CG iterations of a subproblem.
CG_ITERATIONS = 3.0
#: An accurate solution of a poor model is wasted. So the limit grows by this factor when the gain
#: ratio is within a tolerance of 1, and shrinks by it when the ratio is under `CG_POOR_GAIN_RATIO`.
CG_LIMIT_FACTOR = 1.5
CG_GROWTH_TOLERANCE = 0.1
CG_POOR_GAIN_RATIO = 0.5
#: Each outer step adds a secant pair, so with those it takes a better model to prefer CG steps.
CG_GROWTH_TOLERANCE_SECANTS = 0.02
#: With secant pairs a single iteration is an L-BFGS step, which knows the curvature of c.
QUASI_NEWTON_FALLBACK = True
#: The least limit during refinement, where a truncated step would pass for convergence.
CG_ITERATIONS_REFINING = 50
CG_MAX_ITERATIONS = 10_000
#: CG ends when rᵀM⁻¹r has fallen by this factor.
CG_TOLERANCE = 1e-8
#: A second iteration that adds under this share of the gain shows that the first was the solution.
CG_NEGLIGIBLE_GAIN = 1e-2
#: So many iterations mean a condition number at which float32 products are too inaccurate.
FLOAT32_MAX_ITERATIONS = 100

#: Secant pairs that update the preconditioner (Morales and Nocedal, 2000).
SECANT_PAIRS = 10
#: A pair costs four passes over x in each CG iteration. They are used where a product touches this
#: many numbers for each variable, or where x is so short that it stays in the processor's cache.
SECANT_MIN_NUMBERS_PER_VARIABLE = 20
SECANT_SHORT_VECTORS = 20_000
#: Below this gain ratio the curvature has changed, and the pairs are dropped.
SECANT_RESET_GAIN_RATIO = 0.25

#: Random samples for an estimate of diag(B). Each costs a VJP.
DIAGONAL_SAMPLES = 6
#: CG starts with Jacobi scaling if uniform scaling would overstate ‖Dx₀‖² by this factor.
MIXED_UNITS_RATIO = 10.0
#: It moves towards Jacobi scaling when the gain ratio is within the first number of 1, and yet a
#: step takes more CG iterations than the second or closes less of the gap than the third.
ACCURATE_MODEL_TOLERANCE, MANY_CG_ITERATIONS, SLOW_DECREASE = 0.01, 10, 0.2
#: The factor by which the weight of uniform scaling returns after a poor gain ratio.
UNIFORM_WEIGHT_GROWTH = 10

#: The line search tries powers of √2 between these multiples of the step.
MIN_STEP_LENGTH, MAX_STEP_LENGTH = 1e-4, 3.9
#: A second evaluation of c must promise this share of what the first gained, or left of the gap.
RETRY_GAIN = 0.2

# Algorithm 2, for a g that is not separable

#: Whether the momentum is dropped when it leads uphill.
ADAPTIVE_RESTARTS = True
#: A prox by a decomposition errs by many last digits. A subproblem ends within this many.
PROX_ROUNDING_ERRORS = 32
#: A guard: with an inexact prox, the termination test may never pass.
PROXIMAL_MAX_STEPS = 2000
#: Steps between termination tests where a test costs a VJP.
PROXIMAL_CHECK_EVERY = 5
