"""The constants of the monitor's statistics, each with its reason. Tuned ones are in `_tuning`.

A score is a deviance residual, which is about standard normal.
"""

# The evidence.

# The changes that keep odds on each side: the size in standard deviations of a bin, and the
# probability that it lasts into the next bin. Neighbours differ by a factor of about 1.7, so a size
# between two loses under a tenth of its information.
SIZES = ((0.9, 1.0), (1.6, 1.0), (2.6, 0.55), (4.6, 1.0))
# Beside a ratio that the user gives, the other sizes and the windows keep these shares of their
# weight. The windows keep more, since they alone see a glaring change at once.
OTHER_SIZES, OTHER_WINDOWS = 1e-3, 0.2
# The bins between the false alarms of a test that must not ring by chance: 25 longest histories.
STRICT = 5e5

# The filter.

# A count teaches as if its score were at most this, which a normal one is in 99.7% of bins.
OUTLIER = 3.0
# Beyond this score it teaches nothing. A normal one passes it once in 150,000 bins.
REJECTION = 4.5
# The variance of the log of the level at which a gap stops widening the forecast. Two standard
# deviations are then a factor of 1.9, so a doubling or an outage after any gap can still be seen.
VAGUE = 0.1

# Episodes.

# A change is the new normal once it has been steady for this share of the history's length: a month
# for a year of days. The least is the widest window, and the most is two days of ten-minute bins.
# The normal averages the filter over as many bins, so it learns a slow change as soon as a step.
PATIENCE_SHARE, LEAST_PATIENCE, MOST_PATIENCE = 1 / 12, 32, 300
# Counts below this share of normal are an outage, which never settles. Health checks and retries
# often keep a dead service from exactly zero.
OUTAGE = 0.03
# A move that ends within this score of the old normal is a return, as 95% of true ones do.
RETURN_SCORE = 2.0
# An episode is steady if its two latest halves differ by less than this share of its size, and
# by less than this in their logs.
STEADY_SHARE = 0.1
# A level that keeps moving settles after this many patiences. For as long after any change has
# settled, a move back towards the former level is no alarm.
RECALL = 5
# A move is clear if it is by this factor, which a doubling still shows when its estimate is 15%
# low. An episode also escalates when the log of its ratio to normal has grown DEEPENING times.
ESCALATION, DEEPENING = 1.7, 3.0

# The thresholds.

# A probability of a false alarm is asked of one history, whose level may be a few percent too low.
# This factor on the odds keeps most histories within it; `benchmarks.nearness` shows the cost.
PRIOR_MARGIN = 1.1
# The tail is judged from about this rank down, so that two bad values cannot set it.
PEAK_RANK = 3
# Up to MOST_EVENTS peaks with scores beyond GLARING that are EVENT_GAP times as high as the next
# are events, and no noise. Even for Student's t with 3 degrees of freedom, only 1 highest peak in 8
# stands out so far.
GLARING, EVENT_GAP, MOST_EVENTS = 10.0, 2.0, 10

# Refits.

# The squared scores are averaged over FIT_SPAN bins, with a standard error of 7% if the model
# holds. They must pass the history's extremes by FIT_SLACK, which is 8 of those, to ask for a new
# fit.
FIT_SPAN, FIT_SLACK = 200, 1.6
# This many alarms, at this many times the budget's rate, ask for a new fit. The second number,
# which is more than a Christmas and a New Year give, also warns.
CROWD, OVERRUN = 3, 9
# The fewest bins between two scheduled fits. Fewer would add too little to repay one.
LEAST_REFIT_PAUSE = 20

# The fit.

# The rate of the gamma prior on the overdispersion. It matters only where events are so few that
# any would fit.
SPREAD_PRIOR_RATE = 0.7
# The filter's harmonics begin at the regression's, with this many times their variance. So the
# history counts a tenth more than it should towards the seasons.
START_WIDTH = 10.0
# If episodes cover more of the history than this, they are a part of what is normal.
MOST_ANOMALOUS = 0.3
# A part of a season that was odd in this many cycles in a row, which chance all but never gives,
# has a new shape.
RECURRENCES = 4
# A regression gives less weight to a bin beyond this many robust standard deviations. That costs it
# about 2% of its efficiency on normal errors.
HUBER = 2.0
# A harmonic of a profile is kept if its own power is this many times the noise's, which chance
# gives to 2% of them, or if the median power around it is, which chance keeps near 0.7.
LONE_POWER, COMMON_POWER = 4.0, 1.2
# The log-likelihood that a profile must gain on bins that it was not fitted to. Noise gains a few.
PROFILE_GAIN = 10.0

# Holidays and the days of the month. Effects are on the log of the mean.

# The first guess of a holiday: this share of the way from its weekday to a day of rest.
REST_SHARE = 0.5
# The prior standard deviations of the terms, in the order of the groups of `_days.py`. Those of a
# holiday's own terms and of the days beside it count as one observation, and the data do the rest.
EFFECT_SPREADS = (0.3, 0.4, 0.25, 0.3, 0.1, 4.0)
# Between occasions an effect e varies with the variance k² (TYPICAL_EFFECT² + e²). These first
# guesses of k, for each kind of row in `_days.py`, count as one occasion too.
TYPICAL_EFFECT, OCCASION_SPREADS = 0.3, (0.0, 0.2, 0.3, 0.15)
# The degrees of freedom of Student's t for an occasion, the usual choice for a robust regression.
EFFECT_FREEDOM = 4.0
# The variance of an effect is cut off here, so that an outage of 100 events still has a score of
# 4.5.
MOST_EFFECT_VARIANCE = 0.3
# The days in which the error of a holiday's forecast fades. A holiday's morning may differ from its
# night in another way. With half a day, the taxis rang on the morning after a holiday.
OCCASION_DAYS = 0.125
# The ordinary rows on each side that give the level around a special one: about a week of days.
NEARBY_ROWS = 6
# If more than this share of the history is special, the seasons are fitted to all of it.
MOST_SPECIAL = 0.6
# A recurring day needs this many occasions, and this score, which chance gives to one of 500 such
# days in 300 histories.
LEAST_OCCASIONS, RECURRING_SCORE = 3, 4.5
# The score for the working days of a month, which have no rivals.
LONE_SCORE = 2.5
# A weekday gets a spread of its own if its variance is this many standard errors above the others'.
WEEKDAY_SCORE = 3.0

# Shares.

# Counts are taken as binomial if their median is this share of the exposure, where the variance is
# a fifth less than Poisson's, and if no more than the second share of them exceed it, as typos may.
LARGE_SHARE, MOST_OVER = 0.2, 0.02
# Added to their variance. Where nearly all trials succeed, the few failures are far from normal.
LEAST_VARIANCE = 3.0

# Many streams.

# The shares of the budget for the streams' own alarms, and for the monitors of their sums. The
# first is small, since the pool finds most changes of one stream sooner than its own monitor does.
OWN_SHARE, SUMS_SHARE = 0.05, 0.25
# Those of the three pooled tests: of any one stream, of some, and of what they have in common. All
# five add up to more than 1, because one chance event often trips several tests.
POOLED_SHARES = (0.3, 0.35, 0.35)
# The shift that each stream's CUSUM looks for, in standard deviations. It loses at most a quarter
# of the information on shifts from 1 to 3.
SHIFT = 1.5
# An episode of the pool ends at these odds of a return, and settles after this many bins.
POOL_RETURN_ODDS, POOL_PATIENCE = 20.0, 300
# A stream adds to the pooled sum only the evidence beyond this, which one in 11 has by chance.
SOFT = 1.5
# A score counts towards the pooled evidence up to this, so that one bad value cannot ring.
POOL_CLIP = 5.5
# In the calibration a common score counts up to this, so that missed events weigh little.
COMMON_CLIP = 4.0
# A stream this many standard deviations from the common factor has half the weight in it.
FACTOR_WIDTH = 3.0
# Beyond a common factor of this size the loadings are uncertain, by this share of the excess.
USUAL_FACTOR, LOADING_ERROR = 2.0, 0.25
# How fast a stream's distance from the others is forgotten. A change keeps 90% of it for 10 bins.
POOL_GAIN = 0.01
# After an episode of its own, a stream's new level may be off by much more than its residuals are.
# It adds no evidence for as many bins, up to REST, while a gain that fades from this finds it.
# The gain is in proportion to the share of its noise that is common.
REST, REST_GAIN = 40, 0.25
# In the calibration, the error of a level grows, by at most the second factor, as the spread of a
# stream's residuals falls below the first.
LEVEL_ERROR, MOST_LEVEL_ERROR = 0.5, 3.0
# The bins that are shuffled together in the calibration, and so keep their correlation.
BLOCK = 4
# Later scores are taken to be wider than the history's by this many bins over its length.
POOL_ERROR = 4.0
# A stream's spread follows its score of this rank, where that is wider than a normal one.
TAIL_RANK = 5

# Incidents.

# Signals that ring within this many bins of each other are one event.
TOGETHER = 3
# The most bins over which signals that follow each other so closely still make one event.
LONGEST_BURST = 20
# An alarm that leaps by this factor from a steady episode is a new event.
LEAP = 4.0
# A stream that is part of an incident begins another if it moves on by this score.
CLEAR_MOVE = 4.5
# The log of the odds on one event, where a signal could also be a second that began soon after.
ONE_EVENT = 2.0
# The bins on each side of a signal that tell when it began and which streams it touches.
NAMING_SPAN = 32
# A stream that has no row for more bins than this, while others have, has stopped.
GRACE = 3
