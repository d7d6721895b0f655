"""The numerical thresholds that the JAX program and the C++ kernel share.

`setup.py` runs this file and gives each constant to C++ as `shared::NAME`, so it imports nothing.

The data has n samples in p dimensions. Q is the estimate, W its whitener (W Q Wᴴ = I), f the
objective and eps the machine epsilon.
"""

# --- Rounding ---

# The allowance for rounding that is added to a reported residual, in multiples of eps. Each term is
# derived in docs/algorithms.md, "The certificate". Rounding W adds κ (0.5 + 1.5/√p), where κ is the
# factor by which W magnifies errors: many errors average out, but at p = 1 they can reach 2κ.
WHITENER_ROUNDING, WHITENER_ROUNDING_SMALL_P = 0.5, 1.5

# The allowance for one sample's term of the map, which takes about eight roundings of eps/2.
TERM_ROUNDING = 4.0

# The allowance for Huber's consistency factor, a difference of special functions. It is a margin,
# and is not derived.
HUBER_ROUNDING = 32.0

# The allowance for each of the equal terms that a sum adds sequentially, as all may round one way.
SUM_ROUNDING = 1 / 6

# Two sums, such as values of f, count as equal if they differ by at most this many times their
# rounding error. The same margin sizes the shifts that keep a matrix positive definite.
ROUNDING_SLACK = 16.0

# A user's matrix counts as Hermitian if its relative asymmetry is at most eps to this power. One
# that is so nearly Hermitian was meant to be.
HERMITIAN_TOL_EXPONENT = 0.25

# A Gram matrix M may be nearly singular if the squared Frobenius norm of M − I exceeds this.
# Otherwise all its eigenvalues are at least 0.1.
FAR_FROM_IDENTITY = 0.9**2

# --- The driver, which runs a solver in rounds and certifies the residual after each ---

# The number of steps in a round. A certificate costs about one step, so this keeps its cost small.
ROUND_LENGTH = 16

# A solve has stalled after this many consecutive rounds without progress. One such round can be
# chance.
STALL_ROUNDS = 3

# A round without progress counts towards a stall only if the residual is below this multiple of its
# rounding error. Further above it, the solve is slow and not stalled.
STALL_NOISE_RATIO = 1000.0

# Q has collapsed onto a point once a change in the location's last digit has this whitened length.
MAX_LOCATION_RESOLUTION = 0.1

# --- Anderson mixing ---

# The bounds of the trust radius, which limits an extrapolation. The radius is the logarithm of the
# factor by which Q may change. Six doublings lead from one bound to the other.
MIN_TRUST_RADIUS, MAX_TRUST_RADIUS = 1 / 16, 4.0

# After a rejected step the radius is this fraction of the extrapolation's length. Two doublings
# restore it.
TRUST_RADIUS_SHRINK = 0.25

# The relative ridge on the diagonal of the mixing's normal equations. Past steps can be linearly
# dependent, and this bounds the condition number.
ANDERSON_RIDGE = 1e-10

# Below this residual, a step that lowers the residual is accepted even if f rises. The error in f
# is about the residual's square, so its changes may then be only rounding.
FLAT_OBJECTIVE_RESIDUAL = 1e-4

# Where no objective can judge a step, it is accepted if the new residual is below FACTOR times the
# old plus OFFSET. A long step along a curved valley may raise the residual by that much.
RESIDUAL_GROWTH_FACTOR, RESIDUAL_GROWTH_OFFSET = 2.0, 0.01

# A step of smaller Frobenius norm than this updates W to first order, with no factorisation. The
# neglected square of the step is then less than the error that a step leaves anyway.
FIRST_ORDER_STEP_NORM = 0.05

# The cap on the contraction rate r by which Tyler's step is over-relaxed to 1/(1 − r) times its
# length. It allows a factor of 1.5. At 2 the fastest directions would not contract. Above this
# rate, tuned GAFW checks its step for overshoot.
MAX_CONTRACTION_RATE = 1 / 3

# When the log-weights are mixed, the Gram matrix needs no diagonal shift if their changes span less
# than the first bound, and the leverages sum to p within the second. Its condition number is then
# below e³ / 0.9 < 25.
SAFE_LOG_WEIGHT_RANGE, SAFE_LEVERAGE_DEFICIT = 3.0, 0.1

# Mixing the n log-weights is faster than mixing the matrix if n/p is below WEIGHTS_SPACE_RATIO. For
# p < SMALL_P the lower ratio applies, as a few past steps then span much of the space of matrices.
SMALL_P, WEIGHTS_SPACE_RATIO, WEIGHTS_SPACE_RATIO_SMALL_P = 16, 10, 3

# The dual problem, in n − p dimensions, is solved for a start if p ≥ DUAL_MIN_COLUMNS and n − p ≤ p
# / DUAL_SIZE_RATIO. At a third of the dimension, its step costs about a ninth as much.
DUAL_MIN_COLUMNS, DUAL_SIZE_RATIO = 64, 3

# The limit on steps for the dual problem. One that takes longer is hard, and its last iterate still
# serves as a start.
DUAL_MAX_STEPS = 24

# The dual problem's tolerance is eps to this power. Its weights then meet the default `tol`.
DUAL_TOL_EXPONENT = 2 / 3

# --- Tuned GAFW, which forms the dense gradient ---

# How often a tiny matrix is squared to find its dominant eigenvector. The 32nd power leaves 3% of
# an eigenvector whose eigenvalue is a tenth smaller.
SQUARINGS = 5

# The power is normalised again after this many squarings. So few cannot make a matrix of norm 1
# underflow.
SAFE_SQUARINGS = 3

# The most that the line search may add to the step along the paper's direction, or take from it, in
# log(1 + γ).
MAX_EXTRA_LOG_STEP = 2.0

# Samples are concentrated along a direction if their fourth moment along it exceeds 3λ²/(p + 2)
# by this much, as repeated outliers make it. λ is the greater of 1 and their second moment
# there. At λ = 1 the bound is the fourth moment of uniform directions.
FOURTH_MOMENT_EXCESS = 0.2

# The number of power iterations on the fourth moment that then correct the Ritz vector. They turn
# it into the narrow valley of f that such samples make.
POWER_STEPS = 2

# The cap on 2/(p + 2), the contraction rate of Tyler's iteration on uniform directions, by which
# the step is over-relaxed. It is the rate at p = 3. That at p = 2 would double the step, which then
# oscillates.
MAX_SPHERICAL_RATE = 0.4

# The floor of an eigenvalue after the over-relaxed step, which can take it past 0, where it has no
# logarithm.
MIN_RELAXED_EIGENVALUE = 1e-3

# For any other equation than the paper's, the step along all directions is over-relaxed by the
# factor that would have been best for the last step. That factor grows at most this much at a time,
# as a secant through two nearly equal gradients could give any length.
MAX_RELAXATION_GROWTH = 8.0

# Such a step is over-relaxed to at most this norm. At 1 the next iterate could be singular.
MAX_RELAXED_STEP = 0.8

# Frank-Wolfe shortens the step of log df by a factor from the secant method, as the plain step
# can cycle where there is a target. These are that factor's least value and its fastest growth.
MIN_DF_FACTOR, MAX_DF_FACTOR_GROWTH = 1 / 16, 2.0

# --- The location ---

# The limit on steps for the spatial median. Newton's method needs far fewer, so this only ends a
# cycle.
MEDIAN_MAX_STEPS = 200

# The number of step sizes that the median's line search tries along a direction, and the ratio of
# consecutive ones. Together they span a factor of about 1000.
MEDIAN_STEP_SIZES, MEDIAN_STEP_RATIO = 6, 4.0

# Near an incomplete row, a step in its missing columns always lowers the sum of distances more than
# the jump to that row. So the jump is forced if the row is this much nearer than any complete one.
MEDIAN_FORCED_JUMP_RATIO = 1e-3

# Rows count as nearly collinear if each one's squared sine to a line through the median is below
# this. One of Weiszfeld's steps then leaves at most this fraction of the error across the line, so
# a few of them suffice for each bisection along it.
COLLINEAR_SQUARED_SINE, COLLINEAR_STEPS_PER_BISECTION = 1 / 8, 4

# The tolerances of the spatial median and of the first shape, where they only start a joint
# estimate. They are loose because the joint location moves away from its start anyway.
INITIAL_LOCATION_TOL, INITIAL_SHAPE_TOL = 1e-3, 1e-2

# The steps of Anderson mixing, three rounds, that Tyler's joint location gets before location and
# shape are updated alternately. Mixing that needs more is caught at a sample, where the equations
# are not smooth.
JOINT_MIXING_STEPS = 48

# The limit on consecutive alternations in which the shape takes no step. `max_steps` counts only
# the shape's steps, and so cannot end them.
JOINT_MAX_IDLE_ROUNDS = 200

# In the alternation, the shape's tolerance is the location's residual divided by this. The shape
# need be no more exact while the location still moves.
SHAPE_TOL_RATIO = 30.0

# The alternation's location has converged at this fraction of `tol`. The shape takes half of `tol`,
# which leaves room for the allowance for rounding.
LOCATION_TOL_FRACTION = 1 / 8

# If the location lies on a sample, secant steps find the fraction of that sample's weight that
# enters the scatter equation. They seek a zero of the excess, by which the norm of the location's
# score exceeds the sample's weight. A step waits until the score's direction changes by at most
# this multiple of |excess|, as until then the excess may change sign.
MAX_DIRECTION_CHANGE = 0.5

# The factor by which the inverse slope may grow from one such secant step to the next. A secant
# through two nearly equal excesses could send the fraction anywhere.
INVERSE_SLOPE_GROWTH = 4.0

# A joint fit does not start at an earlier one under which the rows' distances, in geometric mean,
# are this many times those from the spatial median or, in the dense solve, those that the family
# expects. Seen from far away all rows have one direction, and Q would collapse onto it.
MAX_START_DISTANCE_RATIO = 10.0

# --- Student-t's degrees of freedom, df, where they are estimated ---

# The starting value. It has heavy tails, and still a finite covariance.
INITIAL_DF = 4.0

# The bounds of df. Below the first the likelihood is unbounded, and above the second it is flat.
MIN_DF, MAX_DF = 1e-3, 1000.0

# A df within this relative distance of a bound is set to the bound, whatever exp and log have
# rounded.
DF_BOUND_TOL = 1e-3

# The likelihood equation for df is A = B, where A is the digamma terms and B the mean of u − 1 −
# log u over the samples' weights u. This is the floor of B/A, which keeps log(A/B) finite in
# Newton's step.
MIN_SCORE_RATIO = 1e-3

# --- Shrinkage to a target ---

# Both bounds are for samples whose typical mean square is 1. They bind only where the fit would
# otherwise collapse onto one point, as it does if most samples are equal.

# The floor of the factor tr S / p that scales the target, for the scatter S before shrinkage. The
# scatter of Cauchy samples is 450 times as large.
MIN_TARGET_SCALE = 1e-3

# The floor of an estimated df under shrinkage, which is the df of the Cauchy distribution.
MIN_SHRUNK_DF = 1.0

# --- The data's span, weighted medians and special functions ---

# A coordinate adds a direction to the data's span if its pivot in the span's projector exceeds this
# number divided by p. While a direction is left, some pivot is at least 1/p.
MIN_PIVOT = 0.25

# A cumulative weight within this many eps of half the total splits the samples evenly, so that the
# median lies between two values. The slack covers the rounding of the sums.
MEDIAN_TIE_SLACK = 8.0

# From this argument on, log Γ and the digamma function use their asymptotic series, five terms of
# which are then accurate to 64 bits.
STIRLING_THRESHOLD = 15.0

# The longest Newton steps down and up in log x in the search for a χ² quantile. After a longer one,
# a tail probability could underflow.
QUANTILE_MAX_DECREASE, QUANTILE_MAX_INCREASE = 2.0, 0.5

# The steps of Tyler's iteration among diagonal matrices that give the columns' scales. Further ones
# change the measured quality by about 0.1%.
SCALE_ITERATIONS = 3

# In those steps, the cap on a deviation, in multiples of the MAD, and the floor of a sum of their
# squares. Within these, the squares and their reciprocals fit 32 bits.
MAX_DEVIATION, MIN_SUM_OF_SQUARES = 1e8, 1e-12
