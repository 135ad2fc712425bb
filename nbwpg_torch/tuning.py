"""The numbers of the learner that were chosen by experiment, each with its reason.

One set serves all problems. A pair that is marked (first, last) moves through the run. Limits on
memory, and guards against rounding, stay beside the code that needs them. So do the numbers for
what surrounds learning: cloning a rule, keeping limits, and measuring the result.
"""

import math

# ---- The plan of a run

VECTOR_BUDGET = 300_000  # steps by default, which take under a minute
PLAN_BUDGET = 60_000  # for each of the two runs of `plan`, whose steps have many rows
PAIR_BUDGET, FINITE_BUDGET = 10_000, (200_000, 2_000_000)  # for each state and action, and in all
# A budget of ONE_COPY steps would get one copy of the environment, and ten times that 25. More
# copies share the cost of calling the policy, and fewer keep each one's history long.
ONE_COPY, COPIES_POWER, COPIES = 100_000, 1.4, (4, 512)
SHARING_STEPS = 4000  # for each copy. Sharing seeds needs more copies, but each must get far.
WIDE = 16  # inputs, which only many short rollouts can tell apart
ROOT_ITERATIONS = 0.3  # times the budget's square root, so that the batches grow as fast
LEAST_TURN = 24  # steps of each copy in a batch, so that it holds stretches and not single steps
TABLE_ITERATIONS = 100  # more would only shrink the batches
SOFTMAX_ITERATIONS = 150
GAUSSIAN_ITERATIONS = 200  # a step moves a Gaussian by about its own spread, so it needs more
COSTLY_ITERATIONS = 100  # with rows, where each is dear; and amid noise, on a small budget
NOISY_BATCH = 3000  # steps. Amid noise, a smaller batch adds little.
BATCH_GROWTH = 5.0  # the last batch over the first: early steps need only a rough direction
FIRST_BATCH = 2000  # steps, but it must still be a fair sample
HEAD_START = 0.3  # the share of the schedules that a policy copied from a rule leaves out
WARM_UP = 0.04  # of a run, in which that copy waits: a new critic's noise would wash it away
AVERAGED = 0.25  # the last share of a noisy run, over which the parameters are averaged

# ---- The choice of a critic and a policy

STEPS_FOR_A_PAIR = 200  # a table needs about this many for each state and action
FEW_PAIRS = 2_000  # a table this small is used at any budget
COUNTED = 64, 400  # the least and the most distinct vectors that a table is allowed
FEW_ACTIONS = 32  # more combinations get a softmax for each axis, which share what they learn
TABLE_TRIAL = 0.2  # of a run, within which a table of vectors may still give way to the network
HEADROOM = 4  # after that, it may grow to this many times its limit, and ignores the rest
ONE_HOT_WIDTH = 32  # of a network that only has to tell states apart
WIDTHS = (32, 64), (256, 128), (math.inf, 256)  # up to that many inputs, this many units
WIDE_ROWS = 8.0  # times by which rows differ in size, before networks read logarithms
ROW_WIDTHS, FEW_FEATURES = (32, 64), 2  # every row pays for the width, so few features get less

# ---- The barrier, and ties in gain

SIGNIFICANCE = 3.0  # standard errors within which two values count as equal
CLEAR_LEAD = 2.0  # and those by which a policy must beat the rule that it started from
STIFFNESS = 100.0  # losing one slack of gain costs this many times all the bias on offer
LEAST_SLACK = 0.1  # of zeta. Past the barrier, this leaves a large but finite multiplier.
GAIN_PHASE = 0.02, 0.25  # the least and the most of a run that it takes
TIE_TOLERANCE = 0.01  # of the rewards' spread: the gain that ties may cost, by default
TIE_CAUTION = 1.3  # standard errors by which a gap may be wider than it seems: nine times in ten
POOLED_SIGNIFICANCE = 4.0  # standard errors of all the ties' cost; one tie alone never reaches it
TIE_PAYBACK = (
    10.0  # mixing times. A loss of gain must take longer to use up the bias of joint ties.
)
TIE_PRIOR = 0.3  # the ties that a state is expected to hold, before any evidence

# With the network critic, q_1 / m is this many times smaller than q_b in the bias phase. Much less
# would trade gain for bias at every turn, and much more would be lost in the noise of q_b.
BALANCE = 4.0
LEAST_Q_B = 0.25  # of a step's unit, is the least size that q_b counts as having there
QUIET_M = 30.0  # steps: the least m of the first round, where q_b has next to no noise
LOWERED_STEP = 1.5, 0.1  # its longest step and its radius. A round has only a few iterations.

# ---- The step, with a table critic

# The share of the start distribution that is spread over all states seen. A bias-optimal policy
# is optimal from every start, and a route cannot prove itself until its own states improve.
WIDENING = 0.01
TABLE_RADIUS = 4.0  # of the trust region. Every action is valued, so steps can be long.
TABLE_CLIP = 2.0  # typical gaps. One disastrous action would otherwise use up the trust region.
HUGE_GAP = 30.0  # ordinary rewards. Such a gap must not wait for the temperature to fall.
TABLE_COOLING = 30.0  # a worse action ends this far below the best in log pi, which is negligible
COOLING_LASTS = 0.9  # of a run, which leaves the rest for the policy to get there
TABLE_PULL = 0.01  # what is left at the end of the bonus that rescues a bad start
PATIENCE, BEHIND = 0.4, 0.005  # after this share of a run, a larger shortfall earns more steps
CATCH_UP = 3  # such steps on each batch, at most
FIDELITY = 0.25, 0.75  # shares of the promised improvement that raise and that lower the damping
LAST_LAYER = 30.0  # times freer than the rest. With more, it grows far larger and fits no better.

# ---- What a table critic has not seen

SURPRISE = 4.0  # an outcome not yet seen may lie this many spreads from the gain
# A state that few rollouts have left may only seem to be a trap. So it leaks back to the start, by
# this factor less with each visit, until it has had that many.
LEAK, TRUSTED_VISITS = 0.25, 20

# ---- Where it samples

STALENESS = 0.97  # lets old uncertainty drain away; rewards are never discounted
DITHER = 0.1  # the seeker's random actions, so that it cannot circle
FAMILIAR = 100  # visits, after which a pair needs no seeker
TRANSIENT = 0.25  # the weight of the decisions on the way, beside those of the long run
ON_POLICY = 0.25  # the policy's weight beside the settler's, so that its own values are known too
TAILS = 3.0  # times a gap's variance, so that an action that began unluckily is tried again
REACHING = 4, 200  # steps of a rollout to reach the farthest state: the least, and the most added
FEWEST_ROLLOUTS = 100  # however slowly a chain mixes, its start is still seen this often
PROBE, PROBE_EVERY = 1000, 10  # steps and iterations: a long rollout looks for late endings

# ---- The step, with the network critic

LONGEST_STEP = 8.0  # in log pi for a typical advantage. Without noise, the radius binds first.
NOISY_STEP = 0.5, 2.0  # (first, last). Longer steps add up to a policy that is sure by chance.
RADIUS = 0.05, 0.3  # the least and the most at first: a larger batch can be followed further
RADIUS_BATCH = 66_000  # the steps of a batch for each unit of radius
LAST_RADIUS = 0.15, 0.04  # the share that is left at the end: without noise, and amid it
DAMPING, SOLVER_ITERATIONS = 0.03, 10  # a finer solve would fit the gradient's noise
# Amounts amid noise follow sums of inputs that move together, as along a pipeline. Such directions
# have little curvature, so they get this share of the damping, and this many more iterations. So
# do the bias phase's later rounds, which must tell neighbouring states apart. Its first may be its
# only one, and there a finer solve fits noise.
FINER_DAMPING, FINER_ITERATIONS = 0.1, 10
TEMPERATURE = 0.05  # the entropy bonus at first. A sure policy cannot learn what it has wrong.
PULL, PULL_LASTS = 0.05, 0.3  # the bonus for rare actions outlasts the first, poor policies
SPREAD = 0.02  # the bonus for a likely choice's neighbours. With far less, 201 order sizes stick.
LARGEST_PULL = 2.0  # typical advantages, so that an action that is far worse still dies out
OUTLIER = 10.0  # typical advantages. A few larger ones early on would kill actions that are needed.
GATE_PULL = 30.0  # times as much for a gate that is mostly shut, since all the axes wait on it
# With less noise, steps may be this many times longer: with shared seeds, and with events. The
# entropy bonus grows by the first factor at most, so that the policy remembers its last few steps.
BOLDEST_SHARED, BOLDEST_EVENTS = 10**0.5, 120.0
EVENTS_TRUST = 0.3  # of that boldness: what events leave is the values' error, which never cancels
FISHER_STATES = 1536, 1024  # for a Gaussian, and for a softmax, whose states are chosen with care
# Those are drawn from this many times more, by how unsure the policy is. A share goes to all.
FISHER_CANDIDATES, FISHER_FLOOR = 4, 0.1
LEAST_INFORMATION = 0.2  # of a clipped amount, or a mean far beyond its bound could move freely
NORMALISER_PACE = 0.3  # the weight of each new batch, so that an early policy's range is forgotten

# ---- The network critic's steps

WINDOW, RECENT = 16_000, 6_000  # small batches are topped up: for the values, and the gradient
LARGEST_RATIO = 2.0  # of pi to the policy that took an older step
FIRST_ROLLOUT = 128  # steps. A poor first policy has little time to run away.
LONGEST_FIRST = 1000  # steps instead, at most, where a time limit says how long the task takes
STAGGER = 0.6, 1.4  # times the usual length, so that the copies do not all restart together
# One copy in this many keeps its rollouts short, since the bias needs many starts.
RESTARTERS, SHORT_ROLLOUT = 4, 32
WARM_STEPS, WARM_MIXINGS = 16, 5  # a rollout stands for the long run once it is past both
UNLIKELY = 0.05  # the share of the least likely actions, whose surprises widen no interval
LEAST_HORIZON = 200  # steps over which the values look ahead, however short the rollouts
# In this share of a run, rollouts are cut short if rewards fall with age by this correlation.
CAP_LASTS, RUNAWAY, SHORTEST_CAP = 0.3, 0.6, 16
CAP_CHANGE = 0.25, 1.02, 1.07  # then; while half that correlation remains; and once it is gone
UNSPOILED = 256  # the first steps of each copy, by which a rollout is judged to have run away

# ---- Its regimes

REGIME_PACE = 0.2  # the least weight of a new batch's evidence, so that a regime can change
LAGS = 8  # over which TD errors are compared, since an error in the values may show a few steps on
# A body's inputs keep moving as they did: by this correlation, for at least this share of them.
SMOOTH, SMOOTH_SHARE = 0.7, 0.25
PUSHED = 0.3  # the correlation of such an input's jerk with a change of action. A season has none.
UNINFORMED = 1e-4  # of the rewards' variance. If actions explain the rest, states say nothing.
PERSISTENCE = 0.5  # of an input from step to step. With less, a search for novelty leads nowhere.
ENOUGH_ENDINGS = 8  # to end that search. One alone is too little to learn from.
NOVELTY_LASTS = 0.3  # of a run. After that, a reward for the action alone is taken as the task.

# ---- A start that is left for good

LEFT_BEHIND = 0.99  # the share of the late steps in which an input is far from its start
SETTLED = 0.1  # of that distance, by which it may still drift. A runaway drifts by a third.
FIRST_POLICIES = 0.15  # of a run, in which only an input that moves one way counts
OPENING = 4, 64, 1000  # steps. The short rollouts and the middling ones lie between these.
EXPLORING = 0.03, 8  # a random action has the chance of the first over the second plus the age
FOUND_PULL = 5.0  # typical advantages, at most, toward such an action
FURTHEST = 2.0  # that one log pi may move in a step. With more, a rare choice swings to and fro.
# In log pi, against a step that cannot be undone; and the share of a run in which that fades.
RELUCTANCE, RELUCTANCE_LASTS = 8.0, 0.5
OUTGROWN = 4  # times longer must rollouts be than when an input last came back, for it to count
TRANSIENT_RIDGE = 1e-5  # of the values

# ---- Its values

TRACE = 0.9  # where the values' errors outweigh the noise. Amid noise, advantages get none.
NOISY_VALUE_TRACE = 0.6  # the values themselves always need some
CORRELATIONS = 0.04, 0.1  # of successive TD errors. Between these, the trace rises from 0.
REACH = 30, 50  # steps of a trace for real-valued pushes. A poor gait can mix quickly.
REACHES = 10  # of those in the mixing time, within that range
INERTIA = 0.002, 0.15  # the weight of the last values: without noise, and amid it
RIDGE = 1e-4, 3e-7  # likewise. In a slow chain, a tiny part of the values decides each action.
# Beyond this mixing time, the first ridge falls in proportion, down to this share. So does the
# inertia, where the start is left for good.
QUICK, LEAST_RIDGE = 100, 0.1
NOISE_RANGE = 0.3, 10.0  # of one state's noise beside the mean, since the fit of it is rough
SMOOTHING = 0.01  # the ridge of that fit, which needs no detail
GROUP_WEIGHT = 0.99  # at most, on differences between copies of one seed, which hide a little
LIVES = 100, 1000  # (first, last) the most steps of reward that an ending costs
OPTIMISM = 3.0  # at first, a policy that loses reward is expected to win this many times more

# ---- Its features

CRITIC_WIDTHS = 64, 128  # the wider is for many inputs
MANY_INPUTS = 10, 32  # with amounts, and with finite actions, whose values need more updates
UPDATES = 150, 60  # in an iteration, for each width: about the same work
MINIBATCH, RATE = 256, 3e-3  # Adam's
EMPHASIS = 1.0, 0.1  # v_b decides most steps, and v_1 only breaks ties
LEAST_NEWS = 0.6  # the share of the updates after a small batch, which amid noise changes little

# ---- Rows that have rewards of their own

ROW_TRACE = 0.9  # so many samples can bear the noise of a trace, which mends errors in the values
ROW_MINIBATCH = 1024
BOLDEST_ROWS = 10**0.5  # times longer may a step be, at most, for having those samples
INTERACTION_MEMORY = 0.95  # the weight of the earlier batches' evidence that rows affect each other
INTERACTION = 30.0  # squared standard errors of such an effect, which chance all but never gives

# ---- Events

EVENTS_TRIAL = 0.1  # of a run, in which their trees learn, or show that they do not suit
MOST_EVENTS = 24  # each costs a pass of the features
EVIDENCE = 16.0  # the log likelihood ratio for a split: chance gives it about once in 10^8 tries
MOST_CUTS = 3  # of one input in one tree. More show a smooth rate, which a tree fits too coarsely.
# Steps then have so little noise that a few will do, if they cover many states. So this many are
# kept, from about this number of earlier batches.
EARLIER, MEMORY = 12_000, 20
# Each fit looks about 1 / inertia steps further ahead than the last, and a busy queue needs
# thousands. So the inertia falls with the noise, down to this share.
LEAST_INERTIA = 1 / 30
MIXINGS = 10  # times that a rollout may mix, since the long queues that cost most come late
QUADRATIC_INPUTS = 24  # with more, their products in pairs would cost more than the network
