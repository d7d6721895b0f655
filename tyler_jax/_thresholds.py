"""The thresholds that both back ends use. `setup.py` hands each to the kernel as `shared::NAME`."""

# Rounding. The terms of the allowance are derived in docs/algorithms.md, "The certificate".
WHITENER_ROUNDING, WHITENER_ROUNDING_SMALL_P = 0.5, 1.5
TERM_ROUNDING, HUBER_ROUNDING, SUM_ROUNDING = 4.0, 32.0, 1 / 6
ROUNDING_SLACK = 16.0  # Sums that differ by this many roundings count as equal.
HERMITIAN_TOL_EXPONENT = 0.25  # A matrix that is Hermitian to eps^¼ was meant to be.
FAR_FROM_IDENTITY = 0.9**2  # Below this ‖M − I‖², M's eigenvalues exceed 0.1.

# The driver.
ROUND_LENGTH = 16  # Steps between certificates, which cost about one step each.
STALL_ROUNDS = 3  # One round without progress can be chance.
STALL_NOISE_RATIO = 1000.0  # Further above the noise, an idle round is slow and not stalled.
MAX_LOCATION_RESOLUTION = (
    0.1  # Q has shrunk onto a point once the centre's last digit is this much of it.
)

# Anderson mixing. A radius is the logarithm of the factor by which Q may change.
MIN_TRUST_RADIUS, MAX_TRUST_RADIUS = 1 / 16, 4.0  # Six doublings lead from one to the other.
TRUST_RADIUS_SHRINK = (
    0.25  # A failed move leaves this share of its length as the radius: two doublings.
)
ANDERSON_RIDGE = 1e-10  # Old moves can be dependent. This bounds their normal equations' condition.
FLAT_OBJECTIVE_RESIDUAL = (
    1e-4  # f's error is about the residual's square, and below this may be rounding.
)
RESIDUAL_GROWTH_FACTOR, RESIDUAL_GROWTH_OFFSET = (
    2.0,
    0.01,
)  # A long move along a curved valley may raise a residual by as much.
FIRST_ORDER_STEP_NORM = (
    0.05  # Below this norm, a move's square is less than the error that a step leaves.
)
MAX_CONTRACTION_RATE = (
    1 / 3
)  # It relaxes a step by 1.5. At 2 the fastest directions would not contract.
SAFE_LOG_WEIGHT_RANGE, SAFE_LEVERAGE_DEFICIT = (
    3.0,
    0.1,
)  # They leave a Gram matrix's condition below e³ / 0.9 < 25.
# The weights win below n = 10p. In few dimensions the history covers much of the matrix.
SMALL_P, WEIGHTS_SPACE_RATIO, WEIGHTS_SPACE_RATIO_SMALL_P = 16, 10, 3
DUAL_MIN_COLUMNS, DUAL_SIZE_RATIO = (
    64,
    3,
)  # At a third of p, a step of the twin costs about a ninth.
DUAL_MAX_STEPS = 24  # A twin that takes longer is hard, and its last iterate is still a start.
DUAL_TOL_EXPONENT = 2 / 3  # Solved to eps^⅔, the twin gives weights that meet the default tol.

# GAFW's formed step.
SQUARINGS = 5  # The 32nd power leaves 3% of a vector whose value is a tenth smaller.
SAFE_SQUARINGS = 3  # Of a matrix of norm 1. So few cannot underflow.
MAX_EXTRA_LOG_STEP = 2.0  # How far the line search may go beyond the paper's step, in log(1 + γ).
FOURTH_MOMENT_EXCESS = (
    0.2  # Rows crowd along a direction whose Σ cᵢsᵢ² exceeds a sphere's by this much.
)
POWER_STEPS = 2  # They take a Ritz vector into the valley that such a crowd makes.
MAX_SPHERICAL_RATE = (
    0.4  # At most that of p = 3. At p = 2 it would double the step, which then swings.
)
MIN_RELAXED_EIGENVALUE = 1e-3  # A lengthened step can cross 0, where there is no logarithm.

# The centre.
MEDIAN_MAX_STEPS = 200  # Newton's method needs far fewer, so this only ends a cycle.
MEDIAN_STEP_SIZES, MEDIAN_STEP_RATIO = (
    6,
    4.0,
)  # The search along a direction spans a factor of 1000.
INITIAL_LOCATION_TOL, INITIAL_SHAPE_TOL = (
    1e-3,
    1e-2,
)  # The joint centre moves away from its start anyway.
JOINT_MIXING_STEPS = 48  # Three rounds. Mixing that needs more is caught at a data point's kink.
JOINT_MAX_IDLE_ROUNDS = 200  # In a row, with no step of the shape, which `max_steps` cannot end.
SHAPE_TOL_RATIO = 30.0  # The shape need be only this much more exact than the centre.
LOCATION_TOL_FRACTION = 1 / 8  # Of tol. With the shape's half, that leaves room for the allowance.
MAX_DIRECTION_CHANGE = (
    0.5  # Of the pull's excess. While its direction turns by more, that may change sign.
)
SECANT_GAIN_GROWTH = (
    4.0  # A secant through two nearly equal pulls could send a row's share anywhere.
)

# The degrees of freedom.
INITIAL_DF = 4.0  # Heavy tails, with a covariance.
MIN_DF, MAX_DF = 1e-3, 1000.0  # Beyond them the likelihood is unbounded, or level.
DF_BOUND_TOL = 1e-3  # A df this near a bound is on it, whatever exp and log have rounded.
MIN_SCORE_RATIO = 1e-3  # Of B over A in `StudentT.score`, so that log(A/B) stays finite.

# Shrinkage to a target, for rows whose typical mean square is 1. Both bounds bind only where the
# fit would otherwise collapse onto one point, as it does if most rows are equal.
MIN_TARGET_SCALE = 1e-3  # The target's size. The scatter of Cauchy rows is 450 times as large.
MIN_SHRUNK_DF = 1.0  # Cauchy's.

# The span, the scale and special functions.
MIN_PIVOT = 0.25  # Over p. While a direction is left, some coordinate has 1/p of it.
MEDIAN_TIE_SLACK = 8.0  # Weights within this many roundings of a half split the rows evenly.
STIRLING_THRESHOLD = 15.0  # From here five terms of Stirling's series have 64 bits.
QUANTILE_MAX_DECREASE, QUANTILE_MAX_INCREASE = (
    2.0,
    0.5,
)  # Newton's longest moves in log x, lest a tail underflow.
