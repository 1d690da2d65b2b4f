"""The thresholds of the search's policy. The constants of one numerical method stay with that method."""

# The relative error that `solve` allows by default.
TOLERANCE = 1e-4

# ---- Ranking
# With fixed steps this far from the replay, what the optimiser took for feasible says nothing.
GROSS_MISMATCH = 0.01
# In tolerances, a gap between two costs that is more than the errors of both.
CLEAR_GAP = 3
# In tolerances, what a change must gain to be kept: a new order or number of events; other slots; a new arc or a
# rounding with more switches. To go on doubling the switches, the last doubling must have gained the fourth.
GAIN_OF_A_SWAP, GAIN_OF_SLOTS, GAIN_OF_SWITCHES, GAIN_OF_A_DOUBLING = 1e-4, 1e-3, 0.05, 0.5

# ---- Starts
# How many are tried for each optimum that they have found, and at most; on a grid of so many intervals.
STARTS, MOST_STARTS, FIRST_INTERVALS = 4, 32, 100
# If no simple schedule is feasible, their ranks say little. Then so many starts follow, unless so many have failed.
BLIND_STARTS, FAILED_STARTS = 12, 3
# Once the starts have taken so many iterations in all, only a schedule that beats them calls for another.
ITERATIONS_OF_STARTS = 1500
# A basin may draw only one start in thirty, so starts go on until they have done so much work: some 30 ms of gradients,
# each of one state over one step. A Newton step, or an implicit one, counts as so many.
WORK_OF_CHEAP_STARTS, WORK_OF_NEWTON = 300_000, 10
# One wild start is not to end the search, so none counts for more than this many times the mean of the earlier ones.
DEAREST_START = 2
# Optima are distinct if their costs differ by this share. The first grid does not tell nearer ones apart.
DISTINCT = 1e-3
# How many simple schedules are simulated to choose the starts from, and the most pieces that one has.
SCREENED, SCREENED_PIECES = 256, 4
# Their controls range over these multiples of the natural size, or up to a bound within the third.
SMALLEST_SCREENED, LARGEST_SCREENED, FAR_BOUND = 0.1, 100, 1000
# Breaking a constraint by its whole size ranks as this many times the cost.
PRICE_OF_A_VIOLATION = 10
# Two schedules are alike if they differ by less than this share of the range that all cover.
ALIKE = 0.1
# Dynamic programming gives a start for up to so many states and totals. It sorts them into so many bins on each
# interval, and on all together; and tries so many levels of the controls from each bin.
MOST_BINNED, BINS, BINS_IN_ALL, LEVELS = 3, 2048, 2**18, 48
# How often a start is made milder if it cannot be simulated.
RETREATS = 8
# How many sets of constants are replayed for a start, where the cost has an optimum for each order of the events.
SCANNED_CONSTANTS = 24

# ---- Effort
# The cap on a start. L-BFGS also takes constrained problems that are too large for Newton, in many more, cheaper steps.
ITERATIONS, ITERATIONS_WITH_DELAYS, LBFGS_ITERATIONS = 5000, 20_000, 50_000
# A Newton step costs the cube of the states and controls. Above the first number it is only the last resort.
QUICK_FOR_NEWTON, LARGEST_FOR_NEWTON = 32, 120
# On a given grid of up to so many intervals, the policy is compiled with its kernels.
MOST_QUICK_INTERVALS = 1000
# Newton's steps in one round. Once a start has converged, another need only show that it leads somewhere better.
NEWTON_STEPS, NEWTON_STEPS_OF_A_CHALLENGER, NEWTON_STEPS_OF_A_ROUNDING = 500, 80, 200
# What SPG may spend before Newton takes over: on the first start, and once SPG itself has found an optimum.
GRADIENTS_FROM_A_START, GRADIENTS_ONCE_PROVEN = 60, 300
# With delays Newton's steps are far dearer, so L-BFGS has a try at constraints too, and goes on longer if it does well.
GRADIENTS_WITH_ROWS, GRADIENTS_WITH_DELAYS = 400, 1500
# How often an optimiser goes again because its answer called for another step or other scales.
RESCALING_ROUNDS = 12
# Whatever the model, about so many steps of unoptimised code take as long as compiling it properly.
STEPS_FOR_A_DRAFT = 150_000
# Against the time to compile it, a call of Newton's method, of a first-order one, or of the screen is like so many
# runs over the grid.
RUNS_OF_NEWTON, RUNS_OF_GRADIENTS, RUNS_OF_THE_SCREEN = 50, 10, 50

# ---- Scales
# A decision's unit is its range, unless that is more than this many times its size.
WIDEST_RANGE = 100
# A cost counts as at most this many times the part of it that can change, but has so many rounding errors.
MOST_CONSTANT, ROUNDINGS_IN_A_COST = 10, 1000
# A stop proves nothing if it was judged in units this much too large, or a control this much beyond its unit.
OVERSIZED_SCALE, OUTGROWN_UNIT = 5, 100
# An optimum must not take the scale of a constraint down faster than this, or the multipliers lose their meaning.
FASTEST_SHRINKING = 0.1
# Below this share of its terms, a limit counts as 0.
NEGLIGIBLE_LIMIT = 1e-9
# The relative change in a state or a control by which a cost that is next to 0 is sized.
PERTURBATION = 0.01
# A cost is never judged against less than these shares: of the sum of its parts' sizes, of what perturbing each state
# does to it, and of what a perturbation in proportion to the state's peak does.
SHARE_OF_PARTS, SHARE_OF_PERTURBATION, SHARE_OF_PEAK_PERTURBATION = 1e-2, 1e-3, 1e-8
# A limit may hold a value at 0. Its size is then this share of the state that it records, or of a tally at full effort.
SHARE_OF_A_RECORD, SHARE_OF_FULL_EFFORT = 1e-2, 1e-6

# A decision within this share of its unit from a bound has no room, and a limit is eased by as little.
LITTLE_ROOM = 1e-6
# Free decisions do not affect a row if they move it by this share of what those on bounds do.
NO_RESPONSE = 1e-7
# An eased row is judged against this many times its easing, and is met to a hundredth of the tolerance of that.
EASED_VIOLATION = 100

# ---- Fixed steps
# The share of the tolerance that they may use up; and may if they cannot be shortened. The rest is for the grid.
STEP_SHARE, MOST_MISMATCH = 0.2, 0.8
# What is enough for a mere start; and in any state, since a right cost can hide states that give wrong gradients.
START_ERROR, STATE_ERROR = 1e-4, 1e-2
# Their number grows by this factor until they agree with the replay, up to so many over the horizon.
STEP_GROWTH, MOST_STEPS = 1.4, 2**16
# Implicit steps are shortened only on the intervals whose error is this share of the largest.
LARGE_LOCAL_ERROR = 0.2
# An age grid's replay starts from one twice as fine, whose error is this many times less.
AGE_REPLAY_GAIN = 4
# Errors in the times of events add up, and must stay within the `CLEARANCE`. So the steps get this share of their usual
# allowance.
SHARE_WITH_EVENTS = 0.05

# ---- Moving nodes
# A condition stays false by this many tolerances of its size, until this share of the horizon before it turns true, or
# this many tolerances, since a wider clearance takes longer to cross.
CLEARANCE, IMMINENT, TOLERANCES_IMMINENT = 0.3, 1e-3, 10
# However short a piece is, it may grow in one round by this share of the horizon.
LEAST_GROWTH = 0.03
# A decision within this share of its move limits from one of them is held back by it.
AT_A_MOVE_LIMIT = 1e-3
# As shares of a range or of the horizon: a move that calls for another round, and a gap and an arc that have closed.
FAR_MOVE, CLOSED_GAP, CLOSED_ARC = 1e-3, 1e-5, 1e-4
# A round that cannot meet the constraints within its move limits may still bring them within the next one's. It does
# not count among the failed rounds if it takes this share off their violation.
MOVING_ROUNDS, FAILED_ROUNDS, NEARER = 400, 8, 0.01
# When an event is added or removed, the horizon is taken to end this far into the pause after the last one.
PART_OF_A_PAUSE = 0.3

# Each comparison of the states needs two pulses with their rows, so no more than so many are followed.
MOST_MODES = 8

# ---- Refinement
# Where it stops: the intervals of a grid, those where steps are tied to cells, and the cells.
MOST_INTERVALS, MOST_INTERVALS_ON_CELLS, MOST_CELLS = 25_600, 3200, 3200
# The error is taken as this many times the last change in the cost, until two changes show how fast they shrink.
DISTRUST = 10.0
# A finer grid may cure a failure, such as a constraint that coarse controls cannot meet. After so many it has not.
FAILED_GRIDS = 3
# A violation this large is a failure, whatever the optimiser says of its own nodes.
GROSS_VIOLATION = 0.05
# The cost is settled by then, so the controls get a limited number of grids, Newton steps and intervals.
GRIDS_FOR_CONTROLS, STEPS_FOR_CONTROLS, INTERVALS_FOR_CONTROLS = 6, 200, 6400
# With delays each jump returns a lag later, and a Newton step costs up to the cube of the intervals.
INTERVALS_WITH_DELAYS = 700
# The range of `Effort.polish`, which falls while stopping early is what limits the controls.
FIRST_POLISH, FINEST_POLISH = 0.1, 1e-5
# A guess that costs this share more than the schedule that it was drawn from has taken another path.
STRAYED = 1e-3

# ---- On and off
# Of the two roundings for each start, one begins on and one off. With no limit, the switches double within this range.
ROUNDINGS_PER_START, FEWEST_SWITCHES, MOST_SWITCHES = 2, 4, 128
# Up to so many slots every pattern is tried. Local search ends when the optimiser has rejected so many changes running.
MOST_ENUMERATED, MOST_REJECTED_CHANGES = 14, 3

# ---- Capacities of arrays
# The first arrays hold so many times the first grid, if the controls are to be exact and if not.
REFINEMENT, REFINEMENT_FOR_THE_COST = 8, 4
# Larger arrays need new code, so they grow by much at once. A grid keeps nodes for anchors that move into the horizon.
CAPACITY_GROWTH, SPARE_NODES = 4, 8
# With periods, the intervals of the first grid are rounded up to a multiple of this.
CAPACITY_STEP = 32
# Anchors: the least, those assumed where a traced problem hides their number or a condition decides it, and the most.
FEWEST_ANCHORS, TRACED_ANCHORS, USUAL_EVENTS, MOST_MOVING_ANCHORS = 16, 256, 32, 2048
